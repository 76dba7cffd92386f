//! Noticing that a backend's server is another process than before.
//!
//! A restart breaks every connection, and each new one passes here before its first request. So it
//! is noticed however fast the server is back.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Instant;

use super::backend::Backend;
use super::duty::Duty;
use super::node::Node;
use super::process::{Process, Sighting, Succession};
use crate::clock;
use crate::sync::lock;

/// A server of the backend has become another process, or the proxy has flushed it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reset {
    /// When the proxy learnt of it.
    pub at: Instant,
    /// Whether the whole backend was left with none of its earlier values.
    pub left_nothing: bool,
}

#[derive(Default)]
pub struct Restarts(Mutex<State>);

#[derive(Default)]
struct State {
    /// A Cluster's masters by their ids. Any other backend has one, with an empty name.
    masters: BTreeMap<String, Master>,
    last_reset: Option<Reset>,
    /// Counts sightings, and so shows which were taken in before a connection asked.
    sightings: u64,
}

struct Master {
    process: Process,
    sighting: u64,
    /// The process before, whose answer to a connection may still be on its way.
    former: Option<Process>,
}

/// A connection that has yet to ask which process it has reached.
#[derive(Clone, Copy)]
pub struct Asking {
    sightings: u64,
}

impl Backend {
    /// The latest restart or flush. Each is announced by `context.health_changed`.
    pub fn last_reset(&self) -> Option<Reset> {
        lock(&self.restarts.0).last_reset
    }

    /// Call once every master has been emptied.
    pub fn note_flush(&self) {
        lock(&self.restarts.0).last_reset = Some(Reset { at: clock::now(), left_nothing: true });
        self.context.health_changed.notify_waiters();
    }

    pub(super) fn begin_asking(&self) -> Asking {
        Asking { sightings: lock(&self.restarts.0).sightings }
    }

    pub(super) fn take_in(&self, node: &Node, asking: Asking, found: &Sighting) {
        let Some(name) = name_of(node) else { return };
        let state = &mut *lock(&self.restarts.0);
        state.sightings += 1;
        let Some(master) = state.masters.get_mut(name) else {
            let masters = self.topology().masters();
            state.masters.retain(|name, _| masters.iter().any(|it| name_of(it) == Some(name)));
            let process = found.process.clone();
            let master = Master { process, sighting: state.sightings, former: None };
            state.masters.insert(name.to_owned(), master);
            return;
        };
        // Of two connections that asked at once, either may have the earlier figures.
        let is_known = |process: &Process| process.has_id_of(&found.process);
        if master.sighting > asking.sightings
            && (is_known(&master.process) || master.former.as_ref().is_some_and(is_known))
        {
            return;
        }
        master.sighting = state.sightings;
        let earlier = std::mem::replace(&mut master.process, found.process.clone());
        if found.follows(&earlier) {
            let is_empty = found.succession(&earlier) == Succession::StartedEmpty;
            let left_nothing = is_empty && !self.is_cluster();
            state.last_reset = Some(Reset { at: clock::now(), left_nothing });
            master.former = Some(earlier);
            tracing::info!(server = %node.address, is_empty, "the server is a new process");
            self.context.health_changed.notify_waiters();
        }
    }
}

/// A Cluster's node keeps its id when it moves, and a Sentinel's master is whichever server has the role.
fn name_of(node: &Node) -> Option<&str> {
    match &node.duty {
        Duty::Listed | Duty::SentinelMaster => Some(""),
        Duty::ClusterMaster { id } => Some(id),
        Duty::ClusterReplica { .. } => None,
    }
}
