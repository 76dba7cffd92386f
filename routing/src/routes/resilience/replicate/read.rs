//! Reading from copies: which one first, moving on, and repairing those that lack the key.

use std::pin::pin;

use cacheway_protocol::{Cause, Outcome, Request, Restore};
use futures_util::future::{Either, select};
use smallvec::{SmallVec, smallvec};

use super::hedge::Hedging;
use super::{ReadFrom, Replicate};
use crate::consistency::{Copied, Copies, Move, Presence};
use crate::tree::{Condition, Router, View, accepted, within};

/// A slow copy loses its reads only to one that is this many times as fast.
const MUCH_FASTER: u32 = 4;

/// What the copies that were asked have answered, in the order of their answers.
type Answers = SmallVec<[(usize, Outcome); 2]>;

impl Replicate {
    pub(super) fn first_to_read(&self, view: View, copies: &Copies, request: &Request) -> usize {
        let condition = |index: usize| (index, copies.condition(view, index, request));
        let start =
            if self.read_from == ReadFrom::Spread { fastrand::usize(..copies.len()) } else { 0 };
        let mut living = (start..copies.len())
            .chain(0..start)
            .map(condition)
            .filter(|(_, condition)| !condition.is_down);
        let latency = |(_, condition): &(usize, Condition)| condition.latency;
        let chosen = match living.next() {
            Some(first) if self.read_from == ReadFrom::Fastest => {
                [first].into_iter().chain(living).min_by_key(latency)
            }
            Some(first) if first.1.is_slow => {
                living.find(|other| latency(other) * MUCH_FASTER < latency(&first)).or(Some(first))
            }
            first => first,
        };
        chosen.map_or(start, |(index, _)| index)
    }

    pub(super) async fn read(
        &self,
        router: &Router,
        copies: &Copies,
        request: &Request,
        tried: Option<(usize, Outcome)>,
    ) -> Outcome {
        let mut answers: Answers = tried.into_iter().collect();
        if let Some(hedging) = &self.hedging {
            answers = self.read_hedged(router, copies, request, hedging).await;
        }
        let is_final = |outcome: &Outcome| {
            outcome.as_ref().is_ok_and(|reply| !(self.repair && request.may_have_missed(reply)))
        };
        for index in 0..copies.len() {
            if answers.iter().all(|(asked, outcome)| *asked != index && !is_final(outcome)) {
                self.moved.add();
                answers.push((index, copies.call(router, index, request).await));
            }
        }
        if self.repair
            && let Some(&(holder, _)) = answers.iter().find(|(_, outcome)| is_final(outcome))
        {
            let empty = answers.iter().filter(|(_, outcome)| outcome.is_ok() && !is_final(outcome));
            self.refill(router, copies, request, holder, empty.map(|(index, _)| *index).collect());
        }
        // A copy that awaits its delete is as good as a miss, and better than an error.
        let rank = |(_, outcome): &(usize, Outcome)| match outcome {
            _ if is_final(outcome) => 0,
            Ok(_) => 1,
            Err(failure) if failure.cause == Cause::Stale => 2,
            Err(_) => 3,
        };
        match answers.into_iter().min_by_key(rank) {
            Some((_, outcome)) => outcome,
            None => copies.call(router, 0, request).await,
        }
    }

    /// Asks one copy, and a second too if the first takes too long.
    async fn read_hedged(
        &self,
        router: &Router,
        copies: &Copies,
        request: &Request,
        hedging: &Hedging,
    ) -> Answers {
        let first = self.first_to_read(router.view(), copies, request);
        let started = router.host().now();
        let ask = |index: usize| {
            let call = copies.call(router, index, request);
            async move { (index, call.await) }
        };
        let state = hedging.state(router);
        let mut call = pin!(ask(first));
        let answer = within(router.host().sleep(hedging.delay(&state)), call.as_mut()).await;
        hedging.observe(&state, router.host().now() - started);
        if let Some(answer) = answer {
            return [answer].into_iter().collect();
        }
        let is_up = |&index: &usize| !copies.condition(router.view(), index, request).is_down;
        let Some(second) = copies.others(first).find(is_up) else { return smallvec![call.await] };
        let target = copies.targets[second];
        if !hedging.spend(&state) {
            hedging.requests.dropped(router, (target, None), "hedges have reached 5% of the reads");
            return smallvec![call.await];
        }
        let hedge = pin!(async {
            let outcome = copies.call(router, second, request).await;
            hedging.requests.check_copy(router, target, request, &outcome);
            (second, accepted(outcome, request.protocol()))
        });
        match select(call, hedge).await {
            Either::Left((answer, slower)) if answer.1.is_err() => smallvec![answer, slower.await],
            Either::Right((answer, slower)) if answer.1.is_err() => smallvec![answer, slower.await],
            Either::Left((answer, _)) | Either::Right((answer, _)) => smallvec![answer],
        }
    }

    /// Copies the key from `holder` to the `empty` copies, in the background, unless it is locked.
    fn refill(
        &self,
        router: &Router,
        copies: &Copies,
        request: &Request,
        holder: usize,
        empty: Vec<usize>,
    ) {
        if empty.is_empty() || request.is_multi_key() || request.uses_cas() {
            return;
        }
        let Some(key) = request.subjects().pop() else { return };
        let Some(locked) = router.try_lock(std::slice::from_ref(&key)) else { return };
        let targets = copies.targets.clone();
        let repaired = self.repaired.clone();
        let refills = self.refills;
        let left_undone = self.background.start(router, 0, async move {
            for to in empty.into_iter().map(|index| targets[index]) {
                let way = Move::new(&key, targets[holder], to, Restore::IfAbsent);
                if refills.copy(&locked, way).await == Ok(Copied::Stored) {
                    repaired.add();
                }
            }
        });
        if left_undone.is_some() {
            let why = "too much is going on in the background";
            refills.requests.dropped(router, (copies.targets[holder], None), why);
        }
    }

    /// A read that only the copy with the current state can answer.
    pub(super) async fn read_leader(
        &self,
        router: &Router,
        copies: &Copies,
        request: &Request,
        tried: Option<(usize, Outcome)>,
    ) -> Outcome {
        // A copy that has just failed isn't waited for again.
        let failed =
            tried.as_ref().filter(|(_, outcome)| outcome.is_err()).map(|(index, _)| *index);
        let leader =
            match (copies.locate(router, request, failed.as_slice(), |_| true).await, tried) {
                // A copy that holds the key now may have been given it since its reply.
                (Ok(leader), Some((index, Ok(reply))))
                    if leader.index == index && leader.presence != Presence::Held =>
                {
                    return Ok(reply);
                }
                (Ok(leader), _) => leader.index,
                (Err(_), Some((_, outcome))) => return outcome,
                (Err(failure), None) => return Err(failure),
            };
        if self.repair {
            self.refill(router, copies, request, leader, (0..leader).collect());
        }
        copies.call(router, leader, request).await
    }
}
