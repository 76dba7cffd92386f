//! A conditional write finds nothing to change where it runs, while another place has the key.

use std::thread;

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Client, Direction, Protocol, hit, wait_until};

use super::{PAUSE, start, take_down};
use crate::hot_keys::heat;
use crate::lab::{Lab, set_option};

/// Each is answered `NOT_STORED` or `NOT_FOUND`, which its client never sees.
const SILENT_WRITES: [&str; 3] =
    ["replace K 0 0 1 noreply\r\n2", "append K 0 0 1 noreply\r\n2", "incr K 1 noreply"];

/// Returns once the proxy is done with the write.
fn send(client: &mut Client, write: &str, key: &str) {
    client.send(format!("{}\r\nmn\r\n", write.replace('K', key)));
    while client.read_line().unwrap() != "MN" {}
}

#[test]
fn a_hot_copy_does_not_outlive_a_write_that_found_no_key() {
    let lab = start(Memcached, "{hot_copies: {route: a, pool: b, ttl: 1h}}");
    let mut client = lab.client();
    for write in SILENT_WRITES.into_iter().chain(["replace K 0 0 1\r\n2"]) {
        client.set("k", "1").unwrap();
        heat(&lab.proxy, &mut client, "k");
        wait_until("the key is copied", || {
            client.get("k") == hit("1") && lab.value("b", "k").is_some()
        });
        lab.server("a").client().delete("k").unwrap();
        send(&mut client, write, "k");
        assert_eq!(client.get("k"), Ok(None), "{write}");
    }
}

#[test]
fn a_silent_write_that_a_stand_in_has_no_key_for_is_streamed() {
    let spare = "{gutter: {primary: a, spare: {discard: {}}, allow_stateful: true}}";
    let lab = start(Memcached, &format!("{{delete_stream: {{route: {spare}, to: [b]}}}}"));
    take_down(&lab, "a");
    for write in SILENT_WRITES {
        lab.put("b", "k", "1");
        send(&mut lab.client(), write, "k");
        wait_until(write, || lab.value("b", "k").is_none());
    }
}

const TWO_REGIONS: &str = "{routing_prefix: {default: a, routes: {/r/a/: a, /r/b/: b}}}";

#[test]
fn a_silent_write_that_its_leader_has_no_key_for_voids_a_route_that_is_down() {
    let lab = start(Memcached, TWO_REGIONS);
    let mut client = lab.client();
    for write in SILENT_WRITES {
        lab.put("b", "k", "1");
        take_down(&lab, "b");
        send(&mut client, write, "/*/*/k");
        lab.heal("b");
        assert_eq!(client.get("/r/b/k"), Ok(None), "{write}");
    }
}

#[test]
fn a_write_that_only_a_later_route_takes_voids_the_other_later_ones() {
    let routes = "{/r/a/: {reject: closed}, /r/b/: a, /r/c/: b}";
    let lab = start(
        Memcached,
        &format!("{{routing_prefix: {{default: {{discard: {{}}}}, routes: {routes}}}}}"),
    );
    let mut client = lab.client();
    lab.put("b", "k", "old");
    take_down(&lab, "b");
    assert!(client.set("/*/*/k", "new").is_err());
    lab.heal("b");
    assert_eq!(client.get("/r/b/k"), hit("new"));
    assert_eq!(client.get("/r/c/k"), Ok(None));
    assert_eq!(lab.events("broadcast_missed"), 1);
}

#[test]
fn a_silent_write_whose_leader_loses_the_key_voids_the_other_copies() {
    let lab = start(Memcached, "{replicate: {to: [a, b]}}");
    for write in ["incr k 1 noreply", "append k 0 0 1 noreply\r\n2"] {
        let mut client = lab.client();
        client.set("k", "1").unwrap();
        // The leader has said that it holds the key, and evicts it before the write arrives.
        lab.relay("a").stall(Direction::Replies);
        client.send(format!("{write}\r\nmn\r\n"));
        thread::sleep(PAUSE);
        lab.server("a").client().delete("k").unwrap();
        lab.relay("a").heal();
        while client.read_line().unwrap() != "MN" {}
        take_down(&lab, "a");
        assert_eq!(client.get("k"), Ok(None), "{write}");
        lab.heal("a");
    }
}

for_each_tree!(both an_expiry_time_that_one_copy_has_no_key_for_voids_that_copy {
    failover: "{replicate: {to: [a, {failover: {to: [b, {discard: {}}], allow_stateful: true}}]}}",
    gutter: "{replicate: {to: [{gutter: {primary: b, spare: {discard: {}}, allow_stateful: true}}, a]}}",
});

/// The copy's stand-in has answered for it, while its server still has the key.
fn an_expiry_time_that_one_copy_has_no_key_for_voids_that_copy(protocol: Protocol, tree: &str) {
    let lab = start(protocol, tree);
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    take_down(&lab, "b");
    let reply = client.status_of(protocol.command(&[protocol.pick("touch", "EXPIRE"), "k", "-1"]));
    assert_eq!(reply.as_deref(), Ok(protocol.pick("TOUCHED", ":1")));
    lab.heal("b");
    take_down(&lab, "a");
    assert_eq!(client.get("k"), Ok(None));
}

/// A look for the key ends at a copy that awaits its delete, while a read goes on to the spare.
#[test]
fn a_noreply_write_that_finds_no_key_clears_a_spare_that_no_look_reaches() {
    let second = "{gutter: {primary: {warm_up: {cold: b, warm: c}}, spare: d, ttl: 1h}}";
    let route = format!("{{replicate: {{to: [a, {second}]}}}}");
    let lab = Lab::start_with(Memcached, &["a", "b", "c", "d"], &route, |config| {
        set_option(config, "b", "timeout", "300ms");
        set_option(config, "b", "late_write_window", "1h");
        set_option(config, "b", "health", "{failures: 100}");
    });
    let mut client = lab.client();
    lab.relay("b").stall(Direction::Requests);
    client.set("k", "old").unwrap();
    assert_eq!(lab.value("d", "k").as_deref(), Some("old"));
    lab.server("a").client().delete("k").unwrap();

    client.exchange("append k 0 0 1 noreply\r\n!\r\nmn\r\n", "MN\r\n");
    assert_eq!(lab.value("d", "k"), None);
}
