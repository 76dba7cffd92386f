//! What routes that keep a key in several places have in common.
//!
//! They keep one rule: before a write is acknowledged, every other place has either the new value
//! or a confirmed or journaled delete. So any copy that can be read is current, or absent.

use std::time::Duration;

use cacheway_protocol::resp::Blocking;
use cacheway_protocol::{
    Cause, Effect, Failure, Key, Outcome, Reply, Request, Restore, Snapshot, Status,
};
use futures_util::future::{join_all, try_join_all};
use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::tree::{Builder, Call, Router, Target};
use crate::yaml::Path;

/// How often a blocking command is tried again where it can't wait on the server.
const POLL_EVERY: Duration = Duration::from_millis(20);

/// The places that may hold a key, the preferred one first.
#[derive(Clone)]
pub(super) struct Copies {
    pub targets: SmallVec<[Target; 4]>,
    /// Whether two of them can be the same server.
    pub overlap: bool,
    cas_seed: u64,
}

impl Copies {
    pub fn new(targets: &[Target], builder: &Builder, path: &Path) -> Copies {
        let (overlap, cas_seed) =
            (builder.share_servers(targets), xxh3_64(path.to_string().as_bytes()));
        Copies { targets: targets.into(), overlap, cas_seed }
    }

    /// The same settings, for the places of one key.
    pub fn with_targets(&self, targets: SmallVec<[Target; 4]>) -> Copies {
        Copies { targets, ..*self }
    }

    pub fn len(&self) -> usize {
        self.targets.len()
    }

    pub fn others(&self, index: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        (0..self.len()).filter(move |&other| other != index)
    }

    /// Sends a request to one copy. CAS tokens of all but the first are masked.
    pub fn call(
        &self,
        router: &Router,
        index: usize,
        request: &Request,
    ) -> impl Future<Output = Outcome> + use<> {
        // The top bit stays clear, for clients that keep tokens in signed integers.
        let mask = (index > 0 && request.uses_cas())
            .then(|| (xxh3_64_with_seed(&index.to_le_bytes(), self.cas_seed) >> 33 | 1) << 32);
        let call = router.call(
            self.targets[index],
            mask.map_or_else(|| request.clone(), |mask| request.with_cas_mask(mask)),
        );
        async move { call.await.map(|reply| mask.into_iter().fold(reply, Reply::with_cas_mask)) }
    }

    /// Removes the keys that `request` wrote to the `written` copies from the `stale` ones.
    pub async fn invalidate(
        &self,
        router: &Router,
        request: &Request,
        keys: &[Key],
        written: impl Iterator<Item = usize>,
        stale: impl Iterator<Item = usize>,
    ) -> Result<(), Failure> {
        let places = |index: usize| router.tree().places(self.targets[index], request);
        let router =
            if self.overlap { &router.sparing(written.flat_map(places).collect()) } else { router };
        let mut calls = SmallVec::new();
        for target in stale.map(|index| self.targets[index]) {
            calls.extend(keys.iter().map(|key| router.call(target, key.invalidation())));
        }
        await_invalidations(calls).await
    }

    /// Finishes a write that went to every copy and has these outcomes. It succeeds if `needed`
    /// copies took it, and then those that didn't are invalidated.
    pub async fn settle(
        &self,
        router: &Router,
        request: &Request,
        outcomes: Vec<Outcome>,
        needed: usize,
    ) -> Outcome {
        let (took, missed): (Vec<usize>, Vec<usize>) =
            (0..self.len()).partition(|&index| is_taken(&outcomes[index]));
        if took.len() < needed {
            let may_have_applied = !took.is_empty()
                || outcomes
                    .iter()
                    .any(|outcome| outcome.as_ref().is_err_and(|failure| failure.may_have_applied));
            return outcomes[missed[0]]
                .clone()
                .map_err(|failure| failure.applied_if(may_have_applied));
        }
        // Only a copy that holds the key can refuse it for its type, and then nothing has changed.
        if request.effect() == Effect::Retime
            && let Some(refusal) = missed.iter().find_map(|&index| outcomes[index].as_ref().ok())
            && took
                .iter()
                .flat_map(|&index| &outcomes[index])
                .all(|reply| request.may_have_missed(reply))
        {
            return Ok(refusal.clone());
        }
        if !missed.is_empty() {
            self.invalidate(
                router,
                request,
                &request.subjects(),
                took.iter().copied(),
                missed.into_iter(),
            )
            .await?;
        }
        best_reply(outcomes.iter()).map_or_else(|| outcomes[0].clone(), Ok)
    }

