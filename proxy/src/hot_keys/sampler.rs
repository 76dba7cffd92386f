//! One worker's samples of one listener. Most requests cost it one decrement.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::Request;
use cacheway_routing::config::HotKeys as Settings;

use super::HotKeys;
use crate::clock;

/// Samples are merged when there are this many, or when the oldest is this old.
const BATCH: usize = 64;
const MAX_AGE: Duration = Duration::from_millis(5);

/// Longer keys are listed by their start.
const MAX_SHOWN: usize = 256;

/// A key at the promotion rate gives about this many samples a second.
const SAMPLES_AT_THRESHOLD: u32 = 300;

pub struct Sampler {
    pub hot_keys: Arc<HotKeys>,
    settings: Settings,
    listener: Arc<str>,
    /// One request in this many is sampled, on average.
    interval: u32,
    countdown: Cell<u32>,
    batch: RefCell<Batch>,
    merged_at: Cell<Instant>,
}

#[derive(Default)]
struct Batch {
    /// Each sample's hash, and where its key ends in `keys`.
    samples: Vec<(u64, usize)>,
    keys: Vec<u8>,
}

impl Sampler {
    pub fn new(hot_keys: Arc<HotKeys>, settings: Settings, listener: &str) -> Sampler {
        Sampler {
            hot_keys,
            settings,
            listener: listener.into(),
            interval: (settings.promote / SAMPLES_AT_THRESHOLD).clamp(1, 1024),
            countdown: Cell::new(0),
            batch: RefCell::default(),
            merged_at: Cell::new(clock::now()),
        }
    }

    #[inline(always)]
    pub fn observe(&self, request: &Request) {
        match self.countdown.get().checked_sub(1) {
            Some(left) => self.countdown.set(left),
            None => self.sample(request),
        }
    }

    #[inline(never)]
    fn sample(&self, request: &Request) {
        // The gap is random, or a client that repeats a pattern could hide a key between samples.
        self.countdown.set(fastrand::u32(..2 * self.interval - 1));
        let Batch { samples, keys } = &mut *self.batch.borrow_mut();
        let now = clock::recent();
        keys.extend_from_slice(&request.key()[..request.key().len().min(MAX_SHOWN)]);
        samples.push((self.hot_keys.hash(request), keys.len()));
        if samples.len() < BATCH && now - self.merged_at.get() < MAX_AGE {
            return;
        }
        self.merged_at.set(now);
        self.hot_keys.update(&self.settings, now, |tracker| {
            let mut start = 0;
            for (hash, end) in samples.drain(..) {
                let key = &keys[start..end];
                tracker.add(hash, key, &self.listener, self.interval as f32, &self.settings);
                start = end;
            }
        });
        keys.clear();
    }
}
