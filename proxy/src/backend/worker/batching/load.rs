//! Whether many clients are keeping a worker busy, so that a delay before its writes pays.
//!
//! Fewer clients, each waiting for its reply, would only be slowed by a delay. And a worker with time
//! to spare gathers too little in one to be worth it.

use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_millis(4);

/// A period is busy if it has this many clients, and the worker has worked hard.
const CLIENTS: u32 = 16;

/// The worker has worked hard if it has queued this many requests, or, as a slow machine does
/// sooner, has used this share of a core.
const REQUESTS: usize = 160;
const CPU_SHARE: f64 = 0.75;

/// What a worker has seen in the present period.
#[derive(Clone, Copy, Default)]
pub struct LoadEstimate {
    /// Counts periods, from 1.
    period: u32,
    ends: Option<Instant>,
    clients: u32,
    requests: usize,
    follows_busy_period: bool,
    /// When the period began, and the thread's CPU time then. Reading that is a system call, so it
    /// is done only after a period with many clients.
    began: Option<(Instant, Duration)>,
}

impl LoadEstimate {
    /// Moves on to the period that `now` is in.
    #[inline]
    pub fn at(self, now: Instant, cpu_time: impl FnOnce() -> Duration) -> LoadEstimate {
        if self.ends.is_some_and(|ends| now < ends) {
            return self;
        }
        let has_clients =
            self.clients >= CLIENTS && self.ends.is_some_and(|ends| now < ends + PERIOD);
        let began = has_clients.then(|| (now, cpu_time()));
        let has_worked_hard = self.began.zip(began).is_some_and(|((then, before), (_, after))| {
            after.saturating_sub(before) >= (now - then).mul_f64(CPU_SHARE)
        });
        LoadEstimate {
            period: self.period.wrapping_add(1),
            ends: Some(now + PERIOD),
            clients: 0,
            requests: 0,
            follows_busy_period: has_clients && (self.requests >= REQUESTS || has_worked_hard),
            began,
        }
    }

    /// Counts a client, unless `last_seen` says that this period has already.
    #[inline]
    pub fn with_client(self, last_seen: &mut u32) -> LoadEstimate {
        let is_new = std::mem::replace(last_seen, self.period) != self.period;
        LoadEstimate { clients: self.clients + u32::from(is_new), ..self }
    }

    pub fn with_requests(self, count: usize) -> LoadEstimate {
        LoadEstimate { requests: self.requests.saturating_add(count), ..self }
    }

    pub fn is_busy(self) -> bool {
        self.follows_busy_period || (self.clients >= CLIENTS && self.requests >= REQUESTS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After three periods with this load, and then `pause` from the start of the last.
    fn is_busy(clients: usize, requests: usize, cpu_share: f64, pause: Duration) -> bool {
        let start = Instant::now();
        let mut load = LoadEstimate::default();
        let mut seen = vec![0; clients];
        let at = |load: LoadEstimate, time| load.at(start + time, || time.mul_f64(cpu_share));
        for period in 0..3 {
            load = at(load, PERIOD * period).with_requests(requests);
            for client in (0..clients).cycle().take(requests) {
                load = load.with_client(&mut seen[client]);
            }
        }
        at(load, PERIOD * 2 + pause).is_busy()
    }

    #[test]
    fn it_takes_many_clients_and_either_many_requests_or_most_of_a_core() {
        for pause in [Duration::ZERO, PERIOD] {
            assert!(is_busy(16, 160, 0.1, pause));
            assert!(is_busy(16, 16, 0.8, pause));
            assert!(!is_busy(15, 10_000, 1.0, pause));
            assert!(!is_busy(159, 159, 0.7, pause));
        }
    }

    #[test]
    fn a_quiet_period_ends_it() {
        assert!(!is_busy(16, 160, 1.0, PERIOD * 2));
    }
}
