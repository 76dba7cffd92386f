//! Clients that send much and read late, or never.

use cacheway_tests::{Client, KIB, MIB, Protocol, Rig, Setup, wait_until};

use crate::support::assert_served;

for_both_protocols!(
    unread_replies_take_bounded_memory_and_give_it_back,
    a_late_reader_gets_every_large_reply,
    a_long_pipeline_sent_before_any_reading_does_not_deadlock,
    a_client_that_never_reads_is_dropped_at_the_limit,
);

const LARGE_VALUE: usize = 1_000_000;

/// Asks for a large value `count` times without reading, and returns when the proxy has stopped
/// fetching. All the while, another client must be served over the same server connection.
fn ask_without_reading(protocol: Protocol, rig: &Rig, count: usize) -> Client {
    let mut greedy = rig.client();
    let mut other = rig.client();
    // Not through `greedy`, whose small reply would have the proxy ask for hundreds of values at once.
    // A busy machine can't move those within the pool's timeout.
    other.set("large", &"v".repeat(LARGE_VALUE)).unwrap();
    greedy.send(protocol.get(&["large"]).repeat(count));
    let mut fetched = 0;
    wait_until("the proxy stops fetching", || {
        // Misses, so that the server's count of hits is the greedy client's alone.
        for _ in 0..50 {
            assert_eq!(other.get("absent"), Ok(None));
        }
        let before = std::mem::replace(&mut fetched, rig.servers[0].hits());
        fetched > 0 && fetched == before
    });
    assert_served(&mut other);
    greedy
}

#[track_caller]
fn assert_memory_stayed_bounded(rig: &Rig) {
    let peak = rig.proxy.process.usage().peak_memory();
    assert!(peak < 256 * MIB, "the proxy grew to {} MiB", peak / MIB);
}

fn unread_replies_take_bounded_memory_and_give_it_back(protocol: Protocol) {
    let rig = Setup::new(protocol).start(1);
    let usage = rig.proxy.process.usage();
    assert_served(&mut rig.client());
    let at_rest = usage.memory();
    let greedy = ask_without_reading(protocol, &rig, 1500);
    assert_memory_stayed_bounded(&rig);
    drop(greedy);
    rig.proxy.admin().wait_for_metric("cacheway_buffered_bytes", &[], 0);
    let growth = usage.peak_memory() - at_rest;
    wait_until("the memory is given back", || usage.memory() < at_rest + growth / 2);
    assert_served(&mut rig.client());
    assert_memory_stayed_bounded(&rig);
}

fn a_late_reader_gets_every_large_reply(protocol: Protocol) {
    let rig = Setup::new(protocol).start(1);
    let mut late = ask_without_reading(protocol, &rig, 400);
    let reply = protocol.found(&[("large", "v".repeat(LARGE_VALUE))]);
    for _ in 0..400 {
        late.expect(&reply);
    }
    assert_served(&mut late);
    assert_memory_stayed_bounded(&rig);
}

/// With 50 MB each way, socket buffers alone can hold neither the requests nor the replies.
fn a_long_pipeline_sent_before_any_reading_does_not_deadlock(protocol: Protocol) {
    let rig = Rig::start(protocol);
    let mut client = rig.client();
    let items = || (0..50_000).map(|n| (format!("key:{}", n % 100), format!("{n:01000}")));
    for (key, value) in items() {
        client.send([protocol.set(&key, &value), protocol.get(&[&key])].concat());
    }
    for item in items() {
        client.expect(protocol.stored());
        client.expect(protocol.found(&[item]));
    }
}

fn a_client_that_never_reads_is_dropped_at_the_limit(protocol: Protocol) {
    let rig = Setup::new(protocol).listener("limits", "{unread_requests: 1MiB}").start(1);
    let mut greedy = rig.client();
    // Replies only ten times the size of requests, so a proxy that fails cannot fill the machine.
    let key = "k".repeat(200);
    greedy.set(&key, &"v".repeat(2 * KIB)).unwrap();
    let burst = protocol.get(&[key]).repeat(1000);
    let dropped = (0..64 * MIB / burst.len()).any(|_| greedy.try_send(&burst).is_err());
    assert!(dropped, "64 MiB of requests were accepted");
    rig.proxy.process.wait_for_log("unread_requests");
    assert_served(&mut rig.client());
}
