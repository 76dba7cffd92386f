//! `cacheway check --connect`.

use std::fs;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::Release::{Memcached1_6_9, Redis6_2, Valkey9_1};
use cacheway_tests::{Address, Config, Endpoint, Listener, Pool, Protocol, cacheway};

use super::old_memcached::without_meta_commands;
use super::start;
use crate::lab::{call, ok};

/// Whether it has passed, and all that it printed.
pub fn check_and_connect(config: &Config) -> (bool, String) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("cacheway.yaml");
    let mut config = config.clone();
    config.set("state_dir", "state");
    fs::write(&file, config.to_string()).unwrap();
    let output = cacheway().arg("check").arg(&file).arg("--connect").output().unwrap();
    assert!(!folder.path().join("state").exists());
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn two_pools(protocol: Protocol, route: &str, [a, b]: [&Address; 2]) -> Config {
    Config::default()
        .listener("app", Listener::new(protocol, route))
        .pool("a", Pool::new(protocol).servers([a]))
        .pool("b", Pool::new(protocol).servers([b]))
}

#[track_caller]
fn assert_says(report: &str, parts: &[&str]) {
    for part in parts {
        assert!(report.contains(part), "no {part:?} in:\n{report}");
    }
}

#[test]
fn it_names_each_version_and_each_fallback_and_stores_nothing() {
    let servers = [start(Redis6_2, &[]), start(Valkey9_1, &[])];
    let route = "{ttl: {max: 1m, route: {lease: {route: {replicate: {to: [a, b]}}}}}}";
    let config = two_pools(Redis, route, servers.each_ref().map(|server| server.address()));
    let (has_passed, report) = check_and_connect(&config);
    assert!(has_passed, "{report}");
    let lines: Vec<&str> = report.lines().collect();
    assert_eq!(lines.len(), 4, "{report}");
    assert_says(lines[0], &[&format!("pool a, server {}: redis 6.2.", servers[0].address())]);
    assert_says(lines[1], &["note: ttl uses a slower way to cap expiry times: `pexpire` gets"]);
    assert_says(lines[2], &["pool b", "valkey 9.1."]);
    for server in &servers {
        assert_eq!(server.stat("rdb_changes_since_last_save"), 0);
    }
}

#[test]
fn it_tells_a_forbidden_command_from_a_forbidden_key() {
    let servers = [start(Redis6_2, &[]), start(Valkey9_1, &[])];
    let route = "{warm_up: {cold: a, warm: b}}";
    let config = two_pools(Redis, route, servers.each_ref().map(|server| server.address()));
    let restrict = |rules: &str| {
        for server in &servers {
            assert_eq!(call(&mut server.client(), &format!("ACL SETUSER default {rules}")), ok());
        }
        check_and_connect(&config)
    };
    let (has_passed, report) = restrict("resetkeys ~app:*");
    assert!(has_passed && !report.contains("  "), "{report}");

    let (has_passed, report) = restrict("-dump -restore");
    assert!(has_passed, "{report}");
    assert_says(&report, &["slower way to copy keys to it", "slower way to copy keys from it"]);

    let (has_passed, report) = restrict("-del -pttl");
    assert!(!has_passed);
    let errors =
        ["the proxy has no way to remove old values", "warm_up has no way to copy keys from"];
    assert_says(&report, &errors);
    assert_says(&report, &["the servers have 3 errors"]);
}

#[test]
fn it_reports_what_a_memcached_lacks_only_where_a_route_needs_that() {
    let old = start(Memcached1_6_9, &[]);
    let (classic, _server) = without_meta_commands();
    let addresses = [old.address(), classic.address()];
    let (has_passed, report) =
        check_and_connect(&two_pools(Memcached, "{warm_up: {cold: b, warm: a}}", addresses));
    assert!(has_passed, "{report}");
    assert_says(&report, &["memcached 1.6.9", "twemproxy", "no meta commands", "no fences"]);

    let (has_passed, report) =
        check_and_connect(&two_pools(Memcached, "{warm_up: {cold: a, warm: b}}", addresses));
    assert!(!has_passed);
    assert_says(&report, &["error: warm_up has no way to copy keys from it: it lacks `mg`"]);
}

#[test]
fn it_fails_for_a_server_that_is_away_or_of_another_protocol() {
    let away = Endpoint::ipv4();
    let redis = start(Valkey9_1, &[]);
    let route = "{failover: {to: [a, b]}}";
    let config = two_pools(Memcached, route, [away.address(), redis.address()]);
    let (has_passed, report) = check_and_connect(&config);
    assert!(!has_passed);
    assert_says(&report, &["can't be reached", "doesn't answer as memcached does", "2 errors"]);
}
