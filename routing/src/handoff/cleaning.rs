//! How records end: when their servers are known to be clean, when their time is up, or for room.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cacheway_protocol::Protocol;

use super::history::{Entry, History, Record, Stage, current};
use super::pool_layout::{PoolLayout, Store};
use super::route_layout::RouteLayout;
use crate::settings::Pool;
use crate::tree::Entrance;

/// The most former placements of one pool, and as many forgotten ones. Each former one costs every
/// write a lookup, and at most one delete for each copy.
const MAX_PLACEMENTS: usize = 32;

/// A large pool has fewer, down to two, so that they list no more servers than this.
const MAX_LISTED_SERVERS: usize = 32_000;

/// The most former forms of one entrance's routes, and as many forgotten ones.
const MAX_FORMS: usize = 8;

/// The most pools, and the most entrances, that are remembered after they have left the config.
const MAX_DEPARTED: usize = 256;

/// The most unclean servers, and the most suspects. Past it, the oldest are dropped.
const MAX_SERVERS: usize = 10_000;

impl<T> Record<T> {
    fn may_expire(&self) -> bool {
        self.stage == Stage::Former && !self.is_fresh
    }

    /// Whether it has stored nothing since `moment`.
    fn has_ended_by(&self, moment: Duration) -> bool {
        self.is_retired() && !self.is_fresh && self.since < moment
    }
}

impl Record<PoolLayout> {
    /// The servers on which it may have values.
    pub(super) fn dirty(&self) -> impl Iterator<Item = &Store> {
        self.layout.stores.iter().filter(|store| !self.has_cleaned(store))
    }
}

impl History {
    /// The servers on which a retired form of routes may have left values behind.
    pub(super) fn dirty(
        &self,
        record: &Record<RouteLayout>,
        protocol: Protocol,
    ) -> BTreeSet<&Store> {
        let placements = record.losers.iter().flat_map(|pool| self.placements(pool, protocol));
        let placements = placements
            .filter(|it| it.stage != Stage::Forgotten || record.stage == Stage::Forgotten);
        placements.flat_map(Record::dirty).filter(|store| !record.has_cleaned(store)).collect()
    }

    /// Each server that may hold values from an earlier config, with the earliest time from which its
    /// being empty would settle any of that.
    pub fn doubtful_servers(&self) -> BTreeMap<&str, Duration> {
        let mut doubts = Vec::new();
        for record in self.pools.values().flatten().filter(|it| it.has_ended_by(Duration::MAX)) {
            doubts.extend(record.dirty().map(|store| (&store.server, record.since)));
        }
        for entry in &self.entries {
            for record in entry.records.iter().filter(|it| it.has_ended_by(Duration::MAX)) {
                let dirty = self.dirty(record, entry.protocol).into_iter();
                doubts.extend(dirty.map(|store| (&store.server, record.since)));
            }
        }
        doubts.extend(self.unclean.iter().chain(&self.suspects).map(|(server, at)| (server, *at)));
        let mut earliest = BTreeMap::new();
        for (server, since) in doubts {
            let known = earliest.entry(server.as_str()).or_insert(since);
            *known = since.min(*known);
        }
        earliest
    }

    /// `server` has no value that was stored before `moment`.
    pub fn was_empty(&mut self, server: &str, moment: Duration) {
        self.clean(&Store::whole(server), moment, |_, _| true);
        if self.suspects.get(server).is_some_and(|since| *since < moment) {
            self.suspects.remove(server);
        }
    }

    /// `store` has nothing left that the current config doesn't put there.
    pub(super) fn was_swept(&mut self, store: &Store) {
        // A sweep keeps whatever any listener could own, which shows nothing of a listener's own keys.
        let reaches = |entry: &Entry, layout: &RouteLayout| {
            let mut placements =
                layout.pools().into_iter().flat_map(|pool| self.placements(pool, entry.protocol));
            placements.any(|it| it.layout.stores.iter().any(|other| other.server == store.server))
        };
        let mut keepers = Vec::new();
        for entry in self.entries.iter().filter(|it| matches!(it.entrance, Entrance::Listener(_))) {
            keepers
                .extend(current(&entry.records).filter(|layout| reaches(entry, layout)).cloned());
        }
        self.clean(store, Duration::MAX, |entry, former| {
            let own = match entry.entrance {
                Entrance::Listener(_) => current(&entry.records),
                _ => keepers.first(),
            };
            let is_own = |keeper: &RouteLayout| own.is_some_and(|own| own.is_alike(keeper));
            keepers.iter().all(|keeper| !keeper.renames() && !former.renames() && is_own(keeper))
        });
    }

    fn clean(
        &mut self,
        store: &Store,
        moment: Duration,
        counts_for: impl Fn(&Entry, &RouteLayout) -> bool,
    ) {
        for record in self.pools.values_mut().flatten() {
            if record.has_ended_by(moment) {
                let included = record.layout.stores.iter().filter(|other| store.includes(other));
                record.cleaned.extend(included.cloned());
            }
        }
        for entry in &mut self.entries {
            for index in 0..entry.records.len() {
                let record = &entry.records[index];
                if record.has_ended_by(moment) && counts_for(entry, &record.layout) {
                    entry.records[index].cleaned.insert(store.clone());
                }
            }
        }
        if store.database.is_none()
            && self.unclean.get(&store.server).is_some_and(|at| *at < moment)
        {
            self.unclean.remove(&store.server);
        }
    }

