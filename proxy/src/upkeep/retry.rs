//! When work on a server is tried again after it has failed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cacheway_routing::tree::Location;

use crate::clock;

/// How often a task with nothing to do looks for more. It is also the first pause after a failure.
pub const LOOK_EVERY: Duration = Duration::from_millis(50);

const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// For each server whose work has lately failed: until when it pauses, and for how long that is.
#[derive(Default)]
pub struct Retries(HashMap<Location, (Instant, Duration)>);

impl Retries {
    pub fn is_due(&self, server: &Location) -> bool {
        self.0.get(server).is_none_or(|(until, _)| *until <= clock::now())
    }

    pub fn note<T, E>(&mut self, server: &Location, result: &Result<T, E>) {
        let now = clock::now();
        let last = self.0.remove(server);
        self.0.retain(|_, (until, _)| now < *until + LONGEST_PAUSE);
        if result.is_err() {
            let pause = last.map_or(LOOK_EVERY, |(_, pause)| LONGEST_PAUSE.min(pause * 2));
            self.0.insert(server.clone(), (now + pause, pause));
        }
    }
}
