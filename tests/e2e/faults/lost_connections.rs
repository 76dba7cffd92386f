//! Server connections that close, and servers that die.

use cacheway_tests::{Client, Direction, Failure, Protocol, Setup, hit, wait_until};

use crate::lab::{Lab, set_option};
use crate::support::{assert_served, assert_server_error, behind_relay};

for_both_protocols!(
    the_first_read_after_an_idle_close_works,
    a_read_on_a_silently_dropped_connection_is_retried,
    an_increment_that_may_have_been_applied_is_not_repeated,
    a_retried_read_does_not_see_a_later_write_that_was_parked,
    a_retried_gat_does_not_see_a_later_write,
    service_returns_after_a_cut,
    service_returns_after_a_server_restarts,
);

/// Repeated, since idle closes must not add up to a server that is counted as down.
fn the_first_read_after_an_idle_close_works(protocol: Protocol) {
    let (rig, relay, _server) = behind_relay(protocol);
    let mut client = rig.client();
    client.set("a", "x").unwrap();
    for _ in 0..10 {
        relay.close_connections();
        assert_eq!(client.get("a"), hit("x"));
    }
}

fn a_read_on_a_silently_dropped_connection_is_retried(protocol: Protocol) {
    let (rig, relay, _server) = behind_relay(protocol);
    let mut client = rig.client();
    client.set("a", "x").unwrap();
    relay.forget_connections();
    assert_eq!(client.get("a"), hit("x"));
    assert_served(&mut client);
}

fn an_increment_that_may_have_been_applied_is_not_repeated(protocol: Protocol) {
    let (rig, relay, server) = behind_relay(protocol);
    let mut client = rig.client();
    client.set("count", "0").unwrap();
    relay.stall(Direction::Replies);
    client.send(protocol.increment("count"));
    wait_until("the server has counted", || server.client().get("count") == hit("1"));
    relay.close_connections();
    relay.heal();

    assert_server_error(protocol, client.read_status());
    assert_eq!(client.get_once_served("other"), Ok(None));
    assert_eq!(server.client().get("count"), hit("1"));
}

/// A lab in which `k` is `first`, and whose server's replies wait at the relay. A key that is held
/// stays so until they flow again, and no longer.
fn with_stalled_replies(protocol: Protocol) -> Lab {
    let lab = Lab::start_with(protocol, &["a"], "a", |config| {
        set_option(config, "a", "health", "{failures: 100, probe_every: 50ms}");
        set_option(config, "a", "lost_write_window", "1ms");
    });
    lab.client().set("k", "first").unwrap();
    lab.relay("a").stall(Direction::Replies);
    lab
}

/// Breaks the connection under a client that has sent a read of `k`, and then a write of `later`.
#[track_caller]
fn assert_order_outlasts_the_connection(lab: &Lab, client: &mut Client) {
    lab.relay("a").close_connections();
    lab.relay("a").heal();
    let read = client.read_values(&["k"]).map(|mut values| values.remove(0));
    assert!(read == hit("first") || matches!(read, Err(Failure::Reply(_))), "read {read:?}");
    client.expect(lab.protocol.stored());
    assert_eq!(client.get("k"), hit("later"));
}

fn a_retried_read_does_not_see_a_later_write_that_was_parked(protocol: Protocol) {
    let lab = with_stalled_replies(protocol);
    let mut client = lab.client();
    // A lost write holds the key, so that a read of it is sent and a write is parked.
    lab.relay("a").forget_connections();
    assert_server_error(protocol, client.increment("k"));
    client.send([protocol.get(&["k"]), protocol.set("k", "later")].concat());
    wait_until("the server has the read", || lab.server("a").hits() == 1);
    lab.proxy.admin().wait_for_metric("cacheway_server_queue", &[], 2);
    assert_eq!(lab.value("a", "k").as_deref(), Some("first"));
    assert_order_outlasts_the_connection(&lab, &mut client);
}

fn a_retried_gat_does_not_see_a_later_write(protocol: Protocol) {
    let lab = with_stalled_replies(protocol);
    let mut client = lab.client();
    let gat = protocol.pick(&["gat", "100", "k"][..], &["GETEX", "k", "EX", "100"]);
    client.send([protocol.command(gat), protocol.set("k", "later")].concat());
    wait_until("the write has landed", || lab.value("a", "k").as_deref() == Some("later"));
    assert_order_outlasts_the_connection(&lab, &mut client);
}

fn service_returns_after_a_cut(protocol: Protocol) {
    let (rig, relay, _server) = behind_relay(protocol);
    let mut client = rig.client();
    client.set("a", "x").unwrap();
    relay.cut();
    for _ in 0..10 {
        assert_server_error(protocol, client.get("a"));
    }
    relay.heal();
    assert_eq!(client.get_once_served("a"), hit("x"));
}

fn service_returns_after_a_server_restarts(protocol: Protocol) {
    let mut rig = Setup::new(protocol).start(1);
    let mut client = rig.client();
    client.set("a", "x").unwrap();
    rig.servers[0].process.kill();
    assert_server_error(protocol, client.get("a"));
    rig.servers[0].restart();
    assert_eq!(client.get_once_served("a"), Ok(None));
    assert_served(&mut client);
}

#[test]
fn noreply_commands_stay_silent_when_the_server_is_gone() {
    let mut rig = Setup::new(Protocol::Memcached).start(1);
    rig.servers[0].process.kill();
    let silent = "set a 0 0 1 noreply\r\nx\r\nincr b 1 noreply\r\ndelete c noreply\r\n";
    rig.client().exchange(silent.repeat(3) + "mn\r\n", "MN\r\n");
}
