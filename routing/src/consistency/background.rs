//! Work that a route finishes after the client has its answer.

use std::cell::Cell;

use crate::tree::{Builder, Router};

/// The bytes of one route's background work on each worker.
const MAX_BYTES: usize = 16 << 20;

/// What a task costs besides its request. This also bounds their number, at 4,096.
const OVERHEAD: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) struct Background {
    slot: usize,
}

impl Background {
    pub fn new(builder: &mut Builder) -> Background {
        Background { slot: builder.local_slot() }
    }

    /// Starts `work`, which holds about `bytes`. Hands it back if too much is going on already.
    pub fn start<F: Future + 'static>(self, router: &Router, bytes: usize, work: F) -> Option<F> {
        let in_use = router.local::<Cell<usize>>(self.slot);
        if in_use.get() >= MAX_BYTES {
            return Some(work);
        }
        let cost = bytes + OVERHEAD;
        in_use.set(in_use.get() + cost);
        router.host().spawn(Box::pin(async move {
            work.await;
            in_use.set(in_use.get() - cost);
        }));
        None
    }

    /// Like [`Self::start`], for work that must be done: if there is no room, the caller waits for it.
    pub async fn start_or_wait(self, router: &Router, bytes: usize, work: impl Future + 'static) {
        if let Some(work) = self.start(router, bytes, work) {
            work.await;
        }
    }
}
