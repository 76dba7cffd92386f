//! What a server connection's task does with the bytes that it reads: it decodes a reply for each of
//! the oldest requests, and delivers them once [`groups`](super::groups) has proved whose they are.

use cacheway_protocol::{Adapted, Cause, Desync, Effect, Failure, Outcome, Reply, Request, Status};

use super::connection::Entry;
use super::driver::Driver;
use super::pending::PendingRequest;
use super::redirect;
use crate::backend::shared::Merging;
use crate::clock;
use crate::counters::Stopwatch;
use crate::journal::StoredKeys;

/// A reply up to this size isn't worth reading twice.
const SMALL_REPLY: usize = 16 * 1024;

/// Why the replies on a connection can no longer be matched to its requests.
#[derive(Debug, thiserror::Error)]
pub enum OutOfStep {
    #[error(transparent)]
    BadReply(#[from] Desync),
    #[error("skipped or added a reply")]
    Miscount,
    #[error("answered `{0}`, and may take the rest of that request for commands")]
    Unreadable(String),
    #[error("answered `{0}` in place of the replies that it hadn't sent")]
    Dropped(String),
}

impl Driver {
    pub fn deliver(&mut self) -> Result<(), OutOfStep> {
        let now = clock::now();
        self.heard_at = now;
        let oldest = self.queue.entries.borrow().front().and_then(|entry| entry.started);
        let unanswered = self.encoded;
        let mut stopwatch = Stopwatch::stopped_at(now);
        let result = loop {
            match self.next_group() {
                Ok(true) => self.release(&mut stopwatch),
                Ok(false) => break Ok(()),
                // Too large a reply casts no doubt on earlier ones, if no fence was to prove them.
                Err(fault @ OutOfStep::BadReply(Desync::TooLarge | Desync::TooDeep))
                    if !self.groups.has_fences() =>
                {
                    self.release(&mut stopwatch);
                    break Err(fault);
                }
                Err(fault) => break Err(fault),
            }
        };
        if self.encoded < unanswered {
            self.has_answered = true;
            if let (Some(latency), Some(started)) = (&self.queue.latency, oldest) {
                latency.observe(now - started, now);
            }
        }
        result
    }

    /// Decodes what has come of the oldest group, and returns whether its replies are proved.
    #[inline]
    fn next_group(&mut self) -> Result<bool, OutOfStep> {
        if self.input.is_empty() {
            return Ok(false);
        }
        let known = self.groups.held.len();
        self.decode_replies()?;
        if self.groups.has_fences() && self.encoded > 0 {
            if self.groups.shrink_if_overfull(self.input.len(), &self.queue.thread.held)
                && known > 0
            {
                self.shed_values(known);
            }
        } else if self.groups.held.len() == self.encoded && !self.input.is_empty() {
            // With nothing left to answer, these bytes may be the true reply to the last request.
            return Err(OutOfStep::Miscount);
        }
        self.groups.prove(&mut self.input).map_err(|_| OutOfStep::Miscount)
    }

    /// Not inlined, so that its loop has the registers to itself.
    #[inline(never)]
    fn decode_replies(&mut self) -> Result<(), OutOfStep> {
        let queue = self.queue.clone();
        let entries = queue.entries.borrow();
        for entry in entries.range(self.groups.held.len()..self.groups.due(self.encoded)) {
            let batch = entry.batch as usize;
            if self.is_current
                && let Some(value) =
                    self.decoder.decode_value(&mut self.input, &entry.request, batch, &self.limits)
            {
                self.groups.held.push(Ok(value));
                continue;
            }
            let Some(outcome) = self.decode_reply(&entry.request, batch)? else { break };
            self.groups.held.push(outcome);
        }
        Ok(())
    }

    fn decode_reply(
        &mut self,
        request: &Request,
        batch: usize,
    ) -> Result<Option<Outcome>, OutOfStep> {
        if self.input.is_empty() {
            return Ok(None);
        }
        let adapted = if self.is_current { Adapted::Same } else { self.profile.adapt(request) };
        let sent = if let Adapted::Respelled(sent) = &adapted { sent } else { request };
        Ok(match self.decoder.decode(&mut self.input, sent, batch, &self.limits)? {
            Some(Ok(refusal)) if self.decoder.is_poisoned() => {
                return Err(OutOfStep::Unreadable(refusal.error_text()));
            }
            Some(Err(failure)) if self.decoder.is_poisoned() => {
                return Err(OutOfStep::Dropped(failure.text()));
            }
            Some(Ok(reply)) if matches!(adapted, Adapted::Respelled(_)) => {
                Some(Ok(self.profile.restore(request, reply)))
            }
            outcome => outcome,
        })
    }

