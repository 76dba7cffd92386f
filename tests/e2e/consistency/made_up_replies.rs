//! The journal answers a delete for a server that is out as if the key were absent. That reply comes
//! first, and must give way to that of a server that had the key.

use cacheway_tests::{Direction, Protocol};

use super::{start, take_down};
use crate::lab::Lab;

for_each_tree!(both a_servers_reply_beats_the_journals {
    replicate: "{replicate: {to: [a, b]}}",
    replicate_to_all: "{replicate: {to: [a, b], ack: all, background: true}}",
    replicate_in_background: "{replicate: {to: [a, b], background: true}}",
    replicate_fastest_in_background: "{replicate: {to: [a, b], read: fastest, background: true}}",
    replicate_spread_with_repair: "{replicate: {to: [a, b], read: spread, repair: true, background: true}}",
    replicate_over_wrappers: "{replicate: {background: true, to: [{lease: {route: a}}, {local_cache: {route: {ttl: {route: b, max: 1h}}}}]}}",
    replicate_over_copies: "{replicate: {background: true, to: [{failover: {to: [a]}}, {replicate: {to: [b]}}]}}",
    failover: "{failover: {to: [a, b]}}",
    failover_on_miss: "{failover: {to: [a, b], when: [down, miss]}}",
    gutter: "{gutter: {primary: a, spare: b}}",
    warm_up: "{warm_up: {cold: a, warm: b}}",
});

/// Deletes of the keys `K` and `L`, and their replies if the keys exist and if they don't.
const MEMCACHED: &[[&str; 3]] =
    &[["delete K", "DELETED", "NOT_FOUND"], ["md K Oo", "HD Oo", "NF Oo"]];
const REDIS: &[[&str; 3]] =
    &[["DEL K", ":1", ":0"], ["UNLINK K", ":1", ":0"], ["DEL K L", ":2", ":0"]];

fn a_servers_reply_beats_the_journals(protocol: Protocol, tree: &str) {
    let lab = start(protocol, tree);
    for (out, living) in [("b", "a"), ("a", "b")] {
        take_down(&lab, out);
        for [form, found, absent] in protocol.pick(MEMCACHED, REDIS) {
            lab.put(living, "K", "v");
            lab.put(living, "L", "v");
            let request = protocol.command(&form.split(' ').collect::<Vec<_>>());
            assert_eq!(ask_slowly(&lab, out, living, &request), *found, "{form} with {out} out");
            assert_eq!(ask_slowly(&lab, out, living, &request), *absent, "{form} with {out} out");
        }
        lab.heal(out);
    }
}

/// Holds the living server's reply back until the journal has answered for the other.
fn ask_slowly(lab: &Lab, out: &str, living: &str, request: &[u8]) -> String {
    let mut client = lab.client();
    let mut later = lab.proxy.client(out);
    lab.relay(living).stall(Direction::Replies);
    client.send(request);
    // The journal writes in order, and a route may take a few turns to reach it.
    for _ in 0..4 {
        assert_eq!(later.delete("later"), Ok(false));
    }
    lab.relay(living).heal();
    client.read_status().unwrap()
}
