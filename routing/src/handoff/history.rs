//! The placements and routes that keys have had, have and are about to have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cacheway_protocol::Protocol;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::pool_layout::{PoolLayout, Store};
use super::route_layout::RouteLayout;
use crate::config::Config;
use crate::tree::{Destination, Entrance, Target, Tree};

/// Every time in it is a Unix time.
#[derive(Clone, Default)]
pub struct History {
    /// Counts the changes that have moved keys.
    pub(super) epoch: u64,
    pub(super) pools: IndexMap<String, Vec<Record<PoolLayout>>>,
    pub(super) entries: Vec<Entry>,
    /// Servers that may hold values from before that time, of keys that no record names.
    pub(super) unclean: BTreeMap<String, Duration>,
    /// Servers that may be serving such values.
    pub(super) suspects: BTreeMap<String, Duration>,
}

/// The routes behind one entrance.
#[derive(Clone)]
pub(super) struct Entry {
    pub entrance: Entrance,
    /// A listener that only gets a new name is known by this.
    pub address: Option<String>,
    pub protocol: Protocol,
    pub records: Vec<Record<RouteLayout>>,
}

/// The table in `mod.rs` has these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stage {
    Upcoming,
    Current,
    Former,
    Forgotten,
}

/// In a list of records, each stage's come oldest first.
pub(super) struct Record<T> {
    pub layout: Arc<T>,
    pub stage: Stage,
    /// For one that has been retired: no value was stored by it after this time.
    pub since: Duration,
    /// Whether `since` has yet to be moved past the requests that were under way.
    pub is_fresh: bool,
    /// Whether every write that is under way clears it, so that its values may be used.
    pub is_trusted: Arc<AtomicBool>,
    /// The servers on which it is known to have left nothing behind.
    pub cleaned: BTreeSet<Store>,
    /// For routes, the pools in which they may have.
    pub losers: BTreeSet<String>,
}

impl<T> Clone for Record<T> {
    fn clone(&self) -> Self {
        Record {
            layout: self.layout.clone(),
            is_trusted: self.is_trusted.clone(),
            cleaned: self.cleaned.clone(),
            losers: self.losers.clone(),
            ..*self
        }
    }
}

impl<T> Record<T> {
    pub fn new(layout: Arc<T>, stage: Stage) -> Record<T> {
        Record {
            layout,
            stage,
            since: Duration::ZERO,
            is_fresh: false,
            is_trusted: Arc::new(AtomicBool::new(stage != Stage::Upcoming)),
            cleaned: BTreeSet::new(),
            losers: BTreeSet::new(),
        }
    }

    pub fn is_retired(&self) -> bool {
        matches!(self.stage, Stage::Former | Stage::Forgotten)
    }

    pub fn is_trusted(&self) -> bool {
        self.is_trusted.load(SeqCst)
    }

    /// Trees that have the record stop using its values at once. They go on clearing it.
    pub fn forget(&mut self) {
        let is_trusted = std::mem::replace(&mut self.is_trusted, Arc::new(true.into()));
        is_trusted.store(false, SeqCst);
        self.stage = Stage::Forgotten;
    }

    /// Whether writes have been going to it, or clearing it.
    pub fn is_tended(&self) -> bool {
        self.stage != Stage::Forgotten && self.is_trusted()
    }

    pub fn has_cleaned(&self, store: &Store) -> bool {
        self.cleaned.contains(store) || self.cleaned.contains(&Store::whole(&store.server))
    }
}

pub(super) fn current<T>(records: &[Record<T>]) -> Option<&Arc<T>> {
    records.iter().find(|record| record.stage == Stage::Current).map(|record| &record.layout)
}

/// What placements and routes have in common.
pub(super) trait Layout: Sized {
    fn is_alike(&self, other: &Self) -> bool;

    /// Notes where a `record` that gives way to `next` can have left values behind.
    fn retire(record: &mut Record<Self>, next: Option<&Self>);
}

