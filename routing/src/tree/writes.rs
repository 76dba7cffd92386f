//! Which keys have been written since a given moment, across all workers, without locks.
//!
//! Keys share a fixed number of counters. A write to one key therefore looks like a write to a few
//! others, which costs those a cached reply and never gives a wrong one.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use cacheway_protocol::Request;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

const COUNTERS: usize = 1 << 16;

/// A counter's low bits count writes in flight, and the rest count writes that have ended.
const ENDED: u64 = 1 << 28;

/// Writes are marked where they reach a server, so no listener, route or rewritten key is missed.
pub struct Writes {
    counters: Box<[AtomicU64]>,
    /// For requests without keys, such as a flush.
    everything: AtomicU64,
    /// Whether any config so far has had a route that takes stamps.
    is_consulted: AtomicBool,
}

/// One thread's way to mark its writes.
///
/// A mark costs a cache miss, on a line that other threads write too. So until some route takes
/// stamps, a worker marks nothing, and counts as one long write of everything instead.
pub struct Marker {
    writes: Arc<Writes>,
    is_marking: Cell<bool>,
    /// Unmarked writes in flight, and one more until it starts marking.
    unmarked: Cell<usize>,
}

impl Marker {
    /// One that marks every write.
    pub fn new(writes: Arc<Writes>) -> Marker {
        Marker { writes, is_marking: Cell::new(true), unmarked: Cell::new(0) }
    }

    /// One that marks only if there is need. Call [`Self::follow_config`] after each reload.
    pub fn on_demand(writes: Arc<Writes>) -> Marker {
        if writes.is_consulted.load(SeqCst) {
            return Marker::new(writes);
        }
        writes.everything.fetch_add(1, SeqCst);
        Marker { writes, is_marking: Cell::new(false), unmarked: Cell::new(1) }
    }

    pub fn follow_config(&self) {
        if self.writes.is_consulted.load(SeqCst) && !self.is_marking.replace(true) {
            self.end_unmarked();
        }
    }

    /// Call before a write is sent. Returns whether it is marked.
    pub fn begin(&self, request: &Request) -> bool {
        // An unmarked write that blocks could keep stamps from being taken for ever.
        let is_marked = self.is_marking.get() || request.command().blocks;
        if is_marked {
            self.writes.add(request, 1);
        } else {
            self.unmarked.set(self.unmarked.get() + 1);
        }
        is_marked
    }

    /// Call once for each `begin`, when the write is applied, journaled or given up, and before
    /// anybody hears of that.
    pub fn end(&self, request: &Request, is_marked: bool) {
        if is_marked { self.writes.add(request, ENDED - 1) } else { self.end_unmarked() }
    }

    fn end_unmarked(&self) {
        self.unmarked.set(self.unmarked.get() - 1);
        if self.unmarked.get() == 0 {
            self.writes.everything.fetch_add(ENDED - 1, SeqCst);
        }
    }
}

/// The state of some keys at a moment when none was being written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    counters: SmallVec<[u16; 4]>,
    /// Counters only grow, so their sum changes if any does.
    sum: u64,
}

impl Default for Writes {
    fn default() -> Writes {
        Writes {
            counters: (0..COUNTERS).map(|_| AtomicU64::new(0)).collect(),
            everything: AtomicU64::new(0),
            is_consulted: AtomicBool::new(false),
        }
    }
}

fn counter_of(key: &[u8]) -> u16 {
    xxh3_64(key) as u16
}

impl Writes {
    /// Call while building a route that takes stamps.
    pub(crate) fn will_be_consulted(&self) {
        self.is_consulted.store(true, SeqCst);
    }

    pub(super) fn forget(&self, key: &[u8]) {
        self.counters[usize::from(counter_of(key))].fetch_add(ENDED, SeqCst);
    }

    /// Voids every stamp.
    pub fn forget_all(&self) {
        self.everything.fetch_add(ENDED, SeqCst);
    }

    fn add(&self, request: &Request, amount: u64) {
        for key in request.keys() {
            self.counters[usize::from(counter_of(key))].fetch_add(amount, SeqCst);
        }
        if request.flushes() {
            self.everything.fetch_add(amount, SeqCst);
        }
    }

    /// `None` while one of the keys is being written.
    pub(crate) fn stamp<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> Option<Stamp> {
        let counters: SmallVec<_> = keys.map(counter_of).collect();
        let sum = self.sum(&counters);
        sum.is_multiple_of(ENDED).then_some(Stamp { counters, sum })
    }

    /// Whether no write of the keys has begun since.
    pub(crate) fn is_current(&self, stamp: &Stamp) -> bool {
        self.sum(&stamp.counters) == stamp.sum
    }

    fn sum(&self, counters: &[u16]) -> u64 {
        counters.iter().fold(self.everything.load(SeqCst), |sum, &index| {
            sum.wrapping_add(self.counters[usize::from(index)].load(SeqCst))
        })
    }
}

#[cfg(test)]
mod tests {
    use cacheway_protocol::Protocol;

    use super::*;

    #[test]
    fn no_stamp_is_taken_until_every_unmarked_write_has_ended() {
        let writes = Arc::new(Writes::default());
        let stamp = || writes.stamp([&b"k"[..]].into_iter());
        let [first, second] = [(); 2].map(|()| Marker::on_demand(writes.clone()));
        let write = Request::example(Protocol::Redis, "set", b"k").unwrap();
        assert!(!first.begin(&write));

        writes.will_be_consulted();
        first.follow_config();
        assert_eq!(stamp(), None);
        first.end(&write, false);
        assert_eq!(stamp(), None, "the second thread still marks nothing");
        second.follow_config();
        let taken = stamp().unwrap();
        assert!(second.begin(&write) && !writes.is_current(&taken));
        second.end(&write, true);
        assert!(stamp().is_some());
    }
}
