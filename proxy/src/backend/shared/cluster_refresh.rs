//! Bringing a Cluster's slot map up to date, from any thread.

use std::sync::Arc;

use cacheway_protocol::{Cause, Dialect, Failure, Outcome, Request, resp};
use futures_util::future::join_all;

use super::backend::{Backend, Topology};
use super::cluster_view::View;
use super::control_connection::ControlConnection;
use super::node::{Node, NodeStatus};
use super::slot_map::SlotMap;
use crate::clock;
use crate::sync::lock;

/// Each round asks the masters that the one before has brought to light.
const MAX_ROUNDS: usize = 8;

impl Backend {
    /// An empty map until a node has been heard.
    pub fn slot_map(&self) -> Arc<SlotMap> {
        match self.topology() {
            Topology::Cluster(map) => map,
            _ => Arc::default(),
        }
    }

    /// Replaces the map with what `change` makes of it, if anything.
    pub fn change_slot_map(&self, change: impl FnOnce(&SlotMap) -> Option<SlotMap>) {
        let _turn = lock(&self.map_turn);
        let before = self.slot_map();
        let Some(after) = change(&before) else { return };
        let addresses = |map: &SlotMap| {
            map.masters().iter().map(|node| node.address.to_string()).collect::<Vec<_>>().join(" ")
        };
        let masters = addresses(&after);
        if addresses(&before) != masters {
            tracing::info!(cluster = %self.location(), masters, "the cluster's masters have changed");
        }
        self.set_topology(Topology::Cluster(Arc::new(after)));
    }

    pub fn merged(&self, map: &SlotMap, view: &View) -> Option<SlotMap> {
        map.merged(view, &|address, duty| {
            Node::new(address.clone(), self.context.clone(), NodeStatus::Up, duty)
        })
    }

    /// Has each master of a Cluster confirm what it holds, and corrects the map. This comes before any
    /// command for all masters: it has no key, so no redirect would show that the map is old.
    pub async fn confirm_masters<Answer: Future<Output = Outcome>>(
        &self,
        ask: impl Fn(Arc<Node>, Request) -> Answer,
    ) -> Result<(), Failure> {
        if !self.is_cluster() {
            return Ok(());
        }
        let confirm = async |node: Arc<Node>| {
            let asked_at = clock::now();
            let question = resp::command(&["CLUSTER", "NODES"], Dialect::default());
            let view = View::read(ask(node.clone(), question).await?, &node.address, asked_at)?;
            if self.slot_map().knows(&view) {
                self.change_slot_map(|map| self.merged(map, &view));
                if view.members.iter().any(|it| it.is_myself && it.replica_of.is_none()) {
                    return Ok(());
                }
            }
            Err(node.failure(Cause::Down, "is no longer a master of the cluster"))
        };
        let mut answers: Vec<(Arc<Node>, Result<(), Failure>)> = Vec::new();
        for _ in 0..MAX_ROUNDS {
            let masters = self.all_masters()?;
            let mut unasked = masters.clone();
            unasked.retain(|master| answers.iter().all(|(node, _)| node != master));
            if unasked.is_empty() {
                // A node that has turned out to be no master needn't have answered.
                answers.retain(|(node, _)| masters.contains(node));
                return answers.into_iter().try_for_each(|(_, answer)| answer);
            }
            let results = join_all(unasked.iter().cloned().map(confirm)).await;
            answers.extend(unasked.into_iter().zip(results));
        }
        Err(self.failure(Cause::Down, "keeps changing its masters"))
    }
}

/// A way to ask for [`Backend::confirm_masters`], for a caller that has no connections.
pub async fn ask_on_new_connection(node: Arc<Node>, request: Request) -> Outcome {
    ControlConnection::open(&node, Dialect::default()).await?.ask(&request).await
}
