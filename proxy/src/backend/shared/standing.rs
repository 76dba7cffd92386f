//! What hand-offs know of a backend.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

#[derive(Default)]
pub struct Standing {
    /// Whether it is only a former owner. It may be somebody else's by now, so it is never flushed.
    pub has_departed: AtomicBool,
    /// Whether its values as a former owner are out of date, until the hand-off has given it up.
    pub has_missed_flush: AtomicBool,
    /// Backends that were found to hold the same keys have the same number, which isn't 0.
    pub group: AtomicU64,
}

impl Standing {
    pub fn shares_keys_with(&self, other: &Standing) -> bool {
        let group = self.group.load(SeqCst);
        group != 0 && group == other.group.load(SeqCst)
    }
}
