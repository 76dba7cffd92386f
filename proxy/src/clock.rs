//! The time, read once for each batch of requests instead of once for each request.

use std::cell::Cell;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

thread_local! {
    static RECENT: Cell<Instant> = Cell::new(Instant::now());
}

#[inline]
pub fn now() -> Instant {
    let now = Instant::now();
    RECENT.set(now);
    now
}

/// What [`now`] last returned on this thread.
#[inline]
pub fn recent() -> Instant {
    RECENT.get()
}

/// How much CPU time this thread has used.
pub fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
