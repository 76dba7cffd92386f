//! Compiling a config's routes into a tree, and checking them on the way.

mod extension;
mod fallbacks;
mod lag_guard;
mod names;
mod pools;
mod spec;
mod streams;

use std::any::Any;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use cacheway_protocol::Protocol;
use indexmap::IndexMap;

pub(crate) use extension::{Entrance, extend};
pub(crate) use spec::{InlineRoute, RouteSpec, Spec};

use super::{
    ChildRole, Event, Hop, Lasting, Meter, Need, OwnFailures, OwnRequests, Purpose, RouteNode,
    Shards, Target, Tree,
};
use crate::settings::{Findings, Pool, Source};
use crate::yaml::Path;

/// The most routes from a listener to a server, named routes included.
const MAX_DEPTH: usize = 64;

/// The most servers that one request may reach. Routes that share children multiply quickly.
const MAX_FAN_OUT: usize = 4096;

/// The parts of a config that a tree is built from.
pub(crate) struct Definitions<'a> {
    pub listeners: Vec<(&'a str, Protocol, &'a RouteSpec)>,
    pub pools: &'a IndexMap<String, Pool>,
    pub routes: &'a IndexMap<String, RouteSpec>,
    pub sources: &'a IndexMap<String, Source>,
    pub has_region: bool,
    /// The names of the kinds of route.
    pub kinds: &'a [&'a str],
}

pub(crate) fn build(config: &Definitions, lasting: &Lasting, findings: &mut Findings) -> Tree {
    lasting.forget_unused();
    let mut builder = Builder::new(config, lasting, findings);
    for &(name, protocol, route) in &config.listeners {
        builder.protocol = Some(protocol);
        builder.owner = name.to_owned();
        let root = builder.child("", route, &Path::root().key("listeners").key(name).key("route"));
        builder.tree.roots.insert(name.to_owned(), root);
    }
    builder.connect_sources();
    builder.warn_of_shared_fallbacks();
    let Builder { tree, named, pools, .. } = builder;
    let used_routes: HashSet<_> = named.into_keys().map(|(name, _)| name).collect();

    // Unused routes are checked too, in a tree that is thrown away.
    let scratch = Lasting::default();
    let mut builder = Builder::new(config, &scratch, findings);
    let hint = "remove it, or refer to it from a listener's route";
    for name in config.routes.keys().filter(|name| !used_routes.contains(*name)) {
        let path = Path::root().key("routes").key(name);
        builder.child("", &RouteSpec::Name(name.clone()), &path);
        builder.findings.warning(&path, format!("route `{name}` is not used"), hint);
    }
    for name in config.pools.keys().filter(|name| !pools.contains_key(*name)) {
        let path = Path::root().key("pools").key(name);
        findings.warning(&path, format!("pool `{name}` is not used"), hint);
    }
    tree
}

/// How far a request can travel from a node.
#[derive(Clone, Copy)]
struct Extent {
    depth: usize,
    fan_out: usize,
}

pub(crate) struct Builder<'a, 'd> {
    pub findings: &'a mut Findings<'d>,
    config: &'a Definitions<'a>,
    lasting: &'a Lasting,
    tree: Tree,
    /// That of the listener whose routes are being built. `None` for routes that nothing uses.
    protocol: Option<Protocol>,
    /// The named route or listener that metrics are labelled with.
    owner: String,
    named: HashMap<(String, Option<Protocol>), Target>,
    /// A pool has no shards while its servers haven't been discovered.
    pools: HashMap<String, (Option<Arc<Shards>>, Target)>,
    meters: HashMap<Meter, u16>,
    /// Pools and named routes, behind the guards of their sources.
    guards: HashMap<(String, Option<Protocol>), Target>,
    /// The routes that must hear of every delete, each with the child that it serves from.
    keepers: Vec<(Path, Target)>,
    fallbacks: Vec<fallbacks::Fallback>,
    /// The named routes being built, outermost first.
    open: Vec<String>,
    depth: usize,
    /// Children that no node has claimed yet.
    children: Vec<(String, Target)>,
    extents: Vec<Extent>,
}

impl<'a, 'd> Builder<'a, 'd> {
    fn new(config: &'a Definitions, lasting: &'a Lasting, findings: &'a mut Findings<'d>) -> Self {
        Builder {
            findings,
            config,
            lasting,
            tree: Tree {
                locks: lasting.locks.clone(),
                writes: lasting.writes.clone(),
                ..Tree::default()
            },
            protocol: None,
            owner: String::new(),
            named: HashMap::new(),
            pools: HashMap::new(),
            meters: HashMap::new(),
            guards: HashMap::new(),
            keepers: Vec::new(),
            fallbacks: Vec::new(),
            open: Vec::new(),
            depth: 0,
            children: Vec::new(),
            extents: Vec::new(),
        }
    }

    pub fn protocol(&self) -> Option<Protocol> {
        self.protocol
    }

    /// Builds the route at `path` as a child of the one being built. The status page draws `label`
    /// on the line to it.
    pub fn child(&mut self, label: &str, spec: &RouteSpec, path: &Path) -> Target {
        let target = self.build(spec, path);
        self.adopt(label, target)
    }

    /// Builds the list of routes at `path`, of which there must be some.
    pub fn children(&mut self, specs: &[RouteSpec], path: &Path) -> Vec<Target> {
        if specs.is_empty() {
            self.findings.error(path, format!("`{path}` is empty"), "list at least one route");
        }
        let child = |(index, spec)| self.child(&format!("{}", index + 1), spec, &path.index(index));
        specs.iter().enumerate().map(child).collect()
    }

