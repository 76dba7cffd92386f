//! The connection's task, on the way out: gathering requests into batches, and writing them.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use cacheway_protocol::{batch_len, encode_batch};

use super::Entry;
use super::driver::{Driver, End, IDLE_AFTER};
use crate::clock;
use crate::net::{Stream, poll_drain};
use crate::server::slot_of;
use crate::server::wire::lost;

/// Requests stay unencoded while this much is unwritten, so they can still fail as never sent.
const MAX_UNWRITTEN: usize = 256 * 1024;

impl Driver {
    pub(super) fn send(&mut self, context: &mut Context) -> Result<(), End> {
        let new = self.start_clocks();
        // A write to a memory pool is no system call, so there is nothing to save.
        if !matches!(self.stream, Stream::Memory(_)) && self.deferral.lasts(new, context.waker()) {
            return Ok(());
        }
        loop {
            let has_more = self.encode();
            match poll_drain(&mut self.stream, context, &mut self.output) {
                Poll::Ready(Ok(())) if has_more => {}
                Poll::Ready(Err(error)) => return Err(End::Lost(lost(error))),
                _ => return Ok(()),
            }
        }
    }

    /// Returns how many requests are new.
    fn start_clocks(&mut self) -> usize {
        let mut entries = self.queue.entries.borrow_mut();
        if entries.back().is_none_or(|entry| entry.started.is_some()) {
            return 0;
        }
        let (now, mut shortest, mut count) = (clock::now(), IDLE_AFTER, 0);
        entries.iter_mut().rev().take_while(|entry| entry.started.is_none()).for_each(|entry| {
            (entry.started, count) = (Some(now), count + 1);
            if let Some(waiter) = &entry.waiter {
                shortest = shortest.min(waiter.upstream.pool.timeout.0);
            }
        });
        drop(entries);
        self.wake_by(now + shortest);
        count
    }

    /// Returns whether it left any for lack of room.
    #[inline(never)]
    fn encode(&mut self) -> bool {
        let mut entries = self.queue.entries.borrow_mut();
        while self.encoded < entries.len() && self.output.len() < MAX_UNWRITTEN {
            let first = &entries[self.encoded].request;
            if !first.is_part() {
                encode_batch([first].into_iter(), &mut self.output);
                self.encoded += 1;
                continue;
            }
            let count = batch_at(&entries, self.encoded, self.is_cluster);
            encode_batch(
                entries.range(self.encoded..self.encoded + count).map(|entry| &entry.request),
                &mut self.output,
            );
            entries[self.encoded].batch = count as u32;
            self.encoded += count;
        }
        self.encoded < entries.len()
    }
}

/// How many entries, from the one at `index`, can go as one command.
#[inline(never)]
fn batch_at(entries: &VecDeque<Entry>, index: usize, is_cluster: bool) -> usize {
    let first = &entries[index];
    let Some(leader) = first.waiter.as_ref().filter(|waiter| !waiter.goes_alone) else { return 1 };
    let slot = is_cluster.then(|| slot_of(first.request.key()));
    let neighbours = entries.range(index + 1..).map_while(|entry| {
        let waiter = entry.waiter.as_ref().filter(|waiter| !waiter.goes_alone)?;
        slot.is_none_or(|slot| slot == slot_of(entry.request.key()))
            .then(|| (&entry.request, leader.reply_to.is_same_command(&waiter.reply_to)))
    });
    batch_len([(&first.request, true)].into_iter().chain(neighbours))
}