impl Layout for PoolLayout {
    fn is_alike(&self, other: &Self) -> bool {
        PoolLayout::is_alike(self, other)
    }

    fn retire(record: &mut Record<Self>, next: Option<&Self>) {
        let Some(next) = next else { return };
        let losers: BTreeSet<&Store> = record.layout.losers(next).into_iter().collect();
        let keepers = record.layout.stores.iter().filter(|store| !losers.contains(store));
        record.cleaned = keepers.cloned().collect();
    }
}

impl Layout for RouteLayout {
    fn is_alike(&self, other: &Self) -> bool {
        RouteLayout::is_alike(self, other)
    }

    fn retire(record: &mut Record<Self>, next: Option<&Self>) {
        let layout = &record.layout;
        let losers = next.map_or_else(|| layout.pools(), |next| layout.losers(next));
        record.losers = losers.into_iter().map(str::to_owned).collect();
    }
}

/// What a config would do to the keys.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Change {
    /// Whether any key that is in use would have another place.
    pub moves_keys: bool,
    /// Whether that is a place which no earlier config that still waits has too.
    pub is_new: bool,
    /// The longest `handoff.settle` of the pools concerned.
    pub settle: Duration,
}

/// The layouts of one config.
pub(super) struct Wanted {
    pub pools: IndexMap<String, Arc<PoolLayout>>,
    /// Each has no records, and the index of its history if there is one.
    pub entries: Vec<(Entry, Arc<RouteLayout>, Option<usize>)>,
}

/// Each entrance of a tree, with its protocol and route.
pub(super) fn entrances(config: &Config, tree: &Tree) -> Vec<(Entrance, Protocol, Target)> {
    let mut all = Vec::new();
    for (name, listener) in &config.listeners {
        let entrance = Entrance::Listener(name.clone());
        all.extend(tree.root(name).map(|root| (entrance, listener.protocol(), root)));
    }
    for name in config.sources.keys() {
        let entrance = Entrance::Source(name.clone());
        all.extend(tree.source_route(name).map(|it| (entrance, it.protocol, it.route)));
    }
    for stream in tree.streams() {
        if let Destination::Route(target) = stream.destination {
            all.push((Entrance::Stream(stream.name.clone()), stream.protocol, target));
        }
    }
    all
}

impl History {
    /// Takes in a config that is about to serve, or that waits to. Its new places become upcoming, and
    /// the servers among them that may hold old values become suspect. `tree` is its own, unattached.
    pub fn expect(&mut self, config: &Config, tree: &Tree, now: Duration) -> Change {
        let wanted = self.wanted(config, tree);
        // Each layout that isn't the current one: whether it is new, and the pools whose keys it moves.
        let mut moves: Vec<(bool, Vec<String>)> = Vec::new();
        for (name, layout) in wanted.pools.iter().filter(|(_, it)| it.pool.hands_off()) {
            let records = self.pools.entry(name.clone()).or_default();
            if let Some(is_new) = announce(records, layout) {
                moves.push((is_new, current(records).map(|_| name.clone()).into_iter().collect()));
            }
        }
        for (entry, layout, known) in &wanted.entries {
            let records = match known {
                Some(index) => &mut self.entries[*index].records,
                None => &mut self.entries.push_mut(entry.clone()).records,
            };
            if let Some(is_new) = announce(records, layout) {
                let pools = current(records).map(|before| &before.pools() | &layout.pools());
                moves.push((is_new, pools.into_iter().flatten().map(str::to_owned).collect()));
            }
        }
        let mut change = Change::default();
        for (is_new, pools) in &moves {
            let settings =
                pools.iter().filter_map(|it| config.pools.get(it).or(self.settings_of(it)));
            for pool in settings.filter(|pool| pool.clears_former_owners()) {
                change.moves_keys = true;
                change.is_new |= is_new;
                change.settle = change.settle.max(pool.handoff.settle.time());
            }
        }
        if moves.iter().any(|(is_new, _)| *is_new) {
            self.epoch += 1;
            self.find_suspects(&wanted, now);
        }
        change
    }

