//! The time, read once for each batch of requests instead of once for each request.
//!
//! It is the runtime's, which is the system's except in a simulation.

use std::cell::Cell;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};

thread_local! {
    static RECENT: Cell<Instant> = Cell::new(tokio::time::Instant::now().into_std());
}

#[inline]
pub fn now() -> Instant {
    let now = tokio::time::Instant::now().into_std();
    RECENT.set(now);
    now
}

/// What [`now`] last returned on this thread.
#[inline]
pub fn recent() -> Instant {
    RECENT.get()
}

pub fn unix_time() -> Duration {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::machine::current() {
        return machine.unix_time();
    }
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// How much CPU time this thread has used.
pub fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
