//! A route that asks where a request would go, as `replicate` does to choose a copy, changes nothing.

use cacheway_tests::{Client, Protocol, hit, wait_until};

use super::start;
use crate::lab::{Lab, set_for, set_option};
use crate::support::keys;

for_both_protocols!(no_early_miss_is_lost);

for_each_tree!(both each_read_counts_once {
    alone: "CHILD",
    replicate: "{replicate: {to: [CHILD]}}",
    replicate_fastest: "{replicate: {to: [CHILD], read: fastest}}",
    replicate_hedged: "{replicate: {to: [CHILD], read: spread, hedge_after: 1h}}",
    replicate_twice: "{replicate: {to: [{replicate: {to: [{failover: {to: [CHILD]}}]}}]}}",
});

/// The trees above a `lease`. They share a proxy, so that they wait for their keys' expiry together.
const PARENTS: &[(&str, &str)] = &[
    ("alone", "CHILD"),
    ("replicate", "{replicate: {to: [CHILD, b]}}"),
    ("spread", "{replicate: {to: [b, CHILD], read: spread}}"),
    ("fastest", "{replicate: {to: [CHILD], read: fastest}}"),
    ("hedged", "{replicate: {to: [CHILD, b], hedge_after: 1h}}"),
    (
        "further_up",
        "{replicate: {to: [{ttl: {max: 1h, route: {prefix: {rules: {x: b}, default: CHILD}}}}, b]}}",
    ),
    ("failover", "{failover: {to: [CHILD, b]}}"),
    ("gutter", "{gutter: {primary: CHILD, spare: b}}"),
    ("failover_in_replicate", "{replicate: {to: [{failover: {to: [CHILD, b]}}]}}"),
    ("warm_up", "{warm_up: {cold: CHILD, warm: b}}"),
    ("shadow", "{shadow: {route: CHILD, to: b}}"),
];

const KEYS: usize = 5;

/// Each key is refilled with a short life, which the test then extends behind the proxy's back. Once
/// the proxy takes that life to be over, the key's next read is sure to be picked for an early miss.
fn no_early_miss_is_lost(protocol: Protocol) {
    let lease = "{lease: {route: a, ttl: 1h, refresh_early: true}}";
    let mut rules = Vec::new();
    for (name, tree) in PARENTS {
        rules.push(format!("'{name}:': {}", tree.replace("CHILD", lease)));
    }
    let route = format!("{{prefix: {{rules: {{{}}}, default: a}}}}", rules.join(", "));
    let lab = Lab::start_with(protocol, &["a", "b"], &route, |config| {
        // On a busy machine, `a` would lose its reads to `b`.
        set_option(config, "a", "health", "{slow_after: 1h}");
    });
    let mut client = lab.client();
    for (name, _) in PARENTS {
        assert_eq!(leases_for_reads(&lab, &mut client, name), KEYS, "{name}");
        for key in keys(name, KEYS) {
            set_for(protocol, &mut client, &key, "v", 1);
            lab.put("a", &key, "v");
        }
    }
    set_for(protocol, &mut lab.server("a").client(), "timer", "v", 2);
    wait_until("the values' time is over", || lab.value("a", "timer").is_none());
    let mut wrong = Vec::new();
    for (name, _) in PARENTS {
        let early_misses = leases_for_reads(&lab, &mut client, name);
        if early_misses != KEYS {
            wrong.push((*name, early_misses));
        }
    }
    assert_eq!(wrong, [], "each tree should give {KEYS} early misses");
}

/// Reads each key so often that even a route that spreads its reads takes it to the lease. Returns
/// how many leases that has granted.
fn leases_for_reads(lab: &Lab, client: &mut Client, prefix: &str) -> usize {
    let before = lab.events("lease_granted");
    for key in keys(prefix, KEYS) {
        for _ in 0..30 {
            client.get(&key).unwrap();
        }
    }
    lab.events("lease_granted") - before
}

fn each_read_counts_once(protocol: Protocol, tree: &str) {
    const BURST: usize = 20;
    let cache = "{local_cache: {route: {coalesce: {route: a}}, keys: all, ttl: 1h}}";
    let shadow = format!("{{shadow: {{route: {cache}, to: b}}}}");
    let limit = format!("{{rate_limit: {{route: {shadow}, per_second: 0.001, burst: {BURST}}}}}");
    let lab = start(protocol, &tree.replace("CHILD", &limit));
    lab.put("a", "k", "v");
    lab.put("b", "k", "v");
    let mut client = lab.client();
    for _ in 0..BURST {
        assert_eq!(client.get("k"), hit("v"));
    }
    assert!(client.get("k").is_err());
    assert_eq!(lab.events("rate_limited"), 1);
    assert_eq!(lab.events("local_hit"), BURST - 1);
    assert_eq!(lab.server("a").hits(), 1);
    // This follows the shadow's copies on their connection.
    assert_eq!(lab.proxy.client("b").get("absent"), Ok(None));
    assert_eq!(lab.server("b").hits(), BURST as u64);
}
