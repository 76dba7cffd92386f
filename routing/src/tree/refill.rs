//! Refilling copies in the background: which servers hold copies, and what a listed key is to them.
//!
//! A listing shows a key as its server names it, and a server may hold other routes' keys too. So each
//! name that the key may have had is followed down from the listeners, and counts only if a write of
//! it passes the route that keeps the copies, and ends on that server.

use std::collections::{BTreeMap, BTreeSet};

use cacheway_protocol::{Cause, Failure, Key, Request};
use futures_util::future::LocalBoxFuture;
use smallvec::SmallVec;

use super::route::Logic;
use super::{ChildRole, Hop, Location, Router, ServerId, Target, Tree};

/// The most names that one key is taken to have had before one route.
const MAX_NAMES: usize = 256;

/// A route whose copies are refilled.
pub(crate) trait CopySet {
    fn per_second(&self) -> u32;

    /// Every place that holds copies.
    fn all_copies(&self) -> &[Target];

    fn copies_of(&self, key: &[u8]) -> SmallVec<[Target; 4]>;

    /// Gives `to` the key from the first of `from` that has it, unless it has the key already. Returns
    /// whether a copy was stored.
    fn fill<'a>(
        &'a self,
        router: &'a Router,
        key: &'a Key,
        from: &'a [Target],
        to: Target,
    ) -> LocalBoxFuture<'a, Result<bool, Failure>>;
}

/// What one route needs to have its copies refilled.
#[derive(Debug)]
#[non_exhaustive]
pub struct Refill {
    /// The servers that hold its copies.
    pub copies: Vec<ServerId>,
    /// Those, and any other server on which it can find a key.
    pub sources: Vec<ServerId>,
    pub per_second: u32,
}

/// A [`CopySet`]'s place in the tree.
pub(super) struct Site {
    node: u32,
    below: Stretch,
    /// One for each listener that leads to it.
    above: Vec<Stretch>,
}

/// A part of the tree, from `top` down to the servers or to one route.
struct Stretch {
    top: Target,
    /// Its routes, children first, or none if no route there renames keys.
    routes: Vec<u32>,
}

impl Tree {
    /// One for each route whose copies are refilled.
    pub fn refills(&self) -> Vec<Refill> {
        let refill = |set: &dyn CopySet| {
            let servers = |furthest| {
                let copies = set.all_copies().iter();
                copies.flat_map(|&copy| self.servers_up_to(copy, furthest)).collect()
            };
            Refill {
                copies: servers(ChildRole::Alternative),
                sources: servers(ChildRole::Serving),
                per_second: set.per_second(),
            }
        };
        self.sites().iter().filter_map(|site| self.copy_set(site.node)).map(refill).collect()
    }

    fn copy_set(&self, node: u32) -> Option<&dyn CopySet> {
        match &self.nodes[node as usize].logic {
            Logic::Route(route) => route.copy_set(),
            _ => None,
        }
    }

    /// A shadow's writes take other locks than a refill, so its routes are left out.
    fn sites(&self) -> &[Site] {
        self.refill_sites.get_or_init(|| {
            let mut roots: BTreeMap<u32, Vec<Stretch>> = BTreeMap::new();
            for &root in self.roots.values() {
                for node in routes_in(self.reachable(root, ChildRole::StandIn)) {
                    if self.copy_set(node).is_some() {
                        roots.entry(node).or_default().push(self.stretch(root));
                    }
                }
            }
            let site = |(node, above)| Site {
                node,
                above,
                below: self.stretch(Target::new(Hop::Route(node), None)),
            };
            roots.into_iter().map(site).filter(|site| !self.merges_names(&site.below)).collect()
        })
    }

    /// A listed key then doesn't show which key it is. A copy under a name that no client writes would
    /// never be replaced, and could be copied back.
    fn merges_names(&self, stretch: &Stretch) -> bool {
        stretch.routes.iter().any(|&node| {
            matches!(&self.nodes[node as usize].logic, Logic::Route(route) if route.merges_names())
        })
    }

    fn stretch(&self, top: Target) -> Stretch {
        let mut routes = Vec::new();
        if self.renames_keys(top) {
            routes.extend(routes_in(self.reachable(top, ChildRole::StandIn)));
        }
        Stretch { top, routes }
    }

    /// What a key may be called at the top of `stretch`, if it is `name` at the route `end`, or else on a
    /// server. Some of these names go elsewhere.
    fn names_at_top(&self, stretch: &Stretch, end: Option<u32>, name: &[u8]) -> Vec<Vec<u8>> {
        let mut known: BTreeMap<u32, BTreeSet<Vec<u8>>> = BTreeMap::new();
        for &index in &stretch.routes {
            let node = &self.nodes[index as usize];
            let mut names = BTreeSet::new();
            for (_, child) in &node.children {
                match child.hop() {
                    Hop::Server(_) if end.is_none() => drop(names.insert(name.to_vec())),
                    Hop::Server(_) => {}
                    Hop::Route(child) => {
                        names.extend(known.get(&child).into_iter().flatten().cloned())
                    }
                }
            }
            if end == Some(index) {
                names = [name.to_vec()].into();
            } else if let Logic::Route(route) = &node.logic {
                let before = names.iter().flat_map(|name| route.names_before(name));
                names = before.take(MAX_NAMES).collect();
            }
            known.insert(index, names);
        }
        known.pop_last().map_or_else(|| vec![name.to_vec()], |(_, names)| Vec::from_iter(names))
    }

