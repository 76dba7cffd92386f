//! Requests whose result depends on a key's state. They run at the *leader*, which is the first copy
//! that holds the key, or else the first that answers.

use cacheway_protocol::{
    Cause, Effect, Failure, Key, Operation, Outcome, Reply, Request, Restore, Status,
};
use futures_util::future::{join_all, try_join_all};

use super::copies::Copies;
use super::exclusive::exclusively;
use super::quorum::{Ack, Quorum};
use super::rule::Change;
use super::transfer::{Copied, Move, State};
use crate::tree::Router;

pub(crate) struct Leader {
    pub index: usize,
    pub presence: Presence,
}

/// Whether any copy holds one of a request's keys.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Presence {
    Held,
    /// None of those that answered does.
    Unknown,
    Absent,
}

impl Copies {
    /// Finds the leader for the request's keys, and copies there those that are held elsewhere.
    ///
    /// The `failed` copies aren't asked. One that fails now is passed over if `may_skip` says so.
    pub async fn locate(
        &self,
        router: &Router,
        request: &Request,
        failed: &[usize],
        may_skip: impl Fn(&Failure) -> bool,
    ) -> Result<Leader, Failure> {
        let keys = request.subjects();
        let asked: Vec<usize> = (0..self.len()).filter(|index| !failed.contains(index)).collect();
        let find = |key| self.find(router, key, &asked, &may_skip);
        let found = try_join_all(keys.iter().map(find)).await?;
        let Some(leader) = found.iter().min_by_key(|find| (find.presence, find.index)) else {
            // Any copy can run a command without keys.
            let is_up = |&index: &usize| !self.condition(router.view(), index, request).is_down;
            let index = asked.into_iter().find(is_up).unwrap_or(0);
            return Ok(Leader { index, presence: Presence::Absent });
        };
        for (key, holder) in keys.iter().zip(&found) {
            if holder.presence == Presence::Held && holder.index != leader.index {
                let locked = router.lock(&keys).await?;
                let from = self.targets[holder.index];
                let to = self.targets[leader.index];
                self.transfer.copy(&locked, Move::new(key, from, to, Restore::IfAbsent)).await?;
            }
        }
        Ok(Leader { ..*leader })
    }

    /// The leader for one key.
    async fn find(
        &self,
        router: &Router,
        key: &Key,
        asked: &[usize],
        may_skip: impl Fn(&Failure) -> bool,
    ) -> Result<Leader, Failure> {
        let ask = |&index: &usize| (index, self.holds(router, index, key));
        let calls: Vec<_> = asked.iter().map(ask).collect();
        let mut first_alive = None;
        let mut skipped = None;
        for (index, call) in calls {
            match call.await {
                Ok(true) => return Ok(Leader { index, presence: Presence::Held }),
                Ok(false) => first_alive = first_alive.or(Some(index)),
                Err(failure) if may_skip(&failure) => {
                    skipped = skipped.or(Some(failure.unapplied()))
                }
                Err(failure) => return Err(failure.unapplied()),
            }
        }
        let all_answered = skipped.is_none() && asked.len() == self.len();
        let presence = if all_answered { Presence::Absent } else { Presence::Unknown };
        match (first_alive, skipped) {
            (Some(index), _) => Ok(Leader { index, presence }),
            (None, Some(failure)) => Err(failure),
            (None, None) => Err(Failure::new(key.protocol(), Cause::Down, "every copy has failed")),
        }
    }

    /// Keeps every copy alike, under the keys' locks. A conditional or partial write is decided by the
    /// leader, and any other goes to all.
    pub async fn write(&self, router: &Router, request: Request, ack: &Ack) -> Outcome {
        let write = async |router: &Router, request: &Request| match request.effect() {
            Effect::Update => self.write_at_leader(router, request, ack).await,
            // Some copy would refuse it, and then be given the result anyway.
            _ if request.operation() == Some(Operation::Restore)
                && self.transfer.refusals.has_any(router) =>
            {
                self.write_at_leader(router, request, ack).await
            }
            _ => self.write_all(router, request, ack).await,
        };
        exclusively(router, request, write).await
    }

    /// Runs a write at the leader, and gives the others its result.
    async fn write_at_leader(&self, router: &Router, request: &Request, ack: &Ack) -> Outcome {
        let mut failed = Vec::new();
        let (leader, outcome) = loop {
            let leader = self.locate(router, request, &failed, |_| true).await?;
            match self.call(router, leader.index, request).await {
                Err(failure) if !failure.may_have_applied && failed.len() + 1 < self.len() => {
                    failed.push(leader.index);
                    if let Some(moved) = &ack.moved {
                        moved.add();
                    }
                }
                outcome => break (leader, outcome),
            }
        };
        match (Change::of(request, &outcome), &outcome) {
            (change @ (Change::Applied | Change::Dropped), Ok(_)) => {
                self.share(router, request, change, leader.index, ack).await?;
            }
            // A copy that is out may hold the key that the client has just been told is absent.
            (Change::Absent | Change::Unmet, _) if leader.presence == Presence::Unknown => {
                self.settle(router, request, Change::Absent, &[leader.index]).await?;
            }
            // A read can reach a stand-in that the look for the key hasn't, and this client can't be told.
            (Change::Absent | Change::Unmet, _)
                if request.is_silent() && leader.presence == Presence::Absent =>
            {
                self.settle(router, request, Change::Absent, &[leader.index]).await?;
            }
            // The leader may have lost the key since it was asked, and this client can't be told.
            (change @ (Change::Absent | Change::Unmet), _)
                if request.is_silent() && leader.presence == Presence::Held =>
            {
                self.share(router, request, change, leader.index, ack).await?;
            }
            // The others are like the leader already.
            (_, Ok(reply)) => self.prepare_retry(router, request, reply, leader.index).await,
            (change, Err(_)) => self.settle(router, request, change, &[leader.index]).await?,
        }
        outcome
    }

