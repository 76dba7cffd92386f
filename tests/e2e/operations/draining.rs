//! SIGTERM with requests in flight.

use std::time::{Duration, Instant};

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Client, Direction, Protocol, Proxy, Relay, Server, Signal, wait_until};

use crate::support::{assert_served, behind_relay};

for_both_protocols!(what_is_in_flight_is_answered);

/// A client whose `request` has reached the server, while the reply is held back.
fn in_flight(proxy: &Proxy, relay: &Relay, request: &[u8]) -> Client {
    let mut client = proxy.client("app");
    assert_served(&mut client);
    relay.stall(Direction::Replies);
    client.send(request);
    wait_until("the request is queued", || {
        proxy.admin().metric("cacheway_server_queue", &[]) > 0.0
    });
    client
}

fn begin_draining(proxy: &Proxy) {
    proxy.process.signal(Signal::SIGTERM);
    proxy.process.wait_for_log("draining");
}

/// A proxy whose server has a minute to answer, and a client that waits for it.
fn stuck(drain_timeout: &str) -> (Proxy, Client, Relay, Server) {
    let (rig, relay, server) = behind_relay(Memcached);
    let config = rig.proxy.config.clone();
    drop(rig);
    let text = config.to_string().replace("10s", "60s") + "drain_timeout: " + drain_timeout;
    let proxy = Proxy::start_from_text(&text, config);
    let client = in_flight(&proxy, &relay, b"get a\r\n");
    (proxy, client, relay, server)
}

fn what_is_in_flight_is_answered(protocol: Protocol) {
    let (mut rig, relay, _server) = behind_relay(protocol);
    let proxy = &rig.proxy;
    let mut idle = rig.client();
    let mut busy =
        in_flight(proxy, &relay, &[protocol.set("a", "x"), protocol.get(&["a"])].concat());
    assert_eq!(proxy.admin().get("/readyz").0, 200);

    begin_draining(proxy);
    assert_eq!((proxy.admin().get("/readyz").0, proxy.admin().get("/healthz").0), (503, 200));
    assert_eq!(proxy.admin().series("cacheway_ready", &[]), [0.0]);
    assert_eq!(proxy.admin().post("/reload", "").0, 503);
    assert_eq!(idle.read_until_closed(), "");
    wait_until("new clients are refused", || rig.address().connect().is_err());

    relay.heal();
    busy.expect(protocol.stored());
    busy.expect(protocol.found(&[("a", "x")]));
    assert_eq!(busy.read_until_closed(), "");
    assert!(rig.proxy.process.wait_for_exit().success());
    assert!(!rig.proxy.process.log().contains("drain_timeout"));
}

#[test]
fn the_drain_ends_at_its_timeout() {
    let (mut proxy, mut client, _relay, _server) = stuck("500ms");
    let started = Instant::now();
    begin_draining(&proxy);
    assert!(proxy.process.wait_for_exit().success());
    assert!((Duration::from_millis(500)..Duration::from_secs(8)).contains(&started.elapsed()));
    assert!(proxy.process.log().contains("drain_timeout has passed"));
    assert_eq!(client.read_until_closed(), "");
}

#[test]
fn an_interrupt_cuts_the_drain_short() {
    let (mut proxy, _client, _relay, _server) = stuck("60s");
    begin_draining(&proxy);
    proxy.process.signal(Signal::SIGINT);
    assert!(proxy.process.wait_for_exit().success());
}

#[test]
fn a_delete_that_fails_during_the_drain_is_sent_after_the_restart() {
    let (mut rig, relay, server) = behind_relay(Memcached);
    let mut client = in_flight(&rig.proxy, &relay, b"get a\r\n");
    server.client().set("stale", "x").unwrap();
    relay.stall(Direction::Requests);
    client.send("delete stale\r\n");
    rig.proxy.admin().wait_for_metric("cacheway_server_queue", &[], 2);
    begin_draining(&rig.proxy);
    relay.cut();
    assert!(rig.proxy.process.wait_for_exit().success());
    assert!(server.client().get("stale").unwrap().is_some());

    relay.heal();
    rig.proxy.restart();
    wait_until("the delete is replayed", || server.client().get("stale") == Ok(None));
}
