//! One worker's gate to one backend: whether a request may go now, must wait, or fails.
//!
//! The first row that fits decides. A parked request is admitted again every few milliseconds, until
//! its pool's timeout has passed. The replay's deletes pass health and the backlog, but no drain.
//!
//! | State | A plain read of one key | A delete that the journal can promise | Others |
//! |---|---|---|---|
//! | An earlier request on the key is parked | Parked | Parked | Parked |
//! | The backend is drained | Fails | Fails, and is journaled | Fail |
//! | The key has no known master | Parked | Parked | Parked |
//! | The server has moved or been down, and the request would overtake one on an old connection | Parked | Parked | Parked |
//! | The backend needs a flush, or the node isn't up | Fails | Fails, and is journaled | Fail |
//! | The key's delete is pending | Fails as stale | Fails, and is journaled | Parked |
//! | The server is in quarantine | Fails as stale | A client's fails, and is journaled | Fail as stale, but for whole-value writes |
//! | The key is held for a late write | Sent | Fails, and is journaled | Writes are parked |
//! | None of these | Sent | Sent | Sent |

use std::cell::{Cell, Ref, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Cause, Effect, Failure, Origin, Reply, Request, resp};

use super::batching::Batcher;
use super::connection::{Entry, Thread};
use super::connection_pool::ConnectionPool;
use super::departed::Departed;
use super::pending::PendingRequest;
use super::pinned::PinError;
use super::pool_member::Role;
use crate::backend::shared::{Backend, DRAINED, Node, Topology, slot_of_request};
use crate::clock;
use crate::journal::{Access, Obstacle, StoredKey, StoredKeys};

/// How often waiting requests are looked at. They wait only after a failure.
const RECHECK_EVERY: Duration = Duration::from_millis(4);

/// No request that doesn't block is in flight for this many timeouts.
const LONGEST_FLIGHT: u32 = 128;

pub const STALE: &str = "has an out-of-date copy of the key, which awaits its delete";

/// A thread's clients of backends. Each lasts while a config has its backend, or a request is on it.
pub struct BackendClients {
    pub thread: Thread,
    clients: HashMap<*const Backend, Weak<BackendClient>>,
}

impl BackendClients {
    pub fn new(index: usize, batcher: Rc<Batcher>) -> BackendClients {
        BackendClients {
            thread: Thread { index, batcher, held: Rc::default() },
            clients: HashMap::new(),
        }
    }

    pub fn to(&mut self, backend: &Arc<Backend>) -> Rc<BackendClient> {
        let known = self.clients.entry(Arc::as_ptr(backend)).or_default();
        known.upgrade().unwrap_or_else(|| {
            let client = Rc::new(BackendClient::new(backend.clone(), self.thread.clone()));
            *known = Rc::downgrade(&client);
            client
        })
    }

    pub fn leave_drained(&self) {
        let mut clients: Vec<_> = self.clients.values().filter_map(Weak::upgrade).collect();
        clients.retain(|client| client.backend.context.drain.is_on());
        // The map's order would decide which connection closes first.
        clients.sort_by_cached_key(|client| client.backend.location().to_string());
        for client in clients {
            client.leave_if_drained();
        }
    }

    pub fn forget_unused(&mut self) {
        self.clients.retain(|_, client| client.strong_count() > 0);
    }
}

pub struct BackendClient {
    pub backend: Arc<Backend>,
    thread: Thread,
    view: RefCell<LocalTopology>,
    parked: RefCell<Parked>,
    has_parked: Cell<bool>,
    departed: Departed,
    /// When a write last failed on this worker, other than because of a drain.
    write_failed_at: Cell<Option<Instant>>,
}

/// This worker's copy of the backend's topology.
struct LocalTopology {
    version: Option<u64>,
    topology: Topology,
    pools: Vec<Rc<ConnectionPool>>,
}

impl LocalTopology {
    fn connections_to(&self, node: &Arc<Node>) -> Option<Rc<ConnectionPool>> {
        self.pools.iter().find(|pool| pool.node == *node).cloned()
    }
}

/// Requests that wait, in the order that they came. Later ones on their keys wait behind them.
#[derive(Default)]
struct Parked {
    requests: Vec<(Request, PendingRequest)>,
    keys: HashSet<StoredKey>,
}

impl BackendClient {
    fn new(backend: Arc<Backend>, thread: Thread) -> BackendClient {
        let view = LocalTopology { version: None, topology: Topology::Unknown, pools: Vec::new() };
        BackendClient {
            backend,
            thread,
            view: RefCell::new(view),
            parked: RefCell::default(),
            has_parked: Cell::new(false),
            departed: Departed::default(),
            write_failed_at: Cell::new(None),
        }
    }

