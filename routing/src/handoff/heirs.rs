//! A backlog follows its keys: what a server is owed is also owed where those keys are going, since
//! another proxy that was there first may have stored an older value.

use std::collections::BTreeSet;

use cacheway_protocol::{Key, Protocol};

use super::history::{Entry, History, Record, Stage, current};
use super::pool_layout::{PoolLayout, Store};
use super::route_layout::{RouteLayout, Use};

/// Finds the upcoming places of one server's keys, among those that writes haven't been clearing.
pub struct Heirs<'a> {
    history: &'a History,
    server: &'a str,
    protocol: Protocol,
    /// The entrances that lead to the server, each with its current routes.
    entries: Vec<(&'a Entry, &'a RouteLayout)>,
}

impl History {
    /// One for each server that may be about to lose keys. Call before [`Self::trust`].
    pub fn heirs(&self) -> Vec<Heirs<'_>> {
        let mut all: Vec<Heirs> = Vec::new();
        for entry in &self.entries {
            let Some(layout) = current(&entry.records) else { continue };
            let mut servers = BTreeSet::new();
            for pool in layout.pools() {
                let Some(records) = self.pools.get(pool) else { continue };
                if has_news(&entry.records) || has_news(records) {
                    servers.extend(current(records).into_iter().flat_map(|it| &it.stores));
                }
            }
            for server in servers.into_iter().map(|store| store.server.as_str()) {
                match all.iter_mut().find(|heirs| heirs.server == server) {
                    Some(heirs) => heirs.entries.push((entry, layout)),
                    None => {
                        let entries = vec![(entry, &**layout)];
                        all.push(Heirs {
                            history: self,
                            server,
                            protocol: entry.protocol,
                            entries,
                        });
                    }
                }
            }
        }
        all
    }
}

fn has_news<T>(records: &[Record<T>]) -> bool {
    records.iter().any(|record| !record.is_trusted())
}

impl Heirs<'_> {
    /// The name of the backlog that they inherit from.
    pub fn server(&self) -> &str {
        self.server
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Each backlog that is to be owed a delete too, with the key as it is named there.
    pub fn of(&self, owed: &Key) -> Vec<(&str, Key)> {
        let mut heirs = Vec::new();
        for &(entry, layout) in &self.entries {
            // Where routes rename keys, only the pool's own change can be followed.
            let mut forms: Vec<_> =
                entry.records.iter().filter(|it| it.stage != Stage::Forgotten).collect();
            let mut own_uses = Vec::new();
            if layout.renames() {
                forms.clear();
                own_uses = layout.uses();
            } else {
                layout.follow(owed.name(), &mut |used, _| own_uses.push(used));
            }
            own_uses.retain(|used| self.holds(*used, owed));
            let Some(own) = own_uses.first().and_then(|used| self.current(used.pool)) else {
                continue;
            };
            let database = if own.pool.database.is_some() { 0 } else { owed.database() };

            let mut tended = Vec::new();
            let mut upcoming = Vec::new();
            let mut visit = |used: Use, name: &[u8], is_tended: bool| {
                for record in self.history.placements(used.pool, self.protocol) {
                    let list = match record.stage {
                        Stage::Forgotten => continue,
                        _ if is_tended && record.is_trusted() => &mut tended,
                        Stage::Former => continue,
                        _ => &mut upcoming,
                    };
                    list.extend(
                        record.layout.stores_of(name, used.copies).map(|it| (it, name.to_vec())),
                    );
                }
            };
            for used in own_uses {
                visit(used, owed.name(), true);
            }
            for form in forms {
                form.layout
                    .follow(owed.name(), &mut |used, name| visit(used, name, form.is_trusted()));
            }
            for (store, name) in upcoming {
                let is_known =
                    tended.iter().any(|it: &(&Store, _)| it.0.is_same(store) && it.1 == name);
                let key = Key::new(self.protocol, store.database.unwrap_or(database), &name);
                if !is_known && key.is_storable() && (database == 0 || store.database.is_none()) {
                    heirs.push((store.server.as_str(), key));
                }
            }
        }
        heirs
    }

    fn current(&self, pool: &str) -> Option<&PoolLayout> {
        current(self.history.pools.get(pool)?).map(|layout| &**layout)
    }

    fn holds(&self, used: Use, key: &Key) -> bool {
        let stores = self
            .current(used.pool)
            .into_iter()
            .flat_map(|it| it.stores_of(key.name(), used.copies));
        stores.into_iter().any(|store| {
            store.server == self.server
                && store.database.is_none_or(|database| database == key.database())
        })
    }
}
