//! One worker's way to one shard: whether a request may go now, must wait, or fails.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Cause, Effect, Origin, Reply, Request, resp};

use super::connection::Connection;
use super::connection_pool::ConnectionPool;
use super::pending::PendingRequest;
use super::pinned::PinError;
use super::pool_member::Role;
use crate::backend::shared::{Backend, Node, Topology, slot_of_request};
use crate::journal::{Obstacle, StoredKey, StoredKeys};

/// How often waiting requests are looked at. They wait only after a failure.
const RECHECK_EVERY: Duration = Duration::from_millis(4);

pub const STALE: &str = "has an out-of-date copy of the key, which awaits its delete";

/// A thread's links. A link lasts while a config has its shard, or a request is on it.
pub struct BackendClients {
    thread: usize,
    clients: HashMap<*const Backend, Weak<BackendClient>>,
}

impl BackendClients {
    pub fn new(thread: usize) -> BackendClients {
        BackendClients { thread, clients: HashMap::new() }
    }

    pub fn to(&mut self, backend: &Arc<Backend>) -> Rc<BackendClient> {
        let known = self.clients.entry(Arc::as_ptr(backend)).or_default();
        known.upgrade().unwrap_or_else(|| {
            let client = Rc::new(BackendClient::new(backend.clone(), self.thread));
            *known = Rc::downgrade(&client);
            client
        })
    }

    pub fn forget_unused(&mut self) {
        self.clients.retain(|_, client| client.strong_count() > 0);
    }
}

pub struct BackendClient {
    pub backend: Arc<Backend>,
    thread: usize,
    view: RefCell<View>,
    parked: RefCell<Parked>,
    has_parked: Cell<bool>,
}

/// This worker's copy of the shard's topology.
struct View {
    version: Option<u64>,
    topology: Topology,
    connection_pools: Vec<Rc<ConnectionPool>>,
}

/// Requests that wait, in the order that they came. Later ones on their keys wait behind them.
#[derive(Default)]
struct Parked {
    requests: Vec<(Request, PendingRequest)>,
    keys: HashSet<StoredKey>,
}

impl BackendClient {
    fn new(backend: Arc<Backend>, thread: usize) -> BackendClient {
        let view = RefCell::new(View {
            version: None,
            topology: Topology::Unknown,
            connection_pools: Vec::new(),
        });
        BackendClient {
            backend,
            thread,
            view,
            parked: RefCell::default(),
            has_parked: Cell::new(false),
        }
    }

    #[inline(always)]
    pub fn admit(self: &Rc<Self>, request: Request, pending: PendingRequest) {
        if !self.has_parked.get() && !self.backend.backlog.is_busy() && pending.pinned.is_none() {
            let view = self.view.borrow();
            if let (Topology::Single(node), [connections]) =
                (&view.topology, &view.connection_pools[..])
                && view.version == Some(self.backend.version())
                && node.is_up()
            {
                return connections.push(request, pending);
            }
        }
        self.admit_slowly(request, pending);
    }

    #[inline(never)]
    fn admit_slowly(self: &Rc<Self>, request: Request, pending: PendingRequest) {
        let serves_clients = pending.member.role == Role::Clients;
        let keys = (serves_clients && (self.has_parked.get() || self.backend.backlog.is_busy()))
            .then(|| StoredKeys::of(&request));
        if keys
            .as_ref()
            .is_some_and(|keys| keys.iter().any(|key| self.parked.borrow().keys.contains(key)))
        {
            return self.park(request, pending, "has an earlier request on the key still waiting");
        }
        let connections = match self.connections_for(&request) {
            Ok(Some(connections)) => connections,
            Ok(None) => {
                self.backend.context.rediscover.notify_one();
                return self.park(request, pending, "has no known master for the key");
            }
            Err(refusal) => return pending.finish(request, Ok(refusal)),
        };
        let is_read = !request.effect().writes();
        let is_promised = request.effect() == Effect::Remove
            && (pending.member.pool.journal || request.origin() == Origin::Invalidation);
        let failure = match keys.and_then(|keys| self.backend.backlog.obstacle(&keys)) {
            Some(Obstacle::NeedsFlush) => {
                self.backend.failure(Cause::Down, "is out until it is flushed")
            }
            _ if serves_clients && !connections.node.is_up() => connections
                .node
                .failure(Cause::Down, format_args!("is {}", connections.node.status().name())),
            Some(Obstacle::Pending)
                if is_read
                    && request.miss().is_some()
                    && !request.is_multi_key()
                    && request.blocking().is_none() =>
            {
                self.backend.failure(Cause::Stale, STALE)
            }
            Some(_) if is_promised => self.backend.failure(Cause::Stale, STALE),
            Some(Obstacle::Pending) => return self.park(request, pending, STALE),
            Some(Obstacle::Held) if !is_read => {
                return self.park(request, pending, "may yet apply an earlier write to the key");
            }
            _ => return self.send(&connections, None, request, pending),
        };
        pending.fail(request, failure);
    }

