//! What a memory pool stores, and one command's hold on it. Times are Unix milliseconds.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cacheway_routing::store::{Locked, Store};

use super::Memory;
use crate::clock;
use crate::clock::unix_time;

/// The expiry time of an item that has none.
pub(super) const NEVER: i64 = i64::MAX;

/// Redis's own limit, which also keeps a reply within a pool's default `limits.reply`.
pub(super) const MAX_VALUE: usize = (512 << 20) - 1024;

/// What `Bytes` allocates to count a value's readers.
const SHARING_OVERHEAD: usize = 32;

#[derive(Clone)]
pub(super) struct Item {
    pub value: Bytes,
    pub expires_at: i64,
    pub used_at: i64,
    /// No two writes have the same. It is Memcached's CAS token, and what `WATCH` compares.
    pub version: u64,
    /// Memcached's client flags.
    pub flags: u32,
    pub was_read: bool,
    /// Memcached's marks for the meta flags `X` and `Z`.
    pub is_stale: bool,
    pub has_refiller: bool,
}

impl Item {
    pub fn new(value: impl Into<Box<[u8]>>, expires_at: i64) -> Item {
        Item {
            // Spare capacity would be memory that nothing counts.
            value: value.into().into(),
            expires_at,
            used_at: 0,
            version: 0,
            flags: 0,
            was_read: false,
            is_stale: false,
            has_refiller: false,
        }
    }

    /// The bytes that it counts for in its pool.
    pub fn weight(&self, key: &[u8]) -> usize {
        Store::<Item>::weight(key, self.value.len() + SHARING_OVERHEAD)
    }

    pub fn mark_read(&mut self, now: i64) {
        self.was_read = true;
        self.used_at = now;
    }

    pub fn idle_seconds(&self, now: i64) -> i64 {
        (now - self.used_at).max(0) / 1000
    }

    /// `None` if it never expires.
    pub fn time_left(&self, now: i64) -> Option<i64> {
        (self.expires_at != NEVER).then(|| self.expires_at.saturating_sub(now).max(0))
    }
}

/// The keys of one command, locked. It must be dropped before the task waits for anything.
pub(super) struct Items<'a> {
    memory: &'a Memory,
    locked: Locked<'a, Item>,
    instant: Instant,
    pub now: i64,
}

fn now() -> i64 {
    unix_time().as_millis() as i64
}

impl Memory {
    pub(super) fn lock(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Items<'_> {
        let instant = clock::now();
        let now = now();
        if self.flush_at.load(Acquire) <= now {
            return self.lock_all();
        }
        Items { memory: self, locked: self.store.lock(keys, instant), instant, now }
    }

    pub(super) fn lock_all(&self) -> Items<'_> {
        let instant = clock::now();
        let now = now();
        let mut items = Items { memory: self, locked: self.store.lock_all(instant), instant, now };
        // Until this is done, every other command finds the flush due too, and waits here.
        if self.flush_at.load(Acquire) <= now {
            items.flush_at(now);
        }
        items
    }
}

impl Items<'_> {
    /// The key's item. Counts as a use of the key.
    pub fn get(&mut self, key: &[u8]) -> Option<&mut Item> {
        self.locked.get(key)
    }

    /// The key's item. Counts as a use of the key, and as a read of the item.
    pub fn read(&mut self, key: &[u8]) -> Option<&mut Item> {
        let item = self.locked.get(key)?;
        item.mark_read(self.now);
        Some(item)
    }

    pub fn peek(&mut self, key: &[u8]) -> Option<&mut Item> {
        self.locked.peek(key)
    }

    pub fn fits(&self, key: &[u8], value_len: usize) -> bool {
        value_len <= MAX_VALUE && self.memory.store.fits(key, value_len + SHARING_OVERHEAD)
    }

    /// Stores an item that [`Self::fits`] under a new version, and returns that.
    pub fn put(&mut self, key: &[u8], item: Item) -> u64 {
        let version = self.next_version();
        let size = item.value.len() + SHARING_OVERHEAD;
        let expires = self.instant_of(item.expires_at);
        self.locked.insert(key, Item { version, used_at: self.now, ..item }, size, expires);
        version
    }

    /// Stores an item of a snapshot with the version that it has, if it fits.
    pub fn put_back(&mut self, key: &[u8], item: Item) {
        self.memory.version.fetch_max(item.version, Relaxed);
        let size = item.value.len() + SHARING_OVERHEAD;
        let expires = self.instant_of(item.expires_at);
        self.locked.insert(key, item, size, expires);
    }

    /// Writes back a copy of the key's item, whose value is unchanged.
    pub fn amend(&mut self, key: &[u8], item: Item) {
        let Some(stored) = self.locked.peek(key) else { return };
        let expires_at = item.expires_at;
        if std::mem::replace(stored, item).expires_at != expires_at {
            self.locked.set_expiry(key, self.instant_of(expires_at));
        }
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Item> {
        self.locked.remove(key)
    }

    /// Removes the keys that `keeps` rejects. Needs every key locked.
    pub fn retain(&mut self, keeps: impl Fn(&[u8]) -> bool) {
        self.locked.retain(keeps);
    }

    /// Empties the pool at `time`, in place of any flush that was to come. Needs every key locked.
    pub fn flush_at(&mut self, time: i64) {
        let is_due = time <= self.now;
        if is_due {
            self.locked.clear();
            // memcached spends a token on a flush, and tokens should count as its do.
            self.next_version();
        }
        self.memory.flush_at.store(if is_due { NEVER } else { time }, Release);
    }

    fn next_version(&self) -> u64 {
        self.memory.version.fetch_add(1, Relaxed) + 1
    }

    /// The store goes by the steady clock, so that setting the system's doesn't expire items.
    fn instant_of(&self, time: i64) -> Option<Instant> {
        let left = Duration::from_millis(time.saturating_sub(self.now).max(0) as u64);
        if time == NEVER { None } else { self.instant.checked_add(left) }
    }
}
