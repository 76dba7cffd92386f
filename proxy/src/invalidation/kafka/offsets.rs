//! Asking the brokers where a topic's partitions and a group stand, and committing.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{Offset, TopicPartitionList};

use super::Logged;

const TIMEOUT: Duration = Duration::from_secs(2);

/// An offset for some partitions, by their numbers.
pub(super) type Offsets = BTreeMap<i32, i64>;

#[derive(Clone, Copy, Debug)]
pub(super) struct Partition {
    pub number: i32,
    /// The oldest message that is left.
    pub start: i64,
    pub end: i64,
    pub committed: Option<i64>,
}

/// Every partition of the topic, with the offsets of `observer`'s group.
pub(super) fn look(observer: &BaseConsumer<Logged>, topic: &str) -> KafkaResult<Vec<Partition>> {
    let metadata = observer.fetch_metadata(Some(topic), TIMEOUT)?;
    let count = metadata.topics().first().map_or(0, |topic| topic.partitions().len() as i32);
    if count == 0 {
        return Err(KafkaError::MetadataFetch(RDKafkaErrorCode::UnknownTopicOrPartition));
    }
    let all = |offset| list(topic, (0..count).map(|number| (number, offset)));
    // The ends come last, so that an offset beyond one means that the log has been cut back.
    let committed = numbers(&observer.committed_offsets(all(Offset::Invalid)?, TIMEOUT)?)?;
    let starts = numbers(&observer.offsets_for_times(all(Offset::Beginning)?, TIMEOUT)?)?;
    let ends = numbers(&observer.offsets_for_times(all(Offset::End)?, TIMEOUT)?)?;
    let partition = |number| {
        Some(Partition {
            number,
            start: *starts.get(&number)?,
            end: *ends.get(&number)?,
            committed: committed.get(&number).copied(),
        })
    };
    let partitions: Option<_> = (0..count).map(partition).collect();
    partitions.ok_or(KafkaError::OffsetFetch(RDKafkaErrorCode::OffsetNotAvailable))
}

pub(super) fn commit(
    member: &BaseConsumer<Logged>,
    topic: &str,
    offsets: &Offsets,
) -> KafkaResult<()> {
    if offsets.is_empty() {
        return Ok(());
    }
    let offsets = offsets.iter().map(|(&number, &offset)| (number, Offset::Offset(offset)));
    member.commit(&list(topic, offsets)?, CommitMode::Sync)
}

/// The partitions that `member` has been given. One that it has read nothing from is at 0.
pub(super) fn positions(member: &BaseConsumer<Logged>) -> Offsets {
    let list = member.position().unwrap_or_default();
    let elements = list.elements();
    elements.iter().map(|at| (at.partition(), at.offset().to_raw().unwrap_or(0).max(0))).collect()
}

fn list(
    topic: &str,
    offsets: impl Iterator<Item = (i32, Offset)>,
) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (number, offset) in offsets {
        list.add_partition_offset(topic, number, offset)?;
    }
    Ok(list)
}

fn numbers(list: &TopicPartitionList) -> KafkaResult<Offsets> {
    let mut numbers = Offsets::new();
    for element in list.elements() {
        element.error()?;
        if let Offset::Offset(offset) = element.offset() {
            numbers.insert(element.partition(), offset);
        }
    }
    Ok(numbers)
}
