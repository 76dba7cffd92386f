//! Keeping background work to a number of keys a second.

use std::cell::Cell;
use std::time::{Duration, Instant};

use tokio::time::sleep_until;

use crate::clock;

const BATCHES_PER_SECOND: u32 = 20;
const MAX_BATCH: u32 = 1000;

/// This many keys that need no request count as one that does.
const LOOKS_PER_KEY: u32 = 20;

/// Tasks that share one keep to its rate together.
pub struct Pace {
    per_second: Cell<u32>,
    next_at: Cell<Instant>,
}

impl Default for Pace {
    fn default() -> Pace {
        Pace::new(Pace::DEFAULT_PER_SECOND)
    }
}

impl Pace {
    pub const DEFAULT_PER_SECOND: u32 = 10_000;

    pub fn new(per_second: u32) -> Pace {
        Pace { per_second: Cell::new(per_second.max(1)), next_at: Cell::new(clock::now()) }
    }

    pub fn set(&self, per_second: u32) {
        self.per_second.set(per_second.max(1));
    }

    pub fn batch_size(&self) -> usize {
        (self.per_second.get() / BATCHES_PER_SECOND).clamp(1, MAX_BATCH) as usize
    }

    /// Does the `work` on a batch of `size` keys in its turn. That returns how many needed a request.
    pub async fn run(
        &self,
        size: usize,
        work: impl Future<Output = Result<usize, String>>,
    ) -> Result<(), String> {
        // A timer is rounded up, which would slow a walk that mostly just looks.
        if self.next_at.get() > clock::now() {
            sleep_until(self.next_at.get().into()).await;
        }
        let started = clock::now();
        let result = work.await;
        let busy = *result.as_ref().unwrap_or(&size);
        let looks = Duration::from_secs(size.saturating_sub(busy) as u64) / LOOKS_PER_KEY;
        let time = (Duration::from_secs(busy as u64) + looks) / self.per_second.get();
        self.next_at.set(self.next_at.get().max(started) + time);
        result.map(drop)
    }
}
