//! Committing a source's offsets, and telling how far behind it is.
//!
//! The ends of the partitions are noted at intervals. Once the group has committed up to a note,
//! all that was in the topic at that moment has been applied. So a quiet topic is never behind, a
//! broker that can't be reached is, and other proxies' partitions count too.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rdkafka::consumer::BaseConsumer;
use rdkafka::error::{KafkaResult, RDKafkaErrorCode};

use super::consumer::Reader;
use super::ledger::Ledger;
use super::offsets::{self, Offsets, Partition};
use super::stored::LedgerFile;
use super::{Logged, describe, observer_config};
use crate::clock;
use crate::recurring::Complaints;
use crate::sync::lock;

const LOOK_EVERY: Duration = Duration::from_millis(200);
const MAX_NOTES: usize = 1024;

/// An older ledger can only show a loss where there was none, so progress is saved at leisure.
const SAVE_EVERY: Duration = Duration::from_secs(5);

pub(super) struct Progress<'a> {
    reader: &'a Reader,
    /// The reader's client. Only a member of the group may commit.
    member: &'a BaseConsumer<Logged>,
    /// Questions get a connection of their own, which no fetch holds up.
    observer: BaseConsumer<Logged>,
    /// The group that the source would have without its region or its name, if that is another.
    former_group: Option<String>,
    file: LedgerFile,
    ledger: Option<Ledger>,
    saved: Option<(Instant, Ledger)>,
    notes: VecDeque<(Instant, Offsets)>,
    is_loss_logged: bool,
    complaints: Complaints,
}

