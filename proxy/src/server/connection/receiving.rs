//! The connection's task, on the way back: giving each reply to the oldest request.

use cacheway_protocol::{Cause, Desync, Outcome, Status};

use super::Entry;
use super::driver::Driver;
use crate::clock;
use crate::metrics::Stopwatch;
use crate::server::cluster;
use crate::server::exchange::Waiter;

impl Driver {
    pub(super) fn deliver(&mut self) -> Result<(), Desync> {
        let now = clock::now();
        self.heard_at = now;
        let oldest = self.queue.entries.borrow().front().and_then(|entry| entry.started);
        let (unanswered, mut stopwatch) = (self.encoded, Stopwatch::stopped_at(now));
        // Answers that show the server to be alive, and haven't been reported yet.
        let mut answered = 0;
        let result = loop {
            answered += self.deliver_values(&mut stopwatch);
            match self.next_outcome() {
                Ok(Some((entry, outcome))) => {
                    entry.observe_latency(&mut stopwatch);
                    self.deliver_outcome(entry, outcome, &mut answered);
                }
                done => break done.map(drop),
            }
        };
        if self.encoded < unanswered {
            self.has_answered = true;
            if let (Some(pace), Some(started)) = (&self.queue.pace, oldest) {
                pace.observe(now - started, now);
            }
        }
        self.queue.node.count_answers(self.queue.thread, answered);
        result
    }

    /// Delivers replies for as long as they are values that a client may have as they are, and
    /// returns their number. Not inlined, so that its loop has the registers to itself.
    #[inline(never)]
    fn deliver_values(&mut self, stopwatch: &mut Stopwatch) -> usize {
        // These replies have all arrived, so a delete that is journaled from now on is later.
        let owes_deletes = |waiter: &Waiter| waiter.upstream.shard().backlog.is_busy();
        let entries = &self.queue.entries;
        if entries.borrow().front().and_then(|head| head.waiter.as_ref()).is_none_or(owes_deletes) {
            return 0;
        }
        let unanswered = self.encoded;
        while self.encoded > 0 {
            let mut entries = entries.borrow_mut();
            let Some(head) = entries.front().filter(|head| head.waiter.is_some()) else { break };
            let (request, batch) = (&head.request, head.batch as usize);
            let Some(value) =
                self.decoder.decode_value(&mut self.input, request, batch, &self.limits)
            else {
                break;
            };
            head.observe_latency(stopwatch);
            self.encoded -= 1;
            if let Some(Entry { request, waiter: Some(waiter), .. }) = entries.pop_front() {
                // Delivering may queue another request.
                drop(entries);
                waiter.deliver(&request, Ok(value));
            }
        }
        unanswered - self.encoded
    }

    fn next_outcome(&mut self) -> Result<Option<(Entry, Outcome)>, Desync> {
        let is_poisoned = self.decoder.is_poisoned();
        if self.input.is_empty() && !is_poisoned {
            return Ok(None);
        }
        let mut entries = self.queue.entries.borrow_mut();
        let Some(head) = entries.front().filter(|_| self.encoded > 0) else {
            return Err(if is_poisoned { Desync::ValueNotRead } else { Desync::Unexpected });
        };
        let (request, batch) = (&head.request, head.batch as usize);
        let outcome = self.decoder.decode(&mut self.input, request, batch, &self.limits)?;
        self.encoded -= usize::from(outcome.is_some());
        Ok(outcome.and_then(|outcome| Some((entries.pop_front()?, outcome))))
    }

    fn deliver_outcome(&self, entry: Entry, outcome: Outcome, answered: &mut usize) {
        let node = &self.queue.node;
        match (entry.waiter, outcome, entry.late) {
            (Some(waiter), Ok(reply), _) => {
                *answered += 1;
                waiter.finish(entry.request, Ok(reply));
            }
            (Some(waiter), Err(failure), _) => {
                if failure.cause == Cause::Unavailable {
                    node.count_answers(self.queue.thread, std::mem::take(answered));
                    node.count_failure(1, &failure);
                } else {
                    *answered += 1;
                }
                cluster::follow_or_fail(node, entry.request, waiter, failure);
            }
            (None, outcome, Some(late)) => {
                late.answered(outcome.is_ok_and(|reply| reply.status() != Status::Refused))
            }
            (None, _, None) => {}
        }
    }
}

impl Entry {
    #[inline(always)]
    fn observe_latency(&self, stopwatch: &mut Stopwatch) {
        if let (Some(waiter), Some(started), false) =
            (&self.waiter, self.started, self.request.command().blocks)
        {
            waiter.upstream.counters.latency.observe(stopwatch.since(started));
        }
    }
}
