//! One backend as a member of one pool, on one worker: the pool's settings and counters for it.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::{Effect, Origin, Request, resp};
use cacheway_routing::config::{Pool, ReadErrors};
use cacheway_routing::tree::{Call, Condition, Journey, Marker, ReplyTo};

use super::client::BackendClient;
use super::pending::PendingRequest;
use super::pinned::PinnedConnections;
use super::work::Work;
use crate::backend::shared::{Backend, Node};
use crate::clock;
use crate::counters::ServerCounters;
use crate::journal::{LateWrite, StoredKeys};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Clients,
    /// The replay, which passes health and the backlog, and whose failures aren't journaled.
    Replay,
}

#[derive(Clone)]
pub struct PoolMember {
    pub client: Rc<BackendClient>,
    pub pool: Arc<Pool>,
    pub counters: Arc<ServerCounters>,
    pub role: Role,
    pub marker: Rc<Marker>,
    pub work: Rc<Work>,
}

impl PoolMember {
    pub fn new(
        client: Rc<BackendClient>,
        pool: Arc<Pool>,
        counters: Arc<ServerCounters>,
        marker: Rc<Marker>,
        work: Rc<Work>,
    ) -> Rc<PoolMember> {
        Rc::new(PoolMember { client, pool, counters, role: Role::Clients, marker, work })
    }

    /// For the control thread's own requests.
    pub fn for_upkeep(client: Rc<BackendClient>, marker: Rc<Marker>) -> Rc<PoolMember> {
        let pool = client.backend.pool();
        let counters = Arc::default();
        Rc::new(PoolMember {
            client,
            pool,
            counters,
            role: Role::Replay,
            marker,
            work: Rc::default(),
        })
    }

    /// The same member, for a request that nobody is to wait for.
    pub fn uncounted(&self) -> Rc<PoolMember> {
        Rc::new(PoolMember { work: Rc::default(), ..self.clone() })
    }

    pub fn backend(&self) -> &Arc<Backend> {
        &self.client.backend
    }

    #[inline(always)]
    pub fn send(
        self: &Rc<Self>,
        mut request: Request,
        reply_to: ReplyTo,
        pinned: Option<Rc<PinnedConnections>>,
    ) -> Journey {
        let pending = self.begin(&request, reply_to, pinned);
        let is_cluster = self.client.backend.is_cluster();
        if !self.has_many_databases() && self.role == Role::Clients {
            match self.in_pool_database(request) {
                Ok(in_database) => request = in_database,
                Err(request) => {
                    pending.finish(request, Ok(resp::error(resp::NO_SUCH_DATABASE)));
                    return Journey::Direct;
                }
            }
        }
        self.client.admit(request, pending);
        // A redirected request could be overtaken by one that already knows the way.
        if is_cluster { Journey::Indirect } else { Journey::Direct }
    }

    pub fn call(self: &Rc<Self>, request: Request) -> Call {
        let (call, reply_to) = Call::new();
        self.send(request, reply_to, None);
        call
    }

    pub fn has_many_databases(&self) -> bool {
        self.pool.database.is_none() && !self.client.backend.is_cluster()
    }

    /// Sends a request without keys to one of the backend's nodes.
    pub fn call_node(self: &Rc<Self>, node: &Arc<Node>, request: Request) -> Call {
        let (call, reply_to) = Call::new();
        let pending = self.begin(&request, reply_to, None);
        match self.in_pool_database(request) {
            Ok(request) if node.is_up() => self.client.connections_to(node).push(request, pending),
            Ok(request) => drop(pending.fail(request, node.not_up())),
            Err(request) => pending.finish(request, Ok(resp::error(resp::NO_SUCH_DATABASE))),
        }
        call
    }

    pub fn condition(&self, key: &[u8]) -> Condition {
        match self.client.master_connections(key) {
            Some(master) if master.node.is_up() => {
                let latency = master.latency();
                let is_slow = latency > self.pool.health.slow_after.0;
                Condition { is_down: false, is_slow, latency }
            }
            _ => Condition { is_down: true, ..Condition::default() },
        }
    }

    /// If `request` is a write that may yet land, keeps newer ones off its keys for `window`, and
    /// until the server has been seen alive. A stream's delete can only cost a miss, and needs none.
    pub fn hold(&self, request: &Request, window: Duration) -> Option<LateWrite> {
        if !request.effect().writes() || request.origin() == Origin::Stream {
            return None;
        }
        let is_durable = self.pool.journal && !window.is_zero();
        let until = clock::now() + window;
        Some(self.backend().backlog.hold(StoredKeys::of(request), until, is_durable))
    }

    /// A pool that has one database shows it to clients as number 0, and has no other.
    fn in_pool_database(&self, request: Request) -> Result<Request, Request> {
        match self.pool.database.or(self.client.backend.is_cluster().then_some(0)) {
            Some(_) if request.dialect().database != 0 || request.writes_other_databases() => {
                Err(request)
            }
            Some(database) => Ok(request.in_database(database)),
            None => Ok(request),
        }
    }

    #[inline(always)]
    fn begin(
        self: &Rc<Self>,
        request: &Request,
        reply_to: ReplyTo,
        pinned: Option<Rc<PinnedConnections>>,
    ) -> PendingRequest {
        self.counters.in_flight.add(1);
        self.work.begin(request.effect().writes());
        PendingRequest {
            is_marked: request.effect().writes() && self.marker.begin(request),
            reply_to,
            member: self.clone(),
            pinned,
            parked_at: None,
            is_retry: false,
            outlived: None,
            redirects: 0,
            goes_alone: false,
        }
    }

    /// Whether `request` is a delete that may be acknowledged without the server.
    pub fn can_promise(&self, request: &Request) -> bool {
        request.effect() == Effect::Remove
            && (self.pool.journal || request.origin() == Origin::Invalidation)
    }

    pub fn shows_errors_as_misses(&self) -> bool {
        self.pool.read_errors == ReadErrors::Miss
    }
}
