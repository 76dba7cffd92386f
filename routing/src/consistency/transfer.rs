//! Moving a value from one place to another, and keeping writes from crossing such a move.

use std::time::Duration;

use cacheway_protocol::resp::Blocking;
use cacheway_protocol::{
    Cause, Expiry, Failure, Key, Outcome, Protocol, Request, Restore, Snapshot, Status,
};
use futures_util::future::try_join_all;

use crate::tree::{Router, Target};

/// How often a blocking command is tried again where it can't wait on the server.
const POLL_EVERY: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Copied {
    /// The source doesn't have the key.
    Nothing,
    Stored,
    /// The destination has kept what it had. The source's value has this expiry time.
    Kept(Expiry),
}

/// Copies `key`, with its remaining time but no more than `max_ttl`. It takes the key's lock, unless
/// `router` holds that already, so a write that holds the lock is either copied or comes later.
pub(crate) async fn copy(
    router: &Router,
    key: &Key,
    from: Target,
    to: Target,
    mode: Restore,
    max_ttl: Option<Duration>,
) -> Result<Copied, Failure> {
    let locked = router.lock(std::slice::from_ref(key)).await?;
    let Some(mut state) = snapshot(&locked, from, key).await? else { return Ok(Copied::Nothing) };
    if let Some(max_ttl) = max_ttl {
        state.expiry = Expiry::After(state.expiry.capped(max_ttl));
    }
    restore(&locked, to, key, &state, mode).await
}

/// Whether `target` holds `key`. A copy that awaits its delete doesn't. The probe is sent at once.
pub(crate) fn holds(
    router: &Router,
    target: Target,
    key: &Key,
) -> impl Future<Output = Result<bool, Failure>> + use<> {
    let probe = key.probe();
    let call = router.call(target, probe.clone());
    async move {
        match call.await {
            Ok(reply) => Ok(!probe.may_have_missed(&reply)),
            Err(failure) if failure.cause == Cause::Stale => Ok(false),
            Err(failure) => Err(failure),
        }
    }
}

/// The key's state at `target`. A copy that awaits its delete has none.
pub(super) async fn snapshot(
    router: &Router,
    target: Target,
    key: &Key,
) -> Result<Option<Snapshot>, Failure> {
    let calls = key.snapshot().into_iter().map(|request| router.call(target, request));
    match try_join_all(calls).await {
        Ok(replies) => match replies.iter().find(|reply| reply.status() == Status::Refused) {
            Some(refusal) => Err(refusal.clone().into_failure(key.protocol())),
            None => Ok(Snapshot::from_replies(&replies)),
        },
        Err(failure) if failure.cause == Cause::Stale => Ok(None),
        Err(failure) => Err(failure.unapplied()),
    }
}

pub(super) async fn restore(
    router: &Router,
    target: Target,
    key: &Key,
    state: &Snapshot,
    mode: Restore,
) -> Result<Copied, Failure> {
    let request = key.restore(state, mode, router.host().unix_time());
    let reply = router.call(target, request).await.map_err(Failure::unapplied)?;
    match reply.status() {
        Status::Done => Ok(Copied::Stored),
        // As from `discard`: nothing is stored there, so nothing there is out of date.
        Status::Miss => Ok(Copied::Kept(state.expiry)),
        _ if reply.found_key_taken() && mode == Restore::IfAbsent => Ok(Copied::Kept(state.expiry)),
        _ => Err(reply.into_failure(key.protocol())),
    }
}

/// Runs a flush with every key locked, so that no value which was read or acknowledged before it is
/// stored after it. Without the locks it still runs, for a client that sent `noreply`, and then fails.
pub async fn flush_exclusively(
    router: &Router,
    protocol: Protocol,
    flush: impl Future<Output = Outcome>,
) -> Outcome {
    let locked = router.lock_all(protocol).await;
    let reply = flush.await?;
    locked.map(|_| reply).map_err(|failure| failure.applied_if(true))
}

/// Runs `write` with the request's keys locked.
///
/// A blocking command must not wait with the lock, which the write that it waits for needs too. So
/// it is tried without blocking, again and again, until it has something or its time is up.
pub(crate) async fn exclusively(
    router: &Router,
    request: Request,
    write: impl AsyncFn(&Router, &Request) -> Outcome,
) -> Outcome {
    let keys = request.subjects();
    let Some(blocking) = request.blocking() else {
        return write(&router.lock(&keys).await?, &request).await;
    };
    let attempt = request.without_blocking();
    let started = router.host().now();
    loop {
        let reply = write(&router.lock(&keys).await?, &attempt).await?;
        let reply = reply.unblocked(request.dialect().resp3);
        if reply.status() != Status::Miss {
            return Ok(reply);
        }
        router.host().sleep(POLL_EVERY).await;
        let waited = router.host().now() - started;
        if router.is_caller_gone() || matches!(blocking, Blocking::For(time) if waited >= time) {
            return Ok(request.miss().unwrap_or(reply));
        }
    }
}
