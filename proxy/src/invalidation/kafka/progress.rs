//! How far behind a source is.
//!
//! The ends of the partitions are noted at intervals. Once the group has committed up to a note,
//! all that was in the topic at that moment has been applied. So a quiet topic is never behind, a
//! broker that can't be reached is, and other proxies' partitions count too.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{Offset, TopicPartitionList};

use super::Logged;
use super::consumer::Reader;
use crate::clock;

const LOOK_EVERY: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_NOTES: usize = 1024;

/// An offset for each partition, by its number.
type Offsets = Vec<i64>;

pub(super) fn watch(reader: &Reader, observer: &BaseConsumer<Logged>) {
    let mut notes: VecDeque<(Instant, Offsets)> = VecDeque::new();
    while !reader.stop.is_cancelled() {
        let now = clock::now();
        match look(observer, &reader.source.kafka.topic) {
            Ok((ends, done)) => {
                let behind = |ends: &Offsets| {
                    let gaps = ends.iter().zip(&done).map(|(end, done)| (end - done).max(0));
                    gaps.sum::<i64>() as u64
                };
                reader.counters.backlog.store(behind(&ends), Relaxed);
                notes.truncate(MAX_NOTES - 1);
                notes.push_back((now, ends));
                if let Some(reached) = notes.iter().rposition(|(_, ends)| behind(ends) == 0) {
                    if let Some(freshness) = &reader.freshness {
                        freshness.caught_up_to(notes[reached].0);
                    }
                    notes.drain(..=reached);
                }
            }
            Err(error) => {
                tracing::warn!(source = reader.name, %error, "can't tell how far behind the source is")
            }
        }
        // Serves librdkafka's events, which would pile up otherwise.
        while observer.poll(LOOK_EVERY).is_some() && clock::now() - now < LOOK_EVERY {}
    }
}

/// Where each partition ends, and up to where it needs no more work.
fn look(observer: &BaseConsumer<Logged>, topic: &str) -> KafkaResult<(Offsets, Offsets)> {
    let metadata = observer.fetch_metadata(Some(topic), TIMEOUT)?;
    let count = metadata.topics().first().map_or(0, |topic| topic.partitions().len() as i32);
    if count == 0 {
        return Err(KafkaError::MetadataFetch(RDKafkaErrorCode::UnknownTopicOrPartition));
    }
    let partitions = |offset: Offset| {
        let mut list = TopicPartitionList::new();
        for partition in 0..count {
            list.add_partition_offset(topic, partition, offset)?;
        }
        KafkaResult::Ok(list)
    };
    let numbers = |list: TopicPartitionList| {
        let number = |partition: &rdkafka::topic_partition_list::TopicPartitionListElem| {
            partition.error().map(|()| partition.offset().to_raw().unwrap_or(0).max(0))
        };
        list.elements().iter().map(number).collect::<KafkaResult<Offsets>>()
    };
    let ends = numbers(observer.offsets_for_times(partitions(Offset::End)?, TIMEOUT)?)?;
    let starts = numbers(observer.offsets_for_times(partitions(Offset::Beginning)?, TIMEOUT)?)?;
    let committed = numbers(observer.committed_offsets(partitions(Offset::Invalid)?, TIMEOUT)?)?;
    if starts.iter().zip(&committed).any(|(start, committed)| (1..*start).contains(committed)) {
        tracing::error!(
            topic,
            "the topic has dropped messages that were not applied; their keys may be stale"
        );
    }
    let done = starts.into_iter().zip(committed).map(|(start, committed)| start.max(committed));
    Ok((ends, done.collect()))
}
