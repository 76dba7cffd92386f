//! A server that has provably restarted empty owes nothing. One that brings its data back does.

use std::time::UNIX_EPOCH;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Endpoint, Protocol, Server, Signal, hit, wait_until};

use super::with_defaults;
use crate::lab::{Lab, Site, call, ok};
use crate::recovery::recovers_from;
use crate::support::{assert_server_error, keys};

for_both_protocols! {
    an_overflowed_server_that_restarts_empty_needs_no_operator,
    nor_does_one_that_others_have_begun_to_refill,
    a_large_backlog_is_not_sent_to_an_empty_server,
}

/// The server holds `k`, is cut off, and has missed the deletes of `k` and of 2,000 other keys.
fn with_missed_deletes(protocol: Protocol, server: Server, max_size: &str) -> Lab {
    let lab = Lab::start_on(protocol, [("a", Site::of(server))].into(), "a", |config| {
        with_defaults(config);
        config.set("journal", &format!("{{max_size: {max_size}}}"));
    });
    lab.put("a", "k", "old");
    lab.relay("a").cut();
    let mut client = lab.client();
    lab.read_until_down("a", &mut client, "k");
    assert_eq!(client.delete("k"), Ok(false));
    let deletes: Vec<u8> = keys("key", 2000).iter().flat_map(|key| protocol.delete(key)).collect();
    client.exchange(deletes, protocol.pick("NOT_FOUND\r\n", ":0\r\n").repeat(2000));
    lab
}

/// Servers count whole seconds, so a restart right after the overflow proves nothing.
fn wait_for_clocks(lab: &Lab) {
    let uptime = || lab.server("a").stat(lab.protocol.pick("uptime", "uptime_in_seconds"));
    let start = uptime();
    wait_until("some seconds have passed", || uptime() > start + 6);
}

fn an_overflowed_server_that_restarts_empty_needs_no_operator(protocol: Protocol) {
    let mut lab = with_missed_deletes(protocol, Server::start(protocol), "2KiB");
    lab.proxy.restart();
    assert_eq!(lab.journal("a", "needs_flush"), 1);
    lab.server_mut("a").restart();
    lab.relay("a").heal();
    let mut client = lab.client();
    recovers_from("an overflow, by an empty restart", || client.get("k") == Ok(None));
}

fn nor_does_one_that_others_have_begun_to_refill(protocol: Protocol) {
    // Redis 6.2 can't say whether it has loaded anything.
    let mut lab = with_missed_deletes(protocol, Server::system(protocol), "2KiB");
    wait_for_clocks(&lab);
    lab.server_mut("a").restart();
    lab.put("a", "kept", "v");
    let mut client = lab.client();
    let deleted = "deleted:since";
    lab.put("a", deleted, "old");
    assert_eq!(client.delete(deleted), Ok(false));
    lab.relay("a").heal();
    assert_eq!(client.get_once_served("kept"), hit("v"));
    assert_eq!(client.get(deleted), Ok(None));
}

fn a_large_backlog_is_not_sent_to_an_empty_server(protocol: Protocol) {
    let mut lab = with_missed_deletes(protocol, Server::start(protocol), "512MiB");
    lab.server_mut("a").restart();
    lab.heal("a");
    let requests = protocol.pick("delete_misses", "total_commands_processed");
    assert!(lab.server("a").stat(requests) < 1000);
}

fn assert_stays_out(lab: &Lab) {
    assert_eq!(lab.value("a", "k").as_deref(), Some("old"));
    lab.relay("a").heal();
    wait_until("the server answers probes", || lab.is_in_state("a", "recovering"));
    let connections = lab.relay("a").accepted();
    wait_until("it has been asked again", || lab.relay("a").accepted() > connections + 2);
    assert_server_error(lab.protocol, lab.client().get("k"));
}

#[test]
fn a_redis_that_restarts_from_its_snapshot_or_its_log_stays_out() {
    for keeps_log in ["no", "yes"] {
        let server = Server::start_with(Redis, Endpoint::ipv4(), &["--appendonly", keeps_log]);
        let mut lab = with_missed_deletes(Redis, server, "2KiB");
        assert_eq!(call(&mut lab.server("a").client(), "SAVE"), ok());
        wait_for_clocks(&lab);
        lab.server_mut("a").restart();
        assert_eq!(lab.server("a").client().get_once_served("k"), hit("old"));
        assert_stays_out(&lab);
    }
}

#[test]
fn a_memcached_that_restarts_warm_stays_out() {
    let server = Server::start_with(Memcached, Endpoint::ipv4(), &["-m", "64", "-e", "memory"]);
    let mut lab = with_missed_deletes(Memcached, server, "2KiB");
    wait_for_clocks(&lab);
    let server = lab.server_mut("a");
    server.process.signal(Signal::SIGUSR1);
    server.process.wait_for_exit();
    // memcached drops memory that was saved in the second of its start.
    let second = || UNIX_EPOCH.elapsed().unwrap().as_secs();
    let stopped = second();
    wait_until("the next second", || second() > stopped);
    server.restart();
    assert_stays_out(&lab);
}
