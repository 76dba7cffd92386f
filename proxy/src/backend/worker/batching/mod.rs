//! When a worker writes to its servers. A write costs as much as routing dozens of requests, and
//! wakes the server too, so each should carry all that it can.
//!
//! | A connection has | The worker is | Its write |
//! |---|---|---|
//! | One new request | Not busy | Goes at once |
//! | Several new requests | Not busy | Is held while further looks at the sockets bring more |
//! | Any new request | Busy with many clients | Is held for those looks, and for `batch_delay` |
//! | A held write | Either | Stays held, until [`run`] releases all held writes together |

mod load;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use tokio::task::yield_now;

use self::load::LoadEstimate;
use crate::clock;

/// How many more looks at the sockets a write waits for, while each brings something.
const MAX_LOOKS: usize = 5;

thread_local! {
    static BATCHER: Batcher = Batcher::default();
}

#[derive(Default)]
struct Batcher {
    /// `None` on a thread that isn't a worker, where nothing is held.
    delay: Cell<Option<Duration>>,
    /// Wakes the release task, [`run`], which sleeps while no write is held.
    release_waker: Cell<Option<Waker>>,
    /// Wakes each connection whose write is held.
    held: RefCell<Vec<Waker>>,
    /// How often held writes have been let go.
    releases: Cell<u64>,
    /// How many reads from clients there have been.
    reads: Cell<u64>,
    load: Cell<LoadEstimate>,
}

pub fn set_delay(delay: Duration) {
    BATCHER.with(|batcher| batcher.delay.set(Some(delay)));
}

/// The last period that a client was counted in.
#[derive(Default)]
pub struct ClientActivity(u32);

impl ClientActivity {
    /// Call after each read from the client.
    #[inline]
    pub fn note(&mut self, now: Instant) {
        BATCHER.with(|batcher| {
            batcher.reads.set(batcher.reads.get() + 1);
            batcher.load.update(|load| load.at(now, clock::cpu_time).with_client(&mut self.0));
        });
    }
}

impl Batcher {
    /// How long writes are to wait now.
    fn current_delay(&self) -> Duration {
        self.load.update(|load| load.at(clock::recent(), clock::cpu_time));
        if self.load.get().is_busy() {
            self.delay.get().unwrap_or_default()
        } else {
            Duration::ZERO
        }
    }
}

/// The release that a connection's next write waits for.
#[derive(Default)]
pub struct WriteHold(Option<u64>);

impl WriteHold {
    /// Whether a connection with so many `new` requests is to write later. If so, it will be woken.
    pub fn lasts(&mut self, new: usize, waker: &Waker) -> bool {
        BATCHER.with(|batcher| {
            let next = batcher.releases.get();
            batcher.load.update(|load| load.with_requests(new));
            match self.0 {
                Some(release) if release == next => {}
                Some(_) => self.0 = None,
                None if new == 0 || batcher.delay.get().is_none() => {}
                None if new == 1 && batcher.current_delay().is_zero() => {}
                None => {
                    self.0 = Some(next);
                    batcher.held.borrow_mut().push(waker.clone());
                    if let Some(waker) = batcher.release_waker.take() {
                        waker.wake();
                    }
                }
            }
        });
        self.is_on()
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }
}

/// Lets held writes go. A worker runs it for as long as it lives.
pub async fn run() {
    loop {
        poll_fn(|context| {
            BATCHER.with(|batcher| {
                if !batcher.held.borrow().is_empty() {
                    return Poll::Ready(());
                }
                batcher.release_waker.set(Some(context.waker().clone()));
                Poll::Pending
            })
        })
        .await;
        let started = clock::now();
        let delay = BATCHER.with(Batcher::current_delay);
        for _ in 0..MAX_LOOKS {
            if !look_at_sockets().await {
                break;
            }
        }
        let rest = delay.saturating_sub(clock::now() - started);
        if !rest.is_zero() {
            // The runtime's timers are too coarse, and being woken by each client is part of the cost.
            std::thread::sleep(rest);
            look_at_sockets().await;
        }
        BATCHER.with(|batcher| {
            batcher.releases.set(batcher.releases.get() + 1);
            for waker in batcher.held.borrow_mut().drain(..) {
                waker.wake();
            }
        });
    }
}

/// Has the runtime look, without waiting, and run what is ready. Returns whether a client had sent.
async fn look_at_sockets() -> bool {
    let reads = || BATCHER.with(|batcher| batcher.reads.get());
    let before = reads();
    yield_now().await;
    reads() != before
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_request_is_not_held_and_a_burst_is_until_the_release() {
        let lasts = |write_hold: &mut WriteHold, new| write_hold.lasts(new, Waker::noop());
        let mut write_hold = WriteHold::default();
        assert!(!lasts(&mut write_hold, 2), "only a worker holds writes");
        set_delay(Duration::from_micros(100));
        assert!(!lasts(&mut write_hold, 1));
        assert!(lasts(&mut write_hold, 2) && lasts(&mut write_hold, 0));
        BATCHER.with(|batcher| batcher.releases.set(1));
        assert!(!lasts(&mut write_hold, 5));
    }
}
