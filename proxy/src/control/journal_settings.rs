//! What the journal takes from a config.

use std::time::Duration;

use cacheway_routing::config::{Config, Pool};
use cacheway_routing::tree::Tree;
use indexmap::IndexMap;

use crate::journal;

/// The disk gets this long, or as long as any server does.
const LEAST_DISK_PATIENCE: Duration = Duration::from_secs(2);

/// `tree` is the config's own, without the servers of any hand-off.
pub fn journal_settings(config: &Config, tree: &Tree) -> journal::Settings {
    let mut lifetimes = IndexMap::new();
    for (endpoint, lifetime) in tree.endpoints().iter().zip(tree.value_lifetimes()) {
        // Pools that share a server share its backlog.
        let longest = lifetimes.entry(endpoint.location.to_string()).or_insert(lifetime);
        *longest = lifetime.max(*longest);
    }
    lifetimes.extend(tree.streams().iter().map(|stream| (stream.name.clone(), Duration::MAX)));
    let timeouts = config.pools.values().map(|pool| pool.timeout.0);
    journal::Settings {
        max_bytes: config.journal.max_size.0,
        patience: timeouts.fold(LEAST_DISK_PATIENCE, Duration::max),
        live: lifetimes.keys().cloned().collect(),
        drained: config.pools.values().flat_map(Pool::drained).map(ToString::to_string).collect(),
        lifetimes,
    }
}

/// Adds the servers of a config that is about to take over, which may get requests while it settles.
pub fn add_upcoming(settings: &mut journal::Settings, upcoming: journal::Settings) {
    for (server, lifetime) in upcoming.lifetimes {
        let longest = settings.lifetimes.entry(server).or_insert(lifetime);
        *longest = lifetime.max(*longest);
    }
    settings.live.extend(upcoming.live);
    settings.drained.extend(upcoming.drained);
}
