//! A cursor means something only to the server that gave it, since each orders its members in its
//! own way. A full scan returns every member, wherever a route keeps copies.

use std::collections::BTreeSet;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Direction, Resp, wait_until};

use super::{start, take_down};
use crate::hot_keys::is_promoted;
use crate::lab::{Lab, texts};

for_each_tree!(a_full_scan_returns_every_member {
    hot_copies: "{hot_copies: {route: a, pool: others, ttl: 1h}}",
    hot_copies_that_expire: "{hot_copies: {route: a, pool: b, ttl: 5ms}}",
    replicate_spread: "{replicate: {to: [a, b], read: spread}}",
    replicate_fastest: "{replicate: {to: [a, b], read: fastest}}",
    replicate_hedged: "{replicate: {to: [a, b], hedge_after: 1us}}",
    replicate_in_a_pool: "{replicate: {pool: others, copies: 2, read: spread, repair: true}}",
    local_cache: "{local_cache: {route: {coalesce: {route: a}}, keys: all, ttl: 1h}}",
    local_cache_over_copies: "{local_cache: {route: {hot_copies: {route: a, pool: others}}, ttl: 5ms}}",
});

for_each_tree!(a_scan_of_a_key_in_the_second_place_returns_every_member {
    warm_up: "{warm_up: {cold: a, warm: b}}",
    failover_on_miss: "{failover: {to: [a, b], when: [down, miss]}}",
    replicate: "{replicate: {to: [a, b], read: spread}}",
    replicate_with_repair: "{replicate: {to: [a, b], repair: true}}",
    replicate_under_a_cache: "{local_cache: {route: {replicate: {to: [a, b], repair: true}}, keys: all, ttl: 1h}}",
});

for_each_tree!(a_scan_across_an_outage_is_whole_or_fails {
    hot_copies: "{hot_copies: {route: a, pool: b, ttl: 1h}}",
    replicate: "{replicate: {to: [a, b]}}",
    replicate_spread: "{replicate: {to: [a, b], read: spread}}",
    failover: "{failover: {to: [a, b], allow_stateful: true}}",
    failover_on_miss: "{failover: {to: [a, b], when: [down, miss], allow_stateful: true}}",
    gutter: "{gutter: {primary: a, spare: b, allow_stateful: true}}",
    warm_up: "{warm_up: {cold: a, warm: b}}",
    nested: "{replicate: {to: [{gutter: {primary: {replicate: {to: [a]}}, spare: b, allow_stateful: true}}]}}",
});

for_each_tree!(a_scan_that_loses_the_only_copy_fails {
    failover: "{failover: {to: [a, b]}}",
    failover_on_miss: "{failover: {to: [a, b], when: [down, miss]}}",
    gutter: "{gutter: {primary: a, spare: b}}",
    stateful_gutter: "{gutter: {primary: a, spare: b, allow_stateful: true}}",
    replicate: "{replicate: {to: [a, b]}}",
    warm_up: "{warm_up: {cold: a, warm: b}}",
});

const MEMBERS: usize = 2000;

/// Each scan command, which is its key's name too, and the command that fills that key.
const SCANS: [(&str, &str); 3] = [("SSCAN", "SADD"), ("HSCAN", "HSET"), ("ZSCAN", "ZADD")];

fn fill(client: &mut Client, key: &str, add: &str) {
    let mut words = vec![add.to_owned(), key.to_owned()];
    for number in 0..MEMBERS {
        let member = format!("member{number}");
        match add {
            "HSET" => words.extend([member, "1".to_owned()]),
            "ZADD" => words.extend(["1".to_owned(), member]),
            _ => words.push(member),
        }
    }
    assert_eq!(client.call(&words), Resp::Integer(MEMBERS as i64));
}

