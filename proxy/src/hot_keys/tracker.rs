//! The busiest keys, by name, and which of them are promoted.
//!
//! The sketch has a short memory, so that a key is promoted quickly. A tracked key's own rate has
//! a longer one, so that chance doesn't demote it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_routing::config::HotKeys as Settings;

use super::sketch::Sketch;

const MAX_KEYS: usize = 256;

/// The time constants of the two averages, in seconds.
const SHORT: f32 = 0.15;
const LONG: f32 = 1.0;

const FADE_EVERY: Duration = Duration::from_millis(10);

#[derive(Clone, Debug)]
pub struct HotKey {
    pub key: Box<[u8]>,
    pub listener: Arc<str>,
    pub per_second: f32,
    pub is_promoted: bool,
}

pub struct Tracker {
    sketch: Sketch,
    keys: BTreeMap<u64, HotKey>,
    faded_at: Instant,
    changes: Vec<Change>,
}

/// What has become of the key with this hash.
#[derive(Debug, PartialEq)]
pub enum Change {
    Promoted(u64),
    Demoted(u64),
}

impl Tracker {
    pub fn new(now: Instant) -> Tracker {
        Tracker {
            sketch: Sketch::default(),
            keys: BTreeMap::new(),
            faded_at: now,
            changes: Vec::new(),
        }
    }

    /// Counts a sample that stands for `requests` requests.
    pub fn add(
        &mut self,
        hash: u64,
        key: &[u8],
        listener: &Arc<str>,
        requests: f32,
        settings: &Settings,
    ) {
        let recent_rate = self.sketch.add(hash, requests) / SHORT;
        if !self.keys.contains_key(&hash) {
            // Every sample of a key in use reaches this rate, and few of any other.
            if recent_rate < settings.demote as f32 / 2.0 || !self.make_room(recent_rate) {
                return;
            }
            let listener = listener.clone();
            let new =
                HotKey { key: key.into(), listener, per_second: recent_rate, is_promoted: false };
            self.keys.insert(hash, new);
        }
        let Some(tracked) = self.keys.get_mut(&hash) else { return };
        tracked.per_second += requests / LONG;
        if !tracked.is_promoted && recent_rate >= settings.promote as f32 {
            tracked.is_promoted = true;
            tracked.per_second = tracked.per_second.max(recent_rate);
            self.changes.push(Change::Promoted(hash));
        }
    }

    /// Drops the quietest key if the table is full and that key is clearly quieter than `rate`.
    fn make_room(&mut self, rate: f32) -> bool {
        if self.keys.len() < MAX_KEYS {
            return true;
        }
        let quietest = self.keys.iter().min_by(|a, b| a.1.per_second.total_cmp(&b.1.per_second));
        let Some((&hash, key)) = quietest else { return true };
        if key.per_second * 2.0 > rate {
            return false;
        }
        if key.is_promoted {
            self.changes.push(Change::Demoted(hash));
        }
        self.keys.remove(&hash);
        true
    }

    pub fn advance(&mut self, now: Instant, settings: &Settings) {
        let elapsed = now.saturating_duration_since(self.faded_at);
        if elapsed < FADE_EVERY {
            return;
        }
        self.faded_at = now;
        self.sketch.fade((-elapsed.as_secs_f32() / SHORT).exp());
        let factor = (-elapsed.as_secs_f32() / LONG).exp();
        let demote = settings.demote as f32;
        self.keys.retain(|hash, key| {
            key.per_second *= factor;
            if key.is_promoted && key.per_second < demote {
                key.is_promoted = false;
                self.changes.push(Change::Demoted(*hash));
            }
            key.per_second >= demote / 4.0
        });
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    pub fn has_promoted(&self) -> bool {
        self.keys.values().any(|key| key.is_promoted)
    }

    pub fn list(&self) -> Vec<HotKey> {
        let mut keys: Vec<HotKey> = self.keys.values().cloned().collect();
        keys.sort_by(|a, b| b.per_second.total_cmp(&a.per_second));
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOT: u64 = 0x1234_5678_9ABC_DEF0;

    /// A million requests a second over many keys, sampled one in 16, and one key at a chosen rate.
    struct Traffic {
        tracker: Tracker,
        now: Instant,
        random: fastrand::Rng,
    }

    impl Traffic {
        fn new() -> Traffic {
            let now = Instant::now();
            Traffic { tracker: Tracker::new(now), now, random: fastrand::Rng::with_seed(1) }
        }

        /// Runs until a key is promoted or demoted, and returns the change and the milliseconds to it.
        fn run(&mut self, per_second: u32, milliseconds: u32) -> Option<(Change, u32)> {
            let settings = Settings::default();
            let listener = "app".into();
            (1..=milliseconds).find_map(|elapsed| {
                self.now += Duration::from_millis(1);
                self.tracker.advance(self.now, &settings);
                for _ in 0..1000 / 16 {
                    let is_hot = self.random.u32(..1_000_000) < per_second;
                    let hash = if is_hot { HOT } else { self.random.u64(..) };
                    self.tracker.add(hash, b"key", &listener, 16.0, &settings);
                }
                self.tracker.take_changes().pop().map(|change| (change, elapsed))
            })
        }
    }

    #[test]
    fn a_clearly_hot_key_is_promoted_within_50_ms() {
        let mut traffic = Traffic::new();
        assert_eq!(traffic.run(0, 2000), None);
        assert!(matches!(traffic.run(25_000, 1000), Some((Change::Promoted(HOT), ..=50))));
    }

    #[test]
    fn between_the_two_rates_a_key_stays_as_it_is() {
        let mut traffic = Traffic::new();
        assert_eq!(traffic.run(2200, 5000), None);
        assert!(matches!(traffic.run(7000, 2000), Some((Change::Promoted(HOT), _))));
        assert_eq!(traffic.run(2200, 10_000), None);
        assert!((1800.0..2600.0).contains(&traffic.tracker.list()[0].per_second));
        assert!(matches!(traffic.run(300, 3000), Some((Change::Demoted(HOT), _))));
    }

    #[test]
    fn the_table_is_bounded() {
        let mut tracker = Tracker::new(Instant::now());
        for _ in 0..10_000 {
            tracker.add(fastrand::u64(..), b"key", &"app".into(), 1e6, &Settings::default());
        }
        assert_eq!(tracker.list().len(), MAX_KEYS);
    }
}
