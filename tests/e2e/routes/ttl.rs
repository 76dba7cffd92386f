//! `ttl`.

use std::collections::BTreeSet;
use std::time::{SystemTime, UNIX_EPOCH};

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Client, Protocol, Resp};

use crate::lab::{Lab, assert_refused, call, set_for};

for_both_protocols!(jitter_spreads_times_and_never_lengthens_them);

/// Runs each command on a key of its own, `K`, which holds a value that never expires if the
/// command starts with `+`. `SOON` and `LATE` are Unix times, 50 and 5,000 seconds from now.
fn assert_ttls(protocol: Protocol, send: impl Fn(&mut Client, &str), cases: &[(&str, i64)]) {
    let lab = Lab::start(protocol, &["a"], "{ttl: {route: a, max: 100s}}");
    for (number, &(command, expected)) in cases.iter().enumerate() {
        let key = format!("k{number}");
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        if command.starts_with('+') {
            lab.put("a", &key, "1");
        }
        let text = command
            .trim_start_matches('+')
            .replace("SOON", &(now + 50).to_string())
            .replace("LATE", &(now + 5000).to_string());
        send(&mut lab.client(), &text.replacen(" K", &format!(" {key}"), 1));
        let ttl = lab.ttl("a", &key);
        // memcached's clock is rounded down twice and moves once a second, or later if it is busy.
        let clock_lag = if command.contains("SOON") { 4 } else { 2 };
        assert!(
            if expected < 0 {
                ttl == expected
            } else {
                (expected - 8..=expected + clock_lag).contains(&ttl)
            },
            "{command:?} left {ttl}"
        );
    }
}

#[test]
fn every_memcached_time_is_capped() {
    let send =
        |client: &mut Client, text: &str| drop(client.status_of(format!("{text}\r\n")).unwrap());
    assert_ttls(
        Memcached,
        send,
        &[
            ("set K 0 0 1\r\nv", 100),
            ("set K 0 50 1\r\nv", 50),
            ("set K 0 500 1\r\nv", 100),
            ("set K 0 SOON 1\r\nv", 50),
            ("set K 0 LATE 1\r\nv", 100),
            ("+set K 0 -1 1\r\nv", -2),
            ("+set K 0 2592001 1\r\nv", -2),
            ("add K 0 0 1\r\nv", 100),
            ("+replace K 0 0 1\r\nv", 100),
            ("+touch K 0", 100),
            ("+gat 500 K", 100),
            ("+gats 50 K", 50),
            ("ms K 1\r\nv", 100),
            ("ms K 1 T50\r\nv", 50),
            ("ms K 1 T0 F3\r\nv", 100),
            ("+mg K TLATE", 100),
            ("mg K N500", 100),
            ("ma K N0", 100),
            ("+get K", -1),
        ],
    );
}

#[test]
fn every_redis_time_is_capped() {
    let send = |client: &mut Client, text: &str| {
        assert!(!matches!(call(client, text), Resp::Error(_)), "{text}")
    };
    assert_ttls(
        Redis,
        send,
        &[
            ("SET K v", 100),
            ("SET K v ex 50", 50),
            ("SET K v EX 500 NX", 100),
            ("SET K v PX 500000", 100),
            ("SET K v EXAT LATE", 100),
            ("SET K v PXAT SOON000", 50),
            ("+SET K v EXAT 5", -2),
            ("+SET K v KEEPTTL", 100),
            ("+SET K v GET", 100),
            ("SETEX K 500 v", 100),
            ("PSETEX K 50000 v", 50),
            ("SETNX K v", 100),
            ("MSET K v other v", 100),
            ("MSETNX K v", 100),
            ("+GETSET K v", 100),
            ("+EXPIRE K 500", 100),
            ("+PEXPIRE K 50000", 50),
            ("+EXPIREAT K LATE", 100),
            ("+EXPIRE K -1", -2),
            ("+PERSIST K", 100),
            ("+GETEX K PERSIST", 100),
            ("+GETEX K EX 500", 100),
            ("HSET K f v", 100),
            ("INCR K", 100),
            ("+GET K", -1),
        ],
    );
}

#[test]
fn invalid_times_still_get_rediss_errors() {
    let lab = Lab::start(Redis, &["a"], "{ttl: {route: a, max: 100s}}");
    for (command, error) in [
        ("SET k v EX 0", "invalid expire"),
        ("SET k v EX soon", "not an integer"),
        ("SET k v EX", "syntax"),
        ("SET k v EX 5 PX 500000", "syntax"),
    ] {
        assert_refused(call(&mut lab.client(), command), error);
    }
}

fn jitter_spreads_times_and_never_lengthens_them(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a"], "{ttl: {route: a, jitter: 20%}}");
    let mut client = lab.client();
    let jittered = |_| {
        set_for(protocol, &mut client, "k", "v", 1000);
        lab.ttl("a", "k")
    };
    let times: BTreeSet<i64> = (0..40).map(jittered).collect();
    assert!(times.len() > 20 && times.iter().all(|time| (790..=1000).contains(time)), "{times:?}");
    client.set("k", "v").unwrap();
    assert_eq!(lab.ttl("a", "k"), -1);
}
