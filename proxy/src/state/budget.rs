//! The bound on what all clients' buffers hold together.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Sessions are charged in these steps, so one with small buffers never touches the shared count.
const STEP: usize = 64 * 1024;

#[derive(Default)]
pub struct Budget {
    bytes: AtomicUsize,
    /// Sessions that are charged anything.
    holders: AtomicUsize,
}

impl Budget {
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Changes a session's `charge` to cover `held` bytes. Returns false if the session must go:
    /// it is growing, the total is over `limit`, and it holds at least the average.
    #[inline]
    pub fn adjust(&self, charge: &mut usize, held: usize, limit: usize) -> bool {
        let new = held / STEP * STEP;
        new == *charge || self.change(std::mem::replace(charge, new), new, limit)
    }

    #[cold]
    fn change(&self, old: usize, new: usize, limit: usize) -> bool {
        let add = |count: &AtomicUsize, old: usize, new: usize| {
            count.fetch_add(new.wrapping_sub(old), Relaxed).wrapping_add(new.wrapping_sub(old))
        };
        let bytes = add(&self.bytes, old, new);
        let holders = add(&self.holders, (old > 0).into(), (new > 0).into());
        new < old || bytes <= limit || new < bytes / holders.max(1)
    }
}
