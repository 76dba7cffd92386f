//! What holds one share of a pool's keys: a server, a Sentinel master, or a whole Redis Cluster.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex};

use arc_swap::{ArcSwap, ArcSwapOption};
use cacheway_protocol::{Cause, Failure, Protocol, Request, Status};
use cacheway_routing::config::{Address, Pool, Secret, ServerTls};
use cacheway_routing::tree::{Endpoint, Location};
use futures_util::future::try_join_all;
use tokio::sync::Notify;

use super::cluster_refresh::ask_on_new_connection;
use super::duty::Duty;
use super::gaps::Gaps;
use super::handshake::open_identified;
use super::node::{Node, NodeContext, NodeStatus, server_failure};
use super::restarts::Restarts;
use super::slot_map::{SlotMap, slot_of};
use super::standing::Standing;
use crate::journal::{Backlog, Journal};
use crate::memory::Memory;
use crate::net::{Destination, Dialer};
use crate::sync::lock;

/// Endpoints with the same id share health and connections, across pools and across reloads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BackendId {
    location: Location,
    protocol: Protocol,
    login: (Option<String>, Option<Secret>),
    replica_reads: bool,
    tls: Option<ServerTls>,
    memory: Option<usize>,
}

impl BackendId {
    pub fn of(Endpoint { location, pool, .. }: &Endpoint) -> BackendId {
        BackendId {
            location: location.clone(),
            protocol: pool.protocol(),
            login: (pool.user.clone(), pool.password.clone()),
            replica_reads: pool.replica_reads,
            tls: pool.tls.clone(),
            memory: pool.memory.map(|size| size.0),
        }
    }
}

/// Which nodes serve a backend's keys.
#[derive(Clone)]
pub enum Topology {
    /// Not discovered yet.
    Unknown,
    Single(Arc<Node>),
    Cluster(Arc<SlotMap>),
}

impl Topology {
    /// The node that takes writes for `key`.
    pub fn master(&self, key: &[u8]) -> Option<&Arc<Node>> {
        match self {
            Topology::Unknown => None,
            Topology::Single(node) => Some(node),
            Topology::Cluster(map) => map.master(slot_of(key)),
        }
    }

    /// The nodes that hold keys, in a stable order.
    pub fn masters(&self) -> Vec<Arc<Node>> {
        if let Topology::Cluster(map) = self { map.masters() } else { self.nodes() }
    }

    pub fn nodes(&self) -> Vec<Arc<Node>> {
        match self {
            Topology::Unknown => Vec::new(),
            Topology::Single(node) => vec![node.clone()],
            Topology::Cluster(map) => map.nodes().cloned().collect(),
        }
    }

    /// Whether every key has a master.
    pub fn is_complete(&self) -> bool {
        match self {
            Topology::Cluster(map) => map.is_complete(),
            Topology::Single(_) => true,
            Topology::Unknown => false,
        }
    }
}

pub struct Backend {
    pub id: BackendId,
    pub backlog: Backlog,
    /// Set while it holds copies that are refilled.
    pub gaps: ArcSwapOption<Gaps>,
    pub context: Arc<NodeContext>,
    pub standing: Standing,
    /// A node that has just sent a redirect, and so knows something new.
    pub informant: Mutex<Option<Address>>,
    /// Told when a server that the config lists has answered `READONLY`.
    pub refused_write: Notify,
    /// Held while a slot map is being made from the one before.
    pub(super) map_turn: Mutex<()>,
    pub(super) restarts: Restarts,
    topology: Mutex<Topology>,
    /// Counts changes of `topology` and moves of its nodes, so that workers can keep copies.
    version: AtomicU64,
}

impl Backend {
    pub fn new(
        endpoint: &Endpoint,
        journal: &Arc<Journal>,
        dialer: &Arc<Dialer>,
        workers: usize,
    ) -> Arc<Backend> {
        let id = BackendId::of(endpoint);
        let memory = id.memory.map(|bytes| Memory::new(id.protocol, bytes));
        let backend = Arc::new_cyclic(|itself| Backend {
            id,
            backlog: journal.backlog(&endpoint.location.to_string()),
            context: Arc::new(NodeContext {
                backend: itself.clone(),
                pool: ArcSwap::new(endpoint.pool.clone()),
                health_changed: Default::default(),
                rediscover: Default::default(),
                workers,
                dialer: dialer.clone(),
                drain: journal.backlog(&endpoint.location.to_string()).drain().clone(),
                memory,
            }),
            standing: Standing::default(),
            gaps: ArcSwapOption::empty(),
            informant: Mutex::new(None),
            refused_write: Notify::new(),
            map_turn: Mutex::new(()),
            restarts: Restarts::load(journal, endpoint),
            topology: Mutex::new(Topology::Unknown),
            version: AtomicU64::new(0),
        });
        if let Location::Server(address) = &endpoint.location {
            backend.set_master(address.clone());
        }
        backend
    }

