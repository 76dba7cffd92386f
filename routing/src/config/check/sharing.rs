//! Pools that list the same server share its health and its connections, and so some settings.

use std::collections::{HashMap, HashSet};

use crate::settings::{Findings, Health, Pool};
use crate::tree::Endpoint;
use crate::yaml::Path;

/// Warns of settings that another pool's overrule. A server follows the first of its `endpoints`.
pub(in crate::config) fn shared_servers(endpoints: &[Endpoint], findings: &mut Findings) {
    let mut firsts = HashMap::new();
    let mut compared = HashSet::new();
    for endpoint in endpoints {
        let Endpoint { pool_name, pool, location } = endpoint;
        let first =
            *firsts.entry((location, &pool.user, &pool.password, &pool.tls)).or_insert(endpoint);
        if !compared.insert((&first.pool_name, pool_name)) {
            continue;
        }
        for setting in differences(&first.pool, pool) {
            let message = format!(
                "pool `{pool_name}` shares {location} with pool `{}`, whose `{setting}` applies there instead",
                first.pool_name
            );
            let hint = format!("give both pools the same `{setting}`");
            findings.warning(&Path::root().key("pools").key(pool_name), message, hint);
        }
    }
}

/// Of the settings that go with a server, those in which two pools differ.
fn differences(a: &Pool, b: &Pool) -> impl Iterator<Item = &'static str> {
    // Each pool judges slowness for itself.
    let health = Health { slow_after: a.health.slow_after, ..b.health };
    [
        ("health", a.health != health),
        ("connect_timeout", a.connect_timeout != b.connect_timeout),
        ("keepalive", a.keepalive != b.keepalive),
        ("fences", a.fences != b.fences),
        ("flush_on_overflow", a.flush_on_overflow != b.flush_on_overflow),
        ("when_restored", a.when_restored != b.when_restored),
        ("limits.reply", a.limits.reply != b.limits.reply),
        ("limits.nesting", a.limits.nesting != b.limits.nesting),
    ]
    .into_iter()
    .filter_map(|(name, differs)| differs.then_some(name))
}
