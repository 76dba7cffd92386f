//! How far a source's reader has come, and the messages behind it that are still not applied.
//!
//! No commit passes such a message. So the whole group sees it as lag, and it is read again after a
//! restart.

use std::collections::{BTreeMap, BTreeSet};

use super::offsets::{Offsets, Partition};

/// For each partition, the first and the last offset of some messages.
#[derive(Default)]
pub(super) struct Holds(BTreeMap<i32, (i64, i64)>);

impl Holds {
    pub fn add(&mut self, partition: i32, offset: i64) {
        let (first, last) = self.0.entry(partition).or_insert((offset, offset));
        *first = offset.min(*first);
        *last = offset.max(*last);
    }

    pub fn merge(&mut self, other: Holds) {
        for (partition, (first, last)) in other.0 {
            self.add(partition, first);
            self.add(partition, last);
        }
    }

    fn first(&self, partition: i32) -> Option<i64> {
        self.0.get(&partition).map(|&(first, _)| first)
    }
}

/// Prefixes to remove, and the truncations that call for it. Each template has one prefix.
#[derive(Default)]
pub(super) struct Removals {
    pub prefixes: BTreeSet<String>,
    pub holds: Holds,
}

impl Removals {
    pub fn merge(&mut self, other: Removals) {
        self.prefixes.extend(other.prefixes);
        self.holds.merge(other.holds);
    }
}

#[derive(Default)]
pub(super) struct Applied {
    /// Where the reader stood in each of its partitions, after the last batch whose deletes are done.
    pub positions: Offsets,
    /// Changes whose keys can't be told.
    pub unresolved: Holds,
    /// Removals that are yet to start. One that is under way may have passed their keys already.
    pub queued: Removals,
    pub removing: Removals,
    pub is_removal_failing: bool,
}

impl Applied {
    /// The offset in each of the reader's partitions before which everything is applied.
    pub fn offsets(&self) -> Offsets {
        let all = [&self.unresolved, &self.queued.holds, &self.removing.holds];
        let held = |(&partition, &position): (&i32, &i64)| {
            let firsts = all.iter().filter_map(|holds| holds.first(partition));
            (partition, firsts.fold(position, i64::min))
        };
        self.positions.iter().map(held).collect()
    }

    /// Forgets the changes that another member has committed, which it does once told of a flush.
    pub fn observe(&mut self, partitions: &[Partition]) {
        for partition in partitions {
            let last = self.unresolved.0.get(&partition.number).map(|&(_, last)| last);
            if last < partition.committed {
                self.unresolved.0.remove(&partition.number);
            }
        }
    }

    pub fn needs_flush(&self) -> bool {
        !self.unresolved.0.is_empty() || self.is_removal_failing
    }

    /// An operator has flushed the cache, which makes up for all that this proxy can't do.
    pub fn forgive(&mut self) {
        self.unresolved = Holds::default();
        if std::mem::take(&mut self.is_removal_failing) {
            self.queued = Removals::default();
            self.removing = Removals::default();
        }
    }
}
