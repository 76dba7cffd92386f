//! Reading what a client sends, or is sent as a subscriber, only as far as its account allows.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use cacheway_protocol::Input;
use tokio_util::io::poll_read_buf;

use super::account::Allowance;
use crate::net::{GROW_FROM, SCRATCH_SIZE, Stream, next_capacity, poll_fill_exactly};

/// While memory is plentiful, an unfinished frame's buffer is up to this large, to take in the next too.
const SHARED_BUFFER: usize = 128 * 1024;

/// The size of one input's buffer, which its frames keep alive.
#[derive(Default)]
pub struct Intake {
    buffer_size: usize,
}

/// The next read.
#[derive(Clone, Copy)]
pub enum Read {
    /// Into the buffer that the input has.
    Append,
    /// Into a new buffer for an unfinished frame, of this size.
    Grow(usize),
    /// Of whatever has come, up to this much in all.
    Fresh(usize),
}

impl Read {
    #[inline]
    pub fn plan(input: &Input, allowance: Allowance) -> Read {
        let Allowance { is_tight, floor, room } = allowance;
        if input.capacity() > input.len() {
            Read::Append
        } else if input.len() < GROW_FROM.min(floor) {
            Read::Fresh(if is_tight { floor } else { room.clamp(floor, SCRATCH_SIZE) })
        } else if is_tight {
            Read::Grow(next_capacity(input, 0, floor / 4))
        } else {
            Read::Grow(next_capacity(input, SHARED_BUFFER.min(room), GROW_FROM))
        }
    }

    /// How much must be asked for first, if anything. `kept` is the input that has been put by, as in a
    /// transaction.
    #[inline]
    pub fn lacks(self, kept: usize, allowance: Allowance) -> Option<usize> {
        let (Read::Grow(size) | Read::Fresh(size)) = self else { return None };
        let is_small = kept + size <= 2 * allowance.floor;
        if size <= allowance.room || is_small { None } else { Some(size) }
    }
}

impl Intake {
    #[inline]
    pub fn poll_read(
        &mut self,
        stream: &mut Stream,
        context: &mut Context,
        input: &mut Input,
        read: Read,
    ) -> Poll<io::Result<usize>> {
        let buffer = match read {
            Read::Fresh(most) => {
                let count = ready!(poll_fill_exactly(stream, context, input, most));
                self.buffer_size = input.len();
                return Poll::Ready(count);
            }
            Read::Grow(capacity) => input.grow_to(capacity),
            Read::Append => input.growing(),
        };
        self.buffer_size = buffer.capacity();
        poll_read_buf(Pin::new(stream), context, buffer)
    }

    /// Adds bytes that were read earlier.
    pub fn append(&mut self, input: &mut Input, piece: &[u8]) {
        if input.capacity() < input.len() + piece.len() {
            input.grow_to(next_capacity(input, 0, piece.len()));
        }
        input.growing().extend_from_slice(piece);
        self.buffer_size = input.capacity();
    }

    /// What `input` takes, together with the frames cut from it that are still `in_use`.
    #[inline]
    pub fn footprint(&mut self, input: &Input, in_use: usize) -> usize {
        if input.is_empty() && in_use == 0 {
            self.buffer_size = 0;
        }
        self.buffer_size.max(input.len().max(input.capacity()) + in_use)
    }

    /// Moves the rest of a buffer to one of its own size.
    pub fn compact(&mut self, input: &mut Input) {
        if input.capacity() == 0 && input.len() < self.buffer_size / 2 {
            input.replace(Bytes::copy_from_slice(input));
            self.buffer_size = input.len();
        }
    }
}