    /// Whether `key` is one that some listener's routes bring to `site`.
    fn is_kept_by(&self, site: &Site, key: &Key) -> bool {
        site.above.iter().any(|stretch| {
            let names = self.names_at_top(stretch, Some(site.node), key.name());
            let keys = names.iter().map(|name| Key::new(key.protocol(), key.database(), name));
            let mut deletes = keys.filter(Key::is_storable).map(|key| key.invalidation());
            deletes.any(|delete| self.leads_to(stretch.top, &delete, site.node, key.name()))
        })
    }

    fn leads_to(&self, target: Target, request: &Request, node: u32, name: &[u8]) -> bool {
        match target.hop() {
            Hop::Route(index) if index == node => request.key() == name,
            // A route is built after its children.
            Hop::Route(index) if index > node => {
                self.branches(target, request).iter().any(|branch| {
                    let request = branch.request.as_ref().unwrap_or(request);
                    self.leads_to(branch.target, request, node, name)
                })
            }
            _ => false,
        }
    }

    /// The database in which a server has what routes know as `database`, if it has one for that.
    fn database_on(&self, server: ServerId, database: u16) -> Option<u16> {
        let endpoint = self.endpoint(server);
        let is_cluster = matches!(endpoint.location, Location::Cluster(_));
        match endpoint.pool.database.or(is_cluster.then_some(0)) {
            Some(only) => (database == 0).then_some(only),
            None => Some(database),
        }
    }
}

fn routes_in(hops: BTreeSet<Hop>) -> impl Iterator<Item = u32> {
    hops.into_iter().filter_map(|hop| if let Hop::Route(node) = hop { Some(node) } else { None })
}

/// One of a key's copies.
struct Holder {
    target: Target,
    /// Where it keeps the key: on which server, and as what.
    places: Vec<(ServerId, Key)>,
}

impl Router {
    /// Gives the servers `to` their copies of the key that the server `at` knows as `listed`, if they
    /// lack them. Returns each server that was asked: its place in `to`, its name for the key, and
    /// whether it was given a copy.
    pub async fn refill(
        &self,
        at: &Location,
        listed: &Key,
        to: &[Location],
    ) -> Vec<(usize, Key, Result<bool, Failure>)> {
        let tree = self.tree();
        let mut results = Vec::new();
        for site in tree.sites() {
            let Some(set) = tree.copy_set(site.node) else { continue };
            for key in self.keys_at(site, listed) {
                let holders = self.holders(set, &key);
                let is_listed = |(server, key): &(ServerId, Key)| {
                    tree.endpoint(*server).location == *at && key == listed
                };
                let Some(source) = holders.iter().find(|it| it.places.iter().any(is_listed)) else {
                    continue;
                };
                for holder in &holders {
                    let Some((server, there)) = holder.places.first() else { continue };
                    let location = &tree.endpoint(*server).location;
                    if let Some(index) = to.iter().position(|wanted| wanted == location)
                        && tree.is_kept_by(site, &key)
                    {
                        let filled = self.fill(set, &key, &holders, source, holder).await;
                        results.push((index, there.clone(), filled));
                    }
                }
            }
        }
        results
    }

    /// What `site` may know the `listed` key as. A pool with one database shows that as number 0.
    fn keys_at(&self, site: &Site, listed: &Key) -> Vec<Key> {
        let mut keys = Vec::new();
        for name in self.tree().names_at_top(&site.below, None, listed.name()) {
            keys.push(Key::new(listed.protocol(), listed.database(), &name));
            if listed.database() != 0 {
                keys.push(Key::new(listed.protocol(), 0, &name));
            }
        }
        keys.retain(Key::is_storable);
        keys
    }

    fn holders(&self, set: &dyn CopySet, key: &Key) -> Vec<Holder> {
        let tree = self.tree();
        let probe = key.probe();
        let place = |(server, name): (ServerId, Vec<u8>)| {
            let protocol = tree.endpoint(server).pool.protocol();
            let database = tree.database_on(server, key.database())?;
            (protocol == key.protocol()).then(|| (server, Key::new(protocol, database, &name)))
        };
        let holder = |target| {
            let places = tree.places(target, &probe).into_iter().filter_map(place).collect();
            Holder { target, places }
        };
        let mut holders: Vec<_> = set.copies_of(key.name()).into_iter().map(holder).collect();
        holders.retain(|holder| !holder.places.is_empty());
        holders
    }

    /// The `source` is asked first, and then the others: it may have lost the key since.
    async fn fill(
        &self,
        set: &dyn CopySet,
        key: &Key,
        holders: &[Holder],
        source: &Holder,
        to: &Holder,
    ) -> Result<bool, Failure> {
        let others = holders.iter().filter(|holder| holder.target != source.target);
        let mut from: Vec<_> = [source].into_iter().chain(others).collect();
        from.retain(|holder| holder.target != to.target);
        let targets: SmallVec<[Target; 4]> = from.iter().map(|holder| holder.target).collect();
        if set.fill(self, key, &targets, to.target).await? {
            return Ok(true);
        }
        // A stand-in that has answered for a server knows nothing of that server's keys.
        for holder in from {
            if let [(server, name), _, ..] = &holder.places[..]
                && !self.view().is_up(*server, name.name())
            {
                let text = format!("server {} is down", self.tree().endpoint(*server).location);
                return Err(Failure::new(key.protocol(), Cause::Down, &text));
            }
        }
        Ok(false)
    }
}
