//! The connection's task, on the way back: giving each reply to the oldest request.

use cacheway_protocol::{Cause, Desync, Outcome, Status};

use super::Entry;
use super::driver::Driver;
use crate::clock;
use crate::metrics::Stopwatch;
use crate::server::cluster;

impl Driver {
    #[inline(never)]
    pub(super) fn deliver(&mut self) -> Result<(), Desync> {
        let now = clock::now();
        self.heard_at = now;
        let oldest = self.queue.entries.borrow().front().and_then(|entry| entry.started);
        let (unanswered, mut stopwatch) = (self.encoded, Stopwatch::stopped_at(now));
        // Answers that show the server to be alive, and haven't been reported yet.
        let mut answered = 0;
        let result = loop {
            if self.input.is_empty() && !self.decoder.is_poisoned() {
                break Ok(());
            }
            let mut entries = self.queue.entries.borrow_mut();
            let Some(head) = entries.front().filter(|_| self.encoded > 0) else {
                let is_poisoned = self.decoder.is_poisoned();
                break Err(if is_poisoned { Desync::ValueNotRead } else { Desync::Unexpected });
            };
            let (request, batch) = (&head.request, head.batch as usize);
            let outcome = match self.decoder.decode(&mut self.input, request, batch, &self.limits) {
                Ok(Some(outcome)) => outcome,
                unfinished => break unfinished.map(drop),
            };
            if let (Some(waiter), Some(started), false) =
                (&head.waiter, head.started, request.command().blocks)
            {
                waiter.upstream.counters.latency.observe(stopwatch.since(started));
            }
            self.encoded -= 1;
            let entry = entries.pop_front();
            // Delivering an outcome may queue another request.
            drop(entries);
            match (entry, outcome) {
                (Some(Entry { request, waiter: Some(waiter), .. }), Ok(reply)) => {
                    answered += 1;
                    waiter.finish(request, Ok(reply));
                }
                (Some(entry), outcome) => self.deliver_unusual(entry, outcome, &mut answered),
                (None, _) => {}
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

    /// A failure, or a reply that nobody waits for.
    #[cold]
    fn deliver_unusual(&self, entry: Entry, outcome: Outcome, answered: &mut usize) {
        let node = &self.queue.node;
        match (entry.waiter, outcome, entry.late) {
            (Some(waiter), Err(failure), _) => {
                if failure.cause == Cause::Unavailable {
                    node.count_answers(self.queue.thread, std::mem::take(answered));
                    node.count_failure(1, &failure);
                } else {
                    *answered += 1;
                }
                cluster::follow_or_fail(node, entry.request, waiter, failure);
            }
            (_, outcome, Some(late)) => {
                late.answered(outcome.is_ok_and(|reply| reply.status() != Status::Refused))
            }
            _ => {}
        }
    }
}
