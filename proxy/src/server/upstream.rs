//! One worker's handle on one shard of one pool.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Cause, Origin, Request, resp};
use cacheway_routing::config::{Pool, ReadErrors};
use cacheway_routing::tree::{Call, Condition, Journey, Marker, ReplyTo};

use super::exchange::Waiter;
use super::link::Link;
use super::node::Node;
use super::private::Private;
use super::shard::Shard;
use crate::journal::{Keys, LateWrite};
use crate::metrics::ServerCounters;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Clients,
    /// The replay, which passes health and the backlog, and whose failures aren't journaled.
    Replay,
}

pub struct Upstream {
    pub(super) link: Rc<Link>,
    pub pool: Arc<Pool>,
    pub(super) counters: Arc<ServerCounters>,
    pub(super) role: Role,
    pub(super) marker: Rc<Marker>,
}

impl Upstream {
    pub fn new(
        link: Rc<Link>,
        pool: Arc<Pool>,
        counters: Arc<ServerCounters>,
        marker: Rc<Marker>,
    ) -> Rc<Upstream> {
        Rc::new(Upstream { link, pool, counters, role: Role::Clients, marker })
    }

    pub fn shard(&self) -> &Arc<Shard> {
        &self.link.shard
    }

    #[inline(always)]
    pub fn send(
        self: &Rc<Self>,
        mut request: Request,
        reply_to: ReplyTo,
        private: Option<Rc<Private>>,
    ) -> Journey {
        let waiter = self.waiter(&request, reply_to, private);
        let is_cluster = self.link.shard.is_cluster();
        if !self.has_many_databases() && self.role == Role::Clients {
            match self.pin_database(request) {
                Ok(pinned) => request = pinned,
                Err(request) => {
                    waiter.finish(request, Ok(resp::error(resp::NO_SUCH_DATABASE)));
                    return Journey::Direct;
                }
            }
        }
        self.link.admit(request, waiter);
        // A redirected request could be overtaken by one that already knows the way.
        if is_cluster { Journey::Indirect } else { Journey::Direct }
    }

    pub fn call(self: &Rc<Self>, request: Request) -> Call {
        let (call, reply_to) = Call::new();
        self.send(request, reply_to, None);
        call
    }

    pub fn has_many_databases(&self) -> bool {
        self.pool.database.is_none() && !self.link.shard.is_cluster()
    }

    /// Sends a request without keys to one of the shard's nodes.
    pub fn call_node(self: &Rc<Self>, node: &Arc<Node>, request: Request) -> Call {
        let (call, reply_to) = Call::new();
        let waiter = self.waiter(&request, reply_to, None);
        match self.pin_database(request) {
            Ok(request) if node.is_up() => self.link.lane(node).push(request, waiter),
            Ok(request) => drop(waiter.fail(
                request,
                node.failure(Cause::Down, format_args!("is {}", node.status().name())),
            )),
            Err(request) => waiter.finish(request, Ok(resp::error(resp::NO_SUCH_DATABASE))),
        }
        call
    }

    pub fn condition(&self, key: &[u8]) -> Condition {
        match self.link.master_lane(key).filter(|lane| lane.node.is_up()).map(|lane| lane.latency())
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
    pub(super) fn hold(&self, request: &Request, window: Duration) -> Option<LateWrite> {
        let is_durable = self.pool.journal && !window.is_zero();
        (request.effect().writes() && request.origin() != Origin::Stream).then(|| {
            self.shard().backlog.hold(Keys::of(request), Instant::now() + window, is_durable)
        })
    }

    /// A pool that has one database shows it to clients as number 0, and has no other.
    fn pin_database(&self, request: Request) -> Result<Request, Request> {
        match self.pool.database.or(self.link.shard.is_cluster().then_some(0)) {
            Some(_) if request.dialect().database != 0 || request.writes_other_databases() => {
                Err(request)
            }
            Some(database) => Ok(request.in_database(database)),
            None => Ok(request),
        }
    }

    #[inline(always)]
    fn waiter(
        self: &Rc<Self>,
        request: &Request,
        reply_to: ReplyTo,
        private: Option<Rc<Private>>,
    ) -> Waiter {
        self.counters.in_flight.add(1);
        Waiter {
            is_marked: request.effect().writes() && self.marker.begin(request),
            reply_to,
            upstream: self.clone(),
            private,
            parked_at: None,
            is_retry: false,
            redirects: 0,
            goes_alone: false,
        }
    }

    pub(super) fn shows_errors_as_misses(&self) -> bool {
        self.pool.read_errors == ReadErrors::Miss
    }
}
