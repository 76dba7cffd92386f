//! Writing to the first child that takes it, and invalidating the others.

use std::pin::pin;

use cacheway_protocol::{Effect, Failure, Outcome, Reply, Request, Status};
use futures_util::FutureExt;

use super::{Failover, Kind};
use crate::tree::Router;

impl Failover {
    pub(super) async fn write(&self, router: &Router, request: &Request) -> Outcome {
        if request.effect() == Effect::Remove {
            return self.copies.broadcast(router, request, 1).await;
        }
        let mut index = 0;
        // Where reads look further on a miss, the current state can be at any child.
        if self.on_miss() && request.effect() != Effect::Replace {
            index = self
                .copies
                .leader(router, request, &[], |failure| self.moves_on(request, failure))
                .await?;
        }
        let mut may_have_applied = false;
        let (reply, invalidated) = loop {
            match self.write_to(router, request, index).await {
                (Ok(reply), invalidated) => break (reply, invalidated),
                (Err(failure), _)
                    if index + 1 < self.copies.len() && self.moves_on(request, &failure) =>
                {
                    may_have_applied |= failure.may_have_applied;
                }
                (Err(failure), _) => return Err(failure.applied_if(may_have_applied)),
            }
            self.moved.add();
            index += 1;
        };
        if outdates_others(request, &reply, index) {
            match invalidated {
                Some(result) => result?,
                None => self.invalidate_others(router, request, index).await?,
            }
        }
        if self.on_miss() {
            self.copies.prepare_retry(router, request, &reply, index).await;
        }
        Ok(reply)
    }

    /// Writes to one child. Also returns how invalidating the others went, if that is done with.
    async fn write_to(
        &self,
        router: &Router,
        request: &Request,
        index: usize,
    ) -> (Outcome, Option<Result<(), Failure>>) {
        let _detour = (index > 0).then(|| self.detours.begin());
        let mut call = pin!(self.copies.call(router, index, request));
        let may_clear_now =
            index == 0 && self.clears_early() && request.effect() == Effect::Replace;
        let Some(calm) = may_clear_now.then(|| self.detours.calm()).flatten() else {
            return (call.await, None);
        };
        // A server that is out says so at once, and then the spare's value is still needed.
        if let Some(outcome) = call.as_mut().now_or_never() {
            return (outcome, None);
        }
        let invalidated = self.invalidate_others(router, request, index).await;
        let outcome = call.await;
        // A write that has reached the spare behind that delete is overwritten by this one.
        (outcome, (self.detours.calm() == Some(calm)).then_some(invalidated))
    }

    /// Whether the others may be invalidated beside a whole-value write, which saves a round trip.
    /// The write may yet fail, so they must hold nothing but values that are safe to lose.
    fn clears_early(&self) -> bool {
        self.kind == Kind::Gutter && !self.allow_stateful && !self.copies.overlap
    }

    async fn invalidate_others(
        &self,
        router: &Router,
        request: &Request,
        written: usize,
    ) -> Result<(), Failure> {
        let (keys, others) = (request.subjects(), self.copies.others(written));
        self.copies.invalidate(router, request, &keys, [written].into_iter(), others).await
    }
}

/// What the first child says of a key is the truth, even that it is absent. A stand-in that found
/// nothing to change must not cost the real copy.
fn outdates_others(request: &Request, reply: &Reply, index: usize) -> bool {
    match index {
        _ if request.only_reads() => false,
        0 => request.may_have_changed(reply) || reply.status() != Status::Refused,
        _ => {
            request.may_have_changed(reply)
                && !(request.effect() == Effect::Retime && request.may_have_missed(reply))
        }
    }
}