    /// Stops clearing and reading `server` as a former owner, though it isn't clean.
    pub fn abandon(&mut self, server: &str, now: Duration) {
        let store = Store::whole(server);
        for record in self.pools.values_mut().flatten().filter(|record| record.is_retired()) {
            let included = record.layout.stores.iter().filter(|other| store.includes(other));
            record.cleaned.extend(included.cloned());
        }
        for record in self.entries.iter_mut().flat_map(|entry| &mut entry.records) {
            if record.is_retired() {
                record.cleaned.insert(store.clone());
            }
        }
        self.unclean.insert(server.to_owned(), now);
        // It is too late to look at what an upcoming config would give it.
        if self.stages().any(|stage| stage == Stage::Upcoming) {
            self.suspects.insert(server.to_owned(), now);
        }
    }

    /// Forgets the records whose time is up, and drops those that are clean.
    pub fn expire(&mut self, now: Duration) {
        for index in 0..self.entries.len() {
            let mut records = std::mem::take(&mut self.entries[index].records);
            for record in records.iter_mut().filter(|record| record.may_expire()) {
                if self.end_of_routes(record) <= now {
                    record.forget();
                }
            }
            self.entries[index].records = records;
        }
        for records in self.pools.values_mut() {
            for index in 0..records.len() {
                if records[index].may_expire() && end_of_placement(records, &records[index]) <= now
                {
                    records[index].forget();
                }
            }
        }
        self.keep_within_limits();
    }

    /// When [`Self::expire`] next has something to forget.
    pub fn next_expiry(&self) -> Option<Duration> {
        let mut ends = Vec::new();
        for records in self.pools.values() {
            let formers = records.iter().filter(|record| record.may_expire());
            ends.extend(formers.map(|record| end_of_placement(records, record)));
        }
        let formers = self.route_records().filter(|record| record.may_expire());
        ends.into_iter().chain(formers.map(|record| self.end_of_routes(record))).min()
    }

    pub(super) fn end_of_routes(&self, record: &Record<RouteLayout>) -> Duration {
        let pools = record.losers.iter().filter_map(|pool| self.settings_of(pool));
        record.since + pools.map(|pool| pool.handoff.lasts.0).max().unwrap_or_default()
    }

    pub(super) fn settings_of(&self, pool: &str) -> Option<&Pool> {
        settings(self.pools.get(pool)?)
    }

    fn keep_within_limits(&mut self) {
        let mut dropped = Vec::new();
        let mut departed = self.entries.iter().filter(|it| is_departed(&it.records)).count();
        for index in 0..self.entries.len() {
            let protocol = self.entries[index].protocol;
            let mut records = std::mem::take(&mut self.entries[index].records);
            records.retain(|it| {
                !it.is_retired() || it.is_fresh || !self.dirty(it, protocol).is_empty()
            });
            for record in trim(&mut records, MAX_FORMS, &mut departed) {
                let dirty = self.dirty(&record, protocol).into_iter();
                dropped.extend(dirty.map(|store| (store.server.clone(), record.since)));
            }
            self.entries[index].records = records;
        }
        self.entries.retain(|entry| !entry.records.is_empty());

        let mut departed = self.pools.values().filter(|records| is_departed(records)).count();
        for records in self.pools.values_mut() {
            records.retain(|record| !record.is_retired() || record.dirty().next().is_some());
            let largest = records.iter().map(|record| record.layout.stores.len()).max();
            let limit = (MAX_LISTED_SERVERS / largest.unwrap_or(1)).clamp(2, MAX_PLACEMENTS);
            for record in trim(records, limit, &mut departed) {
                dropped.extend(record.dirty().map(|store| (store.server.clone(), record.since)));
            }
        }
        self.pools.retain(|_, records| !records.is_empty());

        for (server, since) in dropped {
            let known = self.unclean.entry(server).or_default();
            *known = since.max(*known);
        }
        for servers in [&mut self.unclean, &mut self.suspects] {
            let mut by_age: Vec<_> = servers.iter().map(|(name, at)| (*at, name.clone())).collect();
            by_age.sort();
            for (_, server) in by_age.iter().rev().skip(MAX_SERVERS) {
                servers.remove(server);
            }
        }
    }
}

/// Those of the current config, or else of the last that had the pool.
fn settings(records: &[Record<PoolLayout>]) -> Option<&Pool> {
    Some(&current(records).or(records.last().map(|record| &record.layout))?.pool)
}

pub(super) fn end_of_placement(
    records: &[Record<PoolLayout>],
    record: &Record<PoolLayout>,
) -> Duration {
    record.since + settings(records).map_or(Duration::ZERO, |pool| pool.handoff.lasts.0)
}

fn is_departed<T>(records: &[Record<T>]) -> bool {
    records.iter().all(Record::is_retired)
}

/// Forgets the oldest former records beyond `limit`, and takes out the forgotten ones beyond it. Takes
/// out all, if they are of one of too many `departed` pools or entrances.
fn trim<T>(records: &mut Vec<Record<T>>, mut limit: usize, departed: &mut usize) -> Vec<Record<T>> {
    if is_departed(records) && *departed > MAX_DEPARTED {
        *departed -= 1;
        limit = 0;
    }
    for record in records.iter_mut().rev().filter(|it| it.stage == Stage::Former).skip(limit) {
        record.forget();
    }
    let is_forgotten = |record: &Record<T>| record.stage == Stage::Forgotten;
    let excess = records.iter().filter(|it| is_forgotten(it)).count().saturating_sub(limit);
    records.extract_if(.., |record| is_forgotten(record)).take(excess).collect()
}
