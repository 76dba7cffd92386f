//! Watching the servers that may hold values from an earlier config, for proof that they no longer do.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use super::aliases;
use crate::backend::shared::{NodeStatus, Signature};
use crate::backend::supervise::last_empty;
use crate::clock;
use crate::state::{Generation, News, Shared};

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// A server is asked after this pause, which doubles up to the longest while nothing about it changes.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A reload may be waiting for the answer.
const PATIENCE: Duration = Duration::from_secs(1);

const ASKED_AT_ONCE: usize = 16;

struct Schedule {
    signature: Signature,
    pause: Duration,
    next: Instant,
}

pub async fn keep_watching(shared: Arc<Shared>) {
    let mut schedules = BTreeMap::new();
    let mut next_comparison = clock::now();
    loop {
        let published = pin!(shared.handoffs.published.notified());
        let generation = shared.current.load_full();
        if generation.history.doubtful_servers().is_empty()
            && !generation.history.has_other_places()
        {
            drop(generation);
            published.await;
            continue;
        }
        // A server that returns or moves may now be another name of one that is in use.
        if next_comparison <= clock::now() && aliases::is_due(&generation) {
            for warning in aliases::find(&generation).await {
                tracing::warn!("{warning}");
            }
            if aliases::is_due(&generation) {
                next_comparison = clock::now() + FIRST_PAUSE;
            }
        }
        ask_those_due(&shared, &generation, &mut schedules).await;
        drop(generation);
        sleep(LOOK_EVERY).await;
    }
}

async fn ask_those_due(
    shared: &Shared,
    generation: &Generation,
    schedules: &mut BTreeMap<String, Schedule>,
) {
    let doubts = generation.history.doubtful_servers();
    schedules.retain(|server, _| doubts.contains_key(server.as_str()));
    let mut due = Vec::new();
    for (endpoint, state) in generation.endpoints() {
        let server = endpoint.location.to_string();
        let Some(&since) = doubts.get(server.as_str()) else { continue };
        let now = clock::now();
        let signature = state.backend.signature();
        let new = || Schedule { signature, pause: FIRST_PAUSE, next: now };
        let schedule = schedules.entry(server.clone()).or_insert_with(new);
        if schedule.signature != signature {
            *schedule = new();
        }
        let has_expired = state
            .backend
            .backlog
            .oldest_value()
            .is_some_and(|at| shared.handoffs.time_of(at) > since);
        if schedule.next <= now || has_expired {
            schedule.next = now + schedule.pause;
            schedule.pause = LONGEST_PAUSE.min(schedule.pause * 2);
            due.push((server, since));
        }
    }
    let ask = async |(server, since): (String, Duration)| {
        if let Some(at) = last_emptied(generation, &server).await
            && shared.handoffs.time_of(at) > since
        {
            shared.handoffs.tell(News::Emptied(server, at)).await;
        }
    };
    stream::iter(due).for_each_concurrent(ASKED_AT_ONCE, ask).await;
}

/// The latest moment from before which `server` is known to have no value.
pub async fn last_emptied(generation: &Generation, server: &str) -> Option<Instant> {
    let backend = &generation.backends_of(server).into_iter().next()?;
    let mut sources = generation.listeners.iter().flat_map(|listener| &listener.warm_sources);
    let is_read = sources.any(|it| Arc::ptr_eq(&generation.endpoints[it.index()].backend, backend));
    // Its content ends with the hand-off, which `warm` still needs it for.
    if backend.context.memory.is_some() && backend.standing.has_departed.load(SeqCst) && !is_read {
        return Some(clock::now());
    }
    // A write that timed out can land after any proof.
    let was_held = backend.backlog.summary().held > 0;
    let is_living =
        backend.topology().masters().iter().all(|node| node.status() != NodeStatus::Down);
    let empty = if is_living {
        timeout(PATIENCE, last_empty(backend)).await.unwrap_or_default()
    } else {
        None
    };
    let proof = empty.map(|empty| empty.at).max(backend.backlog.oldest_value());
    if was_held { None } else { proof }
}
