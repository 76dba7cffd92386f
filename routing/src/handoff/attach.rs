//! Joining a history to a config's tree: servers for the other places, and a route to look after them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use cacheway_protocol::Protocol;
use indexmap::IndexMap;

use super::history::{Entry, History, Record, Stage, entrances};
use super::places::{Atlas, Form, Forms, Owners, PoolOwners, Server};
use super::pool_layout::{PoolLayout, Store};
use super::route::Handoff;
use super::route_layout::RouteLayout;
use super::warm::Warmer;
use crate::config::Config;
use crate::settings::{Findings, Location, Pool, PoolProtocol};
use crate::tree::{self, Builder, Care, Endpoint, Entrance, Lasting, ServerId, Tree};

/// What labels the counters of every hand-off.
const OWNER: &str = "handoff";

/// Which of a tree's servers own keys, have owned them, or are about to.
pub struct Ownership {
    pub(super) atlas: Arc<Atlas>,
    pub(super) listeners: IndexMap<String, (Protocol, Arc<Forms>)>,
    pub(super) warmer: Option<Warmer>,
    configured_servers: usize,
    upcoming: BTreeSet<ServerId>,
    /// Those of all entrances, whose keys have other places.
    pub(super) moving: Vec<Arc<Forms>>,
    pub(super) is_settling: bool,
}

impl Config {
    /// A new tree for a config that has been loaded.
    pub fn compile(&self, lasting: &Lasting) -> Tree {
        Findings::ignored(|findings| tree::build(&self.definitions(), lasting, findings))
    }
}

impl History {
    /// `tree` is the unattached one of the current `config`.
    pub fn attach(&self, config: &Config, tree: Tree, lasting: &Lasting) -> (Tree, Ownership) {
        let entrances = entrances(config, &tree);
        let configured_servers = tree.endpoints().len();
        tree::extend(tree, OWNER, &config.definitions(), lasting, |builder| {
            let mut joiner = Joiner::new(self, config, builder);
            let atlas = Arc::new(joiner.atlas());
            let mut ownership = Ownership {
                atlas: atlas.clone(),
                listeners: IndexMap::new(),
                warmer: None,
                configured_servers,
                upcoming: std::mem::take(&mut joiner.upcoming),
                moving: Vec::new(),
                is_settling: self.stages().any(|stage| stage == Stage::Upcoming),
            };
            for (entrance, protocol, _) in entrances {
                let is_it = |it: &&Entry| it.entrance == entrance && it.protocol == protocol;
                let entry = self.entries.iter().find(is_it);
                let Some(forms) = entry.and_then(|it| joiner.forms(it)).map(Arc::new) else {
                    continue;
                };
                let has_others = |pool: &usize| !atlas.pools[*pool].others.is_empty();
                if !forms.others.is_empty() || forms.current.pools.iter().flatten().any(has_others)
                {
                    let warmer = ownership
                        .warmer
                        .get_or_insert_with(|| Warmer::new(atlas.clone(), joiner.builder));
                    joiner.builder.put_in_front(&entrance, OWNER, |route| {
                        Handoff::node(route, forms.clone(), warmer.clone())
                    });
                    ownership.moving.push(forms.clone());
                }
                if let Entrance::Listener(name) = entrance {
                    ownership.listeners.insert(name, (protocol, forms));
                }
            }
            ownership
        })
    }
}

impl Ownership {
    /// How many of the tree's endpoints are the config's own. They come first.
    pub fn configured_servers(&self) -> usize {
        self.configured_servers
    }

    /// False for a server that only a hand-off has brought into the tree.
    pub fn is_in_config(&self, server: ServerId) -> bool {
        self.atlas.servers[server.index()].is_in_config
    }

    /// Whether a server is neither in the config, nor in one that waits to take over.
    pub fn has_departed(&self, server: ServerId) -> bool {
        !self.is_in_config(server) && !self.upcoming.contains(&server)
    }

    /// The servers that may hold a listener's keys, though its routes don't put those there.
    pub fn other_owners(&self, listener: &str) -> Vec<ServerId> {
        let forms = self.listeners.get(listener).map(|(_, forms)| forms);
        forms.into_iter().flat_map(|forms| self.owners(forms, |_, _| true)).collect()
    }

    /// Whether former or upcoming routes of a listener give its keys other names.
    pub fn has_other_names(&self, listener: &str) -> bool {
        let forms = self.listeners.get(listener).map(|(_, forms)| forms);
        forms.is_some_and(|forms| forms.others.iter().any(|form| form.layout.renames()))
    }

