//! Reading a source's topic. An offset is committed only when every delete up to it is confirmed or
//! journaled, the second ones included.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cacheway_routing::config::Source;
use cacheway_routing::tree::Freshness;
use futures_util::FutureExt;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::{Message, Offset, TopicPartitionList};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{Logged, client_config, describe, progress};
use crate::clock;
use crate::counters::SourceCounters;
use crate::invalidation::{job, messages};
use crate::journal::StoredKey;
use crate::state::{EntryPoint, Mode, Shared};

const BATCH: usize = 2048;
const POLL_FOR: Duration = Duration::from_millis(100);
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Keys that wait for their second delete. At this many, reading waits too.
const MAX_WAITING: usize = 500_000;

/// Keeps a thread reading the source, and replaces it when the source's settings change.
pub async fn consume(shared: Arc<Shared>, name: String, state_dir: Option<PathBuf>) {
    let settings = || {
        let config = &shared.current.load().config;
        config.sources.get(&name).map(|source| (source.clone(), config.region.clone()))
    };
    while let Some((source, region)) = settings() {
        let generation = shared.current.load_full();
        let stop = CancellationToken::new();
        let _stop_on_drop = stop.clone().drop_guard();
        let reader = Reader {
            shared: shared.clone(),
            name: name.clone(),
            source: source.clone(),
            region: region.clone(),
            counters: generation.sources[&name].clone(),
            freshness: generation.tree.source_route(&name).map(|entry| entry.freshness.clone()),
            stop,
        };
        drop(generation);
        let state_dir = state_dir.clone();
        let mut thread = spawn_blocking(move || reader.run(state_dir.as_deref()));
        while settings().is_some_and(|now| now.0 == source && now.1 == region) {
            sleep(RETRY_AFTER).await;
            if let Some(ended) = (&mut thread).now_or_never() {
                let cause = ended.ok().and_then(Result::err);
                tracing::error!(source = name, cause, "can't read the source");
                break;
            }
        }
    }
}

pub(super) struct Reader {
    shared: Arc<Shared>,
    pub name: String,
    pub source: Source,
    region: Option<String>,
    pub counters: Arc<SourceCounters>,
    /// The freshness of this reader's topic. After a reload, the source may have another topic.
    pub freshness: Option<Arc<Freshness>>,
    pub stop: CancellationToken,
}

/// Messages whose first deletes are done.
struct Batch {
    due: Instant,
    keys: Vec<(Mode, Vec<StoredKey>)>,
    /// Where the consumer stood after them.
    position: TopicPartitionList,
}

impl Reader {
    fn run(&self, state_dir: Option<&Path>) -> Result<(), String> {
        let mut group =
            self.source.group.clone().unwrap_or_else(|| format!("cacheway-{}", self.name));
        if self.source.per_proxy {
            let id = instance_id(state_dir)
                .map_err(|error| format!("can't keep this proxy's id: {error}"))?;
            group = format!("{group}-{id}");
        }
        let own = [
            ("group.id", &*group),
            ("enable.auto.commit", "false"),
            ("auto.offset.reset", "earliest"),
        ];
        let connect = || {
            let mut config = client_config(&self.source.kafka, &own);
            // A dead proxy's partitions, and a topic made later, should be taken up soon.
            for (name, value) in [
                ("session.timeout.ms", "10000"),
                ("topic.metadata.refresh.interval.ms", "10000"),
                ("fetch.wait.max.ms", "100"),
            ] {
                if config.get(name).is_none() {
                    config.set(name, value);
                }
            }
            config.create_with_context::<_, BaseConsumer<_>>(Logged).map_err(describe)
        };
        let consumer = connect()?;
        // Questions about progress get a connection of their own, which no fetch holds up.
        let observer = connect()?;
        consumer.subscribe(&[&self.source.kafka.topic]).map_err(describe)?;
        std::thread::scope(|scope| {
            scope.spawn(|| progress::watch(self, &observer));
            self.read(&consumer);
        });
        Ok(())
    }

