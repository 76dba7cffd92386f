//! When work on a server is tried again after it has failed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cacheway_routing::tree::Location;

use crate::clock;

/// How often a task with nothing to do looks for more. It is also the first pause after a failure.
pub const LOOK_EVERY: Duration = Duration::from_millis(50);

pub struct Retries {
    longest_pause: Duration,
    /// For each server whose work has lately failed: until when it pauses, and for how long that is.
    pauses: HashMap<Location, (Instant, Duration)>,
}

impl Retries {
    pub fn new(longest_pause: Duration) -> Retries {
        Retries { longest_pause, pauses: HashMap::new() }
    }

    pub fn is_due(&self, server: &Location) -> bool {
        self.pauses.get(server).is_none_or(|(until, _)| *until <= clock::now())
    }

    pub fn note<T, E>(&mut self, server: &Location, result: &Result<T, E>) {
        let now = clock::now();
        let last = self.pauses.remove(server);
        self.pauses.retain(|_, (until, _)| now < *until + self.longest_pause);
        if result.is_err() {
            let pause = last.map_or(LOOK_EVERY, |(_, pause)| self.longest_pause.min(pause * 2));
            self.pauses.insert(server.clone(), (now + pause, pause));
        }
    }
}
