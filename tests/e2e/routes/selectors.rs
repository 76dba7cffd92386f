//! `prefix`, `by_command`, `split`, `rate_limit`, `reject` and `discard`.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Protocol, Resp, hit};

use crate::lab::{Lab, assert_refused, call, ok, set_route};
use crate::support::{assert_error, assert_server_error, keys, own_names, store_own_names};

for_both_protocols! {
    the_longest_prefix_wins,
    a_multi_key_read_is_regrouped_per_server_and_answered_in_order,
    classes_and_names_choose_the_child,
    shifting_weight_moves_only_that_share,
    the_rate_limit_is_for_all_workers_and_spares_deletes,
    reject_fails_and_discard_misses,
}

fn the_longest_prefix_wins(protocol: Protocol) {
    let lab = Lab::start(
        protocol,
        &["a", "b", "c"],
        r#"{prefix: {rules: {"user:": a, "user:vip:": b, "é": b, 007: a}, default: c}}"#,
    );
    for (key, pool) in [
        ("user:1", "a"),
        ("user:vip:1", "b"),
        ("user:vip", "a"),
        ("user", "c"),
        ("été", "b"),
        ("0071", "a"),
        ("71", "c"),
    ] {
        lab.client().set(key, key).unwrap();
        assert_eq!(lab.value(pool, key).as_deref(), Some(key));
    }
    lab.proxy.admin().wait_for_metric("cacheway_rule_requests_total", &[("prefix", "user:")], 2);
}

fn a_multi_key_read_is_regrouped_per_server_and_answered_in_order(protocol: Protocol) {
    let lab = Lab::start(
        protocol,
        &["a", "b"],
        r#"{prefix: {rules: {"a": a, "x": {failover: {to: [a, b]}}}, default: b}}"#,
    );
    let keys: Vec<String> =
        (0..30).map(|number| format!("{}{number}", ["a", "b", "x"][number % 3])).collect();
    let mut client = lab.client();
    store_own_names(&mut client, &keys);
    assert_eq!(client.get_many(&keys), own_names(&keys));
    if protocol == Redis {
        for pool in ["a", "b"] {
            assert!(
                call(&mut lab.server(pool).client(), "INFO commandstats")
                    .text()
                    .contains("cmdstat_mget:calls=1,")
            );
        }
    }
}

#[test]
fn keys_used_together_may_match_different_rules_of_one_server() {
    let lab = Lab::start_with(
        Redis,
        &["a", "b"],
        "{prefix: {rules: {x: a, y: alias}, default: b}}",
        |config| {
            config.routes.insert("alias".into(), "a".into());
        },
    );
    let mut client = lab.client();
    client.set("x", "1").unwrap();
    assert_eq!(call(&mut client, "RENAME x y"), ok());
    assert_refused(call(&mut client, "RENAME y z"), "CROSSSLOT");
}

fn classes_and_names_choose_the_child(protocol: Protocol) {
    let increment = protocol.pick("incr", "INCRBY");
    let lab = Lab::start(
        protocol,
        &["r", "w", "d", "n"],
        &format!("{{by_command: {{read: r, write: w, delete: d, {increment}: n}}}}"),
    );
    for (pool, value) in ["r", "w", "d", "n"].into_iter().zip(["1", "2", "3", "4"]) {
        lab.put(pool, "k", value);
    }
    let mut client = lab.client();
    assert_eq!(
        (client.get("k"), client.increment("k"), client.delete("k")),
        (hit("1"), Ok(5), Ok(true))
    );
    client.status_of(protocol.command(&[protocol.pick("touch", "EXPIRE"), "k", "100"])).unwrap();
    assert!(lab.value("d", "k").is_none() && lab.ttl("w", "k") > 0 && lab.ttl("r", "k") == -1);
}

fn shifting_weight_moves_only_that_share(protocol: Protocol) {
    let split = |old: u32| {
        format!(
            "{{split: {{to: [{{route: old, weight: {old}}}, {{route: new, weight: {}}}]}}}}",
            100 - old
        )
    };
    let mut lab = Lab::start(protocol, &["old", "new"], &split(90));
    let keys = keys("key", 1000);
    store_own_names(&mut lab.client(), &keys);
    let before = lab.server("new").holds(&keys);
    assert!((70..130).contains(&before.len()), "{}", before.len());

    set_route(&mut lab.proxy.config, &split(70));
    lab.reload();
    assert_eq!(lab.client().get_many(&before), own_names(&before));
    let moved =
        lab.client().get_many(&keys).unwrap().iter().filter(|value| value.is_none()).count();
    assert!((160..240).contains(&moved), "{moved}");
}

fn the_rate_limit_is_for_all_workers_and_spares_deletes(protocol: Protocol) {
    let lab = Lab::start_with(
        protocol,
        &["a"],
        "{rate_limit: {route: a, per_second: 0.001, burst: 6}}",
        |config| config.workers = 3,
    );
    let mut clients = [lab.client(), lab.client(), lab.client()];
    assert_eq!((0..12).filter(|turn| clients[turn % 3].set("k", "v").is_ok()).count(), 6);
    lab.reload();
    assert_server_error(protocol, clients[0].get("k"));
    assert_eq!(clients[1].delete("k"), Ok(true));
    assert_eq!(lab.events("rate_limited"), 7);
}

#[test]
fn a_noreply_write_that_a_route_drops_takes_the_old_value_with_it() {
    let lab = Lab::start(
        Memcached,
        &["a"],
        "{by_command: {write: {rate_limit: {route: a, per_second: 0.001, burst: 1}}, default: a}}",
    );
    lab.client().exchange(
        "set k 0 0 3\r\nold\r\nset k 0 0 3 noreply\r\nnew\r\nget k\r\n",
        "STORED\r\nEND\r\n",
    );
}

fn reject_fails_and_discard_misses(protocol: Protocol) {
    let lab = Lab::start(
        protocol,
        &[],
        r#"{prefix: {rules: {no: {reject: "ask\r\nthe team"}}, default: {discard: {}}}}"#,
    );
    let mut client = lab.client();
    assert_error(
        protocol.pick("SERVER_ERROR ask  the team", "-ERR ask  the team"),
        client.get("no"),
    );
    assert_eq!((client.get("k"), client.delete("k")), (Ok(None), Ok(false)));
    client.exchange(protocol.set("k", "v"), protocol.pick("NOT_STORED\r\n", "$-1\r\n"));
    match protocol {
        Memcached => client.exchange("mg k v q\r\nmg k v Oab k\r\n", "EN Oab kk\r\n"),
        Redis => assert_eq!(call(&mut client, "HMGET h a b"), Resp::Array(vec![Resp::Null; 2])),
    }
}
