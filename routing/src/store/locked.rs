//! Some of a store's keys, held by one thread at one moment.

use std::sync::MutexGuard;
use std::time::Instant;

use smallvec::SmallVec;

use super::Store;
use super::segment::Segment;

/// Access to the keys that were locked. Any other key may seem absent and unstorable.
pub struct Locked<'a, V> {
    store: &'a Store<V>,
    /// A bit for each segment that is held.
    held: u64,
    segments: SmallVec<[MutexGuard<'a, Segment<V>>; 2]>,
    now: Instant,
}

impl<'a, V> Locked<'a, V> {
    /// Every thread locks in rising order, so none can wait for another that waits for it.
    pub(super) fn new(store: &'a Store<V>, held: u64, now: Instant) -> Locked<'a, V> {
        let mut segments = SmallVec::new();
        let mut rest = held;
        while rest != 0 {
            segments.push(store.segment(rest.trailing_zeros() as usize));
            rest &= rest - 1;
        }
        Locked { store, held, segments, now }
    }

    /// A hit counts as a use of the key. Changes to the value must leave its size as it is.
    pub fn get(&mut self, key: &[u8]) -> Option<&mut V> {
        let (segment, slot) = self.find(key)?;
        segment.count_use(slot);
        Some(segment.value(slot))
    }

    /// Like [`Self::get`], but no use of the key.
    pub fn peek(&mut self, key: &[u8]) -> Option<&mut V> {
        self.find(key).map(|(segment, slot)| segment.value(slot))
    }

    /// Stores a value that holds `size` bytes on the heap, and says whether it [`Store::fits`].
    /// The old value is gone either way. The new one stays at least until the next write: admission
    /// judges it only when newer entries push it out of the window.
    pub fn insert(&mut self, key: &[u8], value: V, size: usize, expires: Option<Instant>) -> bool {
        let fits = self.store.fits(key, size);
        let now = self.now;
        let Some((segment, hash)) = self.segment_of(key) else { return false };
        if fits && expires.is_none_or(|expires| expires > now) {
            segment.insert(hash, key, value, Store::<V>::weight(key, size), expires, now);
        } else {
            segment.remove(hash, key);
        }
        fits
    }

    pub fn set_expiry(&mut self, key: &[u8], expires: Option<Instant>) {
        if let Some((segment, slot)) = self.find(key) {
            segment.set_expiry(slot, expires);
        }
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<V> {
        self.find(key).map(|(segment, slot)| segment.remove_at(slot))
    }

    /// Removes the keys that `keeps` turns down. It is for use after [`Store::lock_all`].
    pub fn retain(&mut self, keeps: impl Fn(&[u8]) -> bool) {
        for segment in &mut self.segments {
            segment.retain(&keeps);
        }
    }

    /// Removes every key. It is for use after [`Store::lock_all`].
    pub fn clear(&mut self) {
        for segment in &mut self.segments {
            segment.clear();
        }
    }

    fn find(&mut self, key: &[u8]) -> Option<(&mut Segment<V>, u32)> {
        let now = self.now;
        let (segment, hash) = self.segment_of(key)?;
        let slot = segment.find_living(hash, key, now)?;
        Some((segment, slot))
    }

    fn segment_of(&mut self, key: &[u8]) -> Option<(&mut Segment<V>, u64)> {
        let hash = self.store.hash(key);
        let bit = 1 << self.store.index_of(hash);
        debug_assert!(self.held & bit != 0, "the key wasn't locked");
        let position = (self.held & (bit - 1)).count_ones() as usize;
        (self.held & bit != 0).then(|| (&mut *self.segments[position], hash))
    }
}