    /// Those of [`Self::other_owners`] that its keys may be read from.
    pub fn warm_sources(&self, listener: &str) -> Vec<ServerId> {
        let Some((_, forms)) = self.listeners.get(listener) else { return Vec::new() };
        let is_warm = |pool: &usize| self.atlas.pools[*pool].is_warm;
        let warms_any = forms.current.pools.iter().flatten().any(is_warm);
        let mut sources =
            self.owners(forms, |pool, care| care == Care::Main && (warms_any || pool.is_warm));
        sources.retain(|server| !self.atlas.servers[server.index()].is_suspect);
        sources.into_iter().collect()
    }

    /// Every server that a key may move from or to.
    pub fn concerned(&self) -> BTreeSet<ServerId> {
        let mut servers = BTreeSet::new();
        for forms in &self.moving {
            servers.extend(self.owners(forms, |_, _| true));
            for used in forms.current.layout.uses() {
                let Some(pool) = forms.current.pools[used.part].map(|it| &self.atlas.pools[it])
                else {
                    continue;
                };
                if used.care != Care::Loose && !(forms.others.is_empty() && pool.others.is_empty())
                {
                    servers.extend(pool.current.iter().flat_map(|it| it.servers.iter().flatten()));
                }
            }
        }
        servers
    }

    fn owners(
        &self,
        forms: &Forms,
        is_wanted: impl Fn(&PoolOwners, Care) -> bool,
    ) -> BTreeSet<ServerId> {
        let mut servers = BTreeSet::new();
        let others = forms.others.iter().map(|form| (form, true));
        for (form, is_other) in others.chain([(&forms.current, false)]) {
            for used in form.layout.uses() {
                let Some(pool) = form.pools[used.part].map(|it| &self.atlas.pools[it]) else {
                    continue;
                };
                if !pool.hands_off || used.care == Care::Loose || !is_wanted(pool, used.care) {
                    continue;
                }
                let placements = pool.current.iter().filter(|_| is_other).chain(&pool.others);
                let all = placements.flat_map(|owners| owners.servers.iter().flatten());
                servers.extend(all.filter(|server| !form.cleaned.contains(server)));
            }
        }
        servers
    }
}

/// Finds or adds the tree's endpoint for each server of each record.
struct Joiner<'a, 'b, 'c> {
    history: &'a History,
    config: &'a Config,
    builder: &'a mut Builder<'b, 'c>,
    /// The index in the atlas of each pool's name, for each protocol.
    pools: HashMap<(&'a str, Protocol), usize>,
    endpoints: HashMap<(Store, Protocol), ServerId>,
    /// The config's own endpoints, by pool.
    configured: BTreeMap<String, Vec<ServerId>>,
    /// The settings by which the config reaches each of its servers.
    settings: HashMap<Location, Arc<Pool>>,
    upcoming: BTreeSet<ServerId>,
}

impl<'a, 'b, 'c> Joiner<'a, 'b, 'c> {
    fn new(history: &'a History, config: &'a Config, builder: &'a mut Builder<'b, 'c>) -> Self {
        let mut endpoints = HashMap::new();
        let mut configured = BTreeMap::<_, Vec<_>>::new();
        let mut settings = HashMap::new();
        for (server, Endpoint { pool_name, pool, location }) in builder.tree().numbered_endpoints()
        {
            endpoints.entry((Store::of(location, pool), pool.protocol())).or_insert(server);
            configured.entry(pool_name.clone()).or_default().push(server);
            settings.entry(location.clone()).or_insert_with(|| pool.clone());
        }
        let pools = HashMap::new();
        Joiner {
            history,
            config,
            builder,
            pools,
            endpoints,
            configured,
            settings,
            upcoming: BTreeSet::new(),
        }
    }

    fn atlas(&mut self) -> Atlas {
        let mut atlas = Atlas::default();
        for (name, records) in &self.history.pools {
            for record in records.iter().rev().filter(|record| record.stage != Stage::Forgotten) {
                let settings = &record.layout.pool;
                let index =
                    *self.pools.entry((name, settings.protocol())).or_insert(atlas.pools.len());
                if index == atlas.pools.len() {
                    let latest = self.history.settings_of(name).unwrap_or(settings);
                    let hands_off = latest.clears_former_owners();
                    let is_warm = latest.handoff.warm;
                    atlas.pools.push(PoolOwners { is_warm, hands_off, ..PoolOwners::default() });
                }
                let pool = &mut atlas.pools[index];
                let owners = self.owners(name, record);
                match record.stage {
                    Stage::Current => {
                        pool.current = Some(owners);
                    }
                    stage => {
                        // Workers that have switched already may be moving keys.
                        pool.is_warm |= stage == Stage::Upcoming && settings.handoff.warm;
                        pool.hands_off |=
                            stage == Stage::Upcoming && settings.clears_former_owners();
                        pool.others.push(owners);
                    }
                }
            }
        }
        let mut locations = HashMap::new();
        for Endpoint { pool, location, .. } in self.builder.tree().endpoints() {
            let count = locations.len();
            atlas.servers.push(Server {
                location: *locations.entry(location).or_insert(count),
                database: pool
                    .database
                    .or((pool.protocol == PoolProtocol::RedisCluster).then_some(0)),
                is_in_config: self.settings.contains_key(location),
                is_suspect: self.history.suspects.contains_key(&location.to_string()),
            });
        }
        atlas
    }