    /// Lets go of the held values from index `first` on, and sends their reads again. That happens at
    /// once, so that no later write comes before them.
    #[cold]
    fn shed_values(&mut self, first: usize) {
        for index in first..self.groups.held.len() {
            let outcome = &mut self.groups.held[index];
            let mut entries = self.queue.entries.borrow_mut();
            let Entry { request, pending, .. } = &entries[index];
            let can_shed = !request.effect().writes()
                && outcome.as_ref().is_ok_and(|reply| reply.bytes().len() > SMALL_REPLY)
                && pending.as_ref().is_none_or(|pending| {
                    pending.pinned.is_none()
                        && !request.is_keyless()
                        && may_repeat(request, pending, entries.range(index + 1..))
                });
            if !can_shed {
                // It may share a buffer with a value that is let go.
                if let Ok(reply) = outcome {
                    reply.compact();
                }
                continue;
            }
            *outcome = Ok(Reply::done(""));
            let request = request.clone();
            if let Some(pending) = entries[index].pending.take() {
                drop(entries);
                let client = pending.member.client.clone();
                client.admit(request, pending);
            }
        }
    }

    /// Delivers the held outcomes. Not inlined, so that its loop has the registers to itself.
    #[inline(never)]
    fn release(&mut self, stopwatch: &mut Stopwatch) {
        let mut held = std::mem::take(&mut self.groups.held);
        self.encoded -= held.len();
        // Answers that show the server to be alive, and haven't been reported yet.
        let mut answered = 0;
        for outcome in held.drain(..) {
            // Delivering may queue another request, so the queue isn't kept borrowed.
            let Some(entry) = self.queue.entries.borrow_mut().pop_front() else { break };
            entry.observe_latency(stopwatch);
            match (entry, outcome) {
                (Entry { request, pending: Some(pending), .. }, Ok(reply))
                    if reply.status() != Status::Refused
                        && !pending.member.backend().backlog.is_busy() =>
                {
                    answered += 1;
                    pending.deliver(&request, Ok(reply));
                }
                (entry, outcome) => self.deliver_slowly(entry, outcome, &mut answered),
            }
        }
        self.groups.held = held;
        self.queue.node.count_answers(self.queue.thread.index, answered);
    }

    #[cold]
    fn deliver_slowly(&mut self, entry: Entry, outcome: Outcome, answered: &mut usize) {
        let Entry { request, pending, late, batch, .. } = entry;
        let Some(mut pending) = pending else {
            match (late, outcome) {
                // The proxy's own server may still apply it, so its keys stay held.
                (Some(_), Err(failure)) if self.may_land_late(&failure) => {}
                (Some(late), outcome) => {
                    late.answered(outcome.is_ok_and(|reply| reply.status() != Status::Refused));
                }
                (None, _) => {}
            }
            return;
        };
        let node = self.queue.node.clone();
        match &outcome {
            Err(failure) if failure.cause == Cause::Unavailable && !failure.is_upstream() => {
                node.count_answers(self.queue.thread.index, std::mem::take(answered));
                node.count_failure(1, failure);
            }
            _ => *answered += 1,
        }
        let may_be_for_another_key = match &outcome {
            Ok(reply) => reply.status() == Status::Refused,
            Err(failure) => failure.is_upstream(),
        };
        if batch != 1 && may_be_for_another_key {
            self.limit_merging(Merging::WithinCommand);
            if matches!(request.effect(), Effect::Read | Effect::Retime)
                && may_repeat(&request, &pending, self.queue.entries.borrow().iter())
            {
                pending.goes_alone = true;
                let client = pending.member.client.clone();
                return client.admit(request, pending);
            }
        }
        match outcome {
            Ok(reply) => pending.finish(request, Ok(reply)),
            Err(failure) if self.may_land_late(&failure) => {
                let window = pending.member.pool.late_write_window.0;
                pending.abandon(request, failure, window);
            }
            Err(failure) => redirect::follow_or_fail(&node, request, pending, failure),
        }
    }

    fn may_land_late(&self, failure: &Failure) -> bool {
        failure.is_upstream() && failure.may_have_applied && self.profile.may_write_late()
    }
}

/// Whether a request can be sent again without passing a `later` write of one of its keys.
fn may_repeat<'a>(
    request: &Request,
    pending: &PendingRequest,
    mut later: impl Iterator<Item = &'a Entry>,
) -> bool {
    let keys = request.keys();
    let writes_key = |entry: &Entry| {
        entry.request.effect().writes() && entry.request.keys().iter().any(|key| keys.contains(key))
    };
    !later.any(writes_key) && !pending.member.client.has_parked_on(&StoredKeys::of(request))
}

impl Entry {
    #[inline(always)]
    fn observe_latency(&self, stopwatch: &mut Stopwatch) {
        if let (Some(pending), Some(started)) = (&self.pending, self.started)
            && !self.request.command().blocks
        {
            pending.member.counters.latency.observe(stopwatch.since(started));
        }
    }
}
