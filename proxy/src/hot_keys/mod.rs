//! Finding hot keys. Workers sample their requests and merge the samples into one decaying sketch;
//! the keys that stand out are tracked by name, and the promoted ones are published without a lock.

mod sampler;
mod sketch;
mod tracker;

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use cacheway_protocol::Request;
use cacheway_routing::config::HotKeys as Settings;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub use sampler::Sampler;
pub use tracker::HotKey;

use self::tracker::{Change, Tracker};
use crate::clock;
use crate::sync::lock;

/// Many times the number of keys that can be promoted, so that two rarely want the same place.
const PLACES: usize = 4096;

pub struct HotKeys {
    tracker: Mutex<Tracker>,
    /// The hashes of promoted keys, each in one of two places.
    promoted: Box<[AtomicU64]>,
    is_any_promoted: AtomicBool,
    /// The seed of key hashes is random, so that nobody can make two keys look like one.
    seed: u64,
}

impl Default for HotKeys {
    fn default() -> HotKeys {
        HotKeys {
            tracker: Mutex::new(Tracker::new(clock::now())),
            promoted: (0..PLACES).map(|_| AtomicU64::new(0)).collect(),
            is_any_promoted: AtomicBool::new(false),
            seed: fastrand::u64(..),
        }
    }
}

impl HotKeys {
    #[inline]
    pub fn is_hot(&self, request: &Request) -> bool {
        self.is_any_promoted.load(Relaxed) && {
            let hash = self.hash(request);
            self.places(hash).iter().any(|place| place.load(Relaxed) == hash)
        }
    }

    /// The busiest keys, the busiest first.
    pub fn list(&self, settings: &Settings) -> Vec<HotKey> {
        self.update(settings, clock::now(), |tracker| tracker.list())
    }

    /// Demotes keys when there is no traffic to do it.
    pub async fn keep_cooling(&self, settings: impl Fn() -> Settings) {
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            self.update(&settings(), clock::now(), |_| ());
        }
    }

    fn update<T>(
        &self,
        settings: &Settings,
        now: Instant,
        change: impl FnOnce(&mut Tracker) -> T,
    ) -> T {
        let mut tracker = lock(&self.tracker);
        tracker.advance(now, settings);
        let result = change(&mut tracker);
        for change in tracker.take_changes() {
            let (hash, from, to) = match change {
                Change::Promoted(hash) => (hash, 0, hash),
                Change::Demoted(hash) => (hash, hash, 0),
            };
            for place in self.places(hash) {
                if place.compare_exchange(from, to, Relaxed, Relaxed).is_ok() {
                    break;
                }
            }
            self.is_any_promoted.store(tracker.has_promoted(), Relaxed);
        }
        result
    }

    #[inline]
    fn hash(&self, request: &Request) -> u64 {
        let space = u64::from(request.dialect().database) << 1 | request.protocol() as u64;
        xxh3_64_with_seed(request.key(), self.seed ^ space)
    }

    #[inline]
    fn places(&self, hash: u64) -> [&AtomicU64; 2] {
        [hash, hash >> 32].map(|half| &self.promoted[half as usize % PLACES])
    }
}
