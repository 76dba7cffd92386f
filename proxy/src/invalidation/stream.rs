//! Delivering one target's queue: in batches, at least once, for as long as it takes.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cacheway_routing::tree::{Destination, Stream};
use tokio::time::{sleep, timeout};

use super::job;
use crate::clock;
use crate::counters::Sample;
use crate::journal::StoredKey;
use crate::state::{EntryPoint, JobResults, Mode, Shared, StreamState};

const BATCH: usize = 2048;

/// The least pause after a failure. Each pass goes over the whole queue, so a long one waits longer.
const RETRY_AFTER: Duration = Duration::from_millis(100);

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
    let send_all = async {
        while let Some(stream) = current() {
            let changed = pin!(state.backlog.changed());
            let started = clock::now();
            let keys = state.backlog.pending_keys();
            let listing_time = clock::now() - started;
            match pass(&shared, &stream, &state, &mut sender, &keys).await {
                Ok(()) => drop(timeout(IDLE_CHECK, changed).await),
                Err((cause, wasted)) => {
                    tracing::warn!(
                        target = name,
                        cause,
                        "can't deliver deletes yet; they stay queued"
                    );
                    sleep(RETRY_AFTER.max((listing_time + wasted) * 4).min(IDLE_CHECK * 5)).await;
                }
            }
        }
    };
    tokio::select! {
        biased;
        () = sync_on_a_timer => {}
        () = send_all => {}
    }
}

/// Fails with one of the causes, and the time spent on batches that were not wholly delivered.
async fn pass(
    shared: &Shared,
    stream: &Stream,
    state: &StreamState,
    sender: &mut Sender,
    keys: &[StoredKey],
) -> Result<(), (String, Duration)> {
    let mut cause = None;
    let mut wasted = Duration::ZERO;
    for batch in keys.chunks(BATCH) {
        let batch = state.backlog.begin_replay(batch);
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
        if let Some(failure) = results.into_iter().find_map(Result::err) {
            wasted += (now - started).min(RETRY_AFTER);
            cause = Some(failure);
        }
    }
    cause.map_or(Ok(()), |cause| Err((cause, wasted)))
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
