//! Whether a topic has lost messages that were not applied, and which offsets may be committed.
//!
//! A partition has *reached* the later of the group's offset and the one that this proxy remembers.
//!
//! | Reached | Means | Commits | Ends |
//! |---|---|---|---|
//! | Between the start and the end | Nothing is missing | Go on | |
//! | Before the start | Retention has dropped messages | Stop, so the whole group sees it | When any member is told of a flush |
//! | The same, and the group has no offset | Its offsets have expired too | Stop at what was reached | When this proxy is told |
//! | Beyond the end | The topic was made anew, or cut back | Stop | When this proxy is told |
//!
//! The last two can't be seen in Kafka later on, so the ledger remembers them.

use serde::{Deserialize, Serialize};

use super::offsets::{Offsets, Partition};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub(super) struct Ledger {
    /// No message before these is owed. A partition that is missing was added later, and is at 0.
    pub reached: Offsets,
    /// Whether there has been a loss that only this proxy knows of.
    pub lost: bool,
}

impl Ledger {
    /// The ledger of a proxy that has none. `former` has the offsets of the group that the source
    /// used before. A source that nobody has read is owed nothing from before its time.
    pub fn first(partitions: &[Partition], former: &[Partition]) -> Ledger {
        let reached = |partition: &Partition| {
            let former = former.iter().find(|former| former.number == partition.number);
            let offset = partition.committed.or(former.and_then(|former| former.committed));
            (partition.number, offset.unwrap_or(partition.end))
        };
        Ledger { reached: partitions.iter().map(reached).collect(), lost: false }
    }

    pub fn observe(&mut self, partitions: &[Partition]) {
        for partition in partitions {
            let reached = self.reached.entry(partition.number).or_default();
            *reached = partition.committed.unwrap_or(0).max(*reached);
            let has_expired = partition.committed.is_none() && *reached < partition.start;
            self.lost |= has_expired || *reached > partition.end;
        }
    }

    fn reached(&self, partition: &Partition) -> i64 {
        self.reached.get(&partition.number).copied().unwrap_or(0)
    }

    pub fn has_gap(&self, partition: &Partition) -> bool {
        !(partition.start..=partition.end).contains(&self.reached(partition))
    }

    pub fn needs_flush(&self, partitions: &[Partition]) -> bool {
        self.lost || partitions.iter().any(|partition| self.has_gap(partition))
    }

    /// What to commit of `applied`, which must have been taken before `partitions` was. A reader
    /// jumps over dropped messages without a word, and only a later look shows that it may have.
    pub fn commits(&self, partitions: &[Partition], applied: &Offsets) -> Offsets {
        let commit = |partition: &Partition| {
            let applied = *applied.get(&partition.number)?;
            let offset = if self.has_gap(partition) {
                self.reached(partition)
            } else if applied > partition.end {
                partition.start
            } else {
                applied.max(partition.start)
            };
            (partition.committed < Some(offset)).then_some((partition.number, offset))
        };
        partitions.iter().filter_map(commit).collect()
    }

    /// The commits that close every gap, once an operator has flushed the cache.
    pub fn commits_after_flush(&self, partitions: &[Partition]) -> Offsets {
        let moved = partitions.iter().filter(|partition| {
            self.has_gap(partition) && partition.committed != Some(resume_at(partition))
        });
        moved.map(|partition| (partition.number, partition.start)).collect()
    }

    /// Call when [`Self::commits_after_flush`] are committed.
    pub fn forgive(&mut self, partitions: &[Partition]) {
        for partition in partitions {
            if self.has_gap(partition) {
                self.reached.insert(partition.number, resume_at(partition));
            }
        }
        self.lost = false;
    }
}

/// Where a new member of the group would start to read.
fn resume_at(partition: &Partition) -> i64 {
    match partition.committed {
        Some(offset) if (partition.start..=partition.end).contains(&offset) => offset,
        _ => partition.start,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn topic(start: i64, end: i64, committed: Option<i64>) -> [Partition; 1] {
        [Partition { number: 0, start, end, committed }]
    }

    fn at(offset: i64) -> Offsets {
        Offsets::from([(0, offset)])
    }

    /// A ledger that had reached 50, and has then seen `partitions`.
    fn after(partitions: &[Partition]) -> Ledger {
        let mut ledger = Ledger::first(&topic(0, 50, Some(50)), &[]);
        ledger.observe(partitions);
        ledger
    }

    #[test]
    fn a_new_source_is_owed_nothing_that_was_dropped_before_it_and_reads_all_that_is_left() {
        let mut ledger = Ledger::first(&topic(30, 90, None), &[]);
        assert_eq!(ledger.commits(&topic(30, 90, None), &at(0)), at(30));
        ledger.observe(&topic(60, 90, Some(30)));
        assert!(!ledger.needs_flush(&topic(60, 90, Some(30))));
        assert!(ledger.needs_flush(&topic(91, 95, Some(30))));
    }

    #[test]
    fn no_commit_passes_dropped_messages_until_any_member_is_told_of_a_flush() {
        for committed in [0, 50] {
            let dropped = topic(60, 90, Some(committed));
            let mut ledger = Ledger::first(&dropped, &[]);
            ledger.observe(&dropped);
            assert!(ledger.needs_flush(&dropped));
            assert_eq!(ledger.commits(&dropped, &at(90)), Offsets::new());
            assert_eq!(ledger.commits_after_flush(&dropped), at(60));

            let told = topic(60, 90, Some(60));
            ledger.observe(&told);
            assert!(!ledger.needs_flush(&told));
            assert_eq!(ledger.commits(&told, &at(90)), at(90));
        }
    }

    #[test]
    fn expired_offsets_are_a_loss_only_if_messages_went_too() {
        let kept = topic(40, 90, None);
        assert!(!after(&kept).needs_flush(&kept));
        assert_eq!(after(&kept).commits(&kept, &at(0)), at(40));

        let dropped = topic(60, 90, None);
        let mut ledger = after(&dropped);
        assert_eq!(ledger.commits(&dropped, &at(90)), at(50));
        // A member that remembers nothing commits first.
        let passed = topic(60, 90, Some(90));
        ledger.observe(&passed);
        assert!(ledger.needs_flush(&passed));
        ledger.forgive(&passed);
        assert!(!ledger.needs_flush(&passed));
    }

    #[test]
    fn a_topic_that_is_made_anew_stays_a_loss_when_it_has_grown_again() {
        let anew = topic(0, 10, Some(50));
        let mut ledger = after(&anew);
        assert!(ledger.needs_flush(&topic(0, 70, Some(50))));
        assert_eq!(ledger.commits_after_flush(&anew), at(0));
        ledger.forgive(&anew);
        assert_eq!(ledger, Ledger { reached: at(0), lost: false });
        // The reader's position may still be in the old topic.
        assert_eq!(ledger.commits(&topic(0, 10, Some(0)), &at(50)), Offsets::new());
    }

    #[test]
    fn a_partition_that_was_added_is_owed_from_its_first_message() {
        let added = [Partition { number: 1, start: 5, end: 9, committed: None }];
        assert!(after(&added).needs_flush(&added));
    }

    #[test]
    fn a_former_group_shows_a_loss_but_is_not_trusted_to_have_applied_anything() {
        let kept = topic(40, 90, None);
        let ledger = Ledger::first(&kept, &topic(40, 90, Some(80)));
        assert!(!ledger.needs_flush(&kept));
        assert_eq!(ledger.commits(&kept, &at(0)), at(40));
        assert!(Ledger::first(&kept, &topic(40, 90, Some(30))).needs_flush(&kept));
    }
}
