//! `failover`.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Direction, Protocol, Resp, hit};

use crate::lab::{Lab, assert_refused, call, ok, set_option, texts, try_lock};
use crate::support::assert_server_error;

const ROUTE: &str = "{failover: {to: [a, b, c]}}";
const POOLS: &[&str] = &["a", "b", "c"];

for_both_protocols! {
    reads_and_whole_writes_move_on_and_nothing_old_comes_back,
    a_write_or_delete_invalidates_the_other_children,
    stateful_writes_fail_instead_of_moving_on,
    a_write_that_may_have_been_applied_is_never_repeated,
    only_listed_causes_move_a_request_on,
    with_miss_a_partial_write_runs_where_the_value_is,
}

fn reads_and_whole_writes_move_on_and_nothing_old_comes_back(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, ROUTE);
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    for pool in ["a", "b"] {
        lab.relay(pool).cut();
    }
    assert_eq!(
        (client.get("k"), client.set("k", "new"), client.get("k")),
        (Ok(None), Ok(()), hit("new"))
    );
    lab.heal("a");
    assert_eq!((client.get("k"), lab.value("a", "k")), (Ok(None), None));
    assert!(lab.events("failover") >= 6);
}

fn a_write_or_delete_invalidates_the_other_children(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, ROUTE);
    for request in [protocol.set("k", "1"), protocol.increment("k"), protocol.delete("k")] {
        for pool in ["b", "c"] {
            lab.put(pool, "k", "old");
        }
        lab.client().status_of(request).unwrap();
        assert_eq!((lab.value("b", "k"), lab.value("c", "k")), (None, None));
    }
}

fn stateful_writes_fail_instead_of_moving_on(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, ROUTE);
    let mut client = lab.client();
    client.set("counter", "41").unwrap();
    lab.relay("a").cut();
    assert_server_error(protocol, client.increment("counter"));
    assert_server_error(protocol, try_lock(protocol, &mut client, "lock"));
    lab.heal("a");
    assert_eq!(client.increment("counter"), Ok(42));

    let lab = Lab::start(protocol, POOLS, "{failover: {to: [a, b], allow_stateful: true}}");
    lab.server("a").process.signal(cacheway_tests::Signal::SIGKILL);
    lab.relay("a").cut();
    cacheway_tests::wait_until("a is down", || {
        lab.client().get("k").is_ok() && lab.is_in_state("a", "down")
    });
    assert_eq!(try_lock(protocol, &mut lab.client(), "lock"), Ok(true));
}

fn a_write_that_may_have_been_applied_is_never_repeated(protocol: Protocol) {
    let route = "{failover: {to: [a, b], allow_stateful: true}}";
    let lab = Lab::start_with(protocol, POOLS, route, |config| {
        set_option(config, "a", "timeout", "200ms")
    });
    for pool in ["a", "b"] {
        lab.put(pool, "counter", "1");
    }
    lab.relay("a").stall(Direction::Replies);
    assert_server_error(protocol, lab.client().increment("counter"));
    assert_eq!(lab.value("b", "counter").as_deref(), Some("1"));
}

fn only_listed_causes_move_a_request_on(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, "{failover: {to: [a, b], when: [timeout]}}");
    lab.relay("a").cut();
    assert_server_error(protocol, lab.client().get("k"));
}

fn with_miss_a_partial_write_runs_where_the_value_is(protocol: Protocol) {
    let lab = Lab::start(protocol, POOLS, "{failover: {to: [a, b, c], when: [down, miss]}}");
    lab.put("c", "counter", "41");
    let mut client = lab.client();
    assert_eq!(
        (client.get("counter"), client.increment("counter"), client.get("counter")),
        (hit("41"), Ok(42), hit("42"))
    );
}

#[test]
fn a_clients_mistake_is_no_reason_to_move_on() {
    let lab = Lab::start(Redis, POOLS, ROUTE);
    call(&mut lab.client(), "RPUSH list x");
    lab.put("b", "list", "other");
    assert_refused(call(&mut lab.client(), "GET list"), "WRONGTYPE");
    assert_refused(call(&mut lab.client(), "SET list v BOGUS"), "syntax");
    assert_eq!((lab.events("failover"), lab.value("b", "list").as_deref()), (0, Some("other")));

    let lab = Lab::start(Memcached, POOLS, ROUTE);
    crate::support::assert_error(
        "SERVER_ERROR object too large",
        lab.client().set("k", &"v".repeat(2 << 20)),
    );
    assert_eq!(lab.events("failover"), 0);
}

#[test]
fn the_servers_own_trouble_is() {
    let lab = Lab::start(Redis, POOLS, ROUTE);
    let mut client = lab.client();
    call(&mut client, "RPUSH list x");
    client.set("k", "old").unwrap();
    assert_eq!(call(&mut lab.server("a").client(), "CONFIG SET maxmemory 1"), ok());
    assert_eq!(client.set("k", "new"), Ok(()));
    assert_eq!((lab.value("a", "k"), lab.value("b", "k").as_deref()), (None, Some("new")));
    assert_refused(call(&mut client, "RPUSH list y"), "OOM");
    assert_eq!(texts(&call(&mut client, "LRANGE list 0 -1")), ["x"]);
    assert_eq!(call(&mut lab.server("b").client(), "EXISTS list"), Resp::Integer(0));
}
