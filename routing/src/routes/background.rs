//! Work that a route finishes after the client has its answer.

use std::cell::Cell;

use crate::tree::{Builder, Router};

/// The bytes of one route's background work on each worker.
const MAX_BYTES: usize = 16 << 20;

/// What a task costs besides its request. This also bounds their number, at 4,096.
const OVERHEAD: usize = 4096;

pub(super) struct Background {
    slot: usize,
}

impl Background {
    pub fn new(builder: &mut Builder) -> Background {
        Background { slot: builder.local_slot() }
    }

    /// Starts `work`, which holds about `bytes`. Hands it back if too much is going on already.
    pub fn start<F: Future + 'static>(&self, router: &Router, bytes: usize, work: F) -> Option<F> {
        let (in_use, cost) = (router.local::<Cell<usize>>(self.slot), bytes + OVERHEAD);
        if in_use.get() >= MAX_BYTES {
            return Some(work);
        }
        in_use.set(in_use.get() + cost);
        router.host().spawn(Box::pin(async move {
            work.await;
            in_use.set(in_use.get() - cost);
        }));
        None
    }
}
