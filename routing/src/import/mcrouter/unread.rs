//! Warnings for whatever the importer never read, so that nothing can be dropped in silence.

use super::json::Json;
use crate::import::Warnings;
use crate::yaml::{did_you_mean, quoted};

/// Settings that mcrouter acts on and that have no counterpart, with what to do instead.
const ADVICE: &[(&[&str], &str)] = &[
    (&["rates"], "put a `rate_limit` route in front of the pool"),
    (
        &["max_outstanding", "failover_limit"],
        "a `rate_limit` route can protect the servers behind it",
    ),
    (&["asynclog", "asynclog_name"], "missed deletes go to the journal: see the pool's `journal`"),
    (&["slow_warmup"], "a `warm_up` route can fill new servers from another pool"),
    (&["tko_tracker"], "the pool's `health` says when a server counts as down"),
    (&["failover_policy"], "`failover` tries all its routes, in order"),
    (
        &["failover_count", "thread_local_failover"],
        "`replicate` picks a copy for each read, and tries all the others if that fails",
    ),
    (&["enable_lease_pairing", "failover_tag"], "Cacheway doesn't speak mcrouter's extensions"),
    (&["return_best_on_error"], "`failover` always prefers a miss to an error"),
    (
        &["ncacheExptime", "ncacheUpdatePeriod"],
        "misses aren't cached, and mcrouter's markers would be read as the value `ncache`: turn \
         this off in mcrouter, and let them expire before you switch",
    ),
    (&["enable_metaget"], "`warm_up` always reads a value's remaining TTL"),
    (
        &["key_fraction_range_rv", "weights_rv"],
        "there are no runtime variables: edit the config and reload it",
    ),
    (
        &["keys_to_shadow", "requests_fraction", "shadow_policy"],
        "`shadow` copies all requests for a `percent` of the keys; a `prefix` route can pick keys",
    ),
    (
        &["region", "cluster", "pool_locality"],
        "if it selects one of mcrouter's timeout flags, set the pool's `timeout` to that",
    ),
    (
        &["security_mech_within_dc", "security_mech_cross_dc"],
        "give the pool `tls` if its servers need that from here",
    ),
    (
        &["port_override_within_dc", "port_override_cross_dc"],
        "put the port that applies from here in the servers' addresses",
    ),
    (
        &["qos", "enable_compression", "enable_logging", "result", "hostnames", "tags"],
        "Cacheway has no such setting, and it doesn't affect where keys go",
    ),
];

pub(super) fn report(parent: &Json, parent_key: Option<&str>, warnings: &mut Warnings) {
    let holds_definitions = matches!(parent_key, Some("pools" | "named_handles"));
    for (key, child) in parent.children() {
        if parent.is_read() && !child.is_read() {
            let name = key.map_or("this".into(), quoted);
            if !holds_definitions && let Some(key) = key {
                warnings.add(child.at, format!("{name} is left out"), advice(parent, key));
            } else {
                let message = format!("no route uses {name}, so it is left out");
                warnings.add(child.at, message, "refer to it from a route, or remove it");
            }
        }
        // A handle that is used by name can lie within one that isn't used.
        report(child, key, warnings);
    }
}

fn advice(parent: &Json, key: &str) -> String {
    if let Some((_, advice)) = ADVICE.iter().find(|(keys, _)| keys.contains(&key)) {
        return (*advice).into();
    }
    let missed = parent.as_object().map(|object| object.missed.borrow());
    match missed.and_then(|missed| did_you_mean(key, missed.iter().copied())) {
        Some(hint) => format!("{hint} mcrouter ignores keys that it doesn't know"),
        None => "no such key is known here; mcrouter ignores those that it doesn't know".into(),
    }
}
