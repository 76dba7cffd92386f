//! Counting what becomes of the requests that pass a named route or a prefix rule.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use cacheway_protocol::{Outcome, Status};

/// A place in the tree where requests are counted.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Meter {
    /// The named route, or the listener whose route has no name.
    pub route: String,
    /// The prefix of a rule within that route.
    pub prefix: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Hit,
    Miss,
    /// Any answer to a write, and a refusal of the client's mistake.
    Other,
    Error,
}

impl Verdict {
    pub const ALL: [Verdict; 4] = [Verdict::Hit, Verdict::Miss, Verdict::Other, Verdict::Error];

    #[inline]
    pub fn of(reads: bool, outcome: &Outcome) -> Verdict {
        match outcome.as_ref().map(|reply| reply.status()) {
            Ok(Status::Done) if reads => Verdict::Hit,
            Ok(Status::Miss) if reads => Verdict::Miss,
            Ok(_) => Verdict::Other,
            Err(_) => Verdict::Error,
        }
    }
}

/// Counts by verdict. Only one worker may add to it, which spares a locked instruction.
#[derive(Debug, Default)]
#[repr(align(64))]
pub struct Tally([AtomicU64; 4]);

impl Tally {
    #[inline]
    pub fn add(&self, verdict: Verdict) {
        let count = &self.0[verdict as usize];
        count.store(count.load(Relaxed) + 1, Relaxed);
    }

    pub fn get(&self, verdict: Verdict) -> u64 {
        self.0[verdict as usize].load(Relaxed)
    }

    pub fn total(&self) -> u64 {
        Verdict::ALL.into_iter().map(|verdict| self.get(verdict)).sum()
    }
}
