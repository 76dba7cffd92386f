//! Writing to every copy: whose answer the client gets, and when.

use std::collections::HashSet;
use std::sync::Arc;

use cacheway_protocol::{
    Cause, Effect, Failure, Operation, Origin, Outcome, Reply, Request, Restore, Status,
};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use smallvec::SmallVec;

use super::background::Background;
use super::copies::Copies;
use super::rule::Change;
use super::transfer::{Copied, Move};
use crate::tree::{Event, Router};

/// Who must take a write for it to be acknowledged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Quorum {
    /// This many of the copies.
    Count(usize),
    /// The first copy, whose outcome is the answer.
    First,
}

#[derive(Clone)]
pub(crate) struct Ack {
    pub quorum: Quorum,
    /// If set, a client is answered once the quorum is met. That trades the promise away until the
    /// other copies have answered.
    pub background: Option<Background>,
    /// Counts the writes that some copy has missed.
    pub missed: Option<Arc<Event>>,
    /// Counts the writes that have moved on from a leader that failed.
    pub moved: Option<Arc<Event>>,
}

impl Ack {
    /// Waits for every copy, and counts nothing.
    pub const fn new(quorum: Quorum) -> Ack {
        Ack { quorum, background: None, missed: None, moved: None }
    }

    /// A route that sends a request of its own relies on it having happened everywhere.
    pub(super) fn background_for(&self, request: &Request) -> Option<Background> {
        if request.origin() == Origin::Client { self.background } else { None }
    }
}

/// Each copy's number and outcome.
type Answers = SmallVec<[(usize, Outcome); 4]>;

impl Copies {
    /// Sends a write to every copy, and clears those that have missed it. Each decides a conditional
    /// write for itself, and writes that overlap can end in a different order at each, unless the
    /// caller holds the keys' locks.
    pub async fn write_all(&self, router: &Router, request: &Request, ack: &Ack) -> Outcome {
        if !self.overlap || request.effect().is_repeatable() {
            return self.write_each(router, request, ack).await;
        }
        // Two routes to the same servers would apply it twice.
        let mut seen = HashSet::new();
        let mut distinct = self.clone();
        distinct.targets.retain(|target| seen.insert(router.tree().places(*target, request)));
        distinct.write_each(router, request, ack).await
    }

    async fn write_each(&self, router: &Router, request: &Request, ack: &Ack) -> Outcome {
        let ask = |router: &Router, index| {
            let call = self.call(router, index, request);
            async move { (index, call.await) }
        };
        let mut answers = Answers::new();
        let Some(background) = ack.background_for(request) else {
            let calls: SmallVec<[_; 4]> = (0..self.len()).map(|index| ask(router, index)).collect();
            for call in calls {
                answers.push(call.await);
            }
            return self.conclude(router, request, ack, answers).await;
        };

        // A flush that comes after the answer must not overtake the slower copies' writes.
        let router = &router.before_flush(request).await?;
        let mut calls: FuturesUnordered<_> =
            (0..self.len()).map(|index| ask(router, index)).collect();
        let mut early = None;
        while early.is_none()
            && let Some(answer) = calls.next().await
        {
            answers.push(answer);
            if !calls.is_empty() {
                early = early_answer(request, ack.quorum, &answers);
            }
        }
        let finish = {
            let router = router.clone();
            let copies = self.clone();
            let request = request.detached();
            let ack = ack.clone();
            async move {
                answers.extend(calls.collect::<Vec<_>>().await);
                answers.sort_by_key(|(index, _)| *index);
                copies.conclude(&router, &request, &ack, answers).await
            }
        };
        let Some(early) = early else { return finish.await };
        background.start_or_wait(router, request.size(), finish).await;
        early
    }

    /// Picks the client's answer from those of all copies, which are in the copies' order.
    async fn conclude(
        &self,
        router: &Router,
        request: &Request,
        ack: &Ack,
        answers: Answers,
    ) -> Outcome {
        let Some((chosen, outcome)) = final_answer(request, ack.quorum, &answers) else {
            return Err(Failure::new(request.protocol(), Cause::Down, "the key has no copies"));
        };
        let mut change = Change::of(request, &outcome);
        let found_key =
            |outcome: &Outcome| outcome.as_ref().is_ok_and(|reply| !request.may_have_missed(reply));
        let agrees = |other: &Outcome| match request.effect() {
            _ if change != Change::Applied => true,
            // Each copy decides a conditional write by its own state, and so can end up elsewhere.
            Effect::Update => *other == outcome,
            // A copy by type is a transaction, whose reply can hold a refusal.
            Effect::Replace if request.is_exec() => *other == outcome,
            // A stand-in may have answered, for a server that has the key with its old expiry time.
            Effect::Retime => found_key(other) || !found_key(&outcome),
            _ => true,
        };
        let mut current: SmallVec<[usize; 4]> = SmallVec::new();
        for (index, other) in &answers {
            if *index == chosen || (is_taken(other) && agrees(other)) {
                current.push(*index);
            } else if !is_taken(&outcome) {
                // The client hears of it.
            } else if other.is_ok() && ack.quorum != Quorum::First && is_whole_copy(request) {
                if Box::pin(self.copy_instead(router, request, chosen, *index)).await {
                    current.push(*index);
                }
            } else {
                self.writes.check_copy(router, self.targets[*index], request, other);
            }
        }
        // The first copy has only answered for itself, and what another has taken stands.
        if ack.quorum == Quorum::First && !is_taken(&outcome) && current.len() > 1 {
            change = Change::Applied;
        }
        if let Some(missed) = &ack.missed
            && !self.outdated(request, change, &current).is_empty()
        {
            missed.add();
        }
        self.settle(router, request, change, &current).await?;
        outcome
    }