/// Scans a key to its end and counts its members, or gives the error that stopped the scan.
fn count_members(
    client: &mut Client,
    scan: &str,
    mut after_first_page: impl FnMut(),
) -> Result<usize, String> {
    let mut members = BTreeSet::new();
    let mut cursor = "0".to_owned();
    for number in 0..MEMBERS {
        let page = client.call(&[scan, scan, &cursor, "COUNT", "200"]);
        if let Resp::Error(error) = page {
            return Err(error);
        }
        members.extend(texts(&page.items()[1]).into_iter().filter(|text| text != "1"));
        cursor = page.items()[0].text();
        if cursor == "0" {
            return Ok(members.len());
        }
        if number == 0 {
            after_first_page();
        }
    }
    panic!("{scan} doesn't end");
}

/// Reads of a key's type count toward its rate like any other, and copy nothing.
fn heat(lab: &Lab, key: &str) {
    let mut client = lab.proxy.client("a");
    wait_until("the key is promoted", || {
        for _ in 0..100 {
            client.call(&["TYPE", key]);
        }
        is_promoted(&lab.proxy, key)
    });
}

/// Scans each key a few times, so that copies are made during one scan and are there for the next.
fn assert_whole_scans(lab: &Lab) {
    let mut client = lab.client();
    for (scan, _) in SCANS {
        heat(lab, scan);
        for _ in 0..3 {
            assert_eq!(count_members(&mut client, scan, || {}), Ok(MEMBERS), "{scan}");
        }
    }
}

fn a_full_scan_returns_every_member(tree: &str) {
    let lab = start(Redis, tree);
    for (key, add) in SCANS {
        fill(&mut lab.client(), key, add);
    }
    assert_whole_scans(&lab);
}

fn a_scan_of_a_key_in_the_second_place_returns_every_member(tree: &str) {
    let lab = start(Redis, tree);
    for (key, add) in SCANS {
        fill(&mut lab.server("b").client(), key, add);
    }
    assert_whole_scans(&lab);
}

/// The scan begins with one server in or out, and goes on after that has changed.
fn a_scan_across_an_outage_is_whole_or_fails(tree: &str) {
    let lab = start(Redis, tree);
    let (scan, add) = SCANS[0];
    for name in ["a", "b"] {
        fill(&mut lab.server(name).client(), scan, add);
    }
    heat(&lab, scan);
    let mut client = lab.client();
    let mut counts = Vec::new();
    for name in ["a", "b"] {
        counts.push(count_members(&mut client, scan, || take_down(&lab, name)));
        counts.push(count_members(&mut client, scan, || lab.heal(name)));
        lab.heal(name);
    }
    assert!(counts.iter().flatten().all(|&count| count == MEMBERS), "{counts:?}");
    assert_eq!(count_members(&mut client, scan, || {}), Ok(MEMBERS));
}

/// A place that lacks the key would answer that the scan is complete.
fn a_scan_that_loses_the_only_copy_fails(tree: &str) {
    let lab = start(Redis, tree);
    let (scan, add) = SCANS[0];
    fill(&mut lab.server("a").client(), scan, add);
    let count = count_members(&mut lab.client(), scan, || take_down(&lab, "a"));
    assert!(count.is_err(), "{count:?} of {MEMBERS} members");
}

#[test]
fn a_copy_that_expires_before_it_is_read_is_not_taken_for_an_absent_key() {
    let lab = start(Redis, "{warm_up: {cold: a, warm: b, ttl: 1ms}}");
    let (scan, add) = SCANS[0];
    fill(&mut lab.server("b").client(), scan, add);
    // The reply to `RESTORE` comes in pieces, which take longer than the copy lives.
    lab.relay("a").split_at(Direction::Replies, 1..5);
    let mut client = lab.client();
    let count = count_members(&mut client, scan, || {});
    assert!(matches!(count, Ok(MEMBERS) | Err(_)), "{count:?} of {MEMBERS} members");
    assert_ne!(client.call(&["SCARD", scan]), Resp::Integer(0));
}
