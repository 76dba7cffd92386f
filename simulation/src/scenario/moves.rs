//! How a run moves its keys.

use std::time::Duration;

use fastrand::Rng;

use super::{DISCOVERY_REFRESH, Scenario};
use crate::random::{milliseconds, one_in, one_of};

/// In a fleet, every proxy learns of a change within half of this.
pub const SETTLE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub struct Moves {
    /// How many ways of placing keys the run goes back and forth between. The first is number 0.
    pub layouts: u64,
    /// The longest time from one change to the next.
    pub gap: Duration,
    pub settle: Duration,
    /// The pools' `handoff.for`.
    pub lasts: &'static str,
}

impl Moves {
    /// How long a change can take from the edit of the file: a look at DNS, a second for servers that
    /// return, markers and earlier writes that time out, and `settle`.
    pub fn longest_change(self, scenario: &Scenario) -> Duration {
        DISCOVERY_REFRESH + Duration::from_secs(1) + scenario.timing.timeout * 6 + self.settle
    }

    pub fn draw(shape: u64, proxies: usize) -> Option<Moves> {
        let mut random = Rng::with_seed(!shape);
        if !one_in(&mut random, 3) {
            return None;
        }
        let settles = proxies > 1 || one_in(&mut random, 4);
        Some(Moves {
            layouts: one_of(&mut random, &[2, 3, 3, 6]),
            gap: milliseconds(one_of(&mut random, &[60, 200, 200, 600])),
            settle: if settles { SETTLE } else { Duration::ZERO },
            // Each proxy would warn at a time of its own.
            lasts: if proxies == 1 && one_in(&mut random, 8) { "150ms" } else { "24h" },
        })
    }
}
