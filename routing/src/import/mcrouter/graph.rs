//! mcrouter's route handles, with their names and shorthand resolved.

use std::ops::Index;
use std::rc::Rc;

use indexmap::{IndexMap, IndexSet};

use crate::import::{Fallible, refuse};
use crate::settings::Address;
use crate::yaml::Position;

/// Bounds every recursion over the graph.
pub(super) const MAX_HEIGHT: usize = 48;

/// Handles that do the same have the same id, however they were written.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Id(usize);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Handle {
    Server(Server),
    Hash {
        children: Vec<Id>,
        hashing: Hashing,
    },
    Copies(Copies),
    Failover {
        children: Vec<Id>,
        when: Option<Vec<&'static str>>,
    },
    MissFailover(Vec<Id>),
    Gutter {
        normal: Id,
        spare: Id,
        seconds: u32,
        when: Option<Vec<&'static str>>,
    },
    WarmUp {
        cold: Id,
        warm: Id,
        seconds: u32,
    },
    Prefix {
        rules: Vec<(String, Id)>,
        default: Id,
    },
    /// By our names for classes and commands.
    ByCommand(Vec<(&'static str, Id)>),
    Shadow {
        route: Id,
        to: Id,
        share: Fraction,
    },
    Rewrite {
        route: Id,
        strip: String,
        add: String,
    },
    /// Replaces the routing prefix that the servers below get to see.
    SetRoutingPrefix {
        route: Id,
        prefix: String,
    },
    Ttl {
        route: Id,
        seconds: u32,
        extend: bool,
    },
    Null,
    Error(String),
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Server {
    pub pool: Rc<PoolSettings>,
    pub index: usize,
    pub address: Address,
    pub uses_tls: bool,
}

#[derive(PartialEq, Eq, Hash)]
pub(super) struct PoolSettings {
    pub name: String,
    pub at: Position,
    pub size: usize,
    pub timeout_ms: u32,
    pub connect_timeout_ms: u32,
    pub keeps_routing_prefix: bool,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Hashing {
    pub is_crc32: bool,
    pub salt: String,
    /// A weight for each child, or no weights at all.
    pub weights: Vec<Fraction>,
}

/// A number from 0 to 1, held as its bits so that it can be hashed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Fraction(u64);

impl Fraction {
    pub fn new(number: f64) -> Fraction {
        Fraction(number.to_bits())
    }

    pub fn get(self) -> f64 {
        f64::from_bits(self.0)
    }
}

/// Children that hold the same keys.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Copies {
    pub children: Vec<Id>,
    /// `None` where mcrouter sends a write to one child only.
    pub wait: Option<Wait>,
    /// `None` where mcrouter sends reads to every child, like writes.
    pub read: Option<Read>,
}

/// Whose replies an `All...Route` waits for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Wait {
    All,
    Majority,
    Fastest,
    Initial,
    Nobody,
}

/// Which copy a read goes to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Read {
    Any,
    InOrder,
    UntilHit,
    Hashed(Hashing),
}

impl Handle {
    pub fn children(&self) -> Vec<Id> {
        match self {
            Handle::Server(_) | Handle::Null | Handle::Error(_) => Vec::new(),
            Handle::Hash { children, .. }
            | Handle::Copies(Copies { children, .. })
            | Handle::Failover { children, .. }
            | Handle::MissFailover(children) => children.clone(),
            Handle::Gutter { normal: first, spare: second, .. }
            | Handle::WarmUp { cold: first, warm: second, .. }
            | Handle::Shadow { route: first, to: second, .. } => vec![*first, *second],
            Handle::Prefix { rules, default } => {
                rules.iter().map(|(_, id)| *id).chain([*default]).collect()
            }
            Handle::ByCommand(routes) => routes.iter().map(|(_, id)| *id).collect(),
            Handle::Rewrite { route, .. }
            | Handle::SetRoutingPrefix { route, .. }
            | Handle::Ttl { route, .. } => vec![*route],
        }
    }
}

pub(super) struct Facts {
    /// Where the handle is first written.
    pub at: Position,
    pub name: Option<String>,
    /// Whether the client's routing prefix must reach a server below.
    pub needs_routing_prefix: bool,
    height: usize,
}

#[derive(Default)]
pub(super) struct Graph {
    handles: IndexSet<Handle>,
    facts: Vec<Facts>,
}

/// Where keys enter the graph.
pub(super) struct Roots {
    pub default: Id,
    pub aliases: IndexMap<String, Id>,
    pub at: Position,
}

impl Graph {
    pub fn add(&mut self, handle: Handle, at: Position) -> Fallible<Id> {
        let children = handle.children();
        let below = || children.iter().map(|&child| self.facts(child));
        let height = 1 + below().map(|facts| facts.height).max().unwrap_or(0);
        if height > MAX_HEIGHT {
            return too_deep(at);
        }
        let needs_routing_prefix = match &handle {
            Handle::Server(server) => server.pool.keeps_routing_prefix,
            Handle::SetRoutingPrefix { .. } => false,
            _ => below().any(|facts| facts.needs_routing_prefix),
        };
        let (index, is_new) = self.handles.insert_full(handle);
        if is_new {
            self.facts.push(Facts { at, name: None, needs_routing_prefix, height });
        }
        Ok(Id(index))
    }

    pub fn facts(&self, id: Id) -> &Facts {
        &self.facts[id.0]
    }

    /// Names a handle, unless it has a name already.
    pub fn name(&mut self, id: Id, name: &str) {
        self.facts[id.0].name.get_or_insert_with(|| name.to_owned());
    }

    /// The children as servers, if one pool of ours can hold them all.
    pub fn servers(&self, children: &[Id]) -> Option<Vec<&Server>> {
        let server = |&id: &Id| if let Handle::Server(it) = &self[id] { Some(it) } else { None };
        let servers: Vec<&Server> = children.iter().map(server).collect::<Option<_>>()?;
        let first = *servers.first()?;
        let is_alike = |it: &&Server| it.pool == first.pool && it.uses_tls == first.uses_tls;
        servers.iter().all(is_alike).then_some(servers)
    }
}

impl Index<Id> for Graph {
    type Output = Handle;

    fn index(&self, id: Id) -> &Handle {
        &self.handles[id.0]
    }
}

pub(super) fn too_deep<T>(at: Position) -> Fallible<T> {
    refuse(at, format!("routes are nested more than {MAX_HEIGHT} deep here"), "flatten them")
}
