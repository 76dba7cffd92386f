//! `warm_up`.

use std::thread;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Direction, Protocol, Resp, hit, wait_until};

use crate::lab::{Lab, call, set_for, texts, try_lock};
use crate::support::assert_server_error;

const ROUTE: &str = "{warm_up: {cold: cold, warm: warm}}";
const POOLS: &[&str] = &["cold", "warm"];

for_both_protocols! {
    a_miss_is_copied_with_its_remaining_time,
    writes_invalidate_warm_and_deletes_reach_both,
    a_copy_never_lands_after_a_delete_from_another_worker,
    a_copy_never_replaces_what_cold_has_by_then,
    counters_and_locks_are_carried_over_first,
    a_short_lived_copy_gets_its_full_time_back_when_it_is_written,
}

fn a_miss_is_copied_with_its_remaining_time(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, ROUTE);
    set_for(protocol, &mut lab.server("warm").client(), "brief", "1", 500);
    lab.put("warm", "lasting", "2");
    assert_eq!(
        lab.client().get_many(&["brief", "none", "lasting"]),
        Ok(vec![Some("1".into()), None, Some("2".into())])
    );
    assert!((490..=500).contains(&lab.ttl("cold", "brief")));
    assert_eq!(
        (lab.ttl("cold", "lasting"), lab.ttl("cold", "none"), lab.events("warm_up_copy")),
        (-1, -2, 2)
    );
}

#[test]
fn flags_and_times_beyond_thirty_days_survive_the_copy() {
    let lab = Lab::start(Memcached, POOLS, ROUTE);
    lab.server("warm").client().exchange("set k 77 2100000000 1\r\nv\r\n", "STORED\r\n");
    lab.client().exchange("get k\r\n", "VALUE k 77 1\r\nv\r\nEND\r\n");
    assert!((lab.ttl("cold", "k") - lab.ttl("warm", "k")).abs() < 5);
}

fn writes_invalidate_warm_and_deletes_reach_both(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, ROUTE);
    for key in ["written", "deleted", "both"] {
        lab.put("warm", key, "old");
    }
    let mut client = lab.client();
    assert_eq!(
        (
            client.set("written", "new"),
            client.delete("deleted"),
            client.get("both"),
            client.delete("both")
        ),
        (Ok(()), Ok(true), hit("old"), Ok(true))
    );
    assert_eq!(
        lab.server("warm").holds(&["written", "deleted", "both"].map(String::from)),
        [""; 0]
    );
    assert_eq!(client.get("both"), Ok(None));
}

/// Starts a read of `k`, and returns when `warm` has answered it and that answer is held up.
fn read_in_flight(lab: &Lab) -> cacheway_tests::Client {
    lab.put("warm", "k", "old");
    lab.relay("warm").stall(Direction::Replies);
    let mut reader = lab.client();
    reader.send(lab.protocol.get(&["k"]));
    wait_until("warm has been read", || lab.server("warm").hits() > 0);
    reader
}

fn a_copy_never_lands_after_a_delete_from_another_worker(protocol: Protocol) {
    let lab = Lab::start_with(protocol, POOLS, ROUTE, |config| config.workers = 2);
    let mut reader = read_in_flight(&lab);
    let mut deleter = lab.client();
    let deletion = thread::spawn(move || deleter.delete("k"));
    lab.proxy.admin().wait_for_metric("cacheway_requests_total", &[("class", "delete")], 1);
    lab.relay("warm").heal();
    assert_eq!(deletion.join().unwrap(), Ok(true));
    reader.read_values(&["k"]).unwrap();
    assert_eq!((lab.value("cold", "k"), reader.get("k")), (None, Ok(None)));
}

fn a_copy_never_replaces_what_cold_has_by_then(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, ROUTE);
    let mut reader = read_in_flight(&lab);
    lab.put("cold", "k", "from another proxy");
    lab.relay("warm").heal();
    assert_eq!(reader.read_values(&["k"]), Ok(vec![Some("from another proxy".into())]));
}

fn counters_and_locks_are_carried_over_first(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, ROUTE);
    for key in ["counter", "lock", "later"] {
        lab.put("warm", key, "41");
    }
    let mut client = lab.client();
    assert_eq!(
        (client.increment("counter"), try_lock(protocol, &mut client, "lock")),
        (Ok(42), Ok(false))
    );
    assert_eq!(lab.value("warm", "counter"), None);
    lab.relay("warm").cut();
    assert_server_error(protocol, client.increment("later"));
    assert_eq!((client.increment("counter"), client.get("later")), (Ok(43), Ok(None)));
    lab.heal("warm");
    assert_eq!(client.increment("later"), Ok(42));
}

fn a_short_lived_copy_gets_its_full_time_back_when_it_is_written(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, "{warm_up: {cold: cold, warm: warm, ttl: 60s}}");
    lab.put("warm", "counter", "1");
    assert_eq!(lab.client().get("counter"), hit("1"));
    assert!((50..=60).contains(&lab.ttl("cold", "counter")));
    assert_eq!((lab.client().increment("counter"), lab.ttl("cold", "counter")), (Ok(2), -1));
}

#[test]
fn redis_structures_are_copied_whole() {
    let lab = Lab::start(Redis, POOLS, ROUTE);
    for command in ["RPUSH list a b", "HSET hash f 1 g 2", "SADD x 1", "SADD y 2"] {
        call(&mut lab.server("warm").client(), command);
    }
    let mut client = lab.client();
    assert_eq!(call(&mut client, "RPUSH list c"), Resp::Integer(3));
    assert_eq!(texts(&call(&mut client, "HMGET hash f g")), ["1", "2"]);
    assert_eq!(call(&mut client, "SCARD x"), Resp::Integer(1));
    assert_eq!(texts(&call(&mut client, "SUNION x y")), ["1", "2"]);
}
