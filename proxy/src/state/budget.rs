//! What all workers share of `max_buffered`: the total, and the line of those who wait for a part of it.
//! `client/account.rs` has the rules.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::task::Waker;
use std::time::{Duration, Instant};

use crate::clock;
use crate::sync::lock;

/// How long a client may sit on memory that others wait for.
const PATIENCE: Duration = Duration::from_secs(10);

/// The same, for [`PATIENCE`] after a client has been closed for it. The next in line may be no better.
const SHORT_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Budget {
    bytes: AtomicUsize,
    /// The length of the line, to be read without its lock.
    waiting: AtomicUsize,
    line: Mutex<Line>,
    /// Replies that were let go, to be read again.
    pub rereads: AtomicU64,
    pub disconnects: AtomicU64,
}

#[derive(Default)]
struct Line {
    /// By ticket, so the first has waited longest.
    wakers: BTreeMap<u64, Waker>,
    last_ticket: u64,
    /// Since when the line has never been empty.
    since: Option<Instant>,
    is_overdrawn: bool,
    last_disconnect: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Grant {
    WithinBudget,
    /// There is no room, but one client at a time may go on regardless, until it calls [`Budget::repay`].
    Overdraft,
}

impl Budget {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    #[inline]
    pub fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    /// Changes one contribution to the total.
    pub fn replace(&self, old: usize, new: usize) {
        self.bytes.fetch_add(new.wrapping_sub(old), Relaxed);
        if new < old && self.waiting() > 0 {
            lock(&self.line).wake_first();
        }
    }

    /// Joins the line, unless `ticket` is in it already. The first in line is granted its request if that
    /// `fits`, or as an overdraft. It stays first until it [leaves](Self::leave).
    pub fn ask(&self, ticket: &mut Option<u64>, fits: bool, waker: &Waker) -> Option<Grant> {
        let mut line = lock(&self.line);
        let ticket = *ticket.get_or_insert_with(|| {
            line.last_ticket += 1;
            line.last_ticket
        });
        line.wakers.insert(ticket, waker.clone());
        line.since.get_or_insert_with(clock::now);
        self.waiting.store(line.wakers.len(), Relaxed);
        if line.wakers.keys().next() != Some(&ticket) {
            None
        } else if fits {
            Some(Grant::WithinBudget)
        } else {
            line.overdraw().then_some(Grant::Overdraft)
        }
    }

    pub fn leave(&self, ticket: u64) {
        let mut line = lock(&self.line);
        line.wakers.remove(&ticket);
        self.waiting.store(line.wakers.len(), Relaxed);
        if line.wakers.is_empty() {
            line.since = None;
        }
        line.wake_first();
    }

    /// Takes the overdraft out of turn, if it is free.
    pub fn overdraw(&self) -> bool {
        lock(&self.line).overdraw()
    }

    pub fn repay(&self) {
        let mut line = lock(&self.line);
        line.is_overdrawn = false;
        line.wake_first();
    }

    /// Since when somebody has been waiting.
    pub fn short_since(&self) -> Option<Instant> {
        lock(&self.line).since
    }

    /// Whether a client that has been in the way `since` then must go.
    pub fn has_lost_patience(&self, since: Instant, now: Instant) -> bool {
        let mut line = lock(&self.line);
        let is_wary = line.last_disconnect.is_some_and(|at| now < at + PATIENCE);
        let has_lost = now >= since + if is_wary { SHORT_PATIENCE } else { PATIENCE };
        if has_lost {
            line.last_disconnect = Some(now);
        }
        has_lost
    }
}

impl Line {
    fn overdraw(&mut self) -> bool {
        !std::mem::replace(&mut self.is_overdrawn, true)
    }

    fn wake_first(&self) {
        if let Some(waker) = self.wakers.values().next() {
            waker.wake_by_ref();
        }
    }
}
