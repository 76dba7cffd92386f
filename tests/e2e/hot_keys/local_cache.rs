//! `local_cache`.

use std::time::Instant;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Direction, Listener, Protocol, hit, wait_until};

use super::{heat, with_low_thresholds};
use crate::lab::{Lab, call};

const LASTING: &str = "{local_cache: {route: a, keys: all, ttl: 1h}}";

for_both_protocols! {
    a_hot_keys_reads_reach_the_server_once_in_each_ttl,
    a_write_through_any_worker_or_listener_takes_effect_first,
    a_read_in_flight_cannot_put_the_older_value_back,
    a_write_in_flight_counts_for_a_cache_that_a_reload_adds,
    other_proxies_writes_show_within_the_ttl,
    misses_are_remembered_only_on_request,
}

fn a_hot_keys_reads_reach_the_server_once_in_each_ttl(protocol: Protocol) {
    // Hot as the client names it, whatever the routes above make of that.
    let lab = Lab::start_with(
        protocol,
        &["a"],
        "{rewrite: {route: {local_cache: {route: a}}, add_prefix: p}}",
        with_low_thresholds,
    );
    let mut client = lab.client();
    for key in ["hot", "cold"] {
        client.set(key, "v").unwrap();
    }
    for _ in 0..3 {
        assert_eq!(client.get("cold"), hit("v"));
    }
    assert_eq!(lab.server("a").hits(), 3);
    heat(&lab.proxy, &mut client, "hot");
    let before = lab.server("a").hits();
    let started = Instant::now();
    for _ in 0..2500 {
        client
            .exchange(protocol.get(&["hot"]).repeat(4), protocol.found(&[("hot", "v")]).repeat(4));
    }
    // The default `ttl` is 200 ms, and all four reads of a round can find the reply expired.
    let refills = 1 + started.elapsed().as_millis() as u64 / 200;
    let reached = lab.server("a").hits() - before;
    assert!(reached <= 4 * refills, "{reached} of 10,000 reads in {refills} refills");
}

fn a_write_through_any_worker_or_listener_takes_effect_first(protocol: Protocol) {
    let lab = Lab::start_with(
        protocol,
        &["a"],
        "{local_cache: {route: {rewrite: {route: a, add_prefix: p}}, keys: all, ttl: 1h}}",
        |config| {
            config.workers = 2;
            config
                .listeners
                .insert("direct".into(), Listener::new(protocol, "a").with("allow_flush", "true"));
        },
    );
    let mut reader = lab.client();
    let mut writer = lab.proxy.client("direct");
    for value in ["1", "2"] {
        writer.set("pk", value).unwrap();
        assert_eq!((reader.get("k"), reader.get("k")), (hit(value), hit(value)));
    }
    assert_eq!(lab.events("local_hit"), 2);
    reader.exchange(
        [protocol.set("k", "3"), protocol.get(&["k"])].concat(),
        [protocol.stored().into(), protocol.found(&[("k", "3")])].concat(),
    );
    assert_eq!(reader.get("k"), hit("3"));
    writer.status_of(protocol.command(&[protocol.pick("flush_all", "FLUSHALL")])).unwrap();
    assert_eq!(reader.get("k"), Ok(None));
}

fn a_read_in_flight_cannot_put_the_older_value_back(protocol: Protocol) {
    // The read's reply is held up on the way from `a`, and the write takes another way there.
    let mut lab = Lab::start(protocol, &["a"], "a");
    let direct = cacheway_tests::Pool::new(protocol).servers([lab.server("a").address()]);
    lab.proxy.config.pools.insert("direct".into(), direct);
    crate::lab::set_route(
        &mut lab.proxy.config,
        &format!("{{by_command: {{read: {LASTING}, default: direct}}}}"),
    );
    crate::lab::turn_handoffs_off(&mut lab.proxy.config);
    lab.reload();
    lab.put("a", "k", "old");
    lab.relay("a").stall(Direction::Replies);
    let mut reader = lab.client();
    reader.send(protocol.get(&["k"]));
    wait_until("the old value is on its way", || lab.server("a").hits() == 1);
    lab.client().set("k", "new").unwrap();
    lab.relay("a").heal();
    assert_eq!(
        (reader.read_values(&["k"]), reader.get("k")),
        (Ok(vec![Some("old".into())]), hit("new"))
    );
}

