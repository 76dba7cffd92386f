//! How a hand-off ends, and what is said when keys return to a server that was never cleaned.

use cacheway_tests::Protocol::{self, Memcached};
use cacheway_tests::{Endpoint, wait_until};

use super::{Farm, count, fill, outdate, reload};
use crate::lab::set_option;

for_both_protocols!(
    keys_that_return_after_the_handoff_are_warned_of_with_the_cure,
    a_former_owner_that_is_empty_ends_the_handoff,
);

/// Moves a quarter of the keys to a fourth server, and changes them once that has been forgotten.
fn forgotten(protocol: Protocol) -> (Farm, Vec<String>) {
    let mut farm = Farm::start(protocol, "{for: 100ms}");
    let keys = fill(&mut farm.client(), 300);
    assert!(!farm.change_to(&[0, 1, 2, 3]).contains("old values"));
    farm.wait_for_no_handoff();
    outdate(&mut farm.client(), &keys);
    (farm, keys)
}

fn keys_that_return_after_the_handoff_are_warned_of_with_the_cure(protocol: Protocol) {
    let (mut farm, keys) = forgotten(protocol);
    farm.proxy.restart();
    let answer = farm.change_to(&[0, 1, 2]);
    assert!(count(&mut farm.client(), &keys, "old") > 0);
    assert_eq!(farm.proxy.admin().metric("cacheway_suspect_servers", &[]), 3.0);
    for server in 0..3 {
        let cure = format!("/flush?server={}", farm.name(server));
        assert!(answer.contains(&cure), "{answer}");
        wait_until("the log names the cure", || farm.proxy.process.log().contains(&cure));
        assert!(
            farm.status("suspects")
                .iter()
                .any(|it| it["warning"].as_str().unwrap().contains(&cure))
        );
        assert_eq!(farm.proxy.admin().post(&cure, "").0, 200);
    }
    assert!(farm.status("suspects").is_empty());
    assert_eq!(count(&mut farm.client(), &keys, "old"), 0);
}

#[test]
fn a_server_that_gets_keys_which_it_never_had_is_not_warned_of() {
    let (mut farm, _) = forgotten(Memcached);
    let answer = farm.change_to(&[0, 1, 3]);
    assert!(!answer.contains("old values"), "{answer}");
}

#[test]
fn a_server_that_returns_empty_is_not_warned_of() {
    let mut farm = Farm::start(Memcached, "{for: 100ms}");
    fill(&mut farm.client(), 300);
    farm.change_to(&[0, 1]);
    farm.wait_for_no_handoff();
    farm.servers[2].restart();
    farm.change_to(&[0, 1, 2]);
    assert!(farm.status("suspects").is_empty());
}

fn a_former_owner_that_is_empty_ends_the_handoff(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "");
    fill(&mut farm.client(), 300);
    farm.change_to(&[0, 1]);
    assert_eq!(farm.proxy.admin().metric("cacheway_handoffs", &[]), 1.0);
    farm.servers[2].restart();
    farm.wait_for_no_handoff();
    assert!(!farm.proxy.admin().text("/routes").contains("handoff"));
}

#[test]
fn steady_churn_keeps_a_bounded_number_of_placements() {
    let mut farm = Farm::start(Memcached, "");
    let mut client = farm.client();
    fill(&mut client, 300);
    // Nothing listens at it, so it can never be found clean.
    let dead = Endpoint::ipv4();
    let servers = format!("[{:?}, {:?}, \"{}\"]", farm.name(0), farm.name(1), dead.address());
    set_option(&mut farm.proxy.config, "main", "servers", &servers);
    for round in 0..40 {
        set_option(&mut farm.proxy.config, "main", "salt", &format!("round{round}"));
        reload(&farm.proxy);
    }
    wait_until("the oldest are forgotten", || {
        farm.status("handoffs")[0]["former_placements"] == 32
    });

    let deletes = |farm: &Farm| {
        farm.servers.iter().map(|it| it.stat("delete_misses") + it.stat("delete_hits")).sum::<u64>()
    };
    let before = deletes(&farm);
    let stored =
        (0..100).filter(|key| client.set(&format!("key:{key}"), "new").is_ok()).count() as u64;
    let extra = deletes(&farm) - before;
    assert!(stored > 30 && (stored..=200).contains(&extra), "{extra} deletes for {stored} writes");
}
