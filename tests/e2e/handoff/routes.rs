//! Routes change, so that keys leave a pool and return to it.

use cacheway_tests::Listener;
use cacheway_tests::Protocol::{self, Memcached};

use super::{Farm, count, fill, outdate, pool, reload};
use crate::lab::set_route;

for_both_protocols!(keys_that_leave_a_route_and_return_are_never_old, a_changed_split_is_warm_too);

/// The pools `main` and `other` have two servers each.
fn two_pools(protocol: Protocol, handoff: &str, route: &str) -> Farm {
    Farm::start_with(protocol, handoff, |config, servers| {
        config.pools.insert("main".into(), pool(protocol, &servers[..2], handoff));
        config.pools.insert("other".into(), pool(protocol, &servers[2..], handoff));
        set_route(config, route);
    })
}

fn change(farm: &mut Farm, route: &str) -> String {
    set_route(&mut farm.proxy.config, route);
    reload(&farm.proxy)
}

fn split(main: u32, other: u32) -> String {
    format!(
        "{{split: {{to: [{{route: main, weight: {main}}}, {{route: other, weight: {other}}}]}}}}"
    )
}

fn keys_that_leave_a_route_and_return_are_never_old(protocol: Protocol) {
    let both = "{replicate: {to: [other, main]}}";
    let renamed = "{rewrite: {route: main, add_prefix: 'v2:'}}";
    let two_copies = "{replicate: {pool: main, copies: 2, read: spread}}";
    for (before, meanwhile, after) in [
        (&*split(9, 1), &*split(1, 9), &*split(9, 1)),
        ("main", "{prefix: {rules: {'key:1': other}, default: main}}", "main"),
        (both, "main", both),
        ("other", "main", "{failover: {to: [main, other], when: [down, miss]}}"),
        ("other", "main", "{warm_up: {cold: main, warm: other}}"),
        ("main", renamed, "main"),
        (renamed, "other", renamed),
        (two_copies, "main", two_copies),
    ] {
        let mut farm = two_pools(protocol, "", before);
        let mut client = farm.client();
        let keys = fill(&mut client, 200);
        change(&mut farm, meanwhile);
        outdate(&mut client, &keys);
        let answer = change(&mut farm, after);
        assert_eq!(count(&mut client, &keys, "old"), 0, "{before}, then {meanwhile}");
        assert!(!answer.contains("old values"), "{answer}");
    }
}

fn a_changed_split_is_warm_too(protocol: Protocol) {
    let mut farm = two_pools(protocol, "{warm: true}", &split(9, 1));
    let mut client = farm.client();
    let keys = fill(&mut client, 200);
    change(&mut farm, &split(1, 9));
    assert_eq!(count(&mut client, &keys, "old"), 200);
    outdate(&mut client, &keys);
    change(&mut farm, "main");
    assert_eq!((count(&mut client, &keys, "new"), count(&mut client, &keys, "old")), (100, 0));
}

#[test]
fn a_pool_that_has_left_the_file_is_still_cleared() {
    let mut farm = two_pools(Memcached, "", "other");
    let keys = fill(&mut farm.client(), 200);
    let other = farm.proxy.config.pools.remove("other").unwrap();
    change(&mut farm, "main");
    farm.proxy.restart();
    outdate(&mut farm.client(), &keys);
    farm.proxy.config.pools.insert("renamed".into(), other);
    change(&mut farm, "renamed");
    assert_eq!(count(&mut farm.client(), &keys, "old"), 0);
}

#[test]
fn a_new_or_renamed_listener_clears_former_owners_too() {
    let mut farm = two_pools(Memcached, "", "other");
    let keys = fill(&mut farm.client(), 200);
    let app = farm.proxy.config.listeners.remove("app").unwrap();
    farm.proxy.config.listeners.insert("renamed".into(), app.clone().with("route", "main"));
    reload(&farm.proxy);
    outdate(&mut farm.proxy.client("renamed"), &keys);
    farm.proxy.config.listeners = [("app".into(), app)].into();
    reload(&farm.proxy);
    assert_eq!(count(&mut farm.client(), &keys, "old"), 0);

    change(&mut farm, "main");
    fill(&mut farm.client(), 200);
    farm.proxy.config.listeners.insert("new".into(), Listener::new(Memcached, "main"));
    farm.change_to(&[0]);
    outdate(&mut farm.proxy.client("new"), &keys);
    farm.change_to(&[0, 1]);
    assert_eq!(count(&mut farm.client(), &keys, "old"), 0);
}

#[test]
fn a_change_that_moves_no_key_starts_no_handoff() {
    let mut farm = two_pools(Memcached, "", "main");
    fill(&mut farm.client(), 200);
    for route in [
        "{ttl: {route: main, max: 1h}}",
        "{prefix: {rules: {'key:': {coalesce: {route: main}}}, default: main}}",
        "{gutter: {primary: main, spare: other}}",
    ] {
        change(&mut farm, route);
        farm.wait_for_no_handoff();
    }
    farm.change_to(&[1, 0]);
    farm.wait_for_no_handoff();
    assert!(!farm.proxy.admin().text("/routes").contains("handoff"));
}

#[test]
fn a_shadow_that_takes_over_is_named_as_suspect() {
    let mut farm = two_pools(Memcached, "", "{shadow: {route: main, to: other}}");
    let keys = fill(&mut farm.client(), 200);
    cacheway_tests::wait_until("the shadow has keys", || !farm.servers[2].holds(&keys).is_empty());
    let answer = change(&mut farm, "other");
    assert!(answer.contains(&format!("server {} may serve old values", farm.name(2))), "{answer}");
}
