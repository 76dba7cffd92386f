//! One worker's way to one shard: whether a request may go now, must wait, or fails.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Cause, Effect, Origin, Reply, Request, resp};

use super::cluster::slot_of_request;
use super::connection::Connection;
use super::exchange::Waiter;
use super::lane::Lane;
use super::node::Node;
use super::private::NoLease;
use super::shard::{Shard, Topology};
use super::upstream::Role;
use crate::journal::{Keys, Obstacle, StoredKey};

/// How often waiting requests are looked at. They wait only after a failure.
const RECHECK_EVERY: Duration = Duration::from_millis(4);

pub(super) const STALE: &str = "has an out-of-date copy of the key, which awaits its delete";

/// A thread's links. A link lasts while a config has its shard, or a request is on it.
pub struct Links {
    thread: usize,
    links: HashMap<*const Shard, Weak<Link>>,
}

impl Links {
    pub fn new(thread: usize) -> Links {
        Links { thread, links: HashMap::new() }
    }

    pub fn to(&mut self, shard: &Arc<Shard>) -> Rc<Link> {
        let known = self.links.entry(Arc::as_ptr(shard)).or_default();
        known.upgrade().unwrap_or_else(|| {
            let link = Rc::new(Link::new(shard.clone(), self.thread));
            *known = Rc::downgrade(&link);
            link
        })
    }

    pub fn forget_unused(&mut self) {
        self.links.retain(|_, link| link.strong_count() > 0);
    }
}

pub struct Link {
    pub(super) shard: Arc<Shard>,
    thread: usize,
    view: RefCell<View>,
    parked: RefCell<Parked>,
    has_parked: Cell<bool>,
}

/// This worker's copy of the shard's topology.
struct View {
    version: Option<u64>,
    topology: Topology,
    lanes: Vec<Rc<Lane>>,
}

/// Requests that wait, in the order that they came. Later ones on their keys wait behind them.
#[derive(Default)]
struct Parked {
    requests: Vec<(Request, Waiter)>,
    keys: HashSet<StoredKey>,
}

impl Link {
    fn new(shard: Arc<Shard>, thread: usize) -> Link {
        let view =
            RefCell::new(View { version: None, topology: Topology::Unknown, lanes: Vec::new() });
        Link { shard, thread, view, parked: RefCell::default(), has_parked: Cell::new(false) }
    }

    #[inline(always)]
    pub(super) fn admit(self: &Rc<Self>, request: Request, waiter: Waiter) {
        if !self.has_parked.get() && !self.shard.backlog.is_busy() && waiter.private.is_none() {
            let view = self.view.borrow();
            if let (Topology::Single(node), [lane]) = (&view.topology, &view.lanes[..])
                && view.version == Some(self.shard.version())
                && node.is_up()
            {
                return lane.push(request, waiter);
            }
        }
        self.admit_slowly(request, waiter);
    }

    #[inline(never)]
    fn admit_slowly(self: &Rc<Self>, request: Request, waiter: Waiter) {
        let serves_clients = waiter.upstream.role == Role::Clients;
        let keys = (serves_clients && (self.has_parked.get() || self.shard.backlog.is_busy()))
            .then(|| Keys::of(&request));
        if keys
            .as_ref()
            .is_some_and(|keys| keys.iter().any(|key| self.parked.borrow().keys.contains(key)))
        {
            return self.park(request, waiter, "has an earlier request on the key still waiting");
        }
        let lane = match self.lane_for(&request) {
            Ok(Some(lane)) => lane,
            Ok(None) => {
                self.shard.common.rediscover.notify_one();
                return self.park(request, waiter, "has no known master for the key");
            }
            Err(refusal) => return waiter.finish(request, Ok(refusal)),
        };
        let is_read = !request.effect().writes();
        let is_promised = request.effect() == Effect::Remove
            && (waiter.upstream.pool.journal || request.origin() == Origin::Invalidation);
        let failure = match keys.and_then(|keys| self.shard.backlog.obstacle(&keys)) {
            Some(Obstacle::NeedsFlush) => {
                self.shard.failure(Cause::Down, "is out until it is flushed")
            }
            _ if serves_clients && !lane.node.is_up() => {
                lane.node.failure(Cause::Down, format_args!("is {}", lane.node.status().name()))
            }
            Some(Obstacle::Pending)
                if is_read
                    && request.miss().is_some()
                    && !request.is_multi_key()
                    && request.blocking().is_none() =>
            {
                self.shard.failure(Cause::Stale, STALE)
            }
            Some(_) if is_promised => self.shard.failure(Cause::Stale, STALE),
            Some(Obstacle::Pending) => return self.park(request, waiter, STALE),
            Some(Obstacle::Held) if !is_read => {
                return self.park(request, waiter, "may yet apply an earlier write to the key");
            }
            _ => return self.send(&lane, None, request, waiter),
        };
        waiter.fail(request, failure);
    }

