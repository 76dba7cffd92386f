//! Writing to copies. The caller holds the key's lock.

use cacheway_protocol::{Failure, Key, Outcome, Request, Restore, Snapshot};
use futures_util::StreamExt;
use futures_util::future::{join_all, try_join_all};
use futures_util::stream::FuturesUnordered;

use super::Replicate;
use crate::routes::copies::{self, Copies, best_reply, is_taken};
use crate::tree::Router;

impl Replicate {
    /// A write that doesn't depend on the current state.
    pub(super) async fn write_all(
        &self,
        router: &Router,
        copies: &Copies,
        request: &Request,
    ) -> Outcome {
        if !self.answers_early {
            return copies.broadcast(router, request, self.needed).await;
        }
        let ask = |index| {
            let call = copies.call(router, index, request);
            async move { (index, call.await) }
        };
        let mut calls: FuturesUnordered<_> = (0..copies.len()).map(ask).collect();
        let mut answers = Vec::new();
        while answers.iter().filter(|(_, outcome)| is_taken(outcome)).count() < self.needed
            && let Some(answer) = calls.next().await
        {
            answers.push(answer);
        }
        let early =
            best_reply(answers.iter().map(|(_, outcome)| outcome)).filter(|_| !calls.is_empty());
        let bytes = request.size();
        let (locked, copies, request, needed) =
            (router.clone(), copies.clone(), request.detached(), self.needed);
        let finish = async move {
            answers.extend(calls.collect::<Vec<_>>().await);
            answers.sort_by_key(|(index, _)| *index);
            copies
                .settle(
                    &locked,
                    &request,
                    answers.into_iter().map(|(_, outcome)| outcome).collect(),
                    needed,
                )
                .await
        };
        let Some(reply) = early else { return finish.await };
        self.finish_later(router, bytes, finish).await;
        Ok(reply)
    }

    /// A conditional or partial write.
    pub(super) async fn update(
        &self,
        router: &Router,
        copies: &Copies,
        request: &Request,
    ) -> Outcome {
        let mut failed = Vec::new();
        let (leader, reply) = loop {
            let leader = copies.leader(router, request, &failed, |_| true).await?;
            match copies.call(router, leader, request).await {
                Ok(reply) => break (leader, reply),
                Err(failure) if failure.may_have_applied || failed.len() + 1 >= copies.len() => {
                    return Err(failure);
                }
                Err(_) => failed.push(leader),
            }
            self.moved.add();
        };
        if !request.may_have_changed(&reply) {
            copies.prepare_retry(router, request, &reply, leader).await;
            return Ok(reply);
        }
        // If the result can't be read, the client sees a failure and the others keep the earlier
        // state. Invalidating them instead would restart a counter.
        let keys = request.subjects();
        let snapshots = try_join_all(
            keys.iter().map(|key| copies::snapshot(router, copies.targets[leader], key)),
        )
        .await;
        let snapshots = snapshots.map_err(|failure| failure.applied_if(true))?;
        let bytes = request.size() + snapshots.iter().flatten().map(Snapshot::size).sum::<usize>();
        let results = keys.into_iter().zip(snapshots).collect();
        let share =
            share(router.clone(), copies.clone(), request.clone(), leader, results, self.needed);
        if self.answers_early && self.needed == 1 {
            self.finish_later(router, bytes, share).await;
        } else {
            share.await?;
        }
        Ok(reply)
    }

    async fn finish_later(&self, router: &Router, bytes: usize, work: impl Future + 'static) {
        if let Some(work) = self.background.start(router, bytes, work) {
            work.await;
        }
    }
}

/// Gives the other copies the leader's `results`, and invalidates those that miss them.
async fn share(
    router: Router,
    copies: Copies,
    request: Request,
    leader: usize,
    results: Vec<(Key, Option<Snapshot>)>,
    needed: usize,
) -> Result<(), Failure> {
    let give = async |follower: usize, (key, snapshot): &(Key, Option<Snapshot>)| match snapshot {
        Some(snapshot) => {
            copies::restore(&router, copies.targets[follower], key, snapshot, Restore::Overwrite)
                .await
                .map(drop)
        }
        None => {
            copies
                .invalidate(
                    &router,
                    &request,
                    std::slice::from_ref(key),
                    [leader].into_iter(),
                    [follower].into_iter(),
                )
                .await
        }
    };
    let give_all = async |follower: usize| {
        let failure = join_all(results.iter().map(|result| give(follower, result)))
            .await
            .into_iter()
            .find_map(Result::err);
        failure.map(|failure| (follower, failure))
    };
    let missed: Vec<(usize, Failure)> =
        join_all(copies.others(leader).map(give_all)).await.into_iter().flatten().collect();
    match missed.first() {
        None => Ok(()),
        Some((_, failure)) if copies.len() - missed.len() < needed => {
            Err(failure.clone().applied_if(true))
        }
        Some(_) => {
            let keys: Vec<Key> = results.iter().map(|(key, _)| key.clone()).collect();
            copies
                .invalidate(
                    &router,
                    &request,
                    &keys,
                    [leader].into_iter(),
                    missed.iter().map(|(follower, _)| *follower),
                )
                .await
        }
    }
}
