//! `gutter`.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Listener, Protocol, Resp, hit, wait_until};

use super::under_load;
use crate::lab::{Lab, assert_refused, call, integer, try_lock};
use crate::support::assert_server_error;

const ROUTE: &str = "{gutter: {primary: a, spare: spare, ttl: 60s}}";
const POOLS: &[&str] = &["a", "spare"];

for_both_protocols! {
    the_spare_stands_in_with_a_capped_ttl,
    a_value_left_in_the_gutter_does_not_return_in_the_next_outage,
    counters_and_locks_fail_by_default,
    killing_the_server_under_load_gives_no_error,
    gutters_share_the_keys_of_one_spare_unless_each_has_a_prefix,
}

fn the_spare_stands_in_with_a_capped_ttl(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, ROUTE);
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    lab.relay("a").cut();
    assert_eq!(
        (client.get("k"), client.set("k", "new"), client.get("k")),
        (Ok(None), Ok(()), hit("new"))
    );
    assert!((50..=60).contains(&lab.ttl("spare", "k")) && lab.events("gutter") == 3);
    assert_eq!((client.delete("k"), client.get("k")), (Ok(true), Ok(None)));
    lab.heal("a");
    assert_eq!(lab.value("a", "k"), None);
}

fn a_value_left_in_the_gutter_does_not_return_in_the_next_outage(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, ROUTE);
    let mut client = lab.client();
    lab.relay("a").cut();
    client.set("k", "first outage").unwrap();
    lab.heal("a");
    // Even if the spare itself is away when the newer write comes.
    lab.relay("spare").cut();
    client.set("k", "newer").unwrap();
    lab.relay("a").cut();
    lab.relay("spare").heal();
    assert_eq!(client.get_once_served("k"), Ok(None));
}

fn counters_and_locks_fail_by_default(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, ROUTE);
    let mut client = lab.client();
    lab.relay("a").cut();
    assert_server_error(protocol, client.increment("counter"));
    assert_server_error(protocol, try_lock(protocol, &mut client, "lock"));
}

#[test]
fn redis_structures_fail_unless_the_operator_allows_them() {
    for is_allowed in [false, true] {
        let lab = Lab::start(
            Redis,
            POOLS,
            &format!("{{gutter: {{primary: a, spare: spare, allow_stateful: {is_allowed}}}}}"),
        );
        let mut client = lab.client();
        lab.relay("a").cut();
        wait_until("a is down", || client.get("k").is_ok() && lab.is_in_state("a", "down"));
        let replies = ["HSET h f v", "HLEN h"].map(|command| call(&mut client, command));
        if is_allowed {
            assert_eq!(replies, [Resp::Integer(1), Resp::Integer(1)]);
            assert!((1..=10).contains(&integer(&call(&mut client, "TTL h"))));
        } else {
            for reply in replies {
                assert_refused(reply, "is down");
            }
        }
    }
}

fn killing_the_server_under_load_gives_no_error(protocol: Protocol) {
    let mut lab = Lab::start_with(protocol, POOLS, ROUTE, |config| config.workers = 2);
    let work = |client: &mut cacheway_tests::Client, number, round: usize| {
        let key = format!("{number}:{}", round % 10);
        let value = round.to_string();
        client.set(&key, &value).unwrap();
        assert!(client.get(&key).unwrap().is_none_or(|found| found == value));
    };
    under_load((0..4).map(|_| lab.client()).collect(), work, || lab.server_mut("a").process.kill());
    assert!(lab.events("gutter") > 100);
}

fn gutters_share_the_keys_of_one_spare_unless_each_has_a_prefix(protocol: Protocol) {
    for has_prefix in [false, true] {
        let route = |primary: &str| {
            let own = format!("{{rewrite: {{route: spare, add_prefix: '{primary}:'}}}}");
            let spare = if has_prefix { &own } else { "spare" };
            format!("{{gutter: {{primary: {primary}, spare: {spare}, ttl: 60s}}}}")
        };
        let lab = Lab::start_with(protocol, &["a", "b", "spare"], &route("a"), |config| {
            config.listeners.insert("other".into(), Listener::new(protocol, &route("b")));
        });
        for pool in ["a", "b"] {
            lab.relay(pool).cut();
        }
        lab.client().set("k", "for a").unwrap();
        assert_eq!(lab.client().get("k"), hit("for a"));
        let expected = if has_prefix { Ok(None) } else { hit("for a") };
        assert_eq!(lab.proxy.client("other").get("k"), expected);
    }
}