    #[inline(always)]
    pub fn admit(self: &Rc<Self>, request: Request, pending: PendingRequest) {
        if !self.has_parked.get() && !self.backend.backlog.is_busy() && pending.pinned.is_none() {
            let view = self.view.borrow();
            if let (Topology::Single(node), [connections]) = (&view.topology, &view.pools[..])
                && view.version == Some(self.backend.version())
                && node.is_up()
                && self.departed.is_empty()
            {
                return connections.push(request, pending);
            }
        }
        self.admit_slowly(request, pending);
    }

    #[inline(never)]
    fn admit_slowly(self: &Rc<Self>, request: Request, pending: PendingRequest) {
        let serves_clients = pending.member.role == Role::Clients;
        let may_wait = serves_clients && (self.has_parked.get() || self.backend.backlog.is_busy());
        let keys = may_wait.then(|| StoredKeys::of(&request));
        if keys.as_ref().is_some_and(|keys| self.has_parked_on(keys)) {
            return self.park(request, pending, "has an earlier request on the key still waiting");
        }
        if self.backend.context.drain.is_on() {
            self.leave_if_drained();
            return self.fail_unsent(request, pending, self.backend.failure(Cause::Down, DRAINED));
        }
        let connections = match self.connections_for(&request) {
            Ok(Some(connections)) => connections,
            Ok(None) => {
                self.backend.context.rediscover.notify_one();
                return self.park(request, pending, "has no known master for the key");
            }
            Err(refusal) => return pending.finish(request, Ok(refusal)),
        };
        if serves_clients && self.departed.would_be_overtaken_by(&request) {
            return self.park(request, pending, "has a request on the key on an old connection");
        }
        let is_read = !request.effect().writes();
        let can_miss =
            || request.miss().is_some() && !request.is_multi_key() && request.blocking().is_none();
        let is_promised = pending.member.can_promise(&request);
        let discards = request.effect() == Effect::Replace
            || (request.effect() == Effect::Remove && request.origin() != Origin::Client);
        let access = if discards { Access::Discards } else { Access::Uses };
        let failure = match keys.and_then(|keys| self.backend.backlog.obstacle(&keys, access)) {
            Some(Obstacle::NeedsFlush) => {
                self.backend.failure(Cause::Down, "is out until it is flushed")
            }
            _ if serves_clients && !connections.node.is_up() => connections.node.not_up(),
            Some(Obstacle::Quarantine) => {
                self.backend.failure(Cause::Stale, "is in quarantine until its values have expired")
            }
            Some(Obstacle::Pending) if is_read && can_miss() => {
                self.backend.failure(Cause::Stale, STALE)
            }
            Some(_) if is_promised => self.backend.failure(Cause::Stale, STALE),
            Some(Obstacle::Pending) => return self.park(request, pending, STALE),
            Some(Obstacle::Held) if !is_read => {
                return self.park(request, pending, "may yet apply an earlier write to the key");
            }
            _ => return self.send(&connections, None, request, pending),
        };
        self.fail_unsent(request, pending, failure);
    }

    /// Gives up the connections to a drained backend, which close once their requests are answered.
    pub fn leave_if_drained(&self) {
        if self.backend.context.drain.is_on() {
            drop(self.view());
        }
    }

    pub fn note_failed_write(&self, failure: &Failure) {
        if !(self.backend.context.drain.is_on() && failure.text().ends_with(DRAINED)) {
            self.write_failed_at.set(Some(clock::now()));
        }
    }

    /// Whether every delete that was journaled while a request was in flight came after that request.
    /// A drain refuses only what hasn't been sent, so an earlier delete would have failed in another way.
    pub fn is_cleanly_drained(&self, timeout: Duration) -> bool {
        let is_long_ago = |at| clock::now() - at > timeout.saturating_mul(LONGEST_FLIGHT);
        self.backend.context.drain.is_on() && self.write_failed_at.get().is_none_or(is_long_ago)
    }

    fn fail_unsent(&self, request: Request, pending: PendingRequest, failure: Failure) {
        // On a Cluster, a client has only one request on a key under way.
        if pending.member.can_promise(&request) && !self.backend.is_cluster() {
            self.hold_writes_before(&request);
        }
        pending.fail(request, failure);
    }

    /// A delete that is journaled is replayed on another connection. It would overtake the writes of
    /// its key that are still on this worker's, where its own client may have sent one first.
    fn hold_writes_before(&self, delete: &Request) {
        let keys = delete.keys();
        let mut queues = self.departed.queues();
        queues.extend(self.view.borrow().pools.iter().flat_map(|pool| pool.shared_queues()));
        for queue in queues {
            for Entry { request, pending, .. } in queue.entries.borrow_mut().iter_mut() {
                if let Some(pending) = pending
                    && request.effect().writes()
                    && request.effect() != Effect::Remove
                    && pending.outlived.is_none()
                    && request.keys().iter().any(|key| keys.contains(key))
                {
                    let hold = self.backend.backlog.hold_in_flight(StoredKeys::of(request));
                    pending.outlived = Some(Box::new(hold));
                }
            }
        }
    }

