//! A key's places in one tree: those that the routes keep, and the others, which the hand-off does.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use smallvec::SmallVec;

use super::pool_layout::PoolLayout;
use super::route_layout::{RouteLayout, Use};
use crate::tree::{Care, ServerId, View};

/// Every pool that any record has, with its servers as the tree numbers them.
#[derive(Default)]
pub(super) struct Atlas {
    pub pools: Vec<PoolOwners>,
    /// One for each of the tree's endpoints.
    pub servers: Vec<Server>,
}

pub(super) struct Server {
    /// Endpoints at the same location have the same number.
    pub location: usize,
    /// The one Redis database that it shows, if it doesn't show all.
    pub database: Option<u16>,
    pub is_in_config: bool,
    pub is_suspect: bool,
}

#[derive(Default)]
pub(super) struct PoolOwners {
    pub current: Option<Owners>,
    /// The newest comes first.
    pub others: Vec<Owners>,
    pub hands_off: bool,
    pub is_warm: bool,
}

/// One placement.
pub(super) struct Owners {
    pub layout: Arc<PoolLayout>,
    /// `None` for a server that is clean.
    pub servers: Vec<Option<ServerId>>,
    pub is_trusted: Arc<AtomicBool>,
    /// Whether it is upcoming, and may stand in for an owner that is down.
    pub is_settling: bool,
}

/// One form of an entrance's routes.
pub(super) struct Form {
    pub layout: Arc<RouteLayout>,
    /// For each part that is a pool, its index in the atlas.
    pub pools: Vec<Option<usize>>,
    pub cleaned: HashSet<ServerId>,
    pub is_trusted: Arc<AtomicBool>,
}

/// All forms of one entrance's routes.
pub(super) struct Forms {
    pub current: Form,
    pub others: Vec<Form>,
}

#[derive(Clone)]
pub(super) struct Place {
    pub server: ServerId,
    /// Its index in the atlas.
    pub pool: usize,
    pub care: Care,
    /// `None` if it is the client's own.
    name: Option<Vec<u8>>,
    pub is_trusted: bool,
    pub is_settling: bool,
}

impl Place {
    pub fn name<'a>(&'a self, key: &'a [u8]) -> &'a [u8] {
        self.name.as_deref().unwrap_or(key)
    }
}

#[derive(Default)]
pub(super) struct Places {
    pub current: SmallVec<[Place; 2]>,
    pub others: SmallVec<[Place; 2]>,
}

/// A pool that a key reaches, and the form of the routes by which, unless that is the current one.
pub(super) struct Reach<'a> {
    used: Use<'a>,
    pool: usize,
    name: Option<Vec<u8>>,
    form: Option<&'a Form>,
}

pub(super) type Reaches<'a> = SmallVec<[Reach<'a>; 2]>;

impl Forms {
    pub fn reaches(&self, key: &[u8]) -> Reaches<'_> {
        let mut reaches = Reaches::new();
        let others = self.others.iter().map(|form| (form, Some(form)));
        for (form, other) in [(&self.current, None)].into_iter().chain(others) {
            form.layout.follow(key, &mut |used, name| {
                let Some(pool) = form.pools[used.part] else { return };
                let name = (name != key).then(|| name.to_vec());
                reaches.push(Reach { used, pool, name, form: other });
            });
        }
        reaches
    }

    /// For a key that is known only by its name on a server: every pool, as if the key reached it.
    pub fn every_reach(&self) -> Reaches<'_> {
        let reach = |used: Use<'_>| self.current.pools[used.part];
        let uses = self.current.layout.uses().into_iter();
        uses.filter_map(|used| Some(Reach { used, pool: reach(used)?, name: None, form: None }))
            .collect()
    }
}

impl Atlas {
    /// Whether a key with these `reaches` has no place but its current ones, as far as that is cheap
    /// to tell.
    pub fn is_plain(&self, reaches: &Reaches) -> bool {
        reaches.iter().all(|it| it.form.is_none() && self.pools[it.pool].others.is_empty())
    }