    /// Call once every write that is under way clears the upcoming places.
    pub fn trust(&self) {
        let pools = self.pools.values().flatten().map(|record| &record.is_trusted);
        let routes = self.route_records().map(|record| &record.is_trusted);
        for is_trusted in pools.chain(routes) {
            is_trusted.store(true, SeqCst);
        }
    }

    /// Makes a config that was expected the current one.
    pub fn switch_to(&mut self, config: &Config, tree: &Tree, now: Duration) {
        // Another proxy may have only just learnt of it, and go on with the old places while it waits.
        let last_write = now + self.longest_settle();
        let wanted = self.wanted(config, tree);
        for name in wanted.pools.keys() {
            self.pools.entry(name.clone()).or_default();
        }
        for (name, records) in &mut self.pools {
            let next = wanted.pools.get(name);
            if switch(records, next, last_write) {
                // A sweep of the new placement can carry leftovers to servers that were clean.
                for record in self.entries.iter_mut().flat_map(|entry| &mut entry.records) {
                    record.cleaned.retain(|it| next.is_none_or(|next| !next.stores.contains(it)));
                }
            }
            let hands_off = next.is_none_or(|next| next.pool.hands_off());
            records.retain(|it| !it.is_retired() || (hands_off && it.layout.pool.hands_off()));
        }
        let mut next_layouts = vec![None; self.entries.len()];
        for (entry, layout, known) in wanted.entries {
            let Some(index) = known else { continue };
            self.entries[index].entrance = entry.entrance;
            self.entries[index].address = entry.address;
            next_layouts[index] = Some(layout);
        }
        for (entry, next) in self.entries.iter_mut().zip(&next_layouts) {
            switch(&mut entry.records, next.as_ref(), last_write);
        }
    }

    /// Retires the upcoming places, when no config waits for them any more.
    pub fn withdraw(&mut self, now: Duration) {
        // Another proxy may be using them. It has yet to learn of this, and then to wait.
        let last_write = now + self.longest_settle() * 2;
        for records in self.pools.values_mut() {
            withdraw(records, last_write);
        }
        for entry in &mut self.entries {
            withdraw(&mut entry.records, last_write);
        }
    }

    fn longest_settle(&self) -> Duration {
        let in_use = self.pools.values().flatten().filter(|record| !record.is_retired());
        in_use.map(|record| record.layout.pool.handoff.settle.time()).max().unwrap_or_default()
    }

    /// Call when the requests that were under way at the last switch have ended.
    pub fn note_quiet(&mut self, now: Duration) {
        let pools = self.pools.values_mut().flatten().map(|it| (&mut it.is_fresh, &mut it.since));
        let routes = self.entries.iter_mut().flat_map(|entry| &mut entry.records);
        for (is_fresh, since) in pools.chain(routes.map(|it| (&mut it.is_fresh, &mut it.since))) {
            if std::mem::take(is_fresh) {
                *since = now.max(*since);
            }
        }
    }

    /// Whether any write has more places to clear than its routes know of.
    pub fn has_other_places(&self) -> bool {
        self.stages().any(|stage| matches!(stage, Stage::Upcoming | Stage::Former))
    }

    pub(super) fn stages(&self) -> impl Iterator<Item = Stage> {
        let pools = self.pools.values().flatten().map(|record| record.stage);
        pools.chain(self.route_records().map(|record| record.stage))
    }

    pub(super) fn route_records(&self) -> impl Iterator<Item = &Record<RouteLayout>> {
        self.entries.iter().flat_map(|entry| &entry.records)
    }

