//! Unusual commands, under the routes that must understand them.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Resp, hit};

use crate::lab::{Lab, call, ok};

/// Holds each reply through the route to that of the server `real`.
fn assert_same_replies(lab: &Lab, script: &str) {
    let mut client = lab.client();
    let mut real = lab.server("real").client();
    for command in script.split(';') {
        let args: Vec<&str> = command.split_whitespace().collect();
        assert_eq!(client.call(&args), real.call(&args), "{command:?}");
    }
}

#[test]
fn keys_are_found_after_options_that_end_at_a_nul() {
    let route = "{local_cache: {keys: all, ttl: 1h, misses: true, route: {rewrite: {route: a, add_prefix: p}}}}";
    assert_same_replies(
        &Lab::start(Redis, &["a", "real"], route),
        "RPUSH l 2 1; LLEN sorted; SORT l STORE\0x sorted; LLEN sorted;
        GEOADD g 1 1 m; ZCARD near; GEORADIUS g 1 1 5 km STOREDIST\0 near; ZCARD near;
        XADD s 1-1 f v; XREAD STREAMS\0 s 0; XREAD STREAMSX s 0",
    );
}

#[test]
fn ttl_accepts_and_refuses_the_options_that_redis_does() {
    let lab = Lab::start(Redis, &["a", "real"], "{ttl: {route: a, max: 100s}}");
    assert_same_replies(
        &lab,
        "SET twice v EX 1 NX EX 5000; SET short v EX 5000 EX 50; SET nul v EX\0 5000;
        SET persisted v EX 50; GETEX persisted PERSIST PERSIST; SET kept v KEEPTTL KEEPTTL;
        SET k v PX 5000 EX 5000; SET k v EX 5000 KEEPTTL; SET k v PERSIST; SET k v EX; SET k v PX\0 0;
        SET k v PX 9223372036854775807; SETEX k 9223372036854775 v; GET k;
        PEXPIRE short 9223372036854775807; GETEX short PERSIST EX 5000; GETEX short KEEPTTL",
    );
    for key in ["twice", "nul", "persisted", "kept"] {
        assert!((51..=100).contains(&lab.ttl("a", key)), "{key}");
    }
    assert!((1..=50).contains(&lab.ttl("a", "short")));
}

#[test]
fn a_lease_holders_own_commands_dont_cost_it_its_next_write() {
    let lab = Lab::start(Redis, &["a"], "{lease: {route: a, ttl: 1m}}");
    let mut client = lab.client();
    for (key, between) in [("a", "BLPOP a 0.001"), ("b", "WATCH b;MULTI;SET b old;EXEC")] {
        assert_eq!(client.call(&["GET", key]), Resp::Null);
        for command in between.split(';') {
            call(&mut client, command);
        }
        assert_eq!(client.call(&["SET", key, "new"]), ok(), "{between}");
        assert_eq!(client.get(key), hit("new"));
    }
}

#[test]
fn reads_of_structures_find_keys_that_only_the_second_route_holds() {
    for route in [
        "{warm_up: {cold: a, warm: b}}",
        "{replicate: {to: [a, b], repair: true}}",
        "{failover: {to: [a, b], when: [down, miss]}}",
    ] {
        let lab = Lab::start(Redis, &["a", "b", "real"], route);
        let fill = "XGROUP CREATE s g 0 MKSTREAM;XGROUP CREATE t g 0 MKSTREAM;SET bits 5;RPUSH l x;SADD far 1";
        for mut server in ["b", "real"].map(|name| lab.server(name).client()) {
            for command in fill.split(';') {
                call(&mut server, command);
            }
        }
        assert_same_replies(
            &lab,
            "XINFO GROUPS s; XPENDING t g; XINFO GROUPS none; BITPOS bits 1; LPOS l x; LLEN l;
            SADD near 2; SUNION near far",
        );
    }
}

#[test]
fn a_transaction_that_leads_elsewhere_than_its_watch_runs_when_retried() {
    for route in ["{replicate: {to: [a, b]}}", "{failover: {to: [a, b], when: [down, miss]}}"] {
        let lab = Lab::start(Redis, &["a", "b"], route);
        let mut client = lab.client();
        for (key, command) in [("written", "INCR"), ("read", "STRLEN")] {
            lab.put("b", key, "0");
            for reply in ["*-1\r\n", "*1\r\n:1\r\n"] {
                client.exchange(
                    format!("WATCH absent\r\nMULTI\r\n{command} {key}\r\nEXEC\r\n"),
                    format!("+OK\r\n+OK\r\n+QUEUED\r\n{reply}"),
                );
            }
        }
    }
}

#[test]
fn a_copy_that_refuses_a_key_for_its_type_keeps_it() {
    let lab = Lab::start(Redis, &["a", "b", "real"], "{replicate: {to: [a, b]}}");
    for name in ["b", "real"] {
        call(&mut lab.server(name).client(), "RPUSH list x");
    }
    assert_same_replies(&lab, "GETEX list EX 100; LLEN list");
}
