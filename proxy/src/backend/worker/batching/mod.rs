//! When a worker writes to its servers. A write costs as much as routing dozens of requests, and
//! wakes the server too, so each should carry all that it can.
//!
//! | A connection has | The worker is | Its write |
//! |---|---|---|
//! | One new request | Not busy | Goes at once |
//! | Several new requests | Not busy | Is held while further looks at the sockets bring more |
//! | Any new request | Busy with many clients | Is held for those looks, and for `batch_delay` |
//! | A held write | Either | Stays held, until [`Batcher::run`] releases all held writes together |

mod load;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use tokio::task::yield_now;

use self::load::LoadEstimate;
use crate::clock;

/// How many more looks at the sockets a write waits for, while each brings something.
const MAX_LOOKS: usize = 5;

/// One thread's held writes, and what it knows of its load.
#[derive(Default)]
pub struct Batcher {
    /// `None` on a thread that isn't a worker, where nothing is held.
    delay: Cell<Option<Duration>>,
    /// Wakes the release task, which sleeps while no write is held.
    release_waker: Cell<Option<Waker>>,
    /// Wakes each connection whose write is held.
    held: RefCell<Vec<Waker>>,
    /// How often held writes have been let go.
    releases: Cell<u64>,
    /// How many reads from clients there have been.
    reads: Cell<u64>,
    load: Cell<LoadEstimate>,
}

/// The last period that a client was counted in.
#[derive(Default)]
pub struct ClientActivity(u32);

/// The release that a connection's next write waits for.
#[derive(Default)]
pub struct WriteHold(Option<u64>);

impl WriteHold {
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }
}

impl Batcher {
    pub fn set_delay(&self, delay: Duration) {
        self.delay.set(Some(delay));
    }

    /// Call after each read from a client.
    #[inline]
    pub fn note_read(&self, client: &mut ClientActivity, now: Instant) {
        self.reads.set(self.reads.get() + 1);
        self.load.update(|load| load.at(now, clock::cpu_time).with_client(&mut client.0));
    }

    /// Whether a connection with so many `new` requests is to write later. If so, it will be woken.
    pub fn holds(&self, hold: &mut WriteHold, new: usize, waker: &Waker) -> bool {
        let next = self.releases.get();
        self.load.update(|load| load.with_requests(new));
        match hold.0 {
            Some(release) if release == next => {}
            Some(_) => hold.0 = None,
            None if new == 0 || self.delay.get().is_none() => {}
            None if new == 1 && self.current_delay().is_zero() => {}
            None => {
                hold.0 = Some(next);
                self.held.borrow_mut().push(waker.clone());
                if let Some(waker) = self.release_waker.take() {
                    waker.wake();
                }
            }
        }
        hold.is_on()
    }

    /// The release task, which lets held writes go. A worker runs it for as long as it lives.
    pub async fn run(self: Rc<Self>) {
        loop {
            poll_fn(|context| {
                if !self.held.borrow().is_empty() {
                    return Poll::Ready(());
                }
                self.release_waker.set(Some(context.waker().clone()));
                Poll::Pending
            })
            .await;
            let started = clock::now();
            let delay = self.current_delay();
            for _ in 0..MAX_LOOKS {
                if !self.look_at_sockets().await {
                    break;
                }
            }
            let rest = delay.saturating_sub(clock::now() - started);
            if !rest.is_zero() {
                // The runtime's timers are too coarse, and being woken by each client is part of the cost.
                std::thread::sleep(rest);
                self.look_at_sockets().await;
            }
            self.releases.set(self.releases.get() + 1);
            for waker in self.held.borrow_mut().drain(..) {
                waker.wake();
            }
        }
    }

    /// How long writes are to wait now.
    fn current_delay(&self) -> Duration {
        self.load.update(|load| load.at(clock::recent(), clock::cpu_time));
        match self.delay.get() {
            Some(delay) if self.load.get().is_busy() => delay,
            _ => Duration::ZERO,
        }
    }

    /// Has the runtime look, without waiting, and run what is ready. Returns whether a client had sent.
    async fn look_at_sockets(&self) -> bool {
        let before = self.reads.get();
        yield_now().await;
        self.reads.get() != before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_request_is_not_held_and_a_burst_is_until_the_release() {
        let batcher = Batcher::default();
        let mut hold = WriteHold::default();
        let mut is_held = |new| batcher.holds(&mut hold, new, Waker::noop());
        assert!(!is_held(2), "only a worker holds writes");
        batcher.set_delay(Duration::from_micros(100));
        assert!(!is_held(1));
        assert!(is_held(2) && is_held(0));
        batcher.releases.set(1);
        assert!(!is_held(5));
    }
}