    /// Sends a write to every copy, and settles it.
    pub async fn broadcast(&self, router: &Router, request: &Request, needed: usize) -> Outcome {
        let outcomes =
            join_all((0..self.len()).map(|index| self.call(router, index, request))).await;
        self.settle(router, request, outcomes, needed).await
    }

    /// The copy where the current state of the request's keys is: the first that holds one, or else
    /// the first that answers. Keys held elsewhere are copied there.
    ///
    /// The `failed` copies aren't asked. One that fails now is passed over if `may_skip` says so.
    pub async fn leader(
        &self,
        router: &Router,
        request: &Request,
        failed: &[usize],
        may_skip: impl Fn(&Failure) -> bool,
    ) -> Result<usize, Failure> {
        Ok(self.locate(router, request, failed, may_skip).await?.index)
    }

    /// [`Self::leader`], and whether it holds any of the keys.
    pub async fn locate(
        &self,
        router: &Router,
        request: &Request,
        failed: &[usize],
        may_skip: impl Fn(&Failure) -> bool,
    ) -> Result<Find, Failure> {
        let keys = request.subjects();
        let candidates: Vec<usize> =
            (0..self.len()).filter(|index| !failed.contains(index)).collect();
        let finds =
            try_join_all(keys.iter().map(|key| self.find(router, key, &candidates, &may_skip)))
                .await?;
        let holders = || {
            keys.iter()
                .zip(&finds)
                .filter(|(_, find)| find.holds)
                .map(|(key, find)| (key, find.index))
        };
        let is_up = |&index: &usize| !router.condition(self.targets[index], request).is_down;
        let first_alive = || {
            finds.first().map(|find| find.index).or_else(|| candidates.iter().copied().find(is_up))
        };
        let leader = holders().map(|(_, index)| index).min().or_else(first_alive).unwrap_or(0);
        for (key, holder) in holders().filter(|(_, holder)| *holder != leader) {
            let router = &router.lock(request, &keys).await?;
            if let Some(snapshot) = snapshot(router, self.targets[holder], key).await? {
                restore(router, self.targets[leader], key, &snapshot, Restore::IfAbsent).await?;
            }
        }
        Ok(Find { index: leader, holds: holders().next().is_some() })
    }

    /// A transaction aborts if its keys lead to a later copy than its `WATCH` did. Gives them to
    /// the earlier copies, or every retry would abort too. The caller holds the keys' locks.
    pub async fn prepare_retry(
        &self,
        router: &Router,
        request: &Request,
        reply: &Reply,
        leader: usize,
    ) {
        if leader == 0 || request.command().name != "exec" || reply.status() != Status::Miss {
            return;
        }
        for key in &request.subjects() {
            if let Ok(Some(state)) = snapshot(router, self.targets[leader], key).await {
                let give = |&target| restore(router, target, key, &state, Restore::IfAbsent);
                join_all(self.targets[..leader].iter().map(give)).await;
            }
        }
    }

    async fn find(
        &self,
        router: &Router,
        key: &Key,
        candidates: &[usize],
        may_skip: impl Fn(&Failure) -> bool,
    ) -> Result<Find, Failure> {
        let probe = key.probe();
        let calls: Vec<_> = candidates
            .iter()
            .map(|&index| (index, router.call(self.targets[index], probe.clone())))
            .collect();
        let (mut alive, mut skipped) = (None, None);
        for (index, call) in calls {
            match call.await {
                Ok(reply) if !probe.may_have_missed(&reply) => {
                    return Ok(Find { index, holds: true });
                }
                Err(failure) if failure.cause != Cause::Stale && !may_skip(&failure) => {
                    return Err(failure.unapplied());
                }
                Err(failure) if failure.cause != Cause::Stale => {
                    skipped = skipped.or(Some(failure))
                }
                _ => alive = alive.or(Some(index)),
            }
        }
        let none_left = || Failure::new(probe.protocol(), Cause::Down, "every copy has failed");
        alive
            .map(|index| Find { index, holds: false })
            .ok_or_else(|| skipped.map_or_else(none_left, Failure::unapplied))
    }
}

