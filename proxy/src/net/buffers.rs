//! Reading and writing without keeping a buffer for each idle connection.

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, Bytes};
use cacheway_protocol::{Input, Output};
use tokio::io::AsyncWrite;
use tokio_util::io::{poll_read_buf, poll_write_buf};

use super::Stream;

pub const SCRATCH_SIZE: usize = 256 * 1024;

/// A read of this size keeps the scratch buffer, instead of being copied out of it.
const KEEP_FROM: usize = 32 * 1024;

/// An unfinished frame of this size gets a buffer of its own to grow in.
pub const GROW_FROM: usize = 4 * 1024;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = RefCell::default();
    static SPARE_OUTPUT: Cell<Output> = Cell::default();
}

/// Gives an empty `output` this thread's spare buffer, which is likely to be in the CPU's cache.
#[inline]
pub fn borrow_buffer(output: &mut Output) {
    if output.is_empty() {
        *output = SPARE_OUTPUT.take();
    }
}

/// Takes the buffer of an `output` that is empty again.
#[inline]
pub fn return_buffer(output: &mut Output) {
    if output.is_empty() {
        SPARE_OUTPUT.set(std::mem::take(output));
    }
}

/// Appends what has arrived to `input`, and returns how much that was. Zero is the end.
///
/// Frames are slices of `input` and keep all of it alive, so whoever keeps one for long compacts it.
#[inline]
pub fn poll_fill(
    stream: &mut Stream,
    context: &mut Context,
    input: &mut Input,
) -> Poll<io::Result<usize>> {
    if input.len() >= GROW_FROM {
        if input.capacity() < input.len() + GROW_FROM {
            input.grow_to(next_capacity(input, SCRATCH_SIZE, 2 * GROW_FROM));
        }
        return poll_read_buf(Pin::new(stream), context, input.growing());
    }
    input.release_if_empty();
    SCRATCH.with_borrow_mut(|scratch| {
        scratch.clear();
        scratch.reserve(SCRATCH_SIZE);
        scratch.extend_from_slice(input);
        let count = ready!(poll_read_buf(Pin::new(stream), context, scratch))?;
        input.replace(if scratch.len() >= KEEP_FROM {
            std::mem::take(scratch).into()
        } else {
            Bytes::copy_from_slice(scratch)
        });
        Poll::Ready(Ok(count))
    })
}

/// Like [`poll_fill`] for a short `input`, which ends up with at most `most` bytes, in a buffer of
/// just their size. `most` must be over its length.
#[inline]
pub fn poll_fill_exactly(
    stream: &mut Stream,
    context: &mut Context,
    input: &mut Input,
    most: usize,
) -> Poll<io::Result<usize>> {
    input.release_if_empty();
    SCRATCH.with_borrow_mut(|scratch| {
        scratch.clear();
        scratch.reserve(SCRATCH_SIZE);
        scratch.extend_from_slice(input);
        let mut room = (&mut *scratch).limit(most - input.len());
        let count = ready!(poll_read_buf(Pin::new(stream), context, &mut room))?;
        input.replace(Bytes::copy_from_slice(scratch));
        Poll::Ready(Ok(count))
    })
}

/// The size of the next buffer for an unfinished frame: enough for all that is known of it, and `slack`.
/// A small one gets up to `shared`, so that one read can bring the frames behind it too.
pub fn next_capacity(input: &Input, shared: usize, slack: usize) -> usize {
    let len = input.len();
    // A frame of many elements shows its length bit by bit, and must not be copied for each.
    let is_length_known = input.capacity() == 0 && input.awaited() > len;
    let least = if is_length_known { len } else { len + len / 2 };
    (least.max(input.awaited()) + slack).max((len * 8).min(shared))
}

/// Writes until `output` is empty.
#[inline]
pub fn poll_drain(
    stream: &mut Stream,
    context: &mut Context,
    output: &mut Output,
) -> Poll<io::Result<()>> {
    while !output.is_empty() {
        let count = if output.chunk().len() == output.len() {
            let count = ready!(Pin::new(&mut *stream).poll_write(context, output.chunk()))?;
            output.advance(count);
            count
        } else {
            ready!(poll_write_buf(Pin::new(&mut *stream), context, output))?
        };
        if count == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
    }
    Pin::new(stream).poll_flush(context)
}

/// Like [`poll_drain`], with the last byte in a write of its own.
pub fn poll_drain_in_two(
    stream: &mut Stream,
    context: &mut Context,
    output: &mut Output,
) -> Poll<io::Result<()>> {
    while output.len() > 1 {
        let most = output.len() - 1;
        if ready!(poll_write_buf(Pin::new(&mut *stream), context, &mut output.take(most)))? == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
    }
    poll_drain(stream, context, output)
}
