//! Finding the servers that a config gives keys back to, though writes have stopped clearing them.
//!
//! It tries made-up keys, so it can miss a share of under about a thousandth.

use std::collections::BTreeSet;
use std::time::Duration;

use cacheway_protocol::Protocol;

use super::history::{History, Record, Stage, Wanted};
use super::pool_layout::{PoolLayout, Store};
use super::route_layout::{RouteLayout, Use};
use crate::tree::Care;

const KEYS_FOR_EACH_SERVER: usize = 16;
const MIN_KEYS: usize = 2048;
const MAX_KEYS: usize = 32_768;
const MIN_KEYS_FOR_A_PREFIX: usize = 16;

/// A key's name on a server.
type Place<'a> = (&'a Store, Vec<u8>);

impl History {
    /// The servers that may be serving values from before a write, with when they last took one.
    pub fn suspects(&self) -> impl Iterator<Item = (&str, Duration)> {
        self.suspects.iter().map(|(server, since)| (server.as_str(), *since))
    }

    pub(super) fn find_suspects(&mut self, wanted: &Wanted, now: Duration) {
        let has_loose_place = |record: &Record<RouteLayout>| {
            record.is_tended() && record.layout.uses().iter().any(|used| used.care == Care::Loose)
        };
        if self.unclean.is_empty()
            && !self.stages().any(|stage| stage == Stage::Forgotten)
            && !self.route_records().any(has_loose_place)
        {
            return;
        }
        let mut found = Vec::new();
        for (entry, layout, known) in &wanted.entries {
            let forms = known.map_or(&[][..], |index| &self.entries[index].records);
            let search = Search { history: self, forms, protocol: entry.protocol, now };
            for key in sample(wanted, layout, forms) {
                layout.follow(&key, &mut |used, name| {
                    let Some(pool) = wanted.pools.get(used.pool) else { return };
                    if used.care == Care::Loose || !pool.pool.hands_off() {
                        return;
                    }
                    for store in pool.stores_of(name, used.copies) {
                        let by_placement = search.left_by_placement(store, name, used);
                        let since = by_placement.max(search.left_by_routes(store, name, &key));
                        found.extend(since.map(|since| (&store.server, since)));
                    }
                });
            }
        }
        for (server, since) in found {
            let known = self.suspects.entry(server.clone()).or_default();
            *known = since.max(*known);
        }
    }
}

fn sample(wanted: &Wanted, layout: &RouteLayout, forms: &[Record<RouteLayout>]) -> Vec<Vec<u8>> {
    let pools = layout.pools().into_iter().filter_map(|pool| wanted.pools.get(pool));
    let servers: usize = pools.map(|pool| pool.stores.len()).sum();
    let layouts = forms.iter().map(|form| &*form.layout).chain([layout]);
    let prefixes: BTreeSet<&str> =
        layouts.flat_map(RouteLayout::prefixes).map(String::as_str).chain([""]).collect();
    let total = (servers * KEYS_FOR_EACH_SERVER).clamp(MIN_KEYS, MAX_KEYS);
    let count = (total / prefixes.len()).max(MIN_KEYS_FOR_A_PREFIX);
    let keys = |prefix| (0..count).map(move |index| format!("{prefix}{index}:key").into_bytes());
    prefixes.into_iter().flat_map(keys).collect()
}

/// Each answer is the time until which values were stored at a place that nothing has cleared since.
struct Search<'a> {
    history: &'a History,
    forms: &'a [Record<RouteLayout>],
    protocol: Protocol,
    now: Duration,
}

impl Search<'_> {
    /// It goes by servers and not by pools, since a pool can be renamed.
    fn left_by_placement(&self, store: &Store, name: &[u8], used: Use) -> Option<Duration> {
        let has_it = |record: &&Record<PoolLayout>| {
            record.layout.stores_of(name, used.copies).any(|other| other.is_same(store))
        };
        let records = || self.history.pools.values().flatten();
        let forgotten =
            records().filter(|it| it.stage == Stage::Forgotten && !it.has_cleaned(store));
        let unclean = self.history.unclean.get(&store.server).copied();
        let since = forgotten.filter(has_it).map(|record| record.since).max().max(unclean)?;
        let mut tended = records().filter(|it| it.is_tended() && !it.has_cleaned(store));
        if tended.any(|record| has_it(&record)) { None } else { Some(since) }
    }

    fn left_by_routes(&self, store: &Store, name: &[u8], key: &[u8]) -> Option<Duration> {
        let mut since = None;
        let mut is_tended = false;
        let mut is_loose = false;
        for form in self.forms.iter().filter(|form| form.is_trusted() && !form.has_cleaned(store)) {
            for (care, (other, other_name)) in self.places(&form.layout, key) {
                if !other.is_same(store) || other_name != name {
                    continue;
                }
                let until = if form.is_retired() { form.since } else { self.now };
                match (form.stage, care) {
                    (Stage::Current, Care::Main | Care::Spare) => return None,
                    (Stage::Forgotten, _) => since = since.max(Some(until)),
                    (_, Care::Loose) => {
                        is_loose = true;
                        since = since.max(Some(until));
                    }
                    _ => is_tended = true,
                }
            }
        }
        if is_tended && !is_loose {
            return None;
        }
        // For a new listener, and for a key that only changes its server, the placements decide.
        let is_other_routes =
            !self.forms.is_empty() && self.forms.iter().any(|form| form.stage == Stage::Upcoming);
        let unclean = self.history.unclean.get(&store.server).filter(|_| is_other_routes);
        since.max(unclean.copied())
    }

    fn places<'a>(&'a self, layout: &'a RouteLayout, key: &[u8]) -> Vec<(Care, Place<'a>)> {
        let mut places = Vec::new();
        layout.follow(key, &mut |used, name| {
            for record in self.history.placements(used.pool, self.protocol) {
                let stores = record.layout.stores_of(name, used.copies);
                places.extend(stores.map(|store| (used.care, (store, name.to_vec()))));
            }
        });
        places
    }
}
