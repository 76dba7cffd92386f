//! A spare's values expire, so its missed deletes need neither the disk nor an operator.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Protocol, hit, wait_until};

use super::{HungDisk, is_unwritable, stop_cleanly, with_defaults};
use crate::hot_keys::heat;
use crate::lab::{Lab, set_for, set_route};
use crate::recovery::recovers_from;
use crate::support::{assert_served, assert_server_error, keys, store_own_names};

for_both_protocols! {
    writes_go_on_while_the_spare_is_down_and_the_disk_is_full,
    writes_go_on_while_the_spare_is_down_and_the_disk_hangs,
    an_overflowed_spare_returns_by_itself,
    a_crash_costs_an_empty_spare_nothing,
}

fn gutter(ttl: &str) -> String {
    format!("{{gutter: {{primary: a, spare: spare, ttl: {ttl}}}}}")
}

/// The spare holds `k` from an earlier outage, and is cut off.
fn with_dead_spare(protocol: Protocol, route: &str, max_size: &str) -> Lab {
    let lab = Lab::start_with(protocol, &["a", "spare"], route, |config| {
        with_defaults(config);
        config.set("journal", &format!("{{max_size: {max_size}}}"));
    });
    lab.relay("a").cut();
    lab.client().set("k", "old").unwrap();
    lab.heal("a");
    lab.relay("spare").cut();
    lab
}

fn quarantine(lab: &Lab) -> f64 {
    lab.proxy.admin().metric("cacheway_journal_quarantine_seconds", &[])
}

fn assert_next_outage_misses(lab: &Lab) {
    lab.heal("spare");
    lab.relay("a").cut();
    assert_eq!(lab.value("spare", "k").as_deref(), Some("old"));
    assert_eq!(lab.client().get("k"), Ok(None));
}

fn writes_go_on_while_the_spare_is_down_and_the_disk_is_full(protocol: Protocol) {
    let mut lab = with_dead_spare(protocol, &gutter("10m"), "512MiB");
    lab.limit_file_size("1");
    let mut client = lab.client();
    assert_eq!(client.set("k", "new"), Ok(()));
    wait_until("the disk's trouble shows", || is_unwritable(&lab));
    assert_served(&mut client);
    assert_eq!(client.delete("k"), Ok(true));
    stop_cleanly(&mut lab);
    lab.proxy.restart();
    assert_next_outage_misses(&lab);

    // The gutter takes writes meanwhile, and an operator needn't wait.
    assert_eq!(lab.client().set("other", "v"), Ok(()));
    let flush = format!("/flush?server={}", lab.relay("spare").address());
    assert_eq!((lab.proxy.admin().post(&flush, "").0, quarantine(&lab)), (200, 0.0));
    assert_served(&mut lab.client());
}

fn writes_go_on_while_the_spare_is_down_and_the_disk_hangs(protocol: Protocol) {
    let mut lab = with_dead_spare(protocol, &gutter("10m"), "64KiB");
    let _disk = HungDisk::start(&lab);
    assert_eq!(lab.client().set("k", "new"), Ok(()));
    assert_served(&mut lab.client());
    lab.proxy.process.kill();
    std::fs::remove_file(lab.proxy.state_dir().join("journal.new")).unwrap();
    lab.proxy.restart();
    assert_next_outage_misses(&lab);
}

fn an_overflowed_spare_returns_by_itself(protocol: Protocol) {
    let lab = with_dead_spare(protocol, &gutter("3s"), "2KiB");
    // So that only time can show that the old values are gone.
    set_for(protocol, &mut lab.server("spare").client(), "foreign", "v", 1000);
    let mut client = lab.client();
    client.set("k", "new").unwrap();
    store_own_names(&mut client, &keys("key", 50));
    lab.proxy.process.wait_for_log("outgrew journal.max_size");
    lab.relay("spare").heal();
    lab.relay("a").cut();
    recovers_from("a spare's overflow, with ttl: 3s", || {
        assert_ne!(client.get("k"), hit("old"));
        client.set("fresh", "v").is_ok() && client.get("fresh") == hit("v")
    });
    assert_eq!(client.get("k"), Ok(None));
    assert!(lab.value("spare", "foreign").is_some(), "nothing was flushed");
}

fn a_crash_costs_an_empty_spare_nothing(protocol: Protocol) {
    let mut lab = Lab::start(protocol, &["a", "spare"], &gutter("10m"));
    assert_served(&mut lab.client());
    lab.proxy.restart();
    lab.proxy.process.wait_for_log("quarantine is over");
    lab.relay("a").cut();
    assert_served(&mut lab.client());
}

#[test]
fn a_clean_stop_costs_a_spare_nothing() {
    let mut lab = Lab::start(Memcached, &["a", "spare"], &gutter("10m"));
    lab.relay("a").cut();
    lab.client().set("k", "v").unwrap();
    stop_cleanly(&mut lab);
    lab.proxy.restart();
    assert_eq!((lab.client().get("k"), quarantine(&lab)), (hit("v"), 0.0));
}

#[test]
fn a_spare_whose_values_may_not_expire_still_needs_the_disk() {
    let failover = "{failover: {to: [a, spare]}}";
    let stateful = "{gutter: {primary: a, spare: spare, allow_stateful: true}}";
    let extended = "{gutter: {primary: a, spare: {ttl: {route: spare, max: 2h, extend: true}}}}";
    let shared = format!("{{prefix: {{rules: {{'x:': spare}}, default: {}}}}}", gutter("10s"));
    let routes = [(stateful, stateful), (extended, extended), (&shared, &shared)];
    for (first, then) in routes.into_iter().chain([(failover, &*gutter("10s"))]) {
        let mut lab = with_dead_spare(Memcached, first, "512MiB");
        set_route(&mut lab.proxy.config, then);
        lab.reload();
        lab.limit_file_size("1");
        assert_server_error(Memcached, lab.client().set("k", "new"));
    }
}

#[test]
fn a_dead_pool_of_hot_copies_and_a_full_disk_stop_no_write() {
    let lab = Lab::start(Memcached, &["a", "b"], "{hot_copies: {route: a, pool: b, ttl: 1m}}");
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    heat(&lab.proxy, &mut client, "k");
    lab.relay("b").cut();
    lab.limit_file_size("1");
    assert_eq!((client.set("k", "new"), client.get("k")), (Ok(()), hit("new")));
}