    /// Like [`Self::child`], for a prefix rule, whose requests are counted.
    pub fn rule(&mut self, prefix: &str, spec: &RouteSpec, path: &Path) -> Target {
        let target = self.build(spec, path);
        let target = self.metered(target, Some(prefix.to_owned()));
        self.adopt(&format!("{prefix:?}"), target)
    }

    pub fn adopt(&mut self, label: &str, target: Target) -> Target {
        self.children.push((label.to_owned(), target));
        target
    }

    /// Adds the node that `make` returns, with the children that it builds.
    pub fn node(
        &mut self,
        title: &str,
        path: &Path,
        make: impl FnOnce(&mut Self) -> RouteNode,
    ) -> Target {
        let first_child = self.children.len();
        let mut node = make(self);
        node.title = title.to_owned();
        node.children = self.children.split_off(first_child);
        let extents = node.children.iter().map(|(_, child)| self.extent(*child));
        let depth = 1 + extents.clone().map(|extent| extent.depth).max().unwrap_or(0);
        let fan_outs = extents.map(|extent| extent.fan_out);
        let fan_out = match node.description.later_children {
            ChildRole::Alternative => fan_outs.max().unwrap_or(1),
            _ => fan_outs.sum(),
        };
        if depth > MAX_DEPTH {
            self.too_deep(path);
        } else if fan_out > MAX_FAN_OUT {
            let message =
                format!("one request could reach more than {MAX_FAN_OUT} servers from here");
            self.findings.error(path, message, "use fewer copies");
        }
        if depth > MAX_DEPTH || fan_out > MAX_FAN_OUT {
            // The routes above don't report it again.
            node.children.clear();
            self.extents.push(Extent { depth: 0, fan_out: 0 });
        } else {
            self.extents.push(Extent { depth, fan_out });
        }
        self.tree.nodes.push(node);
        Target::new(Hop::Route(self.tree.nodes.len() as u32 - 1), None)
    }

    /// Has workers mark their writes, for a route that reuses replies.
    pub fn needs_stamps(&self) {
        self.tree.writes.will_be_consulted();
    }

    pub fn renames_keys(&self, target: Target) -> bool {
        self.tree.renames_keys(target)
    }

    /// A counter, which `cacheway_route_events_total` shows with `event=NAME`.
    pub fn event(&self, name: &'static str) -> Arc<Event> {
        self.lasting.event(&self.owner, name)
    }

    /// What a route sends its own requests for `purpose` through, and reports their failures to.
    pub fn own_requests(&mut self, purpose: Purpose) -> OwnRequests {
        let name = format!("{} {}", purpose.name(), self.owner);
        let failures = self.keep(name, || OwnFailures::new(&self.owner, purpose));
        self.tree.own_failures.push(failures);
        OwnRequests(self.tree.own_failures.len() - 1)
    }

    /// Notes what a `route` needs of every server below these `targets`, for `check --connect`.
    pub fn needs(&mut self, route: &'static str, needs: &[Need], targets: &[Target]) {
        for &target in targets {
            self.tree.needs.extend(needs.iter().map(|&need| (route, need, target)));
        }
    }

    /// State that a route shares with whichever had it under this `name` before a reload.
    pub fn keep<T: Any + Send + Sync>(
        &self,
        name: impl std::fmt::Display,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        self.lasting.keep(name.to_string(), make)
    }

    /// A slot for [`super::Router::local`].
    pub fn local_slot(&mut self) -> usize {
        self.tree.local_slots += 1;
        self.tree.local_slots - 1
    }

    pub fn has_share_salt(&self, target: Target, salt: &str) -> bool {
        self.tree.descriptions(target).any(|route| route.share_salt.as_deref() == Some(salt))
    }

    fn build(&mut self, spec: &RouteSpec, path: &Path) -> Target {
        self.depth += 1;
        let target = match spec {
            _ if self.depth > MAX_DEPTH => {
                self.too_deep(path);
                None
            }
            RouteSpec::Inline(route) => {
                let (kind, options) = route.spec();
                let path = path.key(kind);
                Some(self.node(kind, &path, |builder| options.build(builder, &path)))
            }
            RouteSpec::Name(name) if self.config.pools.contains_key(name) => {
                self.pool(name, path).map(|(_, target)| target)
            }
            RouteSpec::Name(name) => self.named(name, path),
        };
        self.depth -= 1;
        let target = match (spec, target) {
            (RouteSpec::Name(name), Some(target)) => Some(self.guarded(name, target, path)),
            (_, target) => target,
        };
        target.unwrap_or_else(|| self.node("", path, |_| RouteNode::placeholder()))
    }

    /// Past 65,536 meters, further routes and rules work but aren't counted.
    fn metered(&mut self, target: Target, prefix: Option<String>) -> Target {
        let meter = Meter { route: self.owner.clone(), prefix };
        if !self.meters.contains_key(&meter)
            && let Ok(index) = self.tree.meters.len().try_into()
        {
            self.tree.meters.push(meter.clone());
            self.meters.insert(meter.clone(), index);
        }
        Target::new(target.hop(), self.meters.get(&meter).copied())
    }

    fn extent(&self, target: Target) -> Extent {
        match target.hop() {
            Hop::Route(node) => self.extents[node as usize],
            Hop::Server(_) => Extent { depth: 0, fan_out: 1 },
        }
    }

    fn too_deep(&mut self, path: &Path) {
        let message = format!("routes are nested more than {MAX_DEPTH} deep here");
        self.findings.error(path, message, "flatten the tree");
    }
}
