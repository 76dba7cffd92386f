//! Letting back a server that went down by timing out. Its probes may pass while clients' requests
//! still hang, and each client that finds this out waits for a whole timeout.
//!
//! | The server | Until | Then |
//! |---|---|---|
//! | Is down | A probe passes, after a pause that doubles with each relapse | It is on trial |
//! | Is on trial | A request times out | It is down at once: a relapse |
//! | | It has answered `min_requests`, and been up for [`TRIAL_TIMEOUTS`] | Its relapses are forgotten |
//!
//! At first a probe also reads the *suspect*, the last key that timed out, so that no client has to.
//! That ends after [`SUSPECT_PAUSES`], or one key could keep all the others out for good.

use std::time::{Duration, Instant};

use cacheway_protocol::Request;
use cacheway_routing::config::Pool;

const MOST_DOUBLINGS: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const TRIAL_TIMEOUTS: u32 = 3;
const SUSPECT_PAUSES: u32 = 4;

/// The longest key that a Memcached `get` can name.
const MAX_KEY: usize = 250;

/// A node has one from a timeout that takes it down, until it passes.
#[derive(Clone, Default)]
pub struct Trial {
    pub relapses: u32,
    /// How many requests the node had answered when it last came up.
    pub answered_before: u64,
    /// A database and a key.
    suspect: Option<(u16, Vec<u8>)>,
}

impl Trial {
    pub fn suspect(&mut self, timed_out: &Request) {
        let key = timed_out.key();
        // Any other key could be taken for a part of the command.
        let is_plain = (1..=MAX_KEY).contains(&key.len()) && key.iter().all(u8::is_ascii_graphic);
        if is_plain {
            self.suspect = Some((timed_out.dialect().database, key.to_vec()));
        }
    }

    pub fn is_passed(&self, pool: &Pool, up_for: Duration, answered: u64) -> bool {
        up_for >= pool.timeout.0 * TRIAL_TIMEOUTS
            && answered - self.answered_before >= pool.health.min_requests
    }

    /// From going down to the first probe.
    pub fn pause(&self, probe_every: Duration) -> Duration {
        let doubled = probe_every * (1 << self.relapses.min(MOST_DOUBLINGS));
        doubled.min(LONGEST_PAUSE).max(probe_every)
    }

    /// The read that a probe must see answered, if any.
    pub fn read(&self, pool: &Pool, down_for: Duration) -> Option<Request> {
        let (database, key) = self.suspect.as_ref()?;
        if down_for >= self.pause(pool.health.probe_every.0) * SUSPECT_PAUSES {
            return None;
        }
        Some(Request::example(pool.protocol(), "get", key)?.in_database(*database))
    }
}

/// Timeouts that follow each other so closely that clients wait for over half of the time. Answers in
/// between don't break the chain: a server that hangs on values still takes writes, and misses.
#[derive(Default)]
pub struct Stalls {
    count: u32,
    ended_at: Option<Instant>,
}

impl Stalls {
    /// Adds the wait of a request, and returns how long the chain is.
    pub fn add(&mut self, sent: Instant, now: Instant, timeout: Duration) -> u32 {
        match self.ended_at {
            // It was caught in the same stall as the last.
            Some(ended_at) if sent < ended_at => return self.count,
            Some(ended_at) if sent < ended_at + timeout => {
                self.count = self.count.saturating_add(1)
            }
            _ => self.count = 1,
        }
        self.ended_at = Some(now);
        self.count
    }
}

#[cfg(test)]
mod tests {
    use cacheway_protocol::{Dialect, resp};

    use super::*;

    #[test]
    fn the_pause_doubles_up_to_its_cap() {
        let pause = |relapses, every| {
            Trial { relapses, ..Trial::default() }.pause(Duration::from_millis(every)).as_millis()
        };
        let by_default = [0, 1, 2, 3, u32::MAX].map(|relapses| pause(relapses, 500));
        assert_eq!(by_default, [500, 1000, 2000, 4000, 4000]);
        assert_eq!([pause(9, 20), pause(9, 3000), pause(9, 60_000)], [160, 4000, 60_000]);
    }

    #[test]
    fn only_stalls_that_are_close_and_distinct_make_a_chain() {
        let start = Instant::now();
        let timeout = Duration::from_millis(100);
        let mut stalls = Stalls::default();
        let chain = [0, 50, 110, 290, 600].map(|sent| {
            let sent = start + Duration::from_millis(sent);
            stalls.add(sent, sent + timeout, timeout)
        });
        assert_eq!(chain, [1, 1, 2, 3, 1]);
    }

    #[test]
    fn a_key_that_could_end_the_command_is_no_suspect() {
        let suspect = |key: &str| {
            let mut trial = Trial::default();
            trial.suspect(&resp::command(&["INCR", key], Dialect::default()));
            trial.suspect
        };
        assert_eq!(suspect("k"), Some((0, b"k".to_vec())));
        assert_eq!(suspect("k\r\nflush_all"), None);
    }
}