    pub fn location(&self) -> &Location {
        &self.id.location
    }

    pub fn pool(&self) -> Arc<Pool> {
        self.context.pool.load_full()
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.id.location, Location::Cluster(_))
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub fn topology(&self) -> Topology {
        lock(&self.topology).clone()
    }

    pub fn set_topology(&self, topology: Topology) {
        let nodes = topology.nodes();
        let before = std::mem::replace(&mut *lock(&self.topology), topology);
        self.announce_change();
        // A Cluster's node that only has a new duty is still where it was.
        let addresses: HashSet<&Address> = nodes.iter().map(|node| &node.address).collect();
        for node in before.nodes().iter().filter(|node| !addresses.contains(&node.address)) {
            node.whereabouts.close();
        }
        self.context.health_changed.notify_waiters();
    }

    pub(super) fn announce_change(&self) {
        self.version.fetch_add(1, Release);
    }

    /// Stops using a Sentinel master that says that it is a replica, unless it has been replaced.
    pub fn give_up_master(&self, node: &Node) {
        let mut topology = lock(&self.topology);
        if !matches!(&*topology, Topology::Single(master) if **master == *node) {
            return;
        }
        *topology = Topology::Unknown;
        drop(topology);
        self.announce_change();
        node.whereabouts.close();
        tracing::warn!(server = %node.address, "the master has become a replica");
        self.context.health_changed.notify_waiters();
        self.context.rediscover.notify_one();
    }

    /// The ways to the node, seed or sentinel at `address`.
    pub fn destination(&self, address: &Address) -> Destination {
        let alias = match self.topology() {
            Topology::Cluster(map) => map.host_name_at(address).cloned(),
            _ => None,
        };
        Destination { address: address.clone(), alias }
    }

    /// The server takes no requests until whatever the backend has missed is replayed there.
    pub fn set_master(&self, address: Address) {
        let status = if self.backlog.is_busy() { NodeStatus::Recovering } else { NodeStatus::Up };
        let duty = match self.id.location {
            Location::Master { .. } => Duty::SentinelMaster,
            _ => Duty::Listed,
        };
        self.set_topology(Topology::Single(Node::new(address, self.context.clone(), status, duty)));
    }

    pub fn failure(&self, cause: Cause, what: &str) -> Failure {
        server_failure(self.id.protocol, cause, &self.id.location, what)
    }

    /// The masters, for a command that would be wrong without one of them.
    pub fn all_masters(&self) -> Result<Vec<Arc<Node>>, Failure> {
        let topology = self.topology();
        if !topology.is_complete() {
            return Err(self.failure(Cause::Down, "is not fully discovered"));
        }
        Ok(topology.masters())
    }

    /// Empties the backend's servers until no flush is owed, which settles whatever its backlog has lost.
    pub async fn flush(&self) -> Result<(), Failure> {
        let flush = async |node: Arc<Node>| {
            // If this reaches another server than the workers do, they must leave theirs.
            let (mut connection, _) = open_identified(&node).await?;
            let restore = self.restarts.restore_of(&node);
            let reply = connection.ask(&Request::flush(self.id.protocol)).await?;
            if reply.status() != Status::Done {
                return Err(reply.into_failure(self.id.protocol));
            }
            if let Some(restore) = restore {
                self.restarts.settle(&node, restore);
            }
            Ok(())
        };
        while self.backlog.summary().has_lost_deletes() {
            self.confirm_masters(ask_on_new_connection).await?;
            let flushing = self.backlog.begin_flush();
            try_join_all(self.all_masters()?.into_iter().map(flush)).await?;
            tracing::warn!(server = %self.id.location, "flushed the server");
            self.note_flush();
            let _ = self.backlog.finish_flush(flushing).on_disk().await;
        }
        Ok(())
    }
}
