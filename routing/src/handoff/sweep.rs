//! Sweeping: deciding about each key that a server lists, so that only its own are left.

use std::collections::BTreeSet;
use std::time::Duration;

use cacheway_protocol::{Cause, Failure, Key};

use super::attach::Ownership;
use super::history::{History, Stage};
use super::places::{Place, Places};
use super::pool_layout::Store;
use crate::consistency::{Copied, LEASE_SUFFIX, STALE_SUFFIX};
use crate::tree::{Endpoint, Router, ServerId, Tree, found};

/// One server that a sweep of a pool lists.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sweep {
    pub pool: String,
    pub server: ServerId,
    /// Whether a hand-off waits for it, and the pool has `handoff.sweep`.
    pub is_due: bool,
}

/// What was done with one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Swept {
    Kept,
    Moved,
    Removed,
}

impl History {
    /// Changes with every change that moves keys. A sweep counts only if it ran wholly within one.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// From when a sweep may begin: no proxy should still be writing to a former owner by then. `None`
    /// while a change is under way.
    pub fn may_sweep_from(&self) -> Option<Duration> {
        let pools = self.pools.values().flatten().map(|it| (it.stage, it.is_fresh, it.since));
        let routes = self.route_records().map(|it| (it.stage, it.is_fresh, it.since));
        let mut from = Duration::ZERO;
        for (stage, is_fresh, since) in pools.chain(routes) {
            match stage {
                _ if is_fresh => return None,
                Stage::Upcoming => return None,
                Stage::Current => {}
                Stage::Former | Stage::Forgotten => from = from.max(since),
            }
        }
        Some(from)
    }

    /// The present and former servers of every pool, as the attached `tree` numbers them.
    pub fn sweeps(&self, tree: &Tree) -> Vec<Sweep> {
        let mut dirty = BTreeSet::new();
        for record in self.pools.values().flatten().filter(|record| record.is_retired()) {
            dirty.extend(record.dirty());
        }
        for entry in &self.entries {
            for record in entry.records.iter().filter(|record| record.is_retired()) {
                dirty.extend(self.dirty(record, entry.protocol));
            }
        }
        let mut sweeps = Vec::new();
        for (pool, records) in &self.pools {
            let is_wanted = self.settings_of(pool).is_some_and(|pool| pool.handoff.sweep);
            let listed = records.iter().filter(|record| record.stage != Stage::Forgotten);
            let mut stores: BTreeSet<&Store> = listed.flat_map(|record| record.dirty()).collect();
            for (server, endpoint) in tree.numbered_endpoints() {
                let store = Store::of(&endpoint.location, &endpoint.pool);
                if stores.remove(&store) {
                    let is_doubtful =
                        dirty.contains(&store) || self.unclean.contains_key(&store.server);
                    sweeps.push(Sweep {
                        pool: pool.clone(),
                        server,
                        is_due: is_wanted && is_doubtful,
                    });
                }
            }
        }
        sweeps
    }

    /// A pool's `handoff.sweep` and `handoff.sweep_per_second`.
    pub fn sweep_settings(&self, pool: &str) -> Option<(bool, u32)> {
        self.settings_of(pool).map(|pool| (pool.handoff.sweep, pool.handoff.sweep_per_second))
    }

    /// Takes in that every key of a server was swept, within this `epoch`.
    pub fn swept(&mut self, Endpoint { location, pool, .. }: &Endpoint, epoch: u64) {
        if epoch == self.epoch {
            self.was_swept(&Store::of(location, pool));
        }
    }
}

impl Ownership {
    /// Keeps a key that `server` has listed if any listener owns it there. Otherwise removes it, after
    /// copying it to its owners if `handoff.warm` allows. In a pool with a `database`, the key's is 0.
    pub async fn sweep(
        &self,
        router: &Router,
        server: ServerId,
        key: &Key,
    ) -> Result<Swept, Failure> {
        if self.is_settling {
            return Err(Failure::new(
                key.protocol(),
                Cause::Error,
                "a change of servers is under way",
            ));
        }
        let Some(ways) = self.ways_out(router, server, key) else { return Ok(Swept::Kept) };
        let mut swept = Swept::Removed;
        let mut router = router.clone();
        if let Some(warmer) = &self.warmer
            && !ways.is_empty()
        {
            router = router.lock(std::slice::from_ref(key)).await?;
            for (places, from) in &ways {
                for to in
                    places.current.iter().filter(|to| warmer.may_use(&router, places, from, to))
                {
                    if warmer.copy(&router, key, from, to).await? != Copied::Nothing {
                        swept = Swept::Moved;
                    }
                }
            }
        }
        found(router.call(server.into(), key.invalidation()).await, key.protocol())?;
        Ok(swept)
    }

    /// Whether a key of the pool may be left from routes that named it otherwise. Nothing shows which, and
    /// a copy could take it to a server that those routes no longer clear.
    fn may_hold_former_names(&self, pool: usize) -> bool {
        self.moving.iter().any(|forms| {
            forms.others.iter().any(|form| {
                form.pools.contains(&Some(pool))
                    && (form.layout.renames() || forms.current.layout.renames())
            })
        })
    }

    /// `None` if the key belongs on `server`. Otherwise the places of the listeners that may copy it
    /// from there, each with that one.
    fn ways_out(
        &self,
        router: &Router,
        server: ServerId,
        key: &Key,
    ) -> Option<Vec<(Places, Place)>> {
        let atlas = &self.atlas;
        let view = Some(router.view());
        let name = key.name();
        let database = atlas.servers[server.index()].database.unwrap_or(key.database());
        let is_here = |place: &Place| {
            place.name(name) == name
                && atlas.servers[place.server.index()].database.is_none_or(|only| only == database)
                && atlas.is_same_server(view, place.server, server)
        };
        let is_stale_copy = name.ends_with(STALE_SUFFIX.as_bytes());
        let is_side_key = is_stale_copy || name.ends_with(LEASE_SUFFIX.as_bytes());
        // A stale copy's name doesn't show which way its key takes, and it is safe to lose.
        if is_stale_copy && self.moving.iter().any(|forms| !forms.others.is_empty()) {
            return Some(Vec::new());
        }
        let mut ways = Vec::new();
        for (_, forms) in
            self.listeners.values().filter(|(protocol, _)| *protocol == key.protocol())
        {
            let goes_by_name = !is_side_key && !forms.current.layout.renames();
            let reaches = if goes_by_name { forms.reaches(name) } else { forms.every_reach() };
            let places = atlas.places(view, &reaches, name, 0);
            // With `rehash`, any server of the pool may be standing in.
            let stands_in = |place: &Place| {
                let endpoint = router.tree().endpoint(place.server);
                endpoint.pool.rehash
                    && endpoint
                        .pool
                        .shards(&endpoint.pool_name)
                        .contains(&router.tree().endpoint(server).location)
            };
            if places.current.iter().any(|place| is_here(place) || stands_in(place)) {
                return None;
            }
            let places = atlas.places(view, &reaches, name, key.database());
            if atlas.may_copy(&places)
                && let Some(from) = places
                    .others
                    .iter()
                    .find(|place| place.server == server && is_here(place))
                    .cloned()
                && !self.may_hold_former_names(from.pool)
            {
                ways.push((places, from));
            }
        }
        Some(ways)
    }
}
