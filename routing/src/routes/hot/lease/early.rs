//! When to refill a value before it expires: the XFetch rule of Vattani, Chierichetti and Lowenstein.
//!
//! Each read draws a head start, exponentially distributed around the time that the last refill
//! took. So a key that is read often is refilled just in time, and one that is read rarely isn't.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

const SLOTS: usize = 1 << 14;

/// What this proxy knows of the keys that were last refilled through it. A slot that is overwritten
/// or read while it changes costs at most one early miss too many or too few.
pub(super) struct Expiries(Box<[Slot]>);

#[derive(Default)]
struct Slot {
    key_hash: AtomicU64,
    /// In Unix microseconds.
    expires_at: AtomicU64,
    refill_micros: AtomicU64,
}

impl Default for Expiries {
    fn default() -> Expiries {
        Expiries((0..SLOTS).map(|_| Slot::default()).collect())
    }
}

impl Expiries {
    pub fn record(&self, key: &[u8], expires_at: Duration, refill: Duration) {
        let (hash, slot) = self.slot(key);
        slot.expires_at.store(expires_at.as_micros() as u64, Relaxed);
        slot.refill_micros.store(refill.as_micros() as u64, Relaxed);
        slot.key_hash.store(hash, Relaxed);
    }

    /// Draws a head start, and says whether it reaches the expiry time.
    pub fn is_due(&self, key: &[u8], now: Duration) -> bool {
        let (hash, slot) = self.slot(key);
        if slot.key_hash.load(Relaxed) != hash {
            return false;
        }
        let head_start = -(1.0 - fastrand::f64()).ln() * slot.refill_micros.load(Relaxed) as f64;
        (now.as_micros() as u64).saturating_add(head_start as u64) >= slot.expires_at.load(Relaxed)
    }

    /// Returns true to only one caller for each record.
    pub fn forget(&self, key: &[u8]) -> bool {
        let (hash, slot) = self.slot(key);
        slot.key_hash.compare_exchange(hash, 0, Relaxed, Relaxed).is_ok()
    }

    fn slot(&self, key: &[u8]) -> (u64, &Slot) {
        let hash = xxh3_64(key);
        (hash, &self.0[hash as usize % SLOTS])
    }
}