    fn owners(&mut self, name: &str, record: &Record<PoolLayout>) -> Owners {
        let layout = &record.layout;
        let mut servers = Vec::new();
        let mut shared = None;
        for (index, store) in layout.stores.iter().enumerate() {
            servers.push(match record.stage {
                Stage::Current => self.configured.get(name).and_then(|all| all.get(index)).copied(),
                _ if record.has_cleaned(store) => None,
                _ => Some(self.endpoint(name, layout, index, &mut shared)),
            });
        }
        let is_upcoming = record.stage == Stage::Upcoming;
        if is_upcoming {
            self.upcoming.extend(servers.iter().flatten());
        }
        let is_settling = is_upcoming && !layout.pool.handoff.settle.time().is_zero();
        Owners {
            layout: layout.clone(),
            servers,
            is_trusted: record.is_trusted.clone(),
            is_settling,
        }
    }

    /// `shared` keeps the settings for the layout's servers that the config doesn't have.
    fn endpoint(
        &mut self,
        name: &str,
        layout: &PoolLayout,
        index: usize,
        shared: &mut Option<Arc<Pool>>,
    ) -> ServerId {
        let location = &layout.locations[index];
        let protocol = layout.pool.protocol();
        let id = (layout.stores[index].clone(), protocol);
        if let Some(&server) = self.endpoints.get(&id) {
            return server;
        }
        let pool = match self.settings.get(location) {
            Some(pool) if pool.protocol() == protocol => Arc::new(Pool {
                database: layout.pool.database,
                journal: true,
                ..Pool::clone(pool)
            }),
            _ => shared.get_or_insert_with(|| self.settings_for(name, layout)).clone(),
        };
        let server = self.builder.add_server(Endpoint {
            pool_name: name.to_owned(),
            pool,
            location: location.clone(),
        });
        *self.endpoints.entry(id).or_insert(server)
    }

    /// After a restart, a former server is reached as its pool's present ones are.
    fn settings_for(&self, name: &str, layout: &PoolLayout) -> Arc<Pool> {
        let former = &layout.pool;
        match self.config.pools.get(name) {
            Some(pool) if !layout.has_login && pool.protocol() == former.protocol() => {
                Arc::new(Pool {
                    protocol: former.protocol,
                    servers: former.servers.clone(),
                    masters: former.masters.clone(),
                    memory: former.memory,
                    database: former.database,
                    replica_reads: false,
                    ..pool.clone()
                })
            }
            _ => former.clone(),
        }
    }

    /// `None` unless the entry has current routes.
    fn forms(&self, entry: &Entry) -> Option<Forms> {
        let form = |record: &Record<RouteLayout>| {
            let mut pools = vec![None; record.layout.layout.parts.len()];
            for used in record.layout.uses() {
                pools[used.part] = self.pools.get(&(used.pool, entry.protocol)).copied();
            }
            let is_clean = |it: &Endpoint| record.has_cleaned(&Store::of(&it.location, &it.pool));
            let mut cleaned = HashSet::new();
            if !record.cleaned.is_empty() {
                let endpoints = self.builder.tree().numbered_endpoints();
                cleaned.extend(endpoints.filter(|(_, it)| is_clean(it)).map(|(server, _)| server));
            }
            Form {
                layout: record.layout.clone(),
                pools,
                cleaned,
                is_trusted: record.is_trusted.clone(),
            }
        };
        let current = entry.records.iter().find(|record| record.stage == Stage::Current)?;
        let is_other = |record: &&Record<RouteLayout>| match record.stage {
            Stage::Upcoming => true,
            Stage::Former => !record.losers.is_empty(),
            Stage::Current | Stage::Forgotten => false,
        };
        Some(Forms {
            current: form(current),
            others: entry.records.iter().rev().filter(is_other).map(form).collect(),
        })
    }
}
