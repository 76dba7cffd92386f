//! `discover.weighted`, and the servers that a pool makes of what a lookup has found.

use std::cmp::Reverse;
use std::collections::HashSet;

use indexmap::IndexMap;
use serde::{Deserialize, Serializer};

use crate::settings::{DiscoveryFields, Found, Pool, Server};
use crate::yaml::{Document, Problem};

#[derive(Deserialize)]
struct WrittenConfig {
    pools: IndexMap<String, WrittenPool>,
}

#[derive(Deserialize)]
struct WrittenPool {
    discover: Option<DiscoveryFields>,
}

/// Reads each `discover` once more, since it fills two fields of its pool.
pub(super) fn read_weighted(
    document: &Document,
    pools: &mut IndexMap<String, Pool>,
) -> Result<(), Problem> {
    if pools.values().any(|pool| pool.discover.is_some()) {
        let written: WrittenConfig = document.read()?;
        for (pool, written) in pools.values_mut().zip(written.pools.into_values()) {
            pool.is_weighted = written.discover.is_some_and(|fields| fields.weighted);
        }
    }
    Ok(())
}

/// Shows `weighted` where it is written.
pub(super) fn show_pools<S: Serializer>(
    pools: &IndexMap<String, Pool>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let show = |pool: &Pool| {
        let mut shown = serde_json::to_value(pool).unwrap_or_default();
        if pool.is_weighted {
            shown["discover"]["weighted"] = true.into();
        }
        shown
    };
    serializer.collect_map(pools.iter().map(|(name, pool)| (name, show(pool))))
}

/// With weights, only the records of the lowest priority count. One of weight 0 gets no key, unless
/// all have that weight. A server with several records counts once, by the one that favours it most.
pub(super) fn servers_of(found: &[Found], is_weighted: bool) -> Vec<Server> {
    let mut records: Vec<&Found> = found.iter().collect();
    if is_weighted {
        let rank = |record: &Found| (record.priority, record.weight == 0);
        let best = found.iter().map(rank).min();
        records.retain(|record| Some(rank(record)) == best);
        records.sort_by_key(|record| Reverse(record.weight));
    }
    let mut seen = HashSet::new();
    records.retain(|record| seen.insert(&record.address));
    let server = |record: &Found| {
        let mut server = Server::at(record.address.clone());
        if is_weighted {
            server.0.weight = record.weight.max(1).into();
        }
        server
    };
    records.into_iter().map(server).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each record is a port, a priority and a weight.
    fn weights(records: &[(u16, u16, u16)], is_weighted: bool) -> Vec<(String, f64)> {
        let found = |&(port, priority, weight): &(u16, u16, u16)| {
            Found::new(format!("a:{port}").parse().unwrap(), priority, weight)
        };
        let servers = servers_of(&Vec::from_iter(records.iter().map(found)), is_weighted);
        servers.iter().map(|server| (server.0.address.to_string(), server.0.weight)).collect()
    }

    #[test]
    fn weights_and_priorities_count_only_where_they_are_asked_for() {
        let records = [(1, 5, 10), (2, 5, 30), (3, 5, 0), (4, 6, 99), (1, 5, 20)];
        assert_eq!(weights(&records, true), [("a:2".into(), 30.0), ("a:1".into(), 20.0)]);
        let equal: Vec<_> = (1..=4).map(|port| (format!("a:{port}"), 1.0)).collect();
        assert_eq!(weights(&records, false), equal);
    }

    #[test]
    fn records_that_all_have_weight_zero_share_equally() {
        let records = [(1, 5, 0), (2, 5, 0), (3, 6, 7)];
        assert_eq!(weights(&records, true), [("a:1".into(), 1.0), ("a:2".into(), 1.0)]);
    }
}
