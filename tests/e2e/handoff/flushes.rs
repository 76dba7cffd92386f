//! A flush, or the removal of a prefix, while keys have former owners.

use cacheway_tests::Protocol::{self, Memcached, Redis};
use cacheway_tests::{Client, Listener, wait_until};

use super::{Farm, count, fill, pool, reload};
use crate::lab::{call, ok, set_option, set_route};

for_both_protocols!(
    a_server_that_has_left_is_flushed_only_when_it_returns,
    a_pool_that_serves_others_is_not_flushed_and_becomes_suspect,
    a_prefix_is_removed_from_former_owners,
    a_former_owner_that_cannot_list_a_prefix_is_not_read_again,
);

fn flush(protocol: Protocol, client: &mut Client) {
    client.exchange(
        protocol.command(&[protocol.pick("flush_all", "FLUSHALL")]),
        protocol.pick("OK\r\n", "+OK\r\n"),
    );
}

fn a_server_that_has_left_is_flushed_only_when_it_returns(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "{warm: true}");
    let mut client = farm.client();
    let keys = fill(&mut client, 200);
    farm.change_to(&[0, 1]);
    flush(protocol, &mut client);
    assert_eq!(count(&mut client, &keys, "old"), 0);
    farm.proxy.restart();
    assert_eq!(count(&mut farm.client(), &keys, "old"), 0);
    assert!(!farm.servers[2].holds(&keys).is_empty());

    farm.change_to(&[0, 1, 2]);
    assert_eq!(count(&mut farm.client(), &keys, "old"), 0);
}

fn a_pool_that_serves_others_is_not_flushed_and_becomes_suspect(protocol: Protocol) {
    let mut farm = Farm::start_with(protocol, "{warm: true}", |config, servers| {
        config.pools.insert("own".into(), pool(protocol, &servers[3..], "{warm: true}"));
        config.listeners.insert("neighbour".into(), Listener::new(protocol, "main"));
    });
    let mut client = farm.client();
    let keys = fill(&mut client, 200);
    set_route(&mut farm.proxy.config, "own");
    reload(&farm.proxy);
    flush(protocol, &mut client);
    assert_eq!(count(&mut client, &keys, "old"), 0);
    farm.proxy.restart();
    assert_eq!(count(&mut farm.client(), &keys, "old"), 0);
    assert_eq!(count(&mut farm.proxy.client("neighbour"), &keys, "old"), 200);

    set_route(&mut farm.proxy.config, "main");
    let answer = reload(&farm.proxy);
    assert!(answer.contains(&format!("server {} may serve old values", farm.name(0))), "{answer}");
}

fn a_prefix_is_removed_from_former_owners(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "{warm: true}");
    let mut client = farm.client();
    let keys = fill(&mut client, 200);
    client.set("other", "old").unwrap();
    farm.change_to(&[3]);
    let (status, answer) = farm.proxy.admin().post("/invalidate", r#"{"prefix": "key:"}"#);
    assert!(status == 200 && !answer.contains("error\":\""), "{answer}");
    assert_eq!(
        (count(&mut client, &keys, "old"), count(&mut client, &["other".into()], "old")),
        (0, 1)
    );
}

fn a_former_owner_that_cannot_list_a_prefix_is_not_read_again(protocol: Protocol) {
    let mut farm = Farm::start_with(protocol, "{warm: true}", |config, _| {
        set_option(config, "main", "timeout", "2s");
    });
    let mut client = farm.client();
    let keys = fill(&mut client, 200);
    farm.change_to(&[0, 1]);
    farm.servers[2].process.freeze();
    let (status, answer) = farm.proxy.admin().post("/invalidate", r#"{"prefix": "key:"}"#);
    assert!(status == 200 && !answer.contains("error\":\""), "{answer}");
    farm.servers[2].process.thaw();
    assert_eq!(count(&mut client, &keys, "old"), 0);
    let answer = farm.change_to(&[0, 1, 2]);
    let warning = format!("server {} is out until it is emptied", farm.name(2));
    assert!(answer.contains(&warning), "{answer}");
}

#[test]
fn a_server_that_has_missed_the_flush_of_one_database_waits_for_an_operator() {
    let mut farm = Farm::start(Redis, "");
    let mut client = farm.client();
    let keys = fill(&mut client, 200);
    let its_keys = farm.servers[2].holds(&keys);
    farm.change_to(&[0, 1]);
    assert_eq!(call(&mut client, "FLUSHDB"), ok());
    let answer = farm.change_to(&[0, 1, 2]);
    let cure = format!("/flush?server={}", farm.name(2));
    assert!(answer.contains(&cure), "{answer}");
    assert!(client.get(&its_keys[0]).is_err());
    assert_eq!(farm.proxy.admin().post(&cure, "").0, 200);
    assert_eq!(count(&mut client, &keys, "old"), 0);
}

#[test]
fn a_flush_ends_the_handoff_of_the_servers_that_it_empties() {
    let mut farm = Farm::start(Memcached, "");
    let mut client = farm.client();
    fill(&mut client, 200);
    farm.change_to(&[0, 1, 2, 3]);
    client.exchange("flush_all 100\r\n", "OK\r\n");
    assert_eq!(farm.status("handoffs").len(), 1);
    wait_until("the hand-off ends", || {
        flush(Memcached, &mut client);
        farm.status("handoffs").is_empty()
    });
}
