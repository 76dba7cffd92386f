//! While memory is tight, the large reply to a read stays in its slot and is written from there. So it can
//! be let go even half way, and a client that stops reading holds nothing that others need.
//!
//! When the client reads on, so does the proxy. If the new reply starts with the bytes that were written,
//! the client gets the rest of it, and so has exactly that reply. Otherwise it is closed.

use cacheway_protocol::{Frame, Output, ReplyWriter, Status};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::listener::ListenerSettings;
use super::pipeline::{Overrun, Pipeline, Ring, State, count};
use crate::clock;
use crate::counters::Stopwatch;

#[derive(Default)]
pub struct Progress {
    written: usize,
    /// A seed, and the hash of the bytes that were written, while the reply is away.
    digest: Option<(u64, u128)>,
}

impl Pipeline {
    /// Whether the oldest reply is here, and is being written in pieces.
    #[inline]
    pub fn has_piece(&self) -> bool {
        let ring = self.ring.borrow();
        ring.progress.is_some() && ring.is_head_ready()
    }

    /// What is left to write of that reply.
    pub fn piece(&self) -> Result<Frame, Overrun> {
        let ring = &mut *self.ring.borrow_mut();
        let state = ring.slots.front().map(|slot| &slot.state);
        let (Some(progress), Some(State::Ready(Ok(reply)))) = (&mut ring.progress, state) else {
            return Err(Overrun::Changed);
        };
        let bytes = reply.bytes();
        if let Some((seed, digest)) = progress.digest.take() {
            let start = bytes.get(..progress.written).ok_or(Overrun::Changed)?;
            if reply.status() == Status::Refused || xxh3_128_with_seed(start, seed) != digest {
                return Err(Overrun::Changed);
            }
        }
        Ok(bytes.slice(progress.written..bytes.len()))
    }

    pub fn advance_piece(&self, count: usize) {
        if let Some(progress) = &mut self.ring.borrow_mut().progress {
            progress.written += count;
        }
    }

    /// Ends the reply, whose bytes have all been written.
    pub fn finish_piece(
        &self,
        writer: &mut ReplyWriter,
        output: &mut Output,
        settings: &ListenerSettings,
    ) {
        let ring = &mut *self.ring.borrow_mut();
        let (Some(progress), Some(slot)) = (ring.progress.take(), ring.slots.pop_front()) else {
            return;
        };
        ring.head = ring.head.wrapping_add(1);
        ring.reply_bytes -= progress.written;
        if let (Some(request), State::Ready(outcome)) = (&slot.request, &slot.state) {
            ring.request_bytes -= request.size();
            count(settings, request, outcome);
            if slot.place.is_last() {
                let latency = Stopwatch::stopped_at(clock::now()).since(slot.started);
                settings.counters.latency.observe(latency);
            }
            writer.end_value(request, slot.place, output);
        }
    }
}

impl Ring {
    /// Call before the oldest reply is let go.
    pub(super) fn remember_progress(&mut self, is_mid_reply: bool) {
        let state = self.slots.front().map(|slot| &slot.state);
        let (Some(progress), Some(State::Ready(Ok(reply)))) = (&mut self.progress, state) else {
            return;
        };
        if progress.written == 0 && !is_mid_reply {
            self.progress = None;
        } else if progress.digest.is_none() {
            let seed = fastrand::u64(..);
            let written = &reply.bytes()[..progress.written];
            progress.digest = Some((seed, xxh3_128_with_seed(written, seed)));
        }
    }
}