    /// Gives the other copies the leader's state of the request's keys.
    async fn share(
        &self,
        router: &Router,
        request: &Request,
        change: Change,
        leader: usize,
        ack: &Ack,
    ) -> Result<(), Failure> {
        let needed = match ack.quorum {
            Quorum::Count(needed) => needed,
            Quorum::First => 1,
        };
        let keys = request.subjects();
        let followers = self.others(leader).map(|follower| self.targets[follower]);
        let read = |key| self.transfer.read(router, key, self.targets[leader], followers.clone());
        let states = match try_join_all(keys.iter().map(read)).await {
            Ok(states) => states,
            // The leader lives and won't let the key be copied, but the write shows its own result.
            Err(failure)
                if failure.cause == Cause::Error
                    && change == Change::Applied
                    && let Some(state) = request.stored_state(router.host().unix_time()) =>
            {
                vec![Some(State::Snapshot(state))]
            }
            // Otherwise the leader keeps the only copy.
            Err(failure) if failure.cause == Cause::Error && needed == 1 => {
                return self.settle(router, request, Change::Applied, &[leader]).await;
            }
            // The others keep the earlier state. Clearing them would restart a counter.
            Err(failure) => return Err(failure.applied_if(true)),
        };
        let bytes = request.size() + states.iter().flatten().map(State::size).sum::<usize>();
        let result = LeadersResult {
            router: router.clone(),
            copies: self.clone(),
            request: request.clone(),
            leader,
            states: keys.into_iter().zip(states).collect(),
        };
        match ack.background_for(request) {
            Some(background) if needed == 1 => {
                background.start_or_wait(router, bytes, result.give_to_all(needed)).await;
                Ok(())
            }
            _ => result.give_to_all(needed).await,
        }
    }

    /// A transaction aborts if its keys lead to a later copy than its `WATCH` did. This gives them to
    /// the earlier copies, or every retry would abort too.
    pub(super) async fn prepare_retry(
        &self,
        router: &Router,
        request: &Request,
        reply: &Reply,
        leader: usize,
    ) {
        if !request.is_exec() || reply.status() != Status::Miss {
            return;
        }
        for key in &request.subjects() {
            let way = |&to| Move::new(key, self.targets[leader], to, Restore::IfAbsent);
            let ways = self.targets[..leader].iter().map(way);
            // If a copy fails, the retry only aborts again.
            join_all(ways.map(|way| self.transfer.copy(router, way))).await;
        }
    }
}

/// What a write has left at the leader, on its way to the other copies.
struct LeadersResult {
    router: Router,
    copies: Copies,
    request: Request,
    leader: usize,
    states: Vec<(Key, Option<State>)>,
}

impl LeadersResult {
    /// Fails if fewer than `needed` copies have it in the end, and else clears those that don't.
    async fn give_to_all(self, needed: usize) -> Result<(), Failure> {
        let followers = self.copies.others(self.leader);
        let results = join_all(followers.clone().map(|follower| self.give_to(follower))).await;
        let mut current = vec![self.leader];
        let mut first_failure = None;
        for (follower, result) in followers.zip(results) {
            match result {
                Ok(()) => current.push(follower),
                Err(failure) => first_failure = first_failure.or(Some(failure)),
            }
        }
        match first_failure {
            Some(failure) if current.len() < needed => Err(failure.applied_if(true)),
            _ => self.copies.settle(&self.router, &self.request, Change::Applied, &current).await,
        }
    }

    async fn give_to(&self, follower: usize) -> Result<(), Failure> {
        let LeadersResult { router, copies, request, leader, states } = self;
        let give = async |(key, state): &(Key, Option<State>)| {
            let from = copies.targets[*leader];
            let way = Move::new(key, from, copies.targets[follower], Restore::Overwrite);
            // A copy by type reads the key again, and the leader may have lost it by then.
            if let Some(state) = state
                && copies.transfer.store(router, way, state).await? != Copied::Nothing
            {
                return Ok(());
            }
            copies.clear(router, request, std::slice::from_ref(key), &[*leader], &[follower]).await
        };
        join_all(states.iter().map(give)).await.into_iter().collect()
    }
}