    /// Without a `view`, servers are told apart by their locations alone.
    pub fn places(
        &self,
        view: Option<View>,
        reaches: &Reaches,
        key: &[u8],
        database: u16,
    ) -> Places {
        let mut places = Places::default();
        for reach in reaches.iter().filter(|reach| reach.form.is_none()) {
            if let Some(owners) = &self.pools[reach.pool].current {
                self.visit(reach, owners, key, database, |place| places.current.push(place));
            }
        }
        let is_same = |one: &Place, other: &Place| {
            one.name == other.name && self.is_same_store(view, one.server, other.server)
        };
        for reach in reaches {
            let pool = &self.pools[reach.pool];
            if !pool.hands_off || (reach.used.care == Care::Loose && reach.form.is_none()) {
                continue;
            }
            let current = pool.current.iter().filter(|_| reach.form.is_some());
            for owners in current.chain(&pool.others) {
                self.visit(reach, owners, key, database, |place| {
                    if places.current.iter().any(|known| is_same(known, &place)) {
                        return;
                    }
                    match places.others.iter_mut().find(|known| is_same(known, &place)) {
                        Some(known) => known.merge(&place),
                        None => places.others.push(place),
                    }
                });
            }
        }
        // Such a place may have missed a write, so it is suspect if it returns, cleared or not.
        places.others.retain(|place| place.care != Care::Loose);
        places
    }

    fn visit(
        &self,
        reach: &Reach,
        owners: &Owners,
        key: &[u8],
        database: u16,
        mut visit: impl FnMut(Place),
    ) {
        for index in owners.layout.owners(reach.name.as_deref().unwrap_or(key), reach.used.copies) {
            let Some(server) = owners.servers[index] else { continue };
            let lacks_database = database != 0 && self.servers[server.index()].database.is_some();
            if lacks_database || reach.form.is_some_and(|form| form.cleaned.contains(&server)) {
                continue;
            }
            visit(Place {
                server,
                pool: reach.pool,
                care: reach.used.care,
                name: reach.name.clone(),
                is_trusted: owners.is_trusted.load(SeqCst)
                    && reach.form.is_none_or(|form| form.is_trusted.load(SeqCst)),
                is_settling: owners.is_settling && reach.form.is_none(),
            });
        }
    }

    pub fn is_same_server(&self, view: Option<View>, one: ServerId, other: ServerId) -> bool {
        self.servers[one.index()].location == self.servers[other.index()].location
            || view.is_some_and(|view| view.share_keys(one, other))
    }

    fn is_same_store(&self, view: Option<View>, one: ServerId, other: ServerId) -> bool {
        let database = |server: ServerId| self.servers[server.index()].database.unwrap_or(0);
        database(one) == database(other) && self.is_same_server(view, one, other)
    }

    /// Whether `to` is to be given the key from `from`, one of its other places, if it lacks it.
    pub fn warms(&self, places: &Places, from: &Place, to: &Place) -> bool {
        let has_left_pool = || places.current.iter().all(|place| place.pool != from.pool);
        (self.pools[from.pool].is_warm || self.pools[to.pool].is_warm)
            && from.care == Care::Main
            && to.care == Care::Main
            && from.name == to.name
            && !self.servers[from.server.index()].is_suspect
            && (from.pool == to.pool || has_left_pool())
    }

    /// Whether any request, through any listener, may copy the key between its places.
    pub fn may_copy(&self, places: &Places) -> bool {
        !places.others.is_empty()
            && places.current.iter().chain(&places.others).any(|it| self.pools[it.pool].is_warm)
    }
}

impl Place {
    /// Takes in another way to the same place. One that was ever loose may have missed a write.
    fn merge(&mut self, other: &Place) {
        self.care = match (self.care, other.care) {
            (Care::Loose, _) | (_, Care::Loose) => Care::Loose,
            (one, other) => one.min(other),
        };
        self.is_trusted |= other.is_trusted;
        self.is_settling |= other.is_settling;
    }
}
