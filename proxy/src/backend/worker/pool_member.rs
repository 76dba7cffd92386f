//! One worker's handle on one shard of one pool.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Cause, Origin, Request, resp};
use cacheway_routing::config::{Pool, ReadErrors};
use cacheway_routing::tree::{Call, Condition, Journey, Marker, ReplyTo};

use super::client::BackendClient;
use super::pending::PendingRequest;
use super::pinned::PinnedConnections;
use crate::backend::shared::{Backend, Node};
use crate::counters::ServerCounters;
use crate::journal::{LateWrite, StoredKeys};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Clients,
    /// The replay, which passes health and the backlog, and whose failures aren't journaled.
    Replay,
}

pub struct PoolMember {
    pub client: Rc<BackendClient>,
    pub pool: Arc<Pool>,
    pub counters: Arc<ServerCounters>,
    pub role: Role,
    pub marker: Rc<Marker>,
}

impl PoolMember {
    pub fn new(
        client: Rc<BackendClient>,
        pool: Arc<Pool>,
        counters: Arc<ServerCounters>,
        marker: Rc<Marker>,
    ) -> Rc<PoolMember> {
        Rc::new(PoolMember { client, pool, counters, role: Role::Clients, marker })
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
        let pending = self.pending(&request, reply_to, pinned);
        let is_cluster = self.client.backend.is_cluster();
        if !self.has_many_databases() && self.role == Role::Clients {
            match self.pin_database(request) {
                Ok(pinned) => request = pinned,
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

    /// Sends a request without keys to one of the shard's nodes.
    pub fn call_node(self: &Rc<Self>, node: &Arc<Node>, request: Request) -> Call {
        let (call, reply_to) = Call::new();
        let pending = self.pending(&request, reply_to, None);
        match self.pin_database(request) {
            Ok(request) if node.is_up() => self.client.connections_to(node).push(request, pending),
            Ok(request) => drop(pending.fail(
                request,
                node.failure(Cause::Down, format_args!("is {}", node.status().name())),
            )),
            Err(request) => pending.finish(request, Ok(resp::error(resp::NO_SUCH_DATABASE))),
        }
        call
    }

    pub fn condition(&self, key: &[u8]) -> Condition {
        match self
            .client
            .master_connections(key)
            .filter(|connections| connections.node.is_up())
            .map(|connections| connections.latency())
        {
            Some(latency) => Condition {
                is_down: false,
                is_slow: latency > self.pool.health.slow_after.0,
                latency,
            },
            None => Condition { is_down: true, ..Condition::default() },
        }
    }

    /// If `request` is a write that may yet land, keeps newer ones off its keys for `window`, and
    /// until the server has been seen alive. A stream's delete can only cost a miss, and needs none.
    pub fn hold(&self, request: &Request, window: Duration) -> Option<LateWrite> {
        let is_durable = self.pool.journal && !window.is_zero();
        (request.effect().writes() && request.origin() != Origin::Stream).then(|| {
            self.backend().backlog.hold(
                StoredKeys::of(request),
                Instant::now() + window,
                is_durable,
            )
        })
    }

    /// A pool that has one database shows it to clients as number 0, and has no other.
    fn pin_database(&self, request: Request) -> Result<Request, Request> {
        match self.pool.database.or(self.client.backend.is_cluster().then_some(0)) {
            Some(_) if request.dialect().database != 0 || request.writes_other_databases() => {
                Err(request)
            }
            Some(database) => Ok(request.in_database(database)),
            None => Ok(request),
        }
    }

    #[inline(always)]
    fn pending(
        self: &Rc<Self>,
        request: &Request,
        reply_to: ReplyTo,
        pinned: Option<Rc<PinnedConnections>>,
    ) -> PendingRequest {
        self.counters.in_flight.add(1);
        PendingRequest {
            is_marked: request.effect().writes() && self.marker.begin(request),
            reply_to,
            member: self.clone(),
            pinned,
            parked_at: None,
            is_retry: false,
            redirects: 0,
            goes_alone: false,
        }
    }

    pub fn shows_errors_as_misses(&self) -> bool {
        self.pool.read_errors == ReadErrors::Miss
    }
}