fn a_write_in_flight_counts_for_a_cache_that_a_reload_adds(protocol: Protocol) {
    // The write is held up on its way to `a`, and reads take another way there.
    let mut lab = Lab::start(protocol, &["a"], "a");
    lab.put("a", "k", "old");
    let mut writer = lab.client();
    let mut reader = lab.client();
    assert_eq!(writer.get("k"), hit("old"));
    lab.relay("a").stall(Direction::Requests);
    writer.send(protocol.set("k", "new"));
    wait_until("the write is in flight", || {
        lab.proxy.admin().metric("cacheway_server_queue", &[]) == 1.0
    });

    let direct = cacheway_tests::Pool::new(protocol).servers([lab.server("a").address()]);
    lab.proxy.config.pools.insert("direct".into(), direct);
    crate::lab::set_route(&mut lab.proxy.config, &LASTING.replace("route: a", "route: direct"));
    crate::lab::turn_handoffs_off(&mut lab.proxy.config);
    lab.reload();
    assert_eq!(reader.get("k"), hit("old"));
    lab.relay("a").heal();
    writer.expect(protocol.stored());
    assert_eq!((reader.get("k"), reader.get("k")), (hit("new"), hit("new")));
    assert_eq!(lab.events("local_hit"), 1);
}

fn other_proxies_writes_show_within_the_ttl(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a"], "{local_cache: {route: a, keys: all, ttl: 300ms}}");
    let mut client = lab.client();
    lab.put("a", "k", "old");
    client.get("k").unwrap();
    lab.put("a", "k", "new");
    let written = Instant::now();
    wait_until("the write shows", || {
        let age = written.elapsed();
        let is_new = client.get("k") == hit("new");
        assert!(
            is_new || age.as_millis() <= 300,
            "the old value was served {age:?} after the write"
        );
        is_new
    });
}

fn misses_are_remembered_only_on_request(protocol: Protocol) {
    for misses in [false, true] {
        let lab = Lab::start(
            protocol,
            &["a"],
            &format!("{{local_cache: {{route: a, keys: all, ttl: 1h, misses: {misses}}}}}"),
        );
        assert_eq!(lab.client().get("k"), Ok(None));
        lab.put("a", "k", "v");
        assert_eq!(lab.client().get("k").unwrap().is_none(), misses);
    }
}

#[test]
fn cas_reads_bypass_it_and_each_meta_read_gets_its_own_opaque() {
    let lab = Lab::start(Memcached, &["a"], LASTING);
    let mut client = lab.client();
    client.set("k", "v").unwrap();
    for opaque in ["1", "22"] {
        client.exchange(format!("mg k O{opaque} v\r\n"), format!("VA 1 O{opaque}\r\nv\r\n"));
    }
    for _ in 0..2 {
        client.exchange("gets k\r\nmg k c\r\n", "VALUE k 0 1 1\r\nv\r\nEND\r\nHD c1\r\n");
    }
    assert_eq!(lab.events("local_hit"), 1);
}

#[test]
fn a_reply_is_reused_only_in_its_own_database_and_version() {
    let lab = Lab::start(Redis, &["a"], LASTING);
    let mut plain = lab.client();
    let mut modern = lab.client();
    let mut elsewhere = lab.client();
    call(&mut modern, "HELLO 3");
    call(&mut elsewhere, "SELECT 1");
    call(&mut plain, "SADD s 1");
    for _ in 0..2 {
        plain.exchange("SMEMBERS s\r\n", "*1\r\n$1\r\n1\r\n");
        modern.exchange("SMEMBERS s\r\n", "~1\r\n$1\r\n1\r\n");
        elsewhere.exchange("SMEMBERS s\r\n", "*0\r\n");
    }
    assert_eq!(lab.events("local_hit"), 2);
}
