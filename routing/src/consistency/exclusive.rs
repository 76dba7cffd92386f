//! Keeping writes and flushes from crossing a value that is on its way between two places.

use std::time::Duration;

use cacheway_protocol::resp::Blocking;
use cacheway_protocol::{Outcome, Protocol, Request, Status};

use crate::tree::Router;

/// How often a blocking command is tried again where it can't wait on the server.
const POLL_EVERY: Duration = Duration::from_millis(20);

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
