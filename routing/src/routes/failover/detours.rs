//! Whether any write has gone to a later child since a given moment, on any worker and in any tree.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// The low bits count detours under way, and the rest count those that have ended.
const ENDED: u64 = 1 << 28;

/// Changes only while something fails, so healthy workers share it for reading alone.
#[derive(Default)]
pub(super) struct Detours(AtomicU64);

/// Lasts from before a write is sent to a later child until its outcome is known.
pub(super) struct Detour<'a>(&'a Detours);

/// A moment with no detour under way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Calm(u64);

impl Detours {
    pub fn begin(&self) -> Detour<'_> {
        self.0.fetch_add(1, SeqCst);
        Detour(self)
    }

    /// Two of these are equal only if there was no detour between them.
    pub fn calm(&self) -> Option<Calm> {
        let count = self.0.load(SeqCst);
        count.is_multiple_of(ENDED).then_some(Calm(count))
    }
}

impl Drop for Detour<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_add(ENDED - 1, SeqCst);
    }
}
