//! Large transfers, which take longer than `timeout` on a slow link though the server is well.
//!
//! A connection's requests don't time out until `timeout` after its last *step*:
//!
//! | A step is | So that |
//! |---|---|
//! | [`STEP`] more bytes read, not counting [`ORDINARY`] for each reply | Neither a dribble nor a stream of late, ordinary replies is one |
//! | As many written, of a large request that the socket had no room for | Filling a frozen server's buffers isn't one |
//! | A large request's turn coming. That and its other steps count as later by a timeout for each [`BUFFERED`] of its bytes | Its last bytes can pass through buffers that can't be watched |
//!
//! No request is spared for more than [`MOST_TIMEOUTS`].

use std::time::{Duration, Instant};

use super::connection::Entry;
use super::driver::Driver;
use crate::clock;

const STEP: usize = 8 * 1024;

/// A request or a reply up to this size is no transfer.
const ORDINARY: usize = 4 * 1024;

const BUFFERED: usize = 512 * 1024;
const MOST_BUFFERED: usize = 16 * BUFFERED;

const MOST_TIMEOUTS: u32 = 100;

pub struct Progress {
    /// The bytes that count towards the next step.
    moved: usize,
    stepped_at: Instant,
    /// When the next request to be answered got its turn, or made its last step.
    advanced_at: Instant,
    /// Whether the last write left bytes that the socket had no room for.
    pub is_blocked: bool,
}

impl Progress {
    pub fn new(now: Instant) -> Progress {
        Progress { moved: 0, stepped_at: now, advanced_at: now, is_blocked: false }
    }

    /// Counts `bytes` that have completed so many `replies`. Returns whether that made a step.
    #[inline]
    pub fn count(&mut self, bytes: usize, replies: usize, now: Instant) -> bool {
        if replies > 0 {
            self.advanced_at = now;
        }
        self.moved = (self.moved + bytes).saturating_sub(replies * ORDINARY);
        let is_step = self.moved >= STEP;
        if is_step {
            self.moved = 0;
            self.stepped_at = self.stepped_at.max(now);
        }
        is_step
    }

    pub fn has_stepped_since(&self, moment: Instant) -> bool {
        self.stepped_at > moment
    }

    pub fn is_moving(&self, timeout: Duration, now: Instant) -> bool {
        now < self.stepped_at + timeout
    }

    /// When the request's time is up, if somebody waits for it.
    pub fn deadline(&self, entry: &Entry) -> Option<Instant> {
        let pending = entry.pending.as_ref()?;
        let timeout = pending.member.pool.timeout.0;
        let own = entry.started? + pending.patience(&entry.request);
        Some((self.stepped_at + timeout).clamp(own, own + timeout * (MOST_TIMEOUTS - 1)))
    }
}

impl Driver {
    /// How many requests that were sent have no reply yet.
    #[inline]
    pub fn unanswered(&self) -> usize {
        self.encoded.saturating_sub(self.groups.held.len())
    }

    /// The size and the start of the request whose reply comes next, unless it is an ordinary one.
    fn upload(&self) -> Option<(usize, Instant)> {
        let entries = self.queue.entries.borrow();
        let entry = entries.get(self.groups.held.len())?;
        let size = entry.request.size();
        if size > ORDINARY { Some((size, entry.started?)) } else { None }
    }

    /// Call after a write that follows a blocked one.
    #[cold]
    pub fn count_written(&mut self, bytes: usize) {
        let now = clock::now();
        if self.upload().is_some() && self.progress.count(bytes, 0, now) {
            self.progress.advanced_at = now;
        }
    }

    /// Call before any deadline is acted on.
    pub fn allow_for_buffers(&mut self, timeout: Duration) {
        let Some((size, started)) = self.upload() else { return };
        let advanced_at = started.max(self.progress.advanced_at);
        let allowance = timeout * (size.min(MOST_BUFFERED) / BUFFERED) as u32;
        self.progress.stepped_at = self.progress.stepped_at.max(advanced_at + allowance);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_bytes_of_large_replies_make_steps() {
        let now = Instant::now();
        let steps = |bytes, replies| {
            let mut progress = Progress::new(now);
            (0..64).filter(|_| progress.count(bytes, replies, now)).count()
        };
        assert_eq!(steps(1, 0), 0);
        assert_eq!(steps(100 * ORDINARY, 100), 0);
        assert_eq!(steps(STEP / 8, 0), 8);
        assert_eq!(steps(ORDINARY + STEP, 1), 64);
    }
}
