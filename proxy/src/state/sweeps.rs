//! How far each pool's sweep has come. `upkeep/sweep/` keeps this.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::sync::lock;

/// The latest sweep of each pool.
#[derive(Default)]
pub struct Sweeps {
    pools: Mutex<IndexMap<String, Arc<SweepState>>>,
    /// Told when an operator has ordered or stopped one.
    pub ordered: Notify,
}

#[derive(Default)]
pub struct SweepState(Mutex<SweepProgress>);

#[derive(Default)]
pub struct SweepProgress {
    pub report: SweepReport,
    /// `None` for a sweep that only `handoff.sweep` wants.
    pub order: Option<SweepOrder>,
    /// The placement for which the servers in `done` have been swept.
    pub epoch: u64,
    pub done: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SweepOrder {
    /// `None` for the pool's own rate.
    pub per_second: Option<u32>,
}

/// What an operator is told of a sweep.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SweepReport {
    pub pool: String,
    pub state: SweepStage,
    pub servers_done: usize,
    pub servers_left: usize,
    pub kept: u64,
    pub moved: u64,
    pub removed: u64,
    /// Why each server that has been tried isn't done.
    pub errors: BTreeMap<String, String>,
    /// The servers that are done, and may still hold values from an earlier config.
    pub unclean: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SweepStage {
    /// A change of servers is under way, or other pools are being swept.
    #[default]
    Waiting,
    Sweeping,
    /// Every server that is left has failed, and is tried again.
    Stuck,
    Done,
    Stopped,
}

impl SweepStage {
    pub fn has_ended(self) -> bool {
        matches!(self, SweepStage::Done | SweepStage::Stopped)
    }
}

impl Sweeps {
    pub fn pools(&self) -> MutexGuard<'_, IndexMap<String, Arc<SweepState>>> {
        lock(&self.pools)
    }

    pub fn reports(&self) -> Vec<SweepReport> {
        self.pools().values().map(|sweep| sweep.progress().report.clone()).collect()
    }
}

impl SweepState {
    pub fn progress(&self) -> MutexGuard<'_, SweepProgress> {
        lock(&self.0)
    }

    pub fn has_ended(&self) -> bool {
        self.progress().report.state.has_ended()
    }
}
