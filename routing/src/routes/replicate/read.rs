//! Reading from copies: which one first, moving on, and repairing those that lack the key.

use std::pin::pin;

use cacheway_protocol::{Cause, Outcome, Request, Restore};
use futures_util::future::{Either, join_all, select};
use smallvec::SmallVec;

use super::hedge::Hedging;
use super::{ReadFrom, Replicate};
use crate::routes::copies::{self, Copies};
use crate::tree::{Condition, Router, within};

/// A slow copy loses its reads only to one that is this many times as fast.
const MUCH_FASTER: u32 = 4;

/// What the copies that were asked have answered, in the order of their answers.
type Answers = SmallVec<[(usize, Outcome); 2]>;

impl Replicate {
    pub(super) fn first_to_read(
        &self,
        router: &Router,
        copies: &Copies,
        request: &Request,
    ) -> usize {
        let condition = |index: usize| (index, router.condition(copies.targets[index], request));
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
        if let Some(&(holder, _)) =
            answers.iter().find(|(_, outcome)| is_final(outcome)).filter(|_| self.repair)
        {
            let empty = answers.iter().filter(|(_, outcome)| outcome.is_ok() && !is_final(outcome));
            self.refill(router, copies, request, holder, empty.map(|(index, _)| *index).collect());
        }
        // A copy that awaits its delete is as good as a miss, and better than an error.
        let rank = |(_, outcome): &(usize, Outcome)| {
            (
                !is_final(outcome),
                outcome.as_ref().err().map(|failure| failure.cause != Cause::Stale),
            )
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
        let (first, started) = (self.first_to_read(router, copies, request), router.host().now());
        let ask = |index: usize| {
            let call = copies.call(router, index, request);
            async move { (index, call.await) }
        };
        let (state, mut call) = (hedging.state(router), pin!(ask(first)));
        let answer = within(router.host().sleep(hedging.delay(&state)), call.as_mut()).await;
        hedging.observe(&state, router.host().now() - started);
        if let Some(answer) = answer {
            return [answer].into_iter().collect();
        }
        let second = copies
            .others(first)
            .find(|&index| !router.condition(copies.targets[index], request).is_down);
        let Some(second) = second.filter(|_| hedging.spend(&state)) else {
            return [call.await].into_iter().collect();
        };
        let hedge = pin!(ask(second));
        let (Either::Left((answer, slower)) | Either::Right((answer, slower))) =
            select(call, hedge).await;
        let later = if answer.1.is_err() { Some(slower.await) } else { None };
        [answer].into_iter().chain(later).collect()
    }

    /// Copies the key from `holder` to the `empty` copies, in the background. It is read again
    /// under its lock, so a delete since the client's read can't be undone.
    fn refill(
        &self,
        router: &Router,
        copies: &Copies,
        request: &Request,
        holder: usize,
        empty: Vec<usize>,
    ) {
        let keys = request.subjects();
        let Some(locked) = (!empty.is_empty()).then(|| router.try_lock(&keys)).flatten() else {
            return;
        };
        let (targets, repaired) = (copies.targets.clone(), self.repaired.clone());
        self.background.start(router, 0, async move {
            let Ok(Some(snapshot)) = copies::snapshot(&locked, targets[holder], &keys[0]).await
            else {
                return;
            };
            let restores = empty.iter().map(|&index| {
                copies::restore(&locked, targets[index], &keys[0], &snapshot, Restore::IfAbsent)
            });
            join_all(restores)
                .await
                .into_iter()
                .filter(|stored| *stored == Ok(true))
                .for_each(|_| repaired.add());
        });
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
                (Ok(found), Some((index, Ok(reply)))) if found.index == index && !found.holds => {
                    return Ok(reply);
                }
                (Ok(found), _) => found.index,
                (Err(_), Some((_, outcome))) => return outcome,
                (Err(failure), None) => return Err(failure),
            };
        if self.repair && leader > 0 && !request.is_multi_key() && !request.uses_cas() {
            self.refill(router, copies, request, leader, (0..leader).collect());
        }
        copies.call(router, leader, request).await
    }
}
