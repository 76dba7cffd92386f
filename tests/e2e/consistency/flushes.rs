//! A flush while one of a key's places is out is either not acknowledged, or leaves nothing to read.

use cacheway_tests::{Client, Failure, Protocol, hit, wait_until};

use super::{start, take_down};
use crate::hot_keys::heat;
use crate::lab::Lab;

for_each_tree!(both nothing_old_is_served_after_an_acknowledged_flush {
    hot_copies: "{hot_copies: {route: a, pool: b, ttl: 1h}}",
    hot_copies_under_a_cache: "{local_cache: {route: {hot_copies: {route: a, pool: b, ttl: 1h}}, ttl: 1h}}",
    gutter: "{gutter: {primary: a, spare: b, ttl: 1h}}",
    failover_on_miss: "{failover: {to: [a, b], when: [down, miss]}}",
    replicate: "{replicate: {to: [a, b], read: spread, background: true}}",
    warm_up: "{warm_up: {cold: a, warm: b}}",
});

for_both_protocols!(a_shadow_that_is_out_fails_no_flush);

/// Whether the proxy knows of the outage when the flush comes.
#[derive(Clone, Copy, Debug)]
enum Outage {
    Known,
    Unnoticed,
}

fn nothing_old_is_served_after_an_acknowledged_flush(protocol: Protocol, tree: &str) {
    let lab = start(protocol, tree);
    let flushes = protocol.pick(["flush_all", "flush_all noreply"], ["FLUSHALL", "FLUSHDB"]);
    let mut number = 0;
    for (out, other) in [("b", "a"), ("a", "b")] {
        for flush in flushes {
            for outage in [Outage::Known, Outage::Unnoticed] {
                number += 1;
                let key = format!("k{number}");
                let case = format!("{flush} with {out} out ({outage:?})");
                let mut client = lab.client();
                store_everywhere(&lab, &key);
                match outage {
                    Outage::Known => take_down(&lab, out),
                    Outage::Unnoticed => lab.relay(out).cut(),
                }
                let is_acknowledged = is_acknowledged(&lab, &mut client, flush);
                lab.heal(out);
                if !is_acknowledged {
                    wait_until("a flush works again", || {
                        self::is_acknowledged(&lab, &mut client, flush)
                    });
                }
                wait_until("the server serves", || lab.proxy.client(out).get("any").is_ok());
                assert_gone(&lab, &key, &case);
                take_down(&lab, other);
                assert_gone(&lab, &key, &format!("{case}, and then {other}"));
                lab.heal(other);
            }
        }
    }
}

fn a_shadow_that_is_out_fails_no_flush(protocol: Protocol) {
    let lab = start(protocol, "{shadow: {route: a, to: b}}");
    lab.put("a", "k", "old");
    take_down(&lab, "b");
    assert!(is_acknowledged(&lab, &mut lab.client(), protocol.pick("flush_all", "FLUSHALL")));
    assert_eq!(lab.value("a", "k"), None);
}

fn store_everywhere(lab: &Lab, key: &str) {
    // A flush that a server is still owed may take the value away again.
    wait_until("both servers serve the value", || {
        ["a", "b"].into_iter().all(|name| {
            lab.put(name, key, "old");
            lab.proxy.client(name).get(key) == hit("old")
        })
    });
    assert_eq!(lab.client().get(key), hit("old"));
}

/// A client must assume that a flush with `noreply` has worked.
fn is_acknowledged(lab: &Lab, client: &mut Client, flush: &str) -> bool {
    let mut request = lab.protocol.command(&[flush]);
    if flush.ends_with("noreply") {
        request.extend(b"mn\r\n");
    }
    match client.status_of(request) {
        Ok(_) => true,
        Err(Failure::Reply(_)) => false,
        Err(failure) => panic!("{flush}: {failure:?}"),
    }
}

#[track_caller]
fn assert_gone(lab: &Lab, key: &str, case: &str) {
    let listener = if lab.is_in_state("a", "up") { "a" } else { "b" };
    heat(&lab.proxy, &mut lab.proxy.client(listener), key);
    let mut client = lab.client();
    for _ in 0..20 {
        assert_ne!(client.get(key), hit("old"), "after {case}");
    }
}