    /// Queues a request that has been admitted, right behind `preface` if there is one.
    pub fn send(
        self: &Rc<Self>,
        connections: &Rc<ConnectionPool>,
        preface: Option<Request>,
        request: Request,
        pending: PendingRequest,
    ) {
        let (dialect, limit) = (request.dialect(), pending.member.pool.limits.private_connections);
        let lease = pending
            .pinned
            .as_ref()
            .map_or(Ok(None), |pinned| pinned.connection_for(connections, &request, limit));
        let push = |connection: &Connection, request, pending| {
            preface.into_iter().for_each(|preface| connection.push(preface, None));
            connection.push(request, Some(pending));
        };
        match lease {
            Ok(Some(connection)) => push(&connection, request, pending),
            Ok(None) => push(&connections.shared(dialect), request, pending),
            Err(PinError::AllInUse) => {
                self.park(request, pending, "has all its limits.private_connections in use")
            }
            Err(PinError::WatchLost) => pending.finish(request, Ok(resp::aborted(dialect))),
            Err(PinError::ClientGone) => drop(pending.fail(
                request,
                connections.node.failure(Cause::Error, "wasn't asked, since the client has left"),
            )),
        }
    }

    /// Tries the request again shortly, until the pool's timeout has passed.
    pub fn park(self: &Rc<Self>, request: Request, mut pending: PendingRequest, why: &str) {
        let now = Instant::now();
        if now - **pending.parked_at.get_or_insert_with(|| Box::new(now))
            >= pending.member.pool.timeout.0
        {
            pending.fail(request, self.backend.failure(Cause::Timeout, why));
            return;
        }
        let mut parked = self.parked.borrow_mut();
        // A client that waits for a connection of its own has nothing else in flight to be overtaken by.
        if pending.pinned.is_none() {
            parked.keys.extend(StoredKeys::of(&request).iter().cloned());
        }
        parked.requests.push((request, pending));
        if !self.has_parked.replace(true) {
            tokio::task::spawn_local(self.clone().recheck_parked());
        }
    }

    async fn recheck_parked(self: Rc<Self>) {
        let mut pause = RECHECK_EVERY;
        while self.has_parked.get() {
            tokio::time::sleep(pause).await;
            let started = Instant::now();
            self.parked
                .take()
                .requests
                .into_iter()
                .for_each(|(request, pending)| self.admit_slowly(request, pending));
            self.has_parked.set(!self.parked.borrow().requests.is_empty());
            // However many wait, they take no more than a fifth of the worker's time.
            pause = RECHECK_EVERY.max(started.elapsed() * 4);
        }
    }

    fn connections_for(&self, request: &Request) -> Result<Option<Rc<ConnectionPool>>, Reply> {
        let node = match self.topology() {
            Topology::Cluster(map) => {
                let slot = slot_of_request(request).ok_or_else(Reply::cross_slot)?;
                let may_lag = self.backend.context.pool.load().replica_reads
                    && !request.effect().writes()
                    && request.origin() == Origin::Client
                    && request.command().name != "evalsha_ro";
                may_lag.then(|| map.replica(slot)).flatten().or(map.master(slot)).cloned()
            }
            topology => topology.master(request.key()).cloned(),
        };
        Ok(node.map(|node| self.connections_to(&node)))
    }

    pub fn master_connections(&self, key: &[u8]) -> Option<Rc<ConnectionPool>> {
        let view = self.view();
        let node = view.topology.master(key)?;
        view.connection_pools
            .iter()
            .find(|connections| Arc::ptr_eq(&connections.node, node))
            .cloned()
    }

    pub fn connections_to(&self, node: &Arc<Node>) -> Rc<ConnectionPool> {
        let known = self
            .view()
            .connection_pools
            .iter()
            .find(|connections| Arc::ptr_eq(&connections.node, node))
            .cloned();
        known.unwrap_or_else(|| ConnectionPool::new(node.clone(), self.thread))
    }

    pub fn topology(&self) -> Topology {
        self.view().topology.clone()
    }

    /// Lanes to nodes that have left the topology are dropped, and close once they have drained.
    fn view(&self) -> std::cell::Ref<'_, View> {
        let version = Some(self.backend.version());
        if self.view.borrow().version != version {
            let (topology, old) = (
                self.backend.topology(),
                std::mem::take(&mut self.view.borrow_mut().connection_pools),
            );
            let connections = |node: Arc<Node>| match old
                .iter()
                .find(|connections| Arc::ptr_eq(&connections.node, &node))
            {
                Some(connections) => connections.clone(),
                None => ConnectionPool::new(node, self.thread),
            };
            let connection_pools = topology.nodes().into_iter().map(connections).collect();
            self.view.replace(View { version, topology, connection_pools });
        }
        self.view.borrow()
    }
}
