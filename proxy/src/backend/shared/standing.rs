//! What hand-offs know of a backend.

use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use super::backend::Backend;

#[derive(Default)]
pub struct Standing {
    /// Whether it is only a former owner. It may be somebody else's by now, so it is never flushed.
    pub has_departed: AtomicBool,
    /// Whether its values as a former owner are out of date, until the hand-off has given it up.
    pub has_missed_flush: AtomicBool,
    /// Backends that were found to hold the same keys have the same number, which isn't 0.
    pub group: AtomicU64,
    /// Its signature when that was last looked into.
    pub compared: Mutex<Option<Signature>>,
}

/// It changes when a backend's servers fail, return or move.
pub type Signature = (u64, Option<Instant>);

impl Backend {
    pub fn signature(&self) -> Signature {
        (self.version(), self.topology().nodes().iter().map(|node| node.since()).max())
    }
}

impl Standing {
    pub fn shares_keys_with(&self, other: &Standing) -> bool {
        let group = self.group.load(SeqCst);
        group != 0 && group == other.group.load(SeqCst)
    }
}
