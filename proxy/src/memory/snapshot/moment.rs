//! How long a proxy was stopped, though the wall clock may have been set meanwhile.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use xxhash_rust::xxh3::xxh3_64;

use crate::clock;
use crate::memory::items::NEVER;

/// Two clocks that differ by no more milliseconds than this agree.
pub const SLACK: i64 = 50;

/// Times are in milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub unix: i64,
    /// Which boot of which machine it is, or 0 if that is unknown.
    pub boot: u64,
    pub since_boot: i64,
}

impl Moment {
    pub fn now() -> Moment {
        let unix = clock::unix_time().as_millis() as i64;
        #[cfg(feature = "simulation")]
        if crate::machine::current().is_some() {
            return Moment { unix, boot: 0, since_boot: 0 };
        }
        let boot = std::fs::read("/proc/sys/kernel/random/boot_id").map_or(0, |id| xxh3_64(&id));
        let since_boot = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
        Moment { unix, boot, since_boot: since_boot.as_millis() as i64 }
    }

    /// What an expiry time as of `earlier` is as of this moment. It has passed if that can't be told.
    pub fn carry_over(&self, earlier: &Moment, time: i64) -> i64 {
        let by_wall = self.unix.saturating_sub(earlier.unix);
        let by_boot = self.since_boot.saturating_sub(earlier.since_boot);
        let is_same_boot = self.boot != 0 && self.boot == earlier.boot;
        let set_back = by_boot.saturating_sub(by_wall);
        if time == NEVER {
            NEVER
        } else if is_same_boot && set_back > SLACK {
            time.saturating_sub(set_back)
        } else if !is_same_boot && by_wall < 0 {
            0
        } else {
            time
        }
    }
}
