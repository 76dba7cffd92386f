//! The compiled route trees, and how a request travels through them.
//!
//! A [`Tree`] is immutable and shared by all workers. Each worker walks it with a [`Router`] of its
//! own, so the healthy path shares nothing that changes.

mod build;
mod call;
mod explain;
mod host;
mod lasting;
mod layout;
mod lifetimes;
mod locks;
mod meter;
mod needs;
mod own;
mod pool;
mod refill;
mod refusals;
mod reply_to;
mod route;
mod router;
mod streams;
mod target;
mod view;
mod watch;
mod writes;

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use cacheway_protocol::Key;
use indexmap::IndexMap;

pub(crate) use build::{
    Builder, Definitions, Entrance, InlineRoute, RouteSpec, Spec, build, extend,
};
pub use call::{Call, Caller};
pub(crate) use call::{Detour, Place, within};
pub use host::{Condition, Host};
pub use lasting::{Event, Lasting};
pub(crate) use layout::{Care, Choice, Hashing, Layout, Part, PartId, Placing};
pub use meter::{Meter, Tally, Verdict};
pub(crate) use needs::Need;
pub use needs::Requirement;
pub use own::OwnFailures;
pub(crate) use own::{OwnRequests, Purpose, accepted, found, of_script, words_of};
pub(crate) use pool::Shards;
pub(crate) use refill::CopySet;
pub use refill::Refill;
pub(crate) use refusals::{Feature, Refusals};
pub use reply_to::{ReplyTo, Sink};
pub(crate) use route::{
    Branch, ChildRole, Chooser, Description, Route, RouteNode, Selector, Serving, Step, Tried,
    nothing_here,
};
pub(crate) use router::WeakRouter;
pub use router::{Journey, Router};
pub use streams::{Destination, Freshness, SourceRoute, Stream, StreamId};
use target::Hop;
pub use target::{ServerId, Target};
pub(crate) use view::View;
pub(crate) use watch::with_original_keys;
pub(crate) use writes::Stamp;
pub use writes::{Marker, Writes};

pub use crate::settings::Location;
use crate::settings::Pool;

#[deprecated(note = "renamed to `SourceRoute`")]
pub type Inlet = SourceRoute;

/// One shard of one pool.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub pool_name: String,
    pub pool: Arc<Pool>,
    pub location: Location,
}

/// The routes of every listener of one config.
#[derive(Default)]
pub struct Tree {
    nodes: Vec<RouteNode>,
    endpoints: Vec<Endpoint>,
    meters: Vec<Meter>,
    own_failures: Vec<Arc<OwnFailures>>,
    roots: IndexMap<String, Target>,
    /// How many routes keep state for each worker.
    local_slots: usize,
    locks: Arc<locks::KeyLocks>,
    writes: Arc<Writes>,
    streams: Vec<Stream>,
    needs: Vec<needs::Declared>,
    source_routes: IndexMap<String, SourceRoute>,
    refill_sites: std::sync::OnceLock<Vec<refill::Site>>,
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

    pub fn numbered_endpoints(&self) -> impl Iterator<Item = (ServerId, &Endpoint)> {
        (0..).map(ServerId).zip(&self.endpoints)
    }

    pub fn meters(&self) -> &[Meter] {
        &self.meters
    }

    /// Every server that a request sent to `target` could reach, once for each location.
    pub fn servers_under(&self, target: Target) -> Vec<ServerId> {
        self.servers_up_to(target, ChildRole::Shadow)
    }

    /// Like [`Self::servers_under`], without those that only hold copies on the side.
    pub fn serving_under(&self, target: Target) -> Vec<ServerId> {
        self.servers_up_to(target, ChildRole::StandIn)
    }

    pub(crate) fn servers_up_to(&self, target: Target, furthest: ChildRole) -> Vec<ServerId> {
        let mut seen = HashSet::new();
        let hops = self.reachable(target, furthest).into_iter();
        hops.filter_map(Hop::server).filter(|&server| seen.insert(self.store(server))).collect()
    }

    /// Two endpoints with the same store hold the same keys.
    fn store(&self, server: ServerId) -> (&Location, u16) {
        let endpoint = self.endpoint(server);
        (&endpoint.location, endpoint.pool.database.unwrap_or(0))
    }

    pub fn streams(&self) -> &[Stream] {
        &self.streams
    }

    pub fn source_route(&self, source: &str) -> Option<&SourceRoute> {
        self.source_routes.get(source)
    }

    #[deprecated(note = "renamed to `source_route`")]
    pub fn inlet(&self, source: &str) -> Option<&SourceRoute> {
        self.source_route(source)
    }

    /// Voids what local tiers under `target` remember of `key`, and touches no server.
    pub fn forget_locally(&self, target: Target, key: &Key) {
        for (_, name) in self.places(target, &key.invalidation()) {
            self.writes.forget(&name);
        }
    }

    pub fn writes(&self) -> &Arc<Writes> {
        &self.writes
    }

    pub(crate) fn is_changing(&self) -> bool {
        self.locks.is_changing.load(std::sync::atomic::Ordering::SeqCst)
    }

    /// Whether a route under `target` needs a router from [`Router::for_client`].
    pub fn needs_client(&self, target: Target) -> bool {
        self.descriptions(target).any(|route| route.needs_client)
    }

    /// Whether a route under `target` changes keys.
    pub fn renames_keys(&self, target: Target) -> bool {
        self.descriptions(target).any(|route| route.renames_keys)
    }

    /// The prefixes that a listener's routes have rules for.
    pub(crate) fn prefixes(&self, listener: &str) -> impl Iterator<Item = &str> {
        let routes = self.root(listener).into_iter().flat_map(|root| self.descriptions(root));
        routes.flat_map(|route| &route.prefixes).map(String::as_str)
    }

    /// Those of `target` and of the routes that its requests can pass.
    fn descriptions(&self, target: Target) -> impl Iterator<Item = &Description> {
        let hops = self.reachable(target, ChildRole::Shadow).into_iter();
        hops.filter_map(|hop| Some(&self.node(hop)?.description))
    }

    /// `None` for a server.
    fn node(&self, hop: Hop) -> Option<&RouteNode> {
        let Hop::Route(index) = hop else { return None };
        self.nodes.get(index as usize)
    }

    /// Children whose role is beyond `furthest` are left out.
    fn reachable(&self, target: Target, furthest: ChildRole) -> BTreeSet<Hop> {
        let mut found = BTreeSet::new();
        let mut queue = vec![target.hop()];
        while let Some(hop) = queue.pop() {
            if found.insert(hop)
                && let Some(node) = self.node(hop)
            {
                let follows_all = node.description.later_children <= furthest;
                let followed = if follows_all { node.children.len() } else { 1 };
                queue.extend(node.children.iter().take(followed).map(|(_, child)| child.hop()));
            }
        }
        found
    }
}
