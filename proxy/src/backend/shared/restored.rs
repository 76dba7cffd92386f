//! What is done about a master that has restarted with older data.
//!
//! | `when_restored` | A new connection to it |
//! |---|---|
//! | `warn` | Is used |
//! | `flush` | Empties the server first, or waits while another does. It fails if that does |
//! | `wait` | Fails, as probes do, so the node stays down until an operator acts |
//!
//! The backlog stays as it is, and deletes are journaled as for any server that is down. So the flush
//! need cover only this master, and only the databases that its pools use.
//!
//! A server that is only a former owner may be somebody else's by now, so for it `flush` means `wait`.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use cacheway_protocol::{Cause, Dialect, Failure, Protocol, Request, Status, resp};
use cacheway_routing::config::{Pool, WhenRestored};
use cacheway_routing::tree::Endpoint;
use tokio::time::timeout;

use super::backend::Backend;
use super::control_connection::ControlConnection;
use super::handshake::open_identified;
use super::node::{Node, NodeStatus};
use super::process::Databases;

const IS_OUT: &str = "has restarted with older data, and is out until it is flushed";

/// Takes in a config's endpoints, once their backends have its settings.
pub fn follow_restores<'a>(endpoints: impl Iterator<Item = (&'a Endpoint, &'a Arc<Backend>)>) {
    let mut backends = Vec::new();
    let mut pools: HashMap<_, Vec<&Pool>> = HashMap::new();
    for (endpoint, backend) in endpoints {
        let sharers = pools.entry(Arc::as_ptr(backend)).or_default();
        if sharers.is_empty() {
            backends.push(backend);
        }
        sharers.push(&endpoint.pool);
    }
    for backend in &backends {
        backend.restarts.set_pools(&pools[&Arc::as_ptr(backend)]);
        if backend.pool().when_restored == WhenRestored::Warn {
            continue;
        }
        // Its connections may have been let through under `warn`.
        for node in backend.topology().masters() {
            if backend.restarts.restore_of(&node).is_some() {
                take_out(&node, IS_OUT);
            }
        }
    }
    if let Some(first) = backends.first() {
        first.restarts.forget_departed(backends.iter().map(|backend| &backend.restarts));
    }
}

fn take_out(node: &Node, why: &str) -> Failure {
    let failure = node.failure(Cause::Down, why);
    node.count_failure(0, &failure);
    node.change(NodeStatus::Up, NodeStatus::Down);
    node.change(NodeStatus::Recovering, NodeStatus::Down);
    failure
}

impl Backend {
    fn when_restored(&self) -> WhenRestored {
        match self.pool().when_restored {
            WhenRestored::Flush if self.standing.has_departed.load(SeqCst) => WhenRestored::Wait,
            setting => setting,
        }
    }

    /// Whether a restored master is kept out.
    pub fn awaits_flush_of_restored(&self) -> bool {
        self.pool().when_restored != WhenRestored::Warn && self.is_restored()
    }

    /// What an operator does about a restored master.
    pub fn cure_for_restored(&self) -> String {
        format!(
            "POST /flush?server={} empties it, and with &done=true takes your word that nothing there is old",
            self.location()
        )
    }

    pub(super) fn report_restore(&self, node: &Node) {
        let server = node.address.to_string();
        let cure = self.cure_for_restored();
        match self.when_restored() {
            WhenRestored::Flush => {
                tracing::warn!(server, "the server was restored with older data, so it is flushed");
            }
            WhenRestored::Wait => tracing::error!(
                server,
                cure,
                "the server was restored with older data, and stays out until it is flushed"
            ),
            _ => tracing::warn!(
                server,
                cure,
                "the server was restored with older data, so deleted values may be served; `when_restored: flush` prevents that"
            ),
        }
    }

    /// Fails unless a new connection to `node` may carry requests.
    pub(super) async fn screen(
        &self,
        node: &Node,
        connection: &mut ControlConnection,
    ) -> Result<(), Failure> {
        if self.restarts.restore_of(node).is_none() {
            return Ok(());
        }
        match self.when_restored() {
            WhenRestored::Warn => Ok(()),
            WhenRestored::Flush => self.empty_restored(node, connection).await.map_err(|failure| {
                take_out(node, &format!("{IS_OUT}, which has failed: {}", failure.text()))
            }),
            _ => Err(take_out(node, IS_OUT)),
        }
    }

    /// Empties the restored masters, at an operator's request.
    pub async fn flush_restored(&self) -> Result<(), Failure> {
        for node in self.topology().masters() {
            if self.restarts.restore_of(&node).is_some() {
                let (mut connection, _) = open_identified(&node).await?;
                self.empty_restored(&node, &mut connection).await?;
                node.change(NodeStatus::Down, NodeStatus::Recovering);
            }
        }
        if self.is_restored() {
            let what =
                "has a restored master that is out of reach; if that is gone, use `done=true`";
            return Err(self.failure(Cause::Down, what));
        }
        Ok(())
    }

    /// Leaves the connection in database 0.
    async fn empty_restored(
        &self,
        node: &Node,
        connection: &mut ControlConnection,
    ) -> Result<(), Failure> {
        let turn = timeout(self.pool().timeout.0, self.restarts.flush_turn.lock()).await;
        let _turn = turn.map_err(|_| node.failure(Cause::Timeout, "is still being flushed"))?;
        let Some(restore) = self.restarts.restore_of(node) else { return Ok(()) };
        let protocol = connection.protocol();
        // One at a time, since a `FLUSHDB` behind a refused `SELECT` would empty another database.
        for request in flushes(protocol, &self.restarts.databases()) {
            let reply = connection.ask(&request).await?;
            if reply.status() != Status::Done {
                return Err(reply.into_failure(protocol));
            }
        }
        self.restarts.settle(node, restore);
        self.note_reset(!self.is_cluster());
        tracing::warn!(server = %node.address, "flushed the server");
        Ok(())
    }
}

fn flushes(protocol: Protocol, databases: &Databases) -> Vec<Request> {
    let command = |args: &[&str]| resp::command(args, Dialect::default());
    match databases {
        Databases::All if protocol == Protocol::Memcached => vec![Request::flush(protocol)],
        Databases::All => vec![command(&["FLUSHALL", "ASYNC"])],
        Databases::Only(numbers) => {
            let mut requests = Vec::new();
            for number in numbers {
                if *number > 0 {
                    requests.push(command(&["SELECT", &number.to_string()]));
                }
                requests.push(command(&["FLUSHDB", "ASYNC"]));
            }
            if numbers.last().is_some_and(|last| *last > 0) {
                requests.push(command(&["SELECT", "0"]));
            }
            requests
        }
    }
}
