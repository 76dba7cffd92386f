//! The in-process store's hit ratio beside plain LRU's. It is a simulation with fixed seeds, so the
//! table is the same on every machine.

use std::time::Instant;

use cacheway_routing::store::Store;
use cacheway_tests::MIB;
use lru::LruCache;

use crate::{table, zipf};

/// The first half warms the caches, and the second is counted.
const READS: usize = 4_000_000;

/// With a scan, this many keys that are never read again follow each `SCAN_EVERY` reads.
const SCAN_LENGTH: usize = 100_000;
const SCAN_EVERY: usize = 200_000;

#[derive(Clone, Copy)]
enum Sizes {
    Equal,
    /// Powers of two, equally likely, and unrelated to a key's popularity.
    Mixed,
}

impl Sizes {
    fn of(self, key: u64) -> usize {
        match self {
            Sizes::Equal => 1024,
            Sizes::Mixed => 64 << fastrand::Rng::with_seed(key).u32(..9),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Sizes::Equal => "1 KiB",
            Sizes::Mixed => "64 B to 16 KiB",
        }
    }
}

pub fn run() {
    table::begin(
        "Hit ratio of Zipf(1.0) reads over a million keys, filled on a miss",
        &["Cache", "Values", "Scan", "LRU", "Cacheway"],
    );
    let reads = zipf::reads(READS);
    for capacity in [8 * MIB, 64 * MIB] {
        for sizes in [Sizes::Equal, Sizes::Mixed] {
            for (scan, scan_length) in [("no", 0), ("yes", SCAN_LENGTH)] {
                let lru = hit_ratio(&reads, scan_length, lru(capacity, sizes));
                let store = hit_ratio(&reads, scan_length, store(capacity, sizes));
                table::row(&[&format!("{} MiB", capacity / MIB), sizes.name(), scan, &lru, &store]);
            }
        }
    }
    println!(
        "\nA scan reads {SCAN_LENGTH} new keys after every {SCAN_EVERY} reads, and isn't counted."
    );
}

/// `read` says whether a key was there, and stores it if not.
fn hit_ratio(reads: &[usize], scan_length: usize, mut read: impl FnMut(u64) -> bool) -> String {
    let mut hits = 0;
    let mut unread_keys = zipf::KEYS as u64..;
    for (index, &key) in reads.iter().enumerate() {
        hits += usize::from(read(key as u64) && index >= READS / 2);
        if (index + 1) % SCAN_EVERY == 0 {
            for key in unread_keys.by_ref().take(scan_length) {
                read(key);
            }
        }
    }
    format!("{:.1}%", 100.0 * hits as f64 / (READS / 2) as f64)
}

fn store(capacity: usize, sizes: Sizes) -> impl FnMut(u64) -> bool {
    let store = Store::with_seed(capacity, 1);
    let now = Instant::now();
    move |key| {
        let is_hit = store.get(&key.to_le_bytes(), now).is_some();
        if !is_hit {
            store.insert(&key.to_le_bytes(), (), sizes.of(key), None, now);
        }
        is_hit
    }
}

/// Its entries weigh what the store's do, so only the policies differ.
fn lru(capacity: usize, sizes: Sizes) -> impl FnMut(u64) -> bool {
    let mut entries = LruCache::unbounded();
    let mut used = 0;
    move |key| {
        if entries.get(&key).is_some() {
            return true;
        }
        let weight = Store::<()>::weight(&key.to_le_bytes(), sizes.of(key));
        entries.put(key, weight);
        used += weight;
        while used > capacity {
            used -= entries.pop_lru().expect("an entry, since bytes are in use").1;
        }
        false
    }
}