    /// Gives a copy that has refused a write the result from one that has taken it, if that can be
    /// done. The caller holds the key's lock.
    async fn copy_instead(
        &self,
        router: &Router,
        request: &Request,
        from: usize,
        to: usize,
    ) -> bool {
        let Some(key) = request.subjects().pop() else { return false };
        let way = Move::new(&key, self.targets[from], self.targets[to], Restore::Overwrite);
        self.transfer.copy(router, way).await == Ok(Copied::Stored)
    }
}

/// Whether it stores a Redis key in a form that only some versions take.
fn is_whole_copy(request: &Request) -> bool {
    request.effect() == Effect::Replace
        && (request.operation() == Some(Operation::Restore) || request.is_exec())
}

/// What the client can be told before every copy has answered. A reply that was made up, as for a
/// journaled delete, counts toward the quorum, but a server's is worth waiting for.
fn early_answer(request: &Request, quorum: Quorum, answers: &Answers) -> Option<Outcome> {
    let is_met = match quorum {
        Quorum::Count(needed) => taken(answers).count() >= needed,
        Quorum::First => answers.iter().any(|(index, _)| *index == 0),
    };
    let (_, outcome) = final_answer(request, quorum, answers)?;
    (is_met && !outcome.as_ref().is_ok_and(Reply::is_assumed)).then_some(outcome)
}

/// The client's answer, and the copy that gave it.
fn final_answer(request: &Request, quorum: Quorum, answers: &Answers) -> Option<(usize, Outcome)> {
    let needed = match quorum {
        Quorum::Count(needed) => needed,
        Quorum::First => {
            let first = answers.iter().find(|(index, _)| *index == 0)?;
            let is_made_up = first.1.as_ref().is_ok_and(Reply::is_assumed);
            if !is_made_up || request.effect() != Effect::Remove {
                return Some(first.clone());
            }
            1
        }
    };
    let mut missed = answers.iter().filter(|(_, outcome)| !is_taken(outcome));
    if taken(answers).count() < needed {
        let may_have_applied = answers.iter().any(|(_, outcome)| match outcome {
            Ok(_) => is_taken(outcome),
            Err(failure) => failure.may_have_applied,
        });
        // A copy that has dropped the old value obliges the others to, whichever failed first.
        let is_dropped =
            |(_, outcome): &&(usize, Outcome)| Change::of(request, outcome) == Change::Dropped;
        let (index, outcome) = missed.clone().find(is_dropped).or(missed.next())?.clone();
        return Some((index, outcome.map_err(|failure| failure.applied_if(may_have_applied))));
    }
    // Only a copy that holds the key can refuse it for its type, and then nothing has changed.
    if request.effect() == Effect::Retime
        && let Some(refusal) = missed.find(|(_, outcome)| outcome.is_ok())
        && taken(answers).all(|(_, reply)| request.may_have_missed(reply))
    {
        return Some(refusal.clone());
    }
    // A copy that found the key knows best, and any server knows better than the journal.
    let (index, best) = taken(answers).min_by_key(|(_, reply)| {
        let found_nothing = reply.status() != Status::Done || reply.integer() == Some(0);
        (reply.is_assumed(), found_nothing)
    })?;
    Some((index, Ok(best.clone())))
}

/// The replies of the copies that took the write.
fn taken(answers: &Answers) -> impl Iterator<Item = (usize, &Reply)> {
    let answers = answers.iter().filter(|(_, outcome)| is_taken(outcome));
    answers.filter_map(|(index, outcome)| Some((*index, outcome.as_ref().ok()?)))
}

fn is_taken(outcome: &Outcome) -> bool {
    outcome.as_ref().is_ok_and(|reply| reply.status() != Status::Refused)
}
