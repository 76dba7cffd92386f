//! Each kind of request is counted and logged when it doesn't work, and no refusal passes for an answer.

use std::time::Instant;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Endpoint, KIB, Protocol, Resp, Server, hit, wait_until};

use super::{failures, redis, restricted, run, run_at, start};
use crate::hot_keys::heat;
use crate::lab::{Lab, Site, assert_refused, call, set_for, set_option};

for_both_protocols!(
    a_copy_that_is_out_is_reported_once_in_the_log,
    a_shadow_that_has_no_room_or_is_out_is_reported,
    a_lease_that_cannot_be_taken_is_reported,
);

fn a_copy_that_is_out_is_reported_once_in_the_log(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a", "b"], "{replicate: {to: [b, a]}}");
    let mut client = lab.client();
    let started = Instant::now();
    lab.relay("b").cut();
    wait_until("the copy is down", || client.get("other").is_ok() && lab.is_in_state("b", "down"));
    for _ in 0..10 {
        assert_eq!((client.set("n", "1"), client.increment("n")), (Ok(()), Ok(2)));
    }
    for request in ["write", "probe", "copy"] {
        assert_eq!(failures(&lab, request, "failed"), 10, "{request}");
    }
    lab.proxy.process.wait_for_log(r#"request="copy""#);
    let lines = lab.proxy.process.log().matches(r#"request="write""#).count() as u64;
    assert!((1..=1 + started.elapsed().as_secs() / 59).contains(&lines));
}

fn a_shadow_that_has_no_room_or_is_out_is_reported(protocol: Protocol) {
    let mut lab = Lab::start_with(protocol, &["a", "b"], "{shadow: {route: a, to: b}}", |config| {
        set_option(config, "b", "timeout", "10m");
    });
    lab.server("b").process.freeze();
    let mut client = lab.client();
    for _ in 0..100 {
        client.set("k", &"v".repeat(100 * KIB)).unwrap();
    }
    assert!(failures(&lab, "shadow", "dropped") > 0);
    lab.proxy.process.wait_for_log("too many copies are in flight");
    lab.server_mut("b").process.kill();
    wait_until("the copies in flight fail", || failures(&lab, "shadow", "failed") > 0);
}

fn a_lease_that_cannot_be_taken_is_reported(protocol: Protocol) {
    // The key fits behind this prefix, and that of its lease is too long for memcached.
    let prefix = "p".repeat(200);
    let route =
        format!("{{lease: {{wait: 1h, route: {{rewrite: {{route: a, add_prefix: {prefix}}}}}}}}}");
    let lab = Lab::start(protocol, &["a"], &route);
    if protocol == Redis {
        run_at(&lab, "a", "ACL SETUSER default -set");
    }
    assert_eq!(lab.client().get(&"k".repeat(45)), Ok(None));
    assert_eq!(failures(&lab, "lease", "refused"), 1);
}

#[test]
fn a_refused_probe_is_not_taken_for_the_key() {
    let route = "{warm_up: {cold: a, warm: b}}";
    let lab = start([restricted(redis(), "-exists"), redis()], route);
    lab.put("b", "n", "41");
    assert_eq!(lab.client().increment("n"), Ok(42));
    assert_eq!(failures(&lab, "probe", "fallback"), 1);

    let lab = start([restricted(redis(), "-exists -pttl"), redis()], route);
    lab.put("b", "n", "41");
    assert_refused(call(&mut lab.client(), "INCR n"), "NOPERM");
    assert_eq!((lab.value("a", "n"), lab.value("b", "n")), (None, Some("41".into())));
    assert_eq!(failures(&lab, "probe", "refused"), 1);
}

#[test]
fn a_copy_that_refuses_probes_does_not_lead() {
    let lab = start([restricted(redis(), "-exists -pttl"), redis()], "{replicate: {to: [a, b]}}");
    lab.put("b", "n", "41");
    assert_eq!(lab.client().increment("n"), Ok(42));
    assert_eq!(lab.value("a", "n").as_deref(), Some("42"));
}

#[test]
fn the_log_has_the_servers_words_and_no_key_or_value() {
    let arguments = ["--rename-command", "RESTORE", "", "--rename-command", "SET", ""];
    let second = Server::start_with(Redis, Endpoint::ipv4(), &arguments);
    let lab = start([redis(), second], "{shadow: {route: {replicate: {to: [a, b]}}, to: b}}");
    run(&mut lab.client(), "SET secret-key secret-value; APPEND secret-key more");
    for request in ["write", "copy", "shadow"] {
        lab.proxy.process.wait_for_log(&format!("request=\"{request}\""));
        assert_eq!(failures(&lab, request, "refused"), 1, "{request}");
    }
    let log = lab.proxy.process.log();
    assert!(log.contains("unknown command 'RESTORE'") && log.contains("unknown command 'SET'"));
    assert!(!log.contains("secret"), "{log}");
}

#[test]
fn a_repair_that_memcached_refuses_is_reported() {
    let small = Server::start_with(Memcached, Endpoint::ipv4(), &["-I", "512k"]);
    let sites = [("a", Site::of(small)), ("b", Site::of(Server::start(Memcached)))];
    let route = "{replicate: {to: [a, b], repair: true, refill_per_second: 0}}";
    let lab = Lab::start_on(Memcached, sites.into(), route, |_| {});
    let value = "v".repeat(600 * KIB);
    lab.put("b", "k", &value);
    assert!(lab.client().get("k") == hit(value));
    lab.proxy.process.wait_for_log("object too large");
    assert_eq!((failures(&lab, "refill", "refused"), lab.events("repair")), (1, 0));
}

#[test]
fn a_hot_copy_that_refuses_a_read_does_not_answer_it() {
    let lab =
        start([redis(), restricted(redis(), "-get -mget")], "{hot_copies: {route: a, pool: b}}");
    lab.put("a", "k", "v");
    let mut client = lab.client();
    heat(&lab.proxy, &mut client, "k");
    wait_until("the copy is asked", || {
        assert_eq!(call(&mut client, "GET k"), Resp::bulk("v"));
        failures(&lab, "side_read", "refused") > 0
    });
}

#[test]
fn a_hedge_that_is_refused_does_not_answer_the_read() {
    let route = "{replicate: {to: [a, b], hedge_after: 1ms}}";
    let lab = start([redis(), restricted(redis(), "-get -mget")], route);
    lab.put("a", "k", "v");
    lab.server("a").process.freeze();
    let mut client = lab.client();
    client.send(Redis.get(&["k"]));
    wait_until("the hedge is refused", || failures(&lab, "hedge", "refused") == 1);
    lab.server("a").process.thaw();
    assert_eq!(client.read_values(&["k"]), Ok(vec![Some("v".into())]));
}

#[test]
fn a_stale_copy_that_is_refused_is_reported() {
    let lab = start([redis()], "{lease: {route: a, stale_for: 1h}}");
    run_at(&lab, "a", "ACL SETUSER default resetkeys ~k -@all +@connection (+del ~*) +set +ttl");
    set_for(Redis, &mut lab.client(), "k", "v", 100);
    assert_eq!(failures(&lab, "stale_copy", "refused"), 1);
}

#[test]
fn a_refused_change_of_time_before_a_write_is_reported() {
    let route = "{warm_up: {cold: a, warm: b, ttl: 100s}}";
    let lab = start([restricted(redis(), "-persist"), redis()], route);
    lab.put("b", "n", "41");
    let mut client = lab.client();
    assert_eq!((client.get("n"), client.increment("n")), (hit("41"), Ok(42)));
    assert_eq!(failures(&lab, "copy", "refused"), 1);
}

#[cfg(target_os = "linux")]
#[test]
fn deletes_that_a_full_disk_refuses_are_reported() {
    let lab = Lab::start(Redis, &["a", "b"], "{delete_stream: {route: a, to: [b]}}");
    lab.limit_file_size("0");
    assert!(lab.client().set("k", "v").is_err());
    assert_eq!(failures(&lab, "stream", "dropped"), 1);

    let lab = start([redis(), restricted(redis(), "-del")], "{failover: {to: [a, b]}}");
    lab.limit_file_size("0");
    assert!(lab.client().set("k", "v").is_err());
    assert_eq!(failures(&lab, "invalidation", "refused"), 1);
}
