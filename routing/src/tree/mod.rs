//! The compiled route trees, and how a request travels through them.
//!
//! A [`Tree`] is immutable and shared by all workers. Each worker walks it with a [`Router`] of its
//! own, so the healthy path shares nothing that changes.

mod build;
mod call;
mod explain;
mod host;
mod lasting;
mod locks;
mod meter;
mod reply_to;
mod route;
mod router;
mod streams;
mod target;
mod watch;
mod writes;

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use indexmap::IndexMap;

pub(crate) use build::{Builder, build};
pub use call::{Call, Caller};
pub(crate) use call::{Place, within};
pub use host::{Condition, Host};
pub use lasting::{Event, Lasting};
pub use meter::{Meter, Tally, Verdict};
pub use reply_to::{ReplyTo, Sink};
pub(crate) use route::{Branch, Route, Serving, Standing, Step};
pub use router::{Journey, Router};
pub use streams::{Destination, Freshness, Inlet, Stream, StreamId};
use target::Hop;
pub use target::{ServerId, Target};
pub(crate) use writes::Stamp;
pub use writes::{Marker, Writes};

use crate::config::{Address, Pool};

/// One shard of one pool.
#[derive(Debug)]
pub struct Endpoint {
    pub pool_name: String,
    pub pool: Arc<Pool>,
    pub location: Location,
}

/// What holds a shard's keys. Its text names the shard's backlog in the journal, so it must not
/// change between releases.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Location {
    Server(Address),
    /// The whole Redis Cluster of the named pool.
    Cluster(String),
    /// Whichever server the pool's sentinels give this name.
    Master {
        pool: String,
        name: String,
    },
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Location::Server(address) => address.fmt(formatter),
            Location::Cluster(pool) => write!(formatter, "cluster/{pool}"),
            Location::Master { pool, name } => write!(formatter, "sentinel/{pool}/{name}"),
        }
    }
}

struct Node {
    route: Box<dyn Route>,
    /// The route's key in the config, or `pool NAME`, or `route NAME`.
    title: String,
    /// Each child, with the option that holds it.
    children: Vec<(String, Target)>,
}

/// The routes of every listener of one config.
#[derive(Default)]
pub struct Tree {
    nodes: Vec<Node>,
    endpoints: Vec<Endpoint>,
    meters: Vec<Meter>,
    roots: IndexMap<String, Target>,
    /// How many routes keep state for each worker.
    local_slots: usize,
    locks: Arc<locks::KeyLocks>,
    writes: Arc<Writes>,
    streams: Vec<Stream>,
    /// By source.
    inlets: IndexMap<String, Inlet>,
}

impl Tree {
    pub fn root(&self, listener: &str) -> Option<Target> {
        self.roots.get(listener).copied()
    }

    pub fn endpoints(&self) -> &[Endpoint] {
        &self.endpoints
    }

    pub fn endpoint(&self, server: ServerId) -> &Endpoint {
        &self.endpoints[server.index()]
    }

    pub fn meters(&self) -> &[Meter] {
        &self.meters
    }

    /// Every server that a request sent to `target` could reach, once for each location.
    pub fn servers_under(&self, target: Target) -> Vec<ServerId> {
        self.servers_among(self.reachable(target, Standing::Aside))
    }

    /// Like [`Self::servers_under`], without those that only hold copies on the side.
    pub fn serving_under(&self, target: Target) -> Vec<ServerId> {
        self.servers_among(self.reachable(target, Standing::Serving))
    }

    fn servers_among(&self, hops: BTreeSet<Hop>) -> Vec<ServerId> {
        let mut seen = std::collections::HashSet::new();
        let servers = hops
            .into_iter()
            .filter_map(|hop| if let Hop::Server(server) = hop { Some(server) } else { None });
        servers.filter(|&server| seen.insert(self.store(server))).collect()
    }

    /// Two endpoints with the same store hold the same keys.
    fn store(&self, server: ServerId) -> (&Location, u16) {
        let endpoint = self.endpoint(server);
        (&endpoint.location, endpoint.pool.database.unwrap_or(0))
    }

    pub fn streams(&self) -> &[Stream] {
        &self.streams
    }

    pub fn inlet(&self, source: &str) -> Option<&Inlet> {
        self.inlets.get(source)
    }

    /// Voids what local tiers under `target` remember of `key`, and touches no server.
    pub fn forget_locally(&self, target: Target, key: &cacheway_protocol::Key) {
        self.places(target, &key.invalidation())
            .iter()
            .for_each(|(_, name)| self.writes.forget(name));
    }

    pub fn writes(&self) -> &Arc<Writes> {
        &self.writes
    }

    /// Whether a route under `target` needs a router from [`Router::for_client`].
    pub fn needs_client(&self, target: Target) -> bool {
        self.routes_under(target).any(Route::needs_client)
    }

    /// Whether a route under `target` changes keys.
    pub fn renames_keys(&self, target: Target) -> bool {
        self.routes_under(target).any(Route::renames_keys)
    }

    /// The prefixes that a listener's routes have rules for.
    pub(crate) fn prefixes(&self, listener: &str) -> impl Iterator<Item = &str> {
        self.root(listener)
            .into_iter()
            .flat_map(|root| self.routes_under(root))
            .flat_map(|route| route.prefixes())
    }

    fn routes_under(&self, target: Target) -> impl Iterator<Item = &dyn Route> {
        self.reachable(target, Standing::Aside).into_iter().filter_map(|hop| match hop {
            Hop::Route(index) => Some(&*self.nodes[index as usize].route),
            Hop::Server(_) => None,
        })
    }

    /// Children whose standing is beyond `furthest` are left out.
    fn reachable(&self, target: Target, furthest: Standing) -> BTreeSet<Hop> {
        let (mut found, mut queue) = (BTreeSet::new(), vec![target.hop()]);
        while let Some(hop) = queue.pop() {
            if let (true, Hop::Route(index)) = (found.insert(hop), hop) {
                let node = &self.nodes[index as usize];
                let followed =
                    if node.route.later_children() <= furthest { node.children.len() } else { 1 };
                queue.extend(node.children.iter().take(followed).map(|(_, child)| child.hop()));
            }
        }
        found
    }
}