impl<'a> Progress<'a> {
    pub fn new(
        reader: &'a Reader,
        member: &'a BaseConsumer<Logged>,
        observer: BaseConsumer<Logged>,
        former_group: Option<String>,
        file: LedgerFile,
    ) -> Progress<'a> {
        let ledger = file.load();
        let is_lost = ledger.as_ref().is_some_and(|ledger| ledger.lost);
        reader.counters.needs_flush.store(is_lost, Relaxed);
        let notes = VecDeque::new();
        Progress {
            reader,
            member,
            observer,
            former_group,
            file,
            ledger,
            saved: None,
            notes,
            is_loss_logged: false,
            complaints: Complaints::default(),
        }
    }

    pub fn watch(mut self) {
        while !self.reader.stop.is_cancelled() {
            let now = clock::now();
            if let Err(error) = self.step(now) {
                let error = describe(error);
                let source = &self.reader.name;
                if self.complaints.is_news(&error) {
                    tracing::warn!(source, error, "can't tell how far behind the source is");
                }
            }
            // Serves librdkafka's events, which would pile up otherwise.
            while self.observer.poll(LOOK_EVERY).is_some() && clock::now() - now < LOOK_EVERY {}
        }
    }

    fn step(&mut self, now: Instant) -> KafkaResult<()> {
        let reader = self.reader;
        let applied = lock(&reader.applied).offsets();
        let mut partitions = offsets::look(&self.observer, &reader.source.kafka.topic)?;
        if reader.stop.is_cancelled() {
            return Ok(());
        }
        let mut ledger = match self.ledger.take() {
            Some(ledger) => ledger,
            None => self.first_ledger(&partitions)?,
        };
        ledger.observe(&partitions);
        lock(&reader.applied).observe(&partitions);

        let mut report = lock(&reader.counters.flush_report).take();
        // A caller who has given up may have flushed long ago.
        report.take_if(|caller| caller.is_closed());
        if report.is_none() {
            // A loss is on disk before a commit changes what Kafka shows of it.
            self.save(&ledger, now);
            self.commit(&ledger.commits(&partitions, &applied), &mut partitions);
        } else if self.commit(&ledger.commits_after_flush(&partitions), &mut partitions) {
            ledger.forgive(&partitions);
            lock(&reader.applied).forgive();
            self.saved = None;
            self.save(&ledger, now);
        } else {
            report = None;
        }

        let is_lost = ledger.needs_flush(&partitions);
        self.log_loss(is_lost, &ledger, &partitions);
        let needs_flush = is_lost || lock(&reader.applied).needs_flush();
        reader.counters.needs_flush.store(needs_flush, Relaxed);
        if let Some(moment) = self.note(now, &partitions)
            && let Some(freshness) = &reader.freshness
            && !is_lost
        {
            freshness.caught_up_to(moment);
        }
        self.ledger = Some(ledger);
        if let Some(caller) = report {
            let _ = caller.send(());
        }
        Ok(())
    }

    fn first_ledger(&self, partitions: &[Partition]) -> KafkaResult<Ledger> {
        let kafka = &self.reader.source.kafka;
        let mut former = Vec::new();
        if partitions.iter().all(|partition| partition.committed.is_none()) {
            if let Some(group) = &self.former_group {
                let observer = observer_config(kafka, group).create_with_context(Logged)?;
                let forbidden = Some(RDKafkaErrorCode::GroupAuthorizationFailed);
                former = match offsets::look(&observer, &kafka.topic) {
                    Err(error) if error.rdkafka_error_code() == forbidden => Vec::new(),
                    result => result?,
                };
            }
            if partitions.iter().any(|partition| partition.start > 0) {
                tracing::warn!(
                    source = self.reader.name,
                    "the source's group is new, and starts at the oldest message that the topic still has"
                );
            }
        }
        Ok(Ledger::first(partitions, &former))
    }

    /// Whether the broker has taken `commits`. If so, `partitions` has them too.
    fn commit(&self, commits: &Offsets, partitions: &mut [Partition]) -> bool {
        if let Err(error) = offsets::commit(self.member, &self.reader.source.kafka.topic, commits) {
            tracing::warn!(source = self.reader.name, %error, "can't commit the source's offsets yet");
            return false;
        }
        for partition in partitions {
            partition.committed = commits.get(&partition.number).copied().or(partition.committed);
        }
        true
    }

    fn save(&mut self, ledger: &Ledger, now: Instant) {
        let is_due = self.saved.as_ref().is_none_or(|(at, saved)| {
            saved.lost != ledger.lost || (saved != ledger && now - *at >= SAVE_EVERY)
        });
        if !is_due {
            return;
        }
        match self.file.save(ledger) {
            Ok(()) => self.saved = Some((now, ledger.clone())),
            Err(error) if self.complaints.is_news(&error.to_string()) => {
                tracing::error!(source = self.reader.name, %error, "can't keep how far the source has come")
            }
            Err(_) => {}
        }
    }

    fn log_loss(&mut self, is_lost: bool, ledger: &Ledger, partitions: &[Partition]) {
        if is_lost && !self.is_loss_logged {
            let gap = partitions.iter().find(|partition| ledger.has_gap(partition));
            tracing::error!(
                source = self.reader.name,
                topic = self.reader.source.kafka.topic,
                partition = gap.map(|partition| partition.number),
                "the topic has dropped messages that were not applied; their keys may be stale. \
                 Flush the cache, and then POST /flush?source=NAME&done=true"
            );
        }
        self.is_loss_logged = is_lost;
    }

    /// Notes the ends, and returns the moment of the latest note that the group has reached.
    fn note(&mut self, now: Instant, partitions: &[Partition]) -> Option<Instant> {
        let behind = |ends: &Offsets| {
            let gap = |partition: &Partition| {
                let done = partition.committed.unwrap_or(0).max(partition.start);
                // A note can lie beyond the end of a topic that has been made anew.
                let end = ends.get(&partition.number).map_or(0, |&end| end.min(partition.end));
                (end - done).max(0) as u64
            };
            partitions.iter().map(gap).fold(0, u64::saturating_add)
        };
        let ends = partitions.iter().map(|partition| (partition.number, partition.end)).collect();
        self.reader.counters.backlog.store(behind(&ends), Relaxed);
        self.notes.truncate(MAX_NOTES - 1);
        self.notes.push_back((now, ends));
        let reached = self.notes.iter().rposition(|(_, ends)| behind(ends) == 0)?;
        self.notes.drain(..=reached).next_back().map(|(moment, _)| moment)
    }
}