    /// Queues a request that has been admitted, right behind `preface` if there is one.
    pub(super) fn send(
        self: &Rc<Self>,
        lane: &Rc<Lane>,
        preface: Option<Request>,
        request: Request,
        waiter: Waiter,
    ) {
        let (dialect, limit) = (request.dialect(), waiter.upstream.pool.limits.private_connections);
        let lease = waiter
            .private
            .as_ref()
            .map_or(Ok(None), |private| private.connection_for(lane, &request, limit));
        let push = |connection: &Connection, request, waiter| {
            preface.into_iter().for_each(|preface| connection.push(preface, None));
            connection.push(request, Some(waiter));
        };
        match lease {
            Ok(Some(connection)) => push(&connection, request, waiter),
            Ok(None) => push(&lane.shared(dialect), request, waiter),
            Err(NoLease::AllInUse) => {
                self.park(request, waiter, "has all its limits.private_connections in use")
            }
            Err(NoLease::WatchLost) => waiter.finish(request, Ok(resp::aborted(dialect))),
            Err(NoLease::ClientGone) => drop(waiter.fail(
                request,
                lane.node.failure(Cause::Error, "wasn't asked, since the client has left"),
            )),
        }
    }

    /// Tries the request again shortly, until the pool's timeout has passed.
    pub(super) fn park(self: &Rc<Self>, request: Request, mut waiter: Waiter, why: &str) {
        let now = Instant::now();
        if now - **waiter.parked_at.get_or_insert_with(|| Box::new(now))
            >= waiter.upstream.pool.timeout.0
        {
            waiter.fail(request, self.shard.failure(Cause::Timeout, why));
            return;
        }
        let mut parked = self.parked.borrow_mut();
        // A client that waits for a connection of its own has nothing else in flight to be overtaken by.
        if waiter.private.is_none() {
            parked.keys.extend(Keys::of(&request).iter().cloned());
        }
        parked.requests.push((request, waiter));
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
                .for_each(|(request, waiter)| self.admit_slowly(request, waiter));
            self.has_parked.set(!self.parked.borrow().requests.is_empty());
            // However many wait, they take no more than a fifth of the worker's time.
            pause = RECHECK_EVERY.max(started.elapsed() * 4);
        }
    }

    fn lane_for(&self, request: &Request) -> Result<Option<Rc<Lane>>, Reply> {
        let node = match self.topology() {
            Topology::Cluster(map) => {
                let slot = slot_of_request(request).ok_or_else(Reply::cross_slot)?;
                let may_lag = self.shard.common.pool.load().replica_reads
                    && !request.effect().writes()
                    && request.origin() == Origin::Client
                    && request.command().name != "evalsha_ro";
                may_lag.then(|| map.replica(slot)).flatten().or(map.master(slot)).cloned()
            }
            topology => topology.master(request.key()).cloned(),
        };
        Ok(node.map(|node| self.lane(&node)))
    }

    pub(super) fn master_lane(&self, key: &[u8]) -> Option<Rc<Lane>> {
        let view = self.view();
        let node = view.topology.master(key)?;
        view.lanes.iter().find(|lane| Arc::ptr_eq(&lane.node, node)).cloned()
    }

    pub(super) fn lane(&self, node: &Arc<Node>) -> Rc<Lane> {
        let known = self.view().lanes.iter().find(|lane| Arc::ptr_eq(&lane.node, node)).cloned();
        known.unwrap_or_else(|| Lane::new(node.clone(), self.thread))
    }

    pub(super) fn topology(&self) -> Topology {
        self.view().topology.clone()
    }

    /// Lanes to nodes that have left the topology are dropped, and close once they have drained.
    fn view(&self) -> std::cell::Ref<'_, View> {
        let version = Some(self.shard.version());
        if self.view.borrow().version != version {
            let (topology, old) =
                (self.shard.topology(), std::mem::take(&mut self.view.borrow_mut().lanes));
            let lane =
                |node: Arc<Node>| match old.iter().find(|lane| Arc::ptr_eq(&lane.node, &node)) {
                    Some(lane) => lane.clone(),
                    None => Lane::new(node, self.thread),
                };
            let lanes = topology.nodes().into_iter().map(lane).collect();
            self.view.replace(View { version, topology, lanes });
        }
        self.view.borrow()
    }
}