    pub fn has_parked_on(&self, keys: &StoredKeys) -> bool {
        keys.iter().any(|key| self.parked.borrow().keys.contains(key))
    }

    /// Queues a request that has been admitted, right behind `preface` if there is one.
    pub fn send(
        self: &Rc<Self>,
        connections: &Rc<ConnectionPool>,
        preface: Option<Request>,
        request: Request,
        pending: PendingRequest,
    ) {
        let dialect = request.dialect();
        let limit = pending.member.pool.limits.private_connections;
        let pinned = match &pending.pinned {
            Some(pinned) => pinned.connection_for(connections, &request, limit),
            None => Ok(None),
        };
        match pinned {
            Ok(Some(connection)) => connection.push_behind(preface, request, pending),
            Ok(None) => connections.push_behind(preface, request, pending),
            Err(PinError::AllInUse) => {
                self.park(request, pending, "has all its limits.private_connections in use")
            }
            Err(PinError::WatchLost) => pending.finish(request, Ok(resp::aborted(dialect))),
            Err(PinError::ClientGone) => {
                let what = "wasn't asked, since the client has left";
                pending.fail(request, connections.node.failure(Cause::Error, what));
            }
        }
    }

    /// Tries the request again shortly, until the pool's timeout has passed.
    pub fn park(self: &Rc<Self>, request: Request, mut pending: PendingRequest, why: &str) {
        let now = clock::now();
        let parked_at = **pending.parked_at.get_or_insert_with(|| Box::new(now));
        if now - parked_at >= pending.member.pool.timeout.0 {
            return self.fail_unsent(request, pending, self.backend.failure(Cause::Timeout, why));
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
            let started = clock::now();
            for (request, pending) in self.parked.take().requests {
                self.admit_slowly(request, pending);
            }
            self.has_parked.set(!self.parked.borrow().requests.is_empty());
            // However many wait, they take no more than a fifth of the worker's time.
            pause = RECHECK_EVERY.max(clock::now().duration_since(started) * 4);
        }
    }

    fn connections_for(&self, request: &Request) -> Result<Option<Rc<ConnectionPool>>, Reply> {
        let node = match self.topology() {
            Topology::Cluster(map) => {
                let slot = slot_of_request(request).ok_or_else(Reply::cross_slot)?;
                let may_lag = self.backend.context.pool.load().replica_reads
                    && !request.effect().writes()
                    && request.origin() == Origin::Client
                    && !request.runs_cached_script()
                    && !request.has_cursor()
                    && !map.master(slot).is_some_and(|it| self.connections_to(it).is_watched(slot));
                let replica = if may_lag { map.replica(slot) } else { None };
                replica.or(map.master(slot)).cloned()
            }
            topology => topology.master(request.key()).cloned(),
        };
        Ok(node.map(|node| self.connections_to(&node)))
    }

    pub fn master_connections(&self, key: &[u8]) -> Option<Rc<ConnectionPool>> {
        let view = self.view();
        view.connections_to(view.topology.master(key)?)
    }

    pub fn connections_to(&self, node: &Arc<Node>) -> Rc<ConnectionPool> {
        let known = self.view().connections_to(node);
        known.unwrap_or_else(|| ConnectionPool::new(node.clone(), self.thread.clone()))
    }

    pub fn topology(&self) -> Topology {
        self.view().topology.clone()
    }

    /// Connections to nodes that have left the topology are dropped, and close once they have drained.
    fn view(&self) -> Ref<'_, LocalTopology> {
        let version = Some(self.backend.version());
        if self.view.borrow().version != version {
            let topology = self.backend.topology();
            let kept_or_new = |node: Arc<Node>| {
                let known = self.view.borrow().connections_to(&node).filter(|it| it.is_current());
                known.unwrap_or_else(|| ConnectionPool::new(node, self.thread.clone()))
            };
            let pools: Vec<_> = topology.nodes().into_iter().map(kept_or_new).collect();
            // On a Cluster, a client has only one request on a key under way.
            if !self.backend.is_cluster() {
                self.departed.add(&self.view.borrow().pools, &pools);
            }
            let old = self.view.replace(LocalTopology { version, topology, pools });
            if self.backend.context.drain.is_on() {
                for pool in old.pools.iter().filter(|pool| !pool.is_current()) {
                    pool.close();
                }
            }
        }
        self.view.borrow()
    }
}
