//! What a server connection's task does when things go wrong: timeouts, lost connections and retries.

use std::collections::{HashSet, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cacheway_protocol::{Cause, Desync, Effect, Failure};

use super::connection::{Entry, Phase, Purpose, Queue};
use super::delivery::OutOfStep;
use super::detour::Detour;
use super::driver::{Driver, End};
use crate::backend::shared::{Merging, OpenError, says_full};
use crate::clock;
use crate::journal::StoredKeys;

impl Queue {
    pub fn fail_unopened(&self, error: OpenError) {
        self.stop_taking();
        let entries = self.entries.take();
        let has_other_lane = self.purpose.get() == Purpose::Lane
            && self.pool.upgrade().is_some_and(|pool| pool.do_without_lane(self.dialect));
        if let OpenError::Failed(failure) = &error
            && !has_other_lane
            && !self.is_one_too_many(failure)
        {
            self.node.count_failure(entries.len(), failure);
        }
        let detour = Detour::new(self, None, &entries);
        let is_overtaken = if has_other_lane { overtaken(&entries, 0) } else { Vec::new() };
        for (index, Entry { request, pending, .. }) in entries.into_iter().enumerate() {
            let Some(pending) = pending else { continue };
            if has_other_lane && !is_overtaken[index] && !request.is_keyless() {
                let client = pending.member.client.clone();
                client.admit(request, pending);
                continue;
            }
            let Some(pending) = detour.offer(&request, pending) else { continue };
            match &error {
                OpenError::Failed(failure) => drop(pending.fail(request, failure.clone())),
                OpenError::Refused(reply) => pending.finish(request, Ok(reply.clone())),
            }
        }
    }

    /// Whether the failure to open shows only that the server, which has others, takes no more.
    fn is_one_too_many(&self, failure: &Failure) -> bool {
        // A server that is full may also close without a word, as Redis does over TLS.
        let is_spare = self.purpose.get() != Purpose::Shared;
        self.node.connections.load(Relaxed) > 0
            && (says_full(failure) || (is_spare && failure.cause != Cause::Timeout))
    }
}

impl Driver {
    /// Fails the requests whose time is up, and sets the timer for the next.
    pub fn expire(&mut self, now: Instant) -> Result<(), End> {
        let timeout = self.queue.node.pool().timeout.0;
        self.allow_for_buffers(timeout);
        let entries = self.queue.entries.borrow();
        let is_overdue = |entry: &Entry| self.progress.deadline(entry).is_some_and(|at| at <= now);
        // A connection that has said nothing for two timeouts may be a black hole, while the server
        // is fine. It is given up with all that is on it, so nothing overtakes on the next one.
        let is_mute = entries.front().is_some_and(|oldest| {
            let quiet_since = oldest.started.unwrap_or(now).max(self.heard_at);
            oldest.pending.is_none()
                && now - quiet_since >= timeout * 2
                && !self.progress.is_moving(timeout, now)
        });
        // Behind a transfer that goes on, a write could land long after its hold has ended.
        let is_write_stranded = entries.iter().take(self.encoded).any(|entry| {
            let has_waited = entry.started.is_some_and(|at| self.progress.has_stepped_since(at));
            entry.request.effect().writes()
                && (has_waited || self.progress.is_blocked)
                && is_overdue(entry)
        });
        let is_stuck = is_mute
            || is_write_stranded
            || entries.iter().all(|entry| entry.pending.is_none() || is_overdue(entry));
        let expired: Vec<usize> = (0..entries.len())
            .filter(|&index| {
                entries[index].pending.is_some() && (is_stuck || is_overdue(&entries[index]))
            })
            .collect();
        let has_late = entries.iter().any(|entry| entry.late.is_some());
        drop(entries);

        if is_stuck && (is_mute || has_late || !expired.is_empty()) {
            self.queue.stop_taking();
        }
        if !expired.is_empty() {
            self.time_out(&expired, now);
        }
        let entries = self.queue.entries.borrow();
        let next = entries.iter().filter_map(|entry| self.progress.deadline(entry)).min();
        let has_late = entries.iter().any(|entry| entry.late.is_some());
        drop(entries);
        match (next, self.give_up_at) {
            (Some(next), _) => self.wake_by(next),
            _ if self.queue.phase.get() == Phase::Open => {}
            // The connection stays open to learn that its writes have landed, which frees their keys.
            (None, Some(give_up_at)) if has_late && now < give_up_at => self.wake_by(give_up_at),
            (None, _) => return Err(End::Done),
        }
        Ok(())
    }

    fn time_out(&mut self, expired: &[usize], now: Instant) {
        let mut entries = self.queue.entries.borrow_mut();
        let detour = Detour::new(&self.queue, Some(&self.stay), &entries);
        let sent = expired.first().and_then(|&index| entries[index].started);
        let mut taken = Vec::new();
        for &index in expired {
            let entry = &mut entries[index];
            if let Some(pending) = entry.pending.take() {
                taken.push((index, entry.request.clone(), pending));
            }
        }
        // Those that were never written never will be.
        let mut index = 0;
        entries.retain(|_| {
            let stays = index < self.encoded || expired.binary_search(&index).is_err();
            index += 1;
            stays
        });
        drop(entries);

        let Some((_, oldest, pending)) = taken.first() else { return };
        let timeout = pending.member.pool.timeout;
        let failure =
            self.queue.node.failure(Cause::Timeout, format_args!("didn't answer within {timeout}"));
        // A transfer that goes on has only run out of time: its server hasn't stopped answering.
        if !self.progress.is_moving(timeout.0, now) {
            self.queue.node.count_timeout(taken.len(), &failure, oldest, sent.unwrap_or(now));
        }
        for (index, request, pending) in taken {
            let Some(pending) = detour.offer(&request, pending) else { continue };
            if index >= self.encoded {
                pending.fail(request, failure.clone());
                continue;
            }
            let window = pending.member.pool.late_write_window.0;
            if let Some(late) = pending.abandon(request, failure.clone(), window) {
                self.queue.entries.borrow_mut()[index].late = Some(Box::new(late));
                self.give_up_at = self.give_up_at.max(Some(clock::now() + window));
            }
        }
    }

    /// Sends again what is safe to, once, and fails the rest. All in the order that they came.
    pub fn end(&mut self, end: End) {
        self.queue.stop_taking();
        // Fewer keys at a time need fewer of the server's buffers.
        if let End::OutOfStep(OutOfStep::Dropped(_)) = end {
            self.limit_merging(Merging::Never);
        }
        let node = &self.queue.node;
        let entries = self.queue.entries.take();
        let failure = match &end {
            End::Done => return,
            End::Cancelled => node.failure(Cause::Error, "was left, since the client has"),
            End::Evicted => node.failure(Cause::Error, "has too many connections to keep this one"),
            End::Drained => node.drained(),
            End::Lost(what) => node.failure(Cause::Down, what),
            End::OutOfStep(fault) => {
                node.out_of_step.fetch_add(1, Relaxed);
                tracing::warn!(server = %node.address, "dropped a connection: the server {fault}");
                node.failure(Cause::Error, fault)
            }
        };
        let waiting = || entries.iter().filter_map(|entry| entry.pending.as_ref());
        // A server may close a connection that it finds idle, and a client may ask for too much.
        let is_blameless = match &end {
            End::Lost(_) => self.has_answered && waiting().all(|pending| !pending.is_retry),
            End::OutOfStep(OutOfStep::BadReply(Desync::TooLarge | Desync::TooDeep)) => true,
            End::OutOfStep(OutOfStep::BadReply(_) | OutOfStep::Miscount) => false,
            _ => true,
        };
        // The request whose own reply was at fault, and would be again.
        let culprit = match &end {
            End::OutOfStep(OutOfStep::BadReply(Desync::Unexpected)) => None,
            End::OutOfStep(OutOfStep::BadReply(_) | OutOfStep::Unreadable(_)) => {
                Some(self.groups.held.len())
            }
            _ => None,
        };
        let is_overtaken = overtaken(&entries, self.encoded);
        let detour = Detour::new(&self.queue, Some(&self.stay), &entries);
        let mut failed = 0;
        for (index, Entry { request, pending, .. }) in entries.into_iter().enumerate() {
            let Some(mut pending) = pending else { continue };
            let member = pending.member.clone();
            let was_sent = index < self.encoded;
            let is_safe = !is_overtaken[index]
                && (!was_sent || (request.effect().is_repeatable() && culprit != Some(index)));
            let master = member.client.master_connections(request.key());
            let has_same_node =
                master.is_some_and(|master| master.node == *node) || member.backend().is_cluster();
            let may_retry = !pending.is_retry
                && (was_sent || self.has_answered)
                && pending.pinned.is_none()
                && !request.keys().is_empty();
            // Something in between may have broken the connection, and still deliver what it took.
            let window = match end {
                End::Cancelled => Duration::ZERO,
                _ => member.pool.lost_write_window(),
            };
            if is_safe && may_retry && has_same_node {
                pending.is_retry = was_sent;
                member.client.admit(request.clone(), pending);
                // The retry is ahead of its own hold, and the next write to the key behind it.
                if was_sent {
                    member.hold(&request, window);
                }
                continue;
            }
            failed += 1;
            let Some(pending) = detour.offer(&request, pending) else { continue };
            if was_sent {
                pending.abandon(request, failure.clone(), window);
            } else {
                pending.fail(request, failure.clone());
            }
        }
        if failed > 0 && !is_blameless {
            node.count_failure(failed, &failure);
        }
        node.context.rediscover.notify_one();
    }
}

/// For each entry, whether a later request on its key would take effect before a second try. That is
/// a write that was sent behind a read or a `gat`, a delete that has been journaled, or any request that is parked.
fn overtaken(entries: &VecDeque<Entry>, sent: usize) -> Vec<bool> {
    let mut written = HashSet::new();
    let mut is_overtaken = vec![false; entries.len()];
    for (index, entry) in entries.iter().enumerate().rev() {
        let keys = StoredKeys::of(&entry.request);
        if let Some(pending) = &entry.pending {
            is_overtaken[index] =
                pending.outlived.is_some() || pending.member.client.has_parked_on(&keys);
        }
        let effect = entry.request.effect();
        if !effect.writes() || effect == Effect::Retime {
            is_overtaken[index] |= keys.iter().any(|key| written.contains(key));
        }
        if effect.writes() && index < sent {
            written.extend(keys.iter().cloned());
        }
    }
    is_overtaken
}
