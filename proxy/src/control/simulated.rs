//! The control thread of a simulated proxy, which takes calls in place of signals.

use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc;

use super::ConfigFile;
use super::reload::Reloader;
use crate::backend::shared::NodeStatus;
use crate::journal::WhenDamaged;
use crate::state::{SweepOrder, Wholeness};
use crate::upkeep;

/// Its methods must run on a [`Machine`](crate::machine::Machine).
pub struct Proxy(Reloader);

impl Proxy {
    /// As with `--recover-journal`.
    pub async fn start() -> Result<Proxy, String> {
        let file = ConfigFile::new("/simulated.yaml".into());
        let mut reloader = Reloader::start(file, WhenDamaged::Recover, mpsc::channel(1).0).await?;
        super::become_ready(&mut reloader).await;
        Ok(Proxy(reloader))
    }

    pub async fn reload(&mut self) -> Result<(), String> {
        self.0.reload().await.map(drop)
    }

    /// Does the proxy's own chores until `order` comes. A chore that has begun is finished first.
    pub async fn run_until<T>(&mut self, order: impl Future<Output = T>) -> T {
        let mut order = std::pin::pin!(order);
        loop {
            tokio::select! {
                biased;
                order = &mut order => return order,
                chore = self.0.next_chore() => self.0.attend(chore).await,
            }
        }
    }

    pub fn operator(&self) -> super::Operator {
        super::Operator(self.0.shared.clone())
    }

    pub async fn stop(mut self) {
        super::stop(&mut self.0, std::future::pending()).await;
    }

    /// What an operator does for the servers that are out until they are flushed.
    pub fn flush_overflowed(&self) {
        let generation = self.0.shared.current.load();
        for backend in generation.restored_and_out() {
            let backend = backend.clone();
            tokio::task::spawn_local(async move { backend.flush_restored().await });
        }
        for (_, endpoint) in generation.distinct_endpoints() {
            let backend = endpoint.backend.clone();
            if backend.backlog.summary().flush.is_some() {
                tokio::task::spawn_local(async move {
                    let _turn = backend.backlog.replay_turn().await;
                    let _ = backend.flush().await;
                });
            }
        }
    }

    /// As `cacheway sweep` does. `choice` may be any number.
    pub fn sweep(&self, choice: usize) {
        let shared = &self.0.shared;
        let config = shared.current.load().config.clone();
        if let Some(pool) = config.pools.keys().nth(choice % config.pools.len().max(1)) {
            let _ = upkeep::order_sweep(shared, pool, SweepOrder::default());
        }
    }

    /// Whether every server that holds copies is whole, as `/whole` finds. `None` if none is refilled.
    pub async fn is_whole(&self) -> Option<bool> {
        let shared = &self.0.shared;
        let copies = shared.copies.load_full();
        for copy in copies.servers.values() {
            copy.look_again().await;
        }
        let current = shared.current.load();
        let states = copies.servers.values().map(|copy| copies.wholeness(copy, &current));
        states.map(|state| state == Wholeness::Whole).min()
    }

    /// The servers that have ever been marked down, each with its last failure.
    pub fn outages(&self) -> Vec<String> {
        let current = self.0.shared.current.load();
        let nodes = current.endpoints.iter().flat_map(|it| it.backend.topology().nodes());
        nodes
            .filter(|node| node.transitions[NodeStatus::Down as usize].load(Relaxed) > 0)
            .map(|node| node.last_failure())
            .collect()
    }

    /// The servers that aren't up, the backlogs that aren't empty, and the disk's error.
    pub fn troubles(&self) -> Vec<String> {
        let shared = &self.0.shared;
        let mut troubles = Vec::from_iter(shared.journal.progress().error);
        let generation = shared.current.load();
        if shared.lasting.is_changing() {
            troubles.push("keys are still moving".into());
        }
        for (_, endpoint) in generation.distinct_endpoints() {
            if !endpoint.backend.topology().is_complete() {
                troubles.push(format!("{} has no master", endpoint.backend.location()));
            }
            for node in endpoint.backend.topology().nodes().iter().filter(|node| !node.is_up()) {
                troubles.push(format!("{} is {}", node.address, node.status().name()));
            }
        }
        for (name, backlog) in shared.journal.summaries() {
            // What has left the config is flushed only when it returns, and replayed only in a hand-off.
            let is_configured =
                generation.distinct_endpoints().any(|(it, _)| it.location.to_string() == name)
                    || generation.streams().any(|(stream, _)| stream.name == name);
            let is_served = is_configured
                || (!generation.backends_of(&name).is_empty() && backlog.flush.is_none());
            if is_served && (backlog.pending + backlog.held > 0 || backlog.flush.is_some()) {
                troubles.push(format!("{name} has {backlog:?}"));
            }
        }
        troubles
    }
}