/// The first copy that holds a key, or else the first that answers.
pub(super) struct Find {
    pub index: usize,
    pub holds: bool,
}

/// Waits for the invalidations that follow a write, and returns the first failure as the write's.
/// Every one is waited for, so that none is still on its way when the key's lock is let go.
pub(super) async fn await_invalidations(calls: SmallVec<[Call; 2]>) -> Result<(), Failure> {
    let mut failure = None;
    for call in calls {
        failure = failure.or(call.await.err());
    }
    failure.map_or(Ok(()), |failure| Err(failure.applied_if(true)))
}

pub(super) fn is_taken(outcome: &Outcome) -> bool {
    outcome.as_ref().is_ok_and(|reply| reply.status() != Status::Refused)
}

/// Of the copies that took a write, the first that found the key, or else the first.
pub(super) fn best_reply<'a>(outcomes: impl Iterator<Item = &'a Outcome>) -> Option<Reply> {
    let replies = outcomes.filter(|outcome| is_taken(outcome)).flatten();
    replies
        .min_by_key(|reply| reply.status() != Status::Done || reply.integer() == Some(0))
        .cloned()
}

/// The key's state at `target`. A copy that awaits its delete has none.
pub(super) async fn snapshot(
    router: &Router,
    target: Target,
    key: &Key,
) -> Result<Option<Snapshot>, Failure> {
    let requests = key.snapshot();
    match try_join_all(requests.iter().map(|request| router.call(target, request.clone()))).await {
        Ok(replies) => match replies.iter().find(|reply| reply.status() == Status::Refused) {
            Some(refusal) => Err(refusal.clone().into_failure(key.protocol())),
            None => Ok(Snapshot::from_replies(&replies)),
        },
        Err(failure) if failure.cause == Cause::Stale => Ok(None),
        Err(failure) => Err(failure.unapplied()),
    }
}

/// Stores a snapshot at `target`. Returns false if the key was there and was to be left alone.
pub(super) async fn restore(
    router: &Router,
    target: Target,
    key: &Key,
    snapshot: &Snapshot,
    mode: Restore,
) -> Result<bool, Failure> {
    match router.call(target, key.restore(snapshot, mode, router.host().unix_time())).await {
        Ok(reply) if reply.status() == Status::Done => Ok(true),
        // As from `discard`: nothing is stored there, so nothing there is out of date.
        Ok(reply) if reply.status() == Status::Miss => Ok(false),
        Ok(reply) if reply.found_key_taken() && mode == Restore::IfAbsent => Ok(false),
        Ok(reply) => Err(reply.into_failure(key.protocol())),
        Err(failure) => Err(failure.unapplied()),
    }
}

/// Runs `write` with the request's keys locked.
///
/// A blocking command must not wait with the lock, which the write that it waits for needs too. So
/// it is tried without blocking, again and again, until it has something or its time is up.
pub(super) async fn exclusively(
    router: &Router,
    request: &Request,
    write: impl AsyncFn(&Router, &Request) -> Outcome,
) -> Outcome {
    let keys = request.subjects();
    let Some(blocking) = request.blocking() else {
        return write(&router.lock(request, &keys).await?, request).await;
    };
    let (attempt, started) = (request.without_blocking(), router.host().now());
    loop {
        let reply = write(&router.lock(request, &keys).await?, &attempt)
            .await?
            .unblocked(request.dialect().resp3);
        if reply.status() != Status::Miss {
            return Ok(reply);
        }
        router.host().sleep(POLL_EVERY).await;
        if router.is_caller_gone()
            || matches!(blocking, Blocking::For(time) if router.host().now() >= started + time)
        {
            return Ok(request.miss().unwrap_or(reply));
        }
    }
}
