//! An in-process cache, bounded in bytes, with expiry times and size-aware W-TinyLFU admission.
//!
//! Keys are spread over segments, each with its own lock and an equal share of the bytes. The store
//! has no clock: every call that depends on the time is told it.

mod locked;
mod policy;
mod queues;
mod segment;
mod sketch;
#[cfg(test)]
mod tests;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub use locked::Locked;
use segment::Segment;

/// An entry must fit its segment, so a small store has few of them.
const MIN_SEGMENT: usize = 8 << 20;

/// A set of segments is the bits of a `u64`.
const MAX_SEGMENTS: usize = 64;

/// Keeps the number of a segment's entries within 32 bits.
const MAX_SEGMENT: u64 = 64 << 30;

/// How many slots, empty ones included, a step of a scan may look at for each entry asked for.
const SLOTS_PER_SCANNED: usize = 64;

pub struct Store<V> {
    segments: Box<[Mutex<Segment<V>>]>,
    max_entry: usize,
    seed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub entries: usize,
    /// Keys, values and the overhead of each entry.
    pub bytes: usize,
    /// Entries that were dropped for room before they had expired.
    pub evictions: u64,
}

impl<V> Store<V> {
    /// Takes no memory until it is written to.
    pub fn new(bytes: usize) -> Store<V> {
        // Clients choose the keys, and must not be able to choose ones that collide.
        Store::with_seed(bytes, fastrand::u64(..))
    }

    /// A store that does the same on every run.
    pub fn with_seed(bytes: usize, seed: u64) -> Store<V> {
        let count = (bytes / MIN_SEGMENT).clamp(1, MAX_SEGMENTS);
        let capacity = ((bytes / count) as u64).min(MAX_SEGMENT) as usize;
        let segments = (0..count).map(|_| Mutex::new(Segment::new(capacity))).collect();
        Store { segments, max_entry: capacity / 2, seed }
    }

    /// The bytes that an entry counts for, if its value holds `size` bytes on the heap.
    pub fn weight(key: &[u8], size: usize) -> usize {
        size.saturating_add(key.len() + Segment::<V>::OVERHEAD)
    }

    /// Whether an entry is small enough to be stored.
    pub fn fits(&self, key: &[u8], size: usize) -> bool {
        Self::weight(key, size) <= self.max_entry
    }

    /// A hit counts as a use of the key.
    pub fn get(&self, key: &[u8], now: Instant) -> Option<V>
    where
        V: Clone,
    {
        self.lock([key], now).get(key).cloned()
    }

    /// See [`Locked::insert`].
    pub fn insert(
        &self,
        key: &[u8],
        value: V,
        size: usize,
        expires: Option<Instant>,
        now: Instant,
    ) -> bool {
        self.lock([key], now).insert(key, value, size, expires)
    }

    pub fn remove(&self, key: &[u8]) {
        let hash = self.hash(key);
        self.segment(self.index_of(hash)).remove(hash, key);
    }

    /// Empties one segment after another. [`Locked::clear`] empties all at once.
    pub fn clear(&self) {
        for mut segment in self.each_segment() {
            segment.clear();
        }
    }

    /// Keeps other threads from these keys, for reads and writes that must be one step. The thread
    /// must not use the store in any other way until it has dropped the result.
    pub fn lock(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
        now: Instant,
    ) -> Locked<'_, V> {
        let add = |set: u64, key: &[u8]| set | 1 << self.index_of(self.hash(key));
        Locked::new(self, keys.into_iter().fold(0, |set, key| add(set, key.as_ref())), now)
    }

    /// Like [`Self::lock`], for every key.
    pub fn lock_all(&self, now: Instant) -> Locked<'_, V> {
        Locked::new(self, u64::MAX >> (MAX_SEGMENTS - self.segments.len()), now)
    }

    /// Visits up to `count` keys, and returns the cursor to go on from. A scan starts and ends at
    /// 0, and visits a key that is there throughout exactly once.
    pub fn scan(
        &self,
        cursor: u64,
        count: usize,
        now: Instant,
        mut visit: impl FnMut(&[u8]),
    ) -> u64 {
        self.scan_entries(cursor, count, now, |key, _, _| visit(key))
    }

    /// [`Self::scan`], with each key's value and expiry time.
    pub fn scan_entries(
        &self,
        cursor: u64,
        count: usize,
        now: Instant,
        mut visit: impl FnMut(&[u8], &V, Option<Instant>),
    ) -> u64 {
        let first = cursor as usize % MAX_SEGMENTS;
        let mut from = cursor as usize / MAX_SEGMENTS;
        let mut entries_left = count.max(1);
        let mut slots_left = entries_left.saturating_mul(SLOTS_PER_SCANNED);
        for index in first..self.segments.len() {
            let segment = self.segment(index);
            for slot in std::mem::take(&mut from)..segment.slots() {
                let entry = segment.living(slot, now);
                if slots_left == 0 || (entries_left == 0 && entry.is_some()) {
                    return (slot * MAX_SEGMENTS + index) as u64;
                }
                slots_left -= 1;
                if let Some((key, value, expires)) = entry {
                    visit(key, value, expires);
                    entries_left -= 1;
                }
            }
        }
        0
    }

    /// The first key that `accepts` takes, from a random place on.
    pub fn random_key(&self, now: Instant, accepts: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
        let from_anywhere = |count: usize| {
            let start = fastrand::usize(..count.max(1));
            (start..count).chain(0..start)
        };
        from_anywhere(self.segments.len()).find_map(|index| {
            let segment = self.segment(index);
            let mut keys =
                from_anywhere(segment.slots()).filter_map(|at| segment.living_key(at, now));
            keys.find(|key| accepts(key)).map(<[u8]>::to_vec)
        })
    }

    /// How many keys start with this byte. It takes no scan, so one store can hold several spaces.
    pub fn count_starting_with(&self, byte: u8, now: Instant) -> usize {
        self.swept_segments(now).map(|segment| segment.count_starting_with(byte)).sum()
    }

    pub fn usage(&self, now: Instant) -> Usage {
        let add = |sum: Usage, part: Usage| Usage {
            entries: sum.entries + part.entries,
            bytes: sum.bytes + part.bytes,
            evictions: sum.evictions + part.evictions,
        };
        self.swept_segments(now).map(|segment| segment.usage()).fold(Usage::default(), add)
    }

    fn hash(&self, key: &[u8]) -> u64 {
        xxh3_64_with_seed(key, self.seed)
    }

    /// A segment's hash table uses the lowest and the highest bits, so these are from the middle.
    fn index_of(&self, hash: u64) -> usize {
        (usize::from((hash >> 32) as u16) * self.segments.len()) >> u16::BITS
    }

    fn segment(&self, index: usize) -> MutexGuard<'_, Segment<V>> {
        self.segments[index].lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn each_segment(&self) -> impl Iterator<Item = MutexGuard<'_, Segment<V>>> {
        (0..self.segments.len()).map(|index| self.segment(index))
    }

    fn swept_segments(&self, now: Instant) -> impl Iterator<Item = MutexGuard<'_, Segment<V>>> {
        self.each_segment().map(move |mut segment| {
            while segment.drop_one_expired(now) {}
            segment
        })
    }
}
