//! Emptying the ring: writing finished replies in order, and counting them.

use std::collections::VecDeque;

use cacheway_protocol::{BrokenReply, Class, Outcome, Output, ReplyWriter, Request};
use cacheway_routing::tree::Verdict;

use super::room::MAX_WINDOW;
use super::{BUFFER_TARGET, Binding, Replies, Ring, Slot, State, WRITE_FROM, size_of};
use crate::clock;
use crate::metrics::Stopwatch;

/// Why a session can't go on.
#[derive(Debug, thiserror::Error)]
pub enum Overrun {
    #[error("it isn't reading its replies, and they have outgrown limits.unread_replies")]
    Replies,
    #[error(transparent)]
    Broken(#[from] BrokenReply),
}

impl Replies {
    /// Moves finished replies to `output`, oldest first. Returns whether there were any.
    #[inline]
    pub fn collect(
        &self,
        writer: &mut ReplyWriter,
        output: &mut Output,
        binding: &Binding,
    ) -> Result<bool, Overrun> {
        let ring = &mut *self.ring.borrow_mut();
        let (first, batch) = (ring.head, ring.slots.len());
        if ring.is_head_ready() {
            output.reserve(ring.reply_bytes.min(WRITE_FROM / 4) + batch * 8);
            ring.write_ready(writer, output, binding)?;
        }
        ring.is_lingering = false;
        if ring.slots.is_empty() && batch > 0 {
            (ring.slots, ring.last_batch) = (VecDeque::new(), batch.min(MAX_WINDOW));
        }
        let has_messages = !ring.messages.is_empty();
        if has_messages && !writer.is_mid_reply() {
            output.append(&mut ring.messages);
        }
        if ring.is_overfull
            || (has_messages
                && output.len() + ring.messages.len()
                    > binding.listener.settings.limits.unread_replies.0)
        {
            return Err(Overrun::Replies);
        }
        Ok(ring.head != first)
    }
}

impl Ring {
    /// Not inlined, so that its loop has the registers to itself.
    #[inline(never)]
    fn write_ready(
        &mut self,
        writer: &mut ReplyWriter,
        output: &mut Output,
        binding: &Binding,
    ) -> Result<(), BrokenReply> {
        let (mut written, mut request_bytes, mut reply_bytes) = (0, 0, 0);
        let mut stopwatch = Stopwatch::stopped_at(clock::now());
        for Slot { request, place, state, started, .. } in &self.slots {
            let (State::Ready(outcome), true) = (state, output.len() < BUFFER_TARGET) else {
                break;
            };
            (written, reply_bytes) = (written + 1, reply_bytes + size_of(outcome));
            let Some(request) = request else {
                outcome.iter().for_each(|reply| output.put_frame(reply.bytes()));
                continue;
            };
            request_bytes += request.size();
            count(binding, request, outcome);
            if place.is_last() && !request.command().blocks {
                binding.counters.latency.observe(stopwatch.since(*started));
            }
            writer.write(request, *place, outcome, output)?;
        }
        self.slots.drain(..written);
        self.head = self.head.wrapping_add(written as u32);
        self.request_bytes -= request_bytes;
        self.reply_bytes -= reply_bytes;
        Ok(())
    }
}

#[inline]
fn count(binding: &Binding, request: &Request, outcome: &Outcome) {
    binding.counters.results.add(Verdict::of(request.class() == Class::Read, outcome));
    if outcome.as_ref().is_err_and(|failure| request.miss_instead_of(failure).is_some()) {
        binding.counters.errors_as_misses.add(1);
    }
}