    /// The placements of the named pool that speak `protocol`.
    pub(super) fn placements(
        &self,
        pool: &str,
        protocol: Protocol,
    ) -> impl Iterator<Item = &Record<PoolLayout>> {
        let records = self.pools.get(pool).into_iter().flatten();
        records.filter(move |record| record.layout.pool.protocol() == protocol)
    }

    fn wanted(&self, config: &Config, tree: &Tree) -> Wanted {
        let mut pools = IndexMap::new();
        for endpoint in tree.endpoints() {
            let name = &endpoint.pool_name;
            if !pools.contains_key(name) {
                let known = self.pools.get(name).and_then(|records| records.last());
                let known = known.map(|record| &*record.layout);
                let layout = PoolLayout::new(name, endpoint.pool.clone(), known);
                pools.extend(layout.map(|layout| (name.clone(), Arc::new(layout))));
            }
        }
        let mut entries = Vec::new();
        for (entrance, protocol, target) in entrances(config, tree) {
            let Some(layout) = RouteLayout::new(tree.layout(target), protocol) else { continue };
            let address = match &entrance {
                Entrance::Listener(name) => Some(config.listeners[name].address.to_string()),
                _ => None,
            };
            let entry = Entry { entrance, address, protocol, records: Vec::new() };
            let known = self.index_of(&entry, config);
            entries.push((entry, Arc::new(layout), known));
        }
        Wanted { pools, entries }
    }

    fn index_of(&self, wanted: &Entry, config: &Config) -> Option<usize> {
        let is_renamed = |entry: &Entry| match &entry.entrance {
            Entrance::Listener(name) => {
                entry.address == wanted.address && !config.listeners.contains_key(name)
            }
            _ => false,
        };
        let find = |is_it: &dyn Fn(&Entry) -> bool| {
            self.entries.iter().position(|entry| entry.protocol == wanted.protocol && is_it(entry))
        };
        find(&|entry| entry.entrance == wanted.entrance).or_else(|| find(&is_renamed))
    }
}

/// `None` if `layout` is the current one. Otherwise it is now upcoming, and this says whether newly so.
fn announce<T: Layout>(records: &mut Vec<Record<T>>, layout: &Arc<T>) -> Option<bool> {
    if current(records).is_some_and(|current| current.is_alike(layout)) {
        return None;
    }
    let known =
        records.iter().position(|it| it.stage == Stage::Upcoming && it.layout.is_alike(layout));
    let record = match known {
        Some(index) => Record { layout: layout.clone(), ..records.remove(index) },
        None => Record::new(layout.clone(), Stage::Upcoming),
    };
    records.push(record);
    Some(known.is_none())
}

/// Returns whether a current layout was retired.
fn switch<T: Layout>(
    records: &mut Vec<Record<T>>,
    next: Option<&Arc<T>>,
    last_write: Duration,
) -> bool {
    if let Some(next) = next {
        records.retain(|record| !record.layout.is_alike(next));
    }
    let replaced = records.iter().position(|record| record.stage == Stage::Current);
    if let Some(index) = replaced {
        let record = records.remove(index);
        retire(records, record, next, last_write);
    }
    records.extend(next.map(|next| Record::new(next.clone(), Stage::Current)));
    replaced.is_some()
}

fn withdraw<T: Layout>(records: &mut Vec<Record<T>>, last_write: Duration) {
    let next = current(records).cloned();
    let upcoming: Vec<_> = records.extract_if(.., |it| it.stage == Stage::Upcoming).collect();
    for record in upcoming {
        retire(records, record, next.as_ref(), last_write);
    }
}

fn retire<T: Layout>(
    records: &mut Vec<Record<T>>,
    record: Record<T>,
    next: Option<&Arc<T>>,
    last_write: Duration,
) {
    records.retain(|other| !other.is_retired() || !other.layout.is_alike(&record.layout));
    let mut record =
        Record { since: last_write, is_fresh: true, ..Record::new(record.layout, Stage::Former) };
    T::retire(&mut record, next.map(|next| &**next));
    records.push(record);
}
