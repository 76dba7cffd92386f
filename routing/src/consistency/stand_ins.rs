//! Writing to the first child that takes it, where the later ones stand in for the first.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use cacheway_protocol::{Effect, Failure, Outcome, Request};
use futures_util::FutureExt;

use super::copies::Copies;
use super::exclusive::exclusively;
use super::quorum::{Ack, Quorum};
use super::rule::Change;
use crate::tree::{Builder, ChildRole, Event, Router, Target};
use crate::yaml::Path;

/// What the stand-ins may hold while the first child is up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holding {
    /// Values that are safe to lose. They are cleared beside a whole-value write, which may yet fail,
    /// and that saves a round trip.
    Disposable,
    /// Whatever was written during an outage.
    Leftovers,
    /// A key's current state, because reads look there after a miss.
    Current,
}

pub(crate) struct StandIns {
    pub copies: Copies,
    holding: Holding,
    failed_over: Arc<FailedOverWrites>,
}

impl StandIns {
    pub fn new(
        targets: &[Target],
        holding: Holding,
        builder: &mut Builder,
        path: &Path,
    ) -> StandIns {
        builder.falls_back(targets, path);
        StandIns {
            copies: Copies::new(targets, builder, path).with_role(ChildRole::StandIn),
            holding,
            failed_over: builder.keep("failed-over writes", FailedOverWrites::default),
        }
    }

    /// Writes to the first child, and to the next for as long as `moves_on` says so, which `moved`
    /// counts. Then clears the others as the outcome obliges. A delete goes to all.
    pub async fn write(
        &self,
        router: &Router,
        request: Request,
        moves_on: impl Fn(&Request, &Failure) -> bool,
        moved: &Event,
    ) -> Outcome {
        let write = async |router: &Router, request: &Request| {
            if request.effect() == Effect::Remove {
                return self.copies.write_all(router, request, &Ack::new(Quorum::Count(1))).await;
            }
            self.write_in_turn(router, request, |failure| moves_on(request, failure), moved).await
        };
        if self.holding == Holding::Current {
            exclusively(router, request, write).await
        } else {
            write(router, &request).await
        }
    }

    async fn write_in_turn(
        &self,
        router: &Router,
        request: &Request,
        moves_on: impl Fn(&Failure) -> bool,
        moved: &Event,
    ) -> Outcome {
        let mut index = 0;
        if self.holding == Holding::Current && request.effect() != Effect::Replace {
            index = self.copies.locate(router, request, &[], &moves_on).await?.index;
        }
        let mut may_have_applied = false;
        let (outcome, cleared) = loop {
            match self.write_to(router, request, index).await {
                (Err(failure), _) if index + 1 < self.copies.len() && moves_on(&failure) => {
                    may_have_applied |= failure.may_have_applied;
                    moved.add();
                    index += 1;
                }
                last => break last,
            }
        };
        let change = if index == 0 {
            Change::of(request, &outcome)
        } else {
            Change::at_stand_in(request, &outcome)
        };
        match cleared {
            Some(result) if change.clears(ChildRole::StandIn, request) => result?,
            _ => self.copies.settle(router, request, change, &[index]).await?,
        }
        let reply = outcome.map_err(|failure| failure.applied_if(may_have_applied))?;
        if self.holding == Holding::Current {
            self.copies.prepare_retry(router, request, &reply, index).await;
        }
        Ok(reply)
    }

    /// Writes to one child. Also returns how clearing the others went, if that is done with.
    async fn write_to(
        &self,
        router: &Router,
        request: &Request,
        index: usize,
    ) -> (Outcome, Option<Result<(), Failure>>) {
        if index > 0 {
            let _under_way = self.failed_over.begin();
            return (self.copies.call(router, index, request).await, None);
        }
        let mut call = pin!(self.copies.call(router, 0, request));
        let clears_early = self.holding == Holding::Disposable && !self.copies.overlap;
        if !clears_early || request.effect() != Effect::Replace {
            return (call.await, None);
        }
        let Some(count) = self.failed_over.count_at_rest() else { return (call.await, None) };
        // A server that is out says so at once, and then the stand-in's value is still needed.
        if let Some(outcome) = call.as_mut().now_or_never() {
            return (outcome, None);
        }
        let cleared = self.copies.settle(router, request, Change::Applied, &[0]).await;
        let outcome = call.await;
        // A write that has reached a stand-in behind that delete has to be cleared again.
        (outcome, (self.failed_over.count_at_rest() == Some(count)).then_some(cleared))
    }
}

/// The low bits of the count are the writes under way, and the rest are those that have ended.
const ENDED: u64 = 1 << 28;

/// Counts the writes that have gone to a stand-in, on any worker and in any tree. It changes only
/// while something fails, so healthy workers share it for reading alone.
#[derive(Default)]
struct FailedOverWrites(AtomicU64);

/// Lasts from before a write is sent to a stand-in until its outcome is known.
struct UnderWay<'a>(&'a AtomicU64);

impl FailedOverWrites {
    fn begin(&self) -> UnderWay<'_> {
        self.0.fetch_add(1, SeqCst);
        UnderWay(&self.0)
    }

    /// `None` while a write is under way. Two counts are equal only if none came between them.
    fn count_at_rest(&self) -> Option<u64> {
        let count = self.0.load(SeqCst);
        count.is_multiple_of(ENDED).then_some(count)
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(ENDED - 1, SeqCst);
    }
}
