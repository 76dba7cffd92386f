//! How far each server that holds refilled copies is from having them all. `upkeep/refill/` keeps this.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use cacheway_routing::tree::Location;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::generation::Generation;
use crate::backend::shared::{Backend, Gaps, Node, Process};
use crate::clock;
use crate::sync::lock;

/// The servers that hold copies under one config.
#[derive(Default)]
pub struct Copies {
    /// That of the config.
    pub generation: u64,
    pub servers: IndexMap<Location, Arc<CopyState>>,
}

pub struct CopyState {
    pub backend: Arc<Backend>,
    /// A hash of all that decides which keys have a copy here.
    pub shape: u64,
    /// The other servers that can have such keys.
    pub sources: Vec<Location>,
    pub gaps: Arc<Gaps>,
    pub progress: Mutex<CopyProgress>,
    /// Asks the witness to look now.
    pub doubted: Notify,
    /// Told after each of its looks.
    pub looked: Notify,
}

#[derive(Default)]
pub struct CopyProgress {
    /// The `sources` whose keys are yet to be gone through.
    pub left: BTreeSet<usize>,
    /// Counts the times that it has started over, which voids the walks under way.
    pub round: u64,
    /// What the server was when `left` was true of it.
    pub life: Life,
    /// Likewise, how many losses its backlog had had.
    pub losses: u64,
    pub witness: Option<Witness>,
    /// Whether keys that were taken from `gaps` are being worked on.
    pub is_mending: bool,
    pub checked: u64,
    pub copied: u64,
    /// What last held the refill up.
    pub error: Option<String>,
}

/// What changes when a server loses all its keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Life {
    /// Those of its masters that say which they are.
    pub processes: Vec<Process>,
    pub flushes: u64,
}

/// The masters to which a connection has been open ever since their [`Life`] was seen.
pub struct Witness {
    pub masters: Vec<Arc<Node>>,
    /// When they were asked what they last answered.
    pub asked_at: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wholeness {
    Whole,
    Refilling,
    /// It can't be reached, or takes no requests.
    Out,
}

impl Wholeness {
    pub fn name(self) -> &'static str {
        match self {
            Wholeness::Whole => "whole",
            Wholeness::Refilling => "refilling",
            Wholeness::Out => "out",
        }
    }
}

impl Copies {
    /// In the moment after a reload, no server is whole for the new config.
    pub fn wholeness(&self, copy: &CopyState, current: &Generation) -> Wholeness {
        match copy.wholeness() {
            Wholeness::Whole if self.generation != current.number => Wholeness::Refilling,
            wholeness => wholeness,
        }
    }
}

impl CopyState {
    pub fn progress(&self) -> MutexGuard<'_, CopyProgress> {
        lock(&self.progress)
    }

    pub fn wholeness(&self) -> Wholeness {
        let backlog = self.backend.backlog.summary();
        let losses = self.backend.backlog.losses();
        let masters = self.backend.topology().masters();
        // Another connection may be the first to find that a machine has restarted.
        let reset = self.backend.last_reset();
        let progress = self.progress();
        let is_seen = progress.witness.as_ref().is_some_and(|witness| {
            witness.masters == masters && reset.is_none_or(|reset| reset.at <= witness.asked_at)
        });
        let is_filled = progress.left.is_empty() && progress.losses == losses;
        if !is_seen || !masters.iter().all(|node| node.is_up()) || backlog.has_lost_deletes() {
            Wholeness::Out
        } else if is_filled && backlog.is_empty() && !progress.is_mending && self.gaps.is_empty() {
            Wholeness::Whole
        } else {
            Wholeness::Refilling
        }
    }

    /// Completes once the server has been looked at anew, or is known to be out.
    pub async fn look_again(&self) {
        let now = clock::now();
        loop {
            let looked = self.looked.notified();
            if self.progress().witness.as_ref().is_none_or(|witness| witness.asked_at >= now) {
                return;
            }
            self.doubted.notify_one();
            looked.await;
        }
    }
}
