//! When a worker writes to its servers. A write costs as much as routing dozens of requests, and
//! wakes the server too, so each should carry all that it can.
//!
//! - A lone request goes at once.
//! - During a burst, writes wait while the worker looks at its sockets a few more times.
//! - While many clients keep the worker busy, writes also wait for `batch_delay`.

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
    /// That of [`run`], while it has nothing to do.
    waker: Cell<Option<Waker>>,
    held: RefCell<Vec<Waker>>,
    /// How often held writes have been let go.
    releases: Cell<u64>,
    /// How many reads from clients there have been.
    reads: Cell<u64>,
    crowd: Cell<LoadEstimate>,
}

pub fn set_delay(delay: Duration) {
    BATCHER.with(|gather| gather.delay.set(Some(delay)));
}

/// The last period that a client was counted in.
#[derive(Default)]
pub struct ClientActivity(u32);

impl ClientActivity {
    /// Call after each read from the client.
    #[inline]
    pub fn note(&mut self, now: Instant) {
        BATCHER.with(|gather| {
            gather.reads.set(gather.reads.get() + 1);
            gather.crowd.update(|crowd| crowd.at(now, clock::cpu_time).with_client(&mut self.0));
        });
    }
}

impl Batcher {
    /// How long writes are to wait now.
    fn current_delay(&self) -> Duration {
        self.crowd.update(|crowd| crowd.at(clock::recent(), clock::cpu_time));
        self.delay.get().filter(|_| self.crowd.get().is_there()).unwrap_or_default()
    }
}

/// The release that a connection's next write waits for.
#[derive(Default)]
pub struct WriteHold(Option<u64>);

impl WriteHold {
    /// Whether a connection with so many `new` requests is to write later. If so, it will be woken.
    pub fn lasts(&mut self, new: usize, waker: &Waker) -> bool {
        BATCHER.with(|gather| {
            let next = gather.releases.get();
            gather.crowd.update(|crowd| crowd.with_requests(new));
            match self.0 {
                Some(release) => self.0 = Some(release).filter(|&release| release == next),
                None if new == 0 || gather.delay.get().is_none() => {}
                None if new == 1 && gather.current_delay().is_zero() => {}
                None => {
                    self.0 = Some(next);
                    gather.held.borrow_mut().push(waker.clone());
                    gather.waker.take().into_iter().for_each(Waker::wake);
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
            BATCHER.with(|gather| {
                if !gather.held.borrow().is_empty() {
                    return Poll::Ready(());
                }
                gather.waker.set(Some(context.waker().clone()));
                Poll::Pending
            })
        })
        .await;
        let (started, delay) = (clock::now(), BATCHER.with(Batcher::current_delay));
        for _ in 0..MAX_LOOKS {
            if !look_at_sockets().await {
                break;
            }
        }
        if let Some(rest) = delay.checked_sub(clock::now() - started).filter(|rest| !rest.is_zero())
        {
            // The runtime's timers are too coarse, and being woken by each client is part of the cost.
            std::thread::sleep(rest);
            look_at_sockets().await;
        }
        BATCHER.with(|gather| {
            gather.releases.set(gather.releases.get() + 1);
            gather.held.borrow_mut().drain(..).for_each(Waker::wake);
        });
    }
}

/// Has the runtime look, without waiting, and run what is ready. Returns whether a client had sent.
async fn look_at_sockets() -> bool {
    let reads = || BATCHER.with(|gather| gather.reads.get());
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
        BATCHER.with(|gather| gather.releases.set(1));
        assert!(!lasts(&mut write_hold, 5));
    }
}
