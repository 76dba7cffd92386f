//! A value is on its way to another place when a flush or a delete comes.

use std::thread;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Direction, Failure, Listener, Protocol, wait_until};

use super::{PAUSE, start};
use crate::hot_keys::heat;
use crate::lab::{Lab, set_option};

for_each_tree!(both a_flush_waits_for_a_write_in_the_background {
    replicate: "{replicate: {to: [a, b], background: true}}",
    routing_prefix: "{routing_prefix: {default: a, routes: {/r/a/: a, /r/b/: b}, background: true}}",
});

for_each_tree!(both a_flush_waits_for_a_copy {
    warm_up: "{warm_up: {cold: b, warm: a}}",
    repair: "{replicate: {to: [b, a], repair: true}}",
    hot_copies: "{hot_copies: {route: a, pool: b, ttl: 1h}}",
});

fn send_flush(lab: &Lab) -> Client {
    let mut client = lab.client();
    client.send(lab.protocol.command(&[lab.protocol.pick("flush_all", "FLUSHALL")]));
    client
}

fn a_flush_waits_for_a_write_in_the_background(protocol: Protocol, tree: &str) {
    let lab = start(protocol, tree);
    let key = if tree.contains("routing_prefix") { "/*/*/k" } else { "k" };
    let mut client = lab.client();
    client.set(key, "older").unwrap();
    wait_until("both have the value", || lab.value("b", "k").is_some());
    lab.relay("b").stall(Direction::Requests);
    client.set(key, "old").unwrap();

    let mut flusher = send_flush(&lab);
    thread::sleep(PAUSE);
    assert_eq!(lab.value("a", "k").as_deref(), Some("old"), "the flush didn't wait");
    lab.relay("b").heal();
    assert!(flusher.read_status().is_ok());
    assert_eq!([lab.value("a", "k"), lab.value("b", "k")], [None, None]);
}

/// The copy is read from `a` before the flush, and would be stored in `b` after it.
fn a_flush_waits_for_a_copy(protocol: Protocol, tree: &str) {
    let lab = start(protocol, tree);
    let mut reader = lab.client();
    heat(&lab.proxy, &mut reader, "k");
    lab.put("a", "k", "old");
    // All but `warm_up` answer the client from `a` first, and then read the key again to copy it.
    let answer = protocol.pick("VALUE k 0 3\r\nold\r\nEND\r\n", "$3\r\nold\r\n");
    let passing = if tree.contains("warm_up") { 0 } else { answer.len() };
    lab.relay("a").stall_after(Direction::Replies, passing);
    reader.send(protocol.command(&["get", "k"]));
    thread::sleep(PAUSE);
    assert_eq!(lab.value("b", "k"), None);

    let mut flusher = send_flush(&lab);
    thread::sleep(PAUSE);
    lab.relay("a").heal();
    assert!(flusher.read_status().is_ok());
    thread::sleep(PAUSE);
    assert_eq!([lab.value("a", "k"), lab.value("b", "k")], [None, None]);
}

#[test]
fn a_flush_that_waits_too_long_runs_and_fails_and_frees_other_writes() {
    let lab = Lab::start_with(Redis, &["a", "b"], "{replicate: {to: [a]}}", |config| {
        let app = config.listeners["app"].clone().with("allow_flush", "true");
        config.listeners.insert("app".into(), app);
        config.listeners.insert("other".into(), Listener::new(Redis, "{replicate: {to: [b]}}"));
        set_option(config, "b", "timeout", "1m");
    });
    lab.put("a", "k", "old");
    lab.relay("b").stall(Direction::Replies);
    let mut stuck = lab.proxy.client("other");
    stuck.send(Redis.command(&["SET", "stuck", "v"]));
    wait_until("the write holds its lock", || lab.value("b", "stuck").is_some());

    let outcome = send_flush(&lab).read_status();
    let is_timeout =
        matches!(&outcome, Err(Failure::Reply(text)) if text.contains("timed out behind"));
    assert!(is_timeout, "{outcome:?}");
    assert_eq!(lab.value("a", "k"), None);
    assert_eq!(lab.client().set("k", "new"), Ok(()));
}

for_each_tree!(a_look_for_the_leader_copies_nothing {
    repair: "{replicate: {to: [a, {replicate: {to: [b, c], repair: true}}]}}",
    warm_up: "{replicate: {to: [a, {warm_up: {cold: b, warm: c}}]}}",
});

/// A copy that the look had started would share the write's lock, and could land after its delete.
fn a_look_for_the_leader_copies_nothing(tree: &str) {
    let lab = Lab::start(Redis, &["a", "b", "c"], tree);
    lab.put("a", "k", "old");
    lab.put("c", "k", "old");
    lab.relay("a").stall(Direction::Replies);
    let mut client = lab.client();
    client.send(Redis.command(&["GETDEL", "k"]));
    thread::sleep(PAUSE);
    assert_eq!(lab.value("b", "k"), None);
    lab.relay("a").heal();
    wait_until("the key is deleted", || lab.value("c", "k").is_none());
    assert_eq!(lab.value("b", "k"), None);
}
