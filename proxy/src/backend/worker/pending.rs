//! A request on its way to a server, and what is done with its outcome.

use std::rc::Rc;
use std::time::{Duration, Instant};

use cacheway_protocol::resp::Blocking;
use cacheway_protocol::{Cause, Effect, Failure, Origin, Outcome, Reply, Request, Status};
use cacheway_routing::tree::{ReplyTo, Verdict};

use super::client::STALE;
use super::pinned::PinnedConnections;
use super::pool_member::{PoolMember, Role};
use super::release::is_unblocked;
use crate::backend::shared::DRAINED;
use crate::journal::{Access, Commit, LateWrite, Obstacle, StoredKeys, WriteInFlight};

/// Stands for no limit, and can still be added to any time.
const FOREVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Who waits for a request's outcome, and how far the request has got.
pub struct PendingRequest {
    pub reply_to: ReplyTo,
    pub member: Rc<PoolMember>,
    /// The client's own connections, if the request can't go on a shared one.
    pub pinned: Option<Rc<PinnedConnections>>,
    /// When the request first had to wait for something other than a reply.
    pub parked_at: Option<Box<Instant>>,
    /// Whether the request has been sent again after a lost connection, which it may have got through.
    pub is_retry: bool,
    /// Set for a write once a later delete of its key has been journaled, whose replay must come after it.
    pub outlived: Option<Box<WriteInFlight>>,
    pub redirects: u8,
    /// Whether the request must not share a batch.
    pub goes_alone: bool,
    /// Whether the request is a write that was marked as it began.
    pub is_marked: bool,
}

impl PendingRequest {
    /// How long the server has to answer.
    #[inline]
    pub fn patience(&self, request: &Request) -> Duration {
        let timeout = self.member.pool.timeout.0;
        match request.blocking() {
            None => timeout,
            Some(Blocking::For(time)) => time.min(FOREVER) + timeout,
            Some(Blocking::Forever) => FOREVER,
        }
    }

    pub fn finish(self, request: Request, outcome: Outcome) {
        match outcome {
            Ok(reply)
                if reply.status() != Status::Refused
                    && !self.member.backend().backlog.is_busy() =>
            {
                self.deliver(&request, Ok(reply));
            }
            outcome => self.finish_slowly(request, outcome),
        }
    }

    #[cold]
    fn finish_slowly(self, request: Request, outcome: Outcome) {
        let backend = self.member.backend();
        let failure = match outcome {
            _ if self.member.role != Role::Clients => return self.deliver(&request, outcome),
            Err(failure) => failure,
            Ok(reply)
                if backend.context.drain.is_on()
                    && is_unblocked(&reply)
                    && request.blocking().is_some() =>
            {
                backend.failure(Cause::Down, DRAINED)
            }
            Ok(reply) if request.origin() == Origin::Invalidation && reply.leaves_old_value() => {
                reply.into_failure(request.protocol())
            }
            Ok(_) if self.may_have_used_old_value(&request) => {
                if request.effect().writes() {
                    backend.failure(Cause::Error, STALE).applied_if(true)
                } else {
                    backend.failure(Cause::Stale, STALE)
                }
            }
            Ok(reply) => return self.deliver(&request, Ok(reply)),
        };
        self.fail(request, failure);
    }

    /// A delete ahead of this request in the same queue may have failed, and been journaled.
    fn may_have_used_old_value(&self, request: &Request) -> bool {
        if matches!(request.effect(), Effect::Replace | Effect::Remove) {
            return false;
        }
        let PoolMember { client, pool, .. } = &*self.member;
        match client.backend.backlog.obstacle(&StoredKeys::of(request), Access::Uses) {
            None | Some(Obstacle::Held) => false,
            Some(Obstacle::Pending) => !client.is_cleanly_drained(pool.timeout.0),
            Some(Obstacle::Quarantine | Obstacle::NeedsFlush) => true,
        }
    }

    /// Fails a request that was sent and not answered, and [holds](PoolMember::hold) its keys.
    pub fn abandon(
        self,
        request: Request,
        failure: Failure,
        window: Duration,
    ) -> Option<LateWrite> {
        let late = self.member.hold(&request, window);
        let journaled = self.fail(request, failure.applied_if(true));
        let mut late = late?;
        late.journaled = journaled;
        Some(late)
    }

    /// Fails a request, unless it is a delete that the journal can promise instead. No server has
    /// said whether that key existed, so the reply is marked as assumed.
    pub fn fail(self, request: Request, failure: Failure) -> Option<Commit> {
        if request.effect().writes() {
            self.member.client.note_failed_write(&failure);
            if let Some(gaps) = &*self.member.backend().gaps.load() {
                gaps.add(StoredKeys::of(&request).iter());
            }
        }
        let mut failure = failure.applied_if(self.is_retry);
        failure.shown_as_miss |= self.member.shows_errors_as_misses();
        let is_promised = self.member.role == Role::Clients
            && request.origin() != Origin::Stream
            && self.member.can_promise(&request);
        let absent = if is_promised { request.miss().map(Reply::assumed) } else { None };
        let Some(absent) = absent else {
            self.deliver(&request, Err(failure));
            return None;
        };
        if !self.member.pool.journal {
            // The operator has given up the promise here, so the write that this is for goes on.
            self.count(&request, Verdict::Error);
            self.reply_to.deliver(Ok(absent));
            return None;
        }
        let commit = self.member.backend().backlog.add(&StoredKeys::of(&request));
        self.count(&request, Verdict::Error);
        let on_disk = commit.clone().on_disk();
        let protocol = request.protocol();
        tokio::task::spawn_local(async move {
            self.reply_to.deliver(on_disk.await.map(|()| absent).map_err(|error| {
                let text = format!(
                    "the delete was not confirmed, and the journal can't be written: {error}"
                );
                Failure::new(protocol, Cause::Error, &text).applied_if(failure.may_have_applied)
            }));
        });
        Some(commit)
    }

    /// [`Self::finish`], for a caller that knows the outcome to need no second look.
    #[inline(always)]
    pub fn deliver(self, request: &Request, outcome: Outcome) {
        self.count(request, Verdict::of(!request.effect().writes(), &outcome));
        self.reply_to.deliver(outcome);
    }

    /// Must be called exactly once, before the outcome is delivered.
    #[inline(always)]
    fn count(&self, request: &Request, verdict: Verdict) {
        let PoolMember { marker, counters, work, .. } = &*self.member;
        if request.effect().writes() {
            marker.end(request, self.is_marked);
        }
        work.end(request.effect().writes());
        counters.in_flight.subtract(1);
        counters.results.add(verdict);
    }
}
