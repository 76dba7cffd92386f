//! Reading a source's topic. A message counts as applied only when every delete up to it is
//! confirmed or journaled, the second ones included.

use std::collections::{HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cacheway_routing::config::Source;
use cacheway_routing::tree::Freshness;
use futures_util::FutureExt;
use rdkafka::Message;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::BorrowedMessage;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::applied::{Applied, Holds, Removals};
use super::offsets::{self, Offsets};
use super::progress::Progress;
use super::stored::{LedgerFile, instance_id};
use super::{Logged, describe, member_config, observer_config, truncation};
use crate::clock;
use crate::counters::SourceCounters;
use crate::invalidation::job;
use crate::invalidation::messages::Decoder;
use crate::invalidation::reading::Unresolved;
use crate::journal::StoredKey;
use crate::recurring::Recurring;
use crate::state::{EntryPoint, Generation, Mode, Shared};
use crate::sync::lock;

const BATCH: usize = 2048;
const POLL_FOR: Duration = Duration::from_millis(100);
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Keys that wait for their second delete. At this many, reading waits too.
const MAX_WAITING: usize = 500_000;

/// Keeps a thread reading the source, and replaces it when the source's settings change.
pub async fn consume(shared: Arc<Shared>, name: String, state_dir: Option<PathBuf>) {
    while let Some(reader) = Reader::new(&shared, &name).map(Arc::new) {
        let _stop_on_drop = reader.stop.clone().drop_guard();
        let mut thread = spawn_blocking({
            let reader = reader.clone();
            let state_dir = state_dir.clone();
            move || reader.run(state_dir.as_deref().ok_or("a source needs a `state_dir`")?)
        });
        let until_replaced = async {
            while reader.is_current(&shared.current.load()) {
                sleep(RETRY_AFTER).await;
                if let Some(ended) = (&mut thread).now_or_never() {
                    let cause = ended.ok().and_then(Result::err);
                    tracing::error!(source = name, cause, "can't read the source");
                    break;
                }
            }
        };
        tokio::select! {
            biased;
            () = until_replaced => {}
            never = truncation::remove_prefixes(&reader) => match never {},
        }
    }
}

pub(super) struct Reader {
    pub shared: Arc<Shared>,
    pub name: String,
    pub source: Source,
    region: Option<String>,
    group: String,
    pub counters: Arc<SourceCounters>,
    /// The freshness of this reader's topic. After a reload, the source may have another topic.
    pub freshness: Option<Arc<Freshness>>,
    pub applied: Mutex<Applied>,
    /// The reasons that have been logged, of which each template has a few.
    logged: Mutex<HashSet<Unresolved>>,
    pub stop: CancellationToken,
}

/// What some messages call for.
#[derive(Default)]
struct Batch {
    /// Grouped by how they are to be deleted.
    keys: Vec<(Mode, Vec<StoredKey>)>,
    removals: Removals,
    unresolved: Holds,
    /// Where the consumer stood after them.
    positions: Offsets,
}

impl Batch {
    fn key_count(&self) -> usize {
        self.keys.iter().map(|(_, keys)| keys.len()).sum()
    }
}

impl Reader {
    fn new(shared: &Arc<Shared>, name: &str) -> Option<Reader> {
        let generation = shared.current.load();
        Some(Reader {
            shared: shared.clone(),
            name: name.to_owned(),
            source: generation.config.sources.get(name)?.clone(),
            region: generation.config.region.clone(),
            group: generation.config.source_group(name)?,
            counters: generation.sources.get(name)?.clone(),
            freshness: generation.tree.source_route(name).map(|entry| entry.freshness.clone()),
            applied: Mutex::default(),
            logged: Mutex::default(),
            stop: CancellationToken::new(),
        })
    }

    fn is_current(&self, Generation { config, .. }: &Generation) -> bool {
        config.sources.get(&self.name) == Some(&self.source)
            && config.region == self.region
            && config.source_group(&self.name).as_ref() == Some(&self.group)
    }

    fn run(&self, state_dir: &Path) -> Result<(), String> {
        let kafka = &self.source.kafka;
        let mut suffix = String::new();
        if self.source.per_proxy {
            let id = instance_id(state_dir)
                .map_err(|error| format!("can't keep this proxy's id: {error}"))?;
            suffix = format!("-{id}");
        }
        let group = format!("{}{suffix}", self.group);
        let plain_group =
            self.source.group.clone().unwrap_or_else(|| format!("cacheway-{}", self.name));
        let former_group = (plain_group != self.group).then(|| plain_group + &suffix);
        let member: BaseConsumer<_> =
            member_config(kafka, &group).create_with_context(Logged).map_err(describe)?;
        let observer =
            observer_config(kafka, &group).create_with_context(Logged).map_err(describe)?;
        member.subscribe(&[&kafka.topic]).map_err(describe)?;
        tracing::info!(source = self.name, topic = kafka.topic, group, "reading a source");
        let file = LedgerFile::new(state_dir, &self.name, &kafka.topic);
        let progress = Progress::new(self, &member, observer, former_group, file);
        std::thread::scope(|scope| {
            scope.spawn(|| progress.watch());
            self.read(&member);
        });
        Ok(())
    }

    fn read(&self, consumer: &BaseConsumer<Logged>) -> Option<()> {
        let delay = self.source.again_after.map(|delay| delay.0);
        let mut decoder = Decoder::new(&self.source, self.region.as_deref());
        // Batches whose first deletes are done, and when their second ones are due.
        let mut waiting = VecDeque::<(Instant, Batch)>::new();
        let mut waiting_keys = 0;
        while !self.stop.is_cancelled() {
            if waiting_keys < MAX_WAITING {
                // Even with no messages: a position also passes the markers of transactions.
                let batch = self.poll(consumer, &mut decoder);
                self.delete(&batch.keys)?;
                if delay.is_some() {
                    lock(&self.applied).queued.prefixes.extend(batch.removals.prefixes.clone());
                }
                waiting_keys += batch.key_count();
                waiting.push_back((clock::now() + delay.unwrap_or_default(), batch));
            } else {
                std::thread::sleep(POLL_FOR);
            }
            while let Some((_, batch)) = waiting.pop_front_if(|(due, _)| *due <= clock::now()) {
                if delay.is_some() {
                    self.delete(&batch.keys)?;
                }
                waiting_keys -= batch.key_count();
                let mut applied = lock(&self.applied);
                applied.positions = batch.positions;
                applied.unresolved.merge(batch.unresolved);
                applied.queued.merge(batch.removals);
            }
        }
        None
    }

    fn poll(&self, consumer: &BaseConsumer<Logged>, decoder: &mut Decoder) -> Batch {
        let mut batch = Batch::default();
        for turn in 0..BATCH {
            match consumer.poll(if turn == 0 { POLL_FOR } else { Duration::ZERO }) {
                Some(Ok(message)) => self.take(&message, decoder, &mut batch),
                Some(Err(error)) => {
                    tracing::warn!(source = self.name, %error, "can't read from Kafka");
                    break;
                }
                None => break,
            }
        }
        batch.positions = offsets::positions(consumer);
        batch
    }

    fn take(&self, message: &BorrowedMessage, decoder: &mut Decoder, batch: &mut Batch) {
        let source = &self.name;
        let partition = message.partition();
        let offset = message.offset();
        self.counters.messages.fetch_add(1, Relaxed);
        let reading = match decoder.read(message.key(), message.payload()) {
            Ok(reading) => reading,
            Err(reason) => {
                self.counters.malformed.fetch_add(1, Relaxed);
                tracing::warn!(source, partition, offset, "skipped a message: {reason}");
                return;
            }
        };
        match batch.keys.iter_mut().find(|(mode, _)| *mode == reading.mode) {
            Some((_, keys)) => keys.extend(reading.keys),
            None => batch.keys.push((reading.mode, reading.keys)),
        }
        if !reading.prefixes.is_empty() {
            batch.removals.prefixes.extend(reading.prefixes);
            batch.removals.holds.add(partition, offset);
        }
        if !reading.unresolved.is_empty() {
            self.counters.unresolved.fetch_add(1, Relaxed);
        }
        for reason in reading.unresolved {
            // Without `max_lag`, a hold would stop no read, and only make each restart read more.
            if reason.leaves_old_value() && self.source.max_lag.is_some() {
                batch.unresolved.add(partition, offset);
            }
            if lock(&self.logged).insert(reason.clone()) {
                tracing::error!(source, partition, offset, "a key was not deleted: {reason}");
            }
        }
    }

    /// Tries until every key is deleted or journaled. `None` if it is stopped first.
    fn delete(&self, groups: &[(Mode, Vec<StoredKey>)]) -> Option<()> {
        let mut failures = Recurring::default();
        for (mode, mut keys) in groups.iter().cloned() {
            while !keys.is_empty() {
                let entry_point = EntryPoint::Source(self.name.clone());
                let job = job::run(&self.shared, entry_point, mode, keys.clone());
                let results = Handle::current().block_on(self.stop.run_until_cancelled(job))?;
                self.counters.deletes.fetch_add(results.iter().flatten().count() as u64, Relaxed);
                let failed = keys.into_iter().zip(&results).filter(|(_, result)| result.is_err());
                keys = failed.map(|(key, _)| key).collect();
                if let Some(cause) = results.into_iter().find_map(Result::err) {
                    if let Some(attempts) = failures.note() {
                        let source = &self.name;
                        tracing::warn!(source, cause, attempts, "can't delete a source's keys yet");
                    }
                    std::thread::sleep(RETRY_AFTER);
                }
            }
        }
        Some(())
    }
}
