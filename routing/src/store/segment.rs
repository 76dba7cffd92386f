//! The entries behind one lock: finding them, and dropping them when they expire.

use std::collections::BTreeSet;
use std::time::Instant;

use hashbrown::HashTable;
use slab::Slab;

use super::Usage;
use super::policy::Policy;

/// Expired entries that each write drops, so that they give their memory back before it runs out.
const DROPPED_PER_WRITE: usize = 2;

pub(super) struct Segment<V> {
    entries: Entries<V>,
    policy: Policy,
    evictions: u64,
}

/// An entry keeps its slot for as long as its key is there, which is what a scan relies on.
struct Entries<V> {
    slots: Slab<Entry<V>>,
    by_key: HashTable<u32>,
    by_expiry: BTreeSet<(Instant, u32)>,
    by_first_byte: [u32; 256],
}

struct Entry<V> {
    key: Box<[u8]>,
    hash: u64,
    value: V,
    expires: Option<Instant>,
}

impl<V> Entry<V> {
    fn is_living(&self, now: Instant) -> bool {
        self.expires.is_none_or(|expires| expires > now)
    }
}

impl<V> Segment<V> {
    /// What an entry takes besides its key and value. The constant covers its share of the two
    /// indexes and the sketch, and the allocator's rounding.
    pub const OVERHEAD: usize = size_of::<Entry<V>>() + Policy::BYTES_PER_ENTRY + 64;

    pub fn new(capacity: usize) -> Segment<V> {
        let entries = Entries {
            slots: Slab::new(),
            by_key: HashTable::new(),
            by_expiry: BTreeSet::new(),
            by_first_byte: [0; 256],
        };
        Segment { entries, policy: Policy::new(capacity), evictions: 0 }
    }

    pub fn find_living(&mut self, hash: u64, key: &[u8], now: Instant) -> Option<u32> {
        let slot = self.entries.find(hash, key)?;
        if self.entries.slots[slot as usize].is_living(now) {
            return Some(slot);
        }
        self.remove_at(slot);
        None
    }

    pub fn value(&mut self, slot: u32) -> &mut V {
        &mut self.entries.slots[slot as usize].value
    }

    pub fn count_use(&mut self, slot: u32) {
        self.policy.count_use(slot);
    }

    pub fn insert(
        &mut self,
        hash: u64,
        key: &[u8],
        value: V,
        weight: usize,
        expires: Option<Instant>,
        now: Instant,
    ) {
        // Nothing living is evicted while something expired takes room.
        let mut dropped = 0;
        while (dropped < DROPPED_PER_WRITE || self.policy.shortfall(weight) > 0)
            && self.drop_one_expired(now)
        {
            dropped += 1;
        }
        let (slot, region) = match self.entries.find(hash, key) {
            Some(slot) => {
                *self.value(slot) = value;
                (slot, Some(self.policy.withdraw(slot)))
            }
            None => (self.entries.add(Entry { key: key.into(), hash, value, expires: None }), None),
        };
        self.set_expiry(slot, expires);
        self.policy.place(slot, hash, weight, region, |evicted| {
            self.entries.take(evicted);
            self.evictions += 1;
        });
    }

    pub fn set_expiry(&mut self, slot: u32, expires: Option<Instant>) {
        let Entries { slots, by_expiry, .. } = &mut self.entries;
        if let Some(old) = std::mem::replace(&mut slots[slot as usize].expires, expires) {
            by_expiry.remove(&(old, slot));
        }
        if let Some(expires) = expires {
            by_expiry.insert((expires, slot));
        }
    }

    pub fn remove(&mut self, hash: u64, key: &[u8]) {
        if let Some(slot) = self.entries.find(hash, key) {
            self.remove_at(slot);
        }
    }

    pub fn remove_at(&mut self, slot: u32) -> V {
        self.policy.withdraw(slot);
        self.entries.take(slot)
    }

    /// Drops the entry that expired first, and says whether any had expired.
    pub fn drop_one_expired(&mut self, now: Instant) -> bool {
        let Some(&(expires, slot)) = self.entries.by_expiry.first() else { return false };
        if expires <= now {
            self.remove_at(slot);
        }
        expires <= now
    }

    pub fn retain(&mut self, keeps: impl Fn(&[u8]) -> bool) {
        for slot in 0..self.slots() {
            if self.entries.slots.get(slot).is_some_and(|entry| !keeps(&entry.key)) {
                self.remove_at(slot as u32);
            }
        }
    }

    pub fn clear(&mut self) {
        *self = Segment { evictions: self.evictions, ..Segment::new(self.policy.capacity()) };
    }

    /// Every entry's slot is below this.
    pub fn slots(&self) -> usize {
        self.entries.slots.capacity()
    }

    pub fn living(&self, slot: usize, now: Instant) -> Option<(&[u8], &V, Option<Instant>)> {
        let entry = self.entries.slots.get(slot).filter(|entry| entry.is_living(now))?;
        Some((&entry.key, &entry.value, entry.expires))
    }

    pub fn living_key(&self, slot: usize, now: Instant) -> Option<&[u8]> {
        self.living(slot, now).map(|(key, ..)| key)
    }

    pub fn count_starting_with(&self, byte: u8) -> usize {
        self.entries.by_first_byte[usize::from(byte)] as usize
    }

    pub fn usage(&self) -> Usage {
        let entries = self.entries.slots.len();
        Usage { entries, bytes: self.policy.used(), evictions: self.evictions }
    }
}

impl<V> Entries<V> {
    fn find(&self, hash: u64, key: &[u8]) -> Option<u32> {
        self.by_key.find(hash, |&slot| *self.slots[slot as usize].key == *key).copied()
    }

    fn add(&mut self, entry: Entry<V>) -> u32 {
        if let Some(&first) = entry.key.first() {
            self.by_first_byte[usize::from(first)] += 1;
        }
        let hash = entry.hash;
        let slot = self.slots.insert(entry) as u32;
        self.by_key.insert_unique(hash, slot, |&other| self.slots[other as usize].hash);
        slot
    }

    fn take(&mut self, slot: u32) -> V {
        let Entry { key, hash, value, expires } = self.slots.remove(slot as usize);
        if let Ok(found) = self.by_key.find_entry(hash, |&other| other == slot) {
            found.remove();
        }
        if let Some(expires) = expires {
            self.by_expiry.remove(&(expires, slot));
        }
        if let Some(&first) = key.first() {
            self.by_first_byte[usize::from(first)] -= 1;
        }
        value
    }
}
