//! memcached drops the old value when it refuses a `set` or an `ms` for its size, or for want of
//! memory. No other place may bring that value back.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Client, Direction, Endpoint, KIB, MIB, Server, hit, wait_until};

use super::{start, start_with_first, take_down};
use crate::hot_keys::heat;
use crate::lab::{Lab, set_for};

for_each_tree!(the_old_value_is_never_read_again {
    warm_up: "{warm_up: {cold: a, warm: b}}",
    failover: "{failover: {to: [a, b]}}",
    failover_on_miss: "{failover: {to: [a, b], when: [down, miss]}}",
    gutter: "{gutter: {primary: a, spare: b, ttl: 1h}}",
    stateful_gutter: "{gutter: {primary: a, spare: b, ttl: 1h, allow_stateful: true}}",
    replicate: "{replicate: {to: [a, b], repair: true}}",
    replicate_to_all: "{replicate: {to: [a, b], ack: all, read: spread}}",
    hot_copies: "{hot_copies: {route: a, pool: b, ttl: 1h}}",
    local_cache: "{local_cache: {route: a, keys: all, ttl: 1h}}",
    lease: "{lease: {route: a, ttl: 1h, wait: 1ms, stale_for: 1h}}",
    nested: "{local_cache: {keys: all, ttl: 1h, route: {replicate: {to: [{warm_up: {cold: a, warm: b}}]}}}}",
});

for_each_tree!(a_silent_write_that_a_stand_in_refuses_voids_the_first_place {
    failover: "{failover: {to: [a, b]}}",
    gutter: "{gutter: {primary: a, spare: b}}",
    replicate: "{replicate: {to: [a, b]}}",
});

for_each_tree!(a_get_behind_a_refused_noreply_write_misses {
    pool: "a",
    delete_stream: "{delete_stream: {route: a, to: [b], deletes_only: true}}",
});

/// More than a server takes.
const TOO_LARGE: usize = 2 * MIB;
/// More than the listener takes.
const OVER_THE_LIMIT: usize = 4 * MIB;
/// The size of which the full server has no more room.
const NO_ROOM: usize = 100 * KIB;

/// A write's line, with `K` for its key and `$` for its length, and that length.
const WRITES: &[(&str, usize)] = &[
    ("set K 0 0 $ noreply", TOO_LARGE),
    ("set K 0 0 $", TOO_LARGE),
    ("ms K $", TOO_LARGE),
    ("ms K $ q T100", TOO_LARGE),
    ("ms K $ MA", TOO_LARGE),
    ("ms K $ ME", TOO_LARGE),
    ("set K 0 0 $ noreply", OVER_THE_LIMIT),
    ("ms K $", OVER_THE_LIMIT),
    ("set K 0 0 $ noreply", NO_ROOM),
    ("set K 0 0 $", NO_ROOM),
    ("ms K $ q", NO_ROOM),
];

/// A server that has room for small values, and none for one of [`NO_ROOM`].
fn full_server() -> Server {
    let server = Server::start_with(Memcached, Endpoint::ipv4(), &["-M", "-m", "2"]);
    let mut client = server.client();
    let value = "f".repeat(NO_ROOM);
    assert!((0..100).any(|number| client.set(&format!("filler{number}"), &value).is_err()));
    server
}

/// Sends the write, and returns once the proxy is done with it.
fn write(client: &mut Client, key: &str, line: &str, length: usize) {
    let line = line.replace('K', key).replace('$', &length.to_string());
    client.send(format!("{line}\r\n{}\r\nmn\r\n", "n".repeat(length)));
    while client.read_line().unwrap() != "MN" {}
}

