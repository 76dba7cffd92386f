//! Delivering one target's queue: in batches, at least once, for as long as it takes.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cacheway_routing::tree::{Destination, Stream};
use tokio::time::{sleep, timeout_at};

use super::job;
use crate::clock;
use crate::counters::Sample;
use crate::journal::{Delivery, Pacer, Replaying, StoredKey, Timing};
use crate::state::{EntryPoint, JobResults, Mode, Shared, StreamState};

/// The longest pause between tries at a target that fails.
const RETRY_EVERY: Duration = Duration::from_millis(250);

/// How soon an idle stream notices new settings.
const IDLE_CHECK: Duration = Duration::from_secs(1);

pub(super) async fn deliver(shared: Arc<Shared>, name: String, state: StreamState) {
    let current =
        || shared.current.load().tree.streams().iter().find(|stream| stream.name == name).cloned();
    let sync_on_a_timer = async {
        loop {
            sleep(current().and_then(|stream| stream.sync_every).unwrap_or(IDLE_CHECK)).await;
            shared.journal.sync_soon();
        }
    };
    let mut sender = Sender::default();
    let mut pacer = Pacer::new(state.backlog.clone());
    let send_all = async {
        while let Some(stream) = current() {
            let changed = pin!(state.backlog.changed());
            let timing = Timing { timeout: timeout_of(&shared, &name), retry_every: RETRY_EVERY };
            let send = async |batch| send_batch(&shared, &stream, &state, &mut sender, batch).await;
            let pass = pacer.pass(&timing, |_| true, send).await;
            if let Some((cause, attempts)) = &pass.failures {
                let queued = state.backlog.summary().pending;
                tracing::warn!(
                    target = name,
                    cause,
                    attempts,
                    queued,
                    "can't deliver deletes yet; they stay queued"
                );
            } else if pass.has_recovered {
                tracing::info!(target = name, "the target takes its deletes again");
            }
            pass.rest().await;
            let next = pacer.retry_at().unwrap_or(clock::now() + IDLE_CHECK);
            let _ = timeout_at(next.into(), changed).await;
        }
    };
    tokio::select! {
        biased;
        () = sync_on_a_timer => {}
        () = send_all => {}
    }
}

/// The shortest time that one of the target's servers has to answer. Kafka's client has a queue of its own.
fn timeout_of(shared: &Shared, name: &str) -> Duration {
    let tree = &shared.current.load().tree;
    let stream = tree.streams().iter().find(|stream| stream.name == name);
    let Some(Stream { destination: Destination::Route(target), .. }) = stream else {
        return Duration::MAX;
    };
    let servers = tree.servers_under(*target).into_iter();
    servers.map(|server| tree.endpoint(server).pool.timeout.0).min().unwrap_or(Duration::MAX)
}

async fn send_batch(
    shared: &Shared,
    stream: &Stream,
    state: &StreamState,
    sender: &mut Sender,
    batch: Vec<Replaying>,
) -> Delivery {
    let started = clock::now();
    let keys = batch.iter().map(|entry| entry.key.clone()).collect();
    let results = sender.send(shared, stream, keys).await;
    let now = clock::now();
    let mut delivered = Vec::new();
    for (entry, result) in batch.into_iter().zip(&results) {
        if result.is_ok() {
            state.lag[0].observe(Sample::new(now - entry.since));
            delivered.push(entry);
        }
    }
    state.backlog.forget(&delivered);
    let cause = results.into_iter().find_map(Result::err);
    Delivery { confirmed: delivered.len(), cause, time: now - started }
}

#[derive(Default)]
struct Sender {
    #[cfg(feature = "kafka")]
    producer: super::kafka::Producer,
}

impl Sender {
    async fn send(&mut self, shared: &Shared, stream: &Stream, keys: Vec<StoredKey>) -> JobResults {
        match &stream.destination {
            Destination::Route(_) => {
                job::run(shared, EntryPoint::Stream(stream.name.clone()), Mode::Outgoing, keys)
                    .await
            }
            #[cfg(feature = "kafka")]
            Destination::Kafka(kafka) => {
                let region = shared.current.load().config.region.clone().unwrap_or_default();
                self.producer.send(kafka, &region, &keys).await
            }
            #[cfg(not(feature = "kafka"))]
            Destination::Kafka(_) => {
                vec![Err("this Cacheway was built without Kafka".into()); keys.len()]
            }
        }
    }
}