    fn read(&self, consumer: &BaseConsumer<Logged>) -> Option<()> {
        let delay = self.source.again_after.map(|delay| delay.0);
        let mut waiting = VecDeque::<Batch>::new();
        let mut waiting_keys = 0;
        let count = |batch: &Batch| batch.keys.iter().map(|(_, keys)| keys.len()).sum::<usize>();
        while !self.stop.is_cancelled() {
            if waiting_keys < MAX_WAITING {
                let keys = self.poll(consumer);
                self.delete(&keys)?;
                // Even with no messages: a position also passes the markers of transactions.
                let batch = Batch {
                    due: clock::now() + delay.unwrap_or_default(),
                    keys,
                    position: consumer.position().unwrap_or_default(),
                };
                waiting_keys += count(&batch);
                waiting.push_back(batch);
            } else {
                std::thread::sleep(POLL_FOR);
            }
            let mut done = None;
            while let Some(batch) = waiting.pop_front_if(|batch| batch.due <= clock::now()) {
                if delay.is_some() {
                    self.delete(&batch.keys)?;
                }
                waiting_keys -= count(&batch);
                done = Some(batch.position);
            }
            // The same offsets are committed again and again, which makes up for any commit that is lost.
            if let Some(position) = done
                && position.elements().iter().any(|at| matches!(at.offset(), Offset::Offset(_)))
            {
                let _ = consumer.commit(&position, CommitMode::Async);
            }
        }
        None
    }

    /// The keys of the next messages, grouped by how they are to be deleted.
    fn poll(&self, consumer: &BaseConsumer<Logged>) -> Vec<(Mode, Vec<StoredKey>)> {
        let mut groups: Vec<(Mode, Vec<StoredKey>)> = Vec::new();
        for turn in 0..BATCH {
            let message = match consumer.poll(if turn == 0 { POLL_FOR } else { Duration::ZERO }) {
                Some(Ok(message)) => message,
                Some(Err(error)) => {
                    tracing::warn!(source = self.name, %error, "can't read from Kafka");
                    break;
                }
                None => break,
            };
            self.counters.messages.fetch_add(1, Relaxed);
            let Some(payload) = message.payload() else { continue };
            match messages::read(&self.source, self.region.as_deref(), payload) {
                Ok((mode, keys)) => {
                    match groups.iter_mut().find(|(its_mode, _)| *its_mode == mode) {
                        Some((_, group)) => group.extend(keys),
                        None => groups.push((mode, keys)),
                    }
                }
                Err(reason) => {
                    self.counters.malformed.fetch_add(1, Relaxed);
                    tracing::warn!(
                        source = self.name,
                        partition = message.partition(),
                        offset = message.offset(),
                        "skipped a message: {reason}"
                    );
                }
            }
        }
        groups
    }

    /// Tries until every key is deleted or journaled. `None` if it is stopped first.
    fn delete(&self, groups: &[(Mode, Vec<StoredKey>)]) -> Option<()> {
        for (mode, mut keys) in groups.iter().cloned() {
            while !keys.is_empty() {
                let entry_point = EntryPoint::Source(self.name.clone());
                let job = job::run(&self.shared, entry_point, mode, keys.clone());
                let results = Handle::current().block_on(self.stop.run_until_cancelled(job))?;
                self.counters.deletes.fetch_add(results.iter().flatten().count() as u64, Relaxed);
                let failed = keys.into_iter().zip(&results).filter(|(_, result)| result.is_err());
                keys = failed.map(|(key, _)| key).collect();
                if let Some(cause) = results.into_iter().find_map(Result::err) {
                    tracing::warn!(source = self.name, cause, "can't delete a source's keys yet");
                    std::thread::sleep(RETRY_AFTER);
                }
            }
        }
        Some(())
    }
}

/// This proxy's id is made once and kept, so that a restart goes on from the same offsets.
fn instance_id(state_dir: Option<&Path>) -> std::io::Result<String> {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = crate::sync::lock(&TURN);
    let path = state_dir.ok_or(std::io::ErrorKind::NotFound)?.join("instance");
    match std::fs::read_to_string(&path) {
        Ok(id) if !id.trim().is_empty() => Ok(id.trim().to_owned()),
        _ => {
            let id = format!("{:016x}", fastrand::u64(..));
            std::fs::write(path, &id).map(|()| id)
        }
    }
}