/// Gives each of [`WRITES`] a key with the value `old` in every place, and sends it. Returns the keys.
fn refuse_all(lab: &Lab, tree: &str) -> Vec<String> {
    let mut client = lab.client();
    let mut keys = Vec::new();
    for (number, &(line, length)) in WRITES.iter().enumerate() {
        let key = format!("k{number}");
        set_for(Memcached, &mut client, &key, "old", 1000);
        wait_until("the streams are empty", || stream_backlog(lab) == 0.0);
        lab.put("b", &key, "old");
        if tree.contains("hot_copies") {
            heat(&lab.proxy, &mut client, &key);
        }
        assert_eq!(client.get(&key), hit("old"));
        write(&mut client, &key, line, length);
        assert_ne!(lab.value("a", &key).as_deref(), Some("old"), "{line} of {length}");
        keys.push(key);
    }
    keys
}

fn stream_backlog(lab: &Lab) -> f64 {
    lab.proxy.admin().metric("cacheway_stream_backlog_keys", &[])
}

/// The writes after which a client reads the old value. A second reader finds the first one's lease.
fn undone_writes(lab: &Lab, keys: &[String]) -> Vec<(&'static str, usize)> {
    let mut readers = [lab.client(), lab.client()];
    let mut undone = Vec::new();
    for (key, write) in keys.iter().zip(WRITES) {
        if (0..20).any(|turn| readers[turn % 2].get(key) == hit("old")) {
            undone.push(*write);
        }
    }
    undone
}

fn the_old_value_is_never_read_again(tree: &str) {
    let lab = start_with_first(full_server(), Memcached, tree);
    let keys = refuse_all(&lab, tree);
    assert_eq!(undone_writes(&lab, &keys), [], "with every server up");
    take_down(&lab, "a");
    assert_eq!(undone_writes(&lab, &keys), [], "with the first server down");
}

#[test]
fn a_delete_stream_removes_the_old_value_from_its_target() {
    let tree = "{delete_stream: {route: a, to: [b]}}";
    let lab = start_with_first(full_server(), Memcached, tree);
    let keys = refuse_all(&lab, tree);
    // A delete is queued before its write is answered.
    wait_until("the stream is empty", || stream_backlog(&lab) == 0.0);
    let kept = keys.iter().zip(WRITES).filter(|(key, _)| lab.value("b", key).is_some());
    assert_eq!(kept.map(|(_, write)| *write).collect::<Vec<_>>(), []);
}

fn a_silent_write_that_a_stand_in_refuses_voids_the_first_place(tree: &str) {
    let lab = start(Memcached, tree);
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    take_down(&lab, "a");
    write(&mut client, "k", "set K 0 0 $ noreply", TOO_LARGE);
    lab.heal("a");
    assert_eq!(client.get("k"), Ok(None));
}

#[test]
fn a_copy_that_drops_the_old_value_voids_one_that_is_down() {
    let lab = start(Memcached, "{replicate: {to: [a, b]}}");
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    take_down(&lab, "a");
    write(&mut client, "k", "set K 0 0 $", TOO_LARGE);
    lab.heal("a");
    assert_eq!(client.get("k"), Ok(None));
}

/// The server keeps the old value when it refuses a `replace`, and gives it to the `get`.
fn a_get_behind_a_refused_noreply_write_misses(tree: &str) {
    let lab = start_with_first(full_server(), Memcached, tree);
    let relay = lab.relay("a");
    let mut client = lab.client();
    client.set("k", "old").unwrap();
    // The proxy takes many requests at once from a client whose replies it knows to be small.
    assert_eq!(client.get("k"), hit("old"));
    relay.stall(Direction::Replies);
    let value = "n".repeat(NO_ROOM);
    client.send(format!("replace k 0 0 {NO_ROOM} noreply\r\n{value}\r\nget k\r\n"));
    wait_until("the server has the get", || lab.server("a").hits() == 2);

    // The proxy finds both replies at once, so the delete that it owes has no head start.
    let replies = "SERVER_ERROR out of memory storing object\r\nVALUE k 0 3\r\nold\r\nEND\r\n";
    let before = relay.passed(Direction::Replies);
    lab.proxy.process.freeze();
    relay.heal();
    wait_until("both replies pass", || relay.passed(Direction::Replies) >= before + replies.len());
    lab.proxy.process.thaw();
    assert_eq!(client.read_values(&["k"]), Ok(vec![None]));
}
