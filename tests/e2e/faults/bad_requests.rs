//! One client's mistake must not reach the others on a shared server connection.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Instant;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Action, Direction, Endpoint, MIB, PATIENCE, Protocol, Relay, Rig, ScriptedServer, Server,
    Setup, hit, wait_until,
};

use crate::support::{assert_error, assert_served, behind_relay, keys, store_own_names};

for_both_protocols!(a_client_that_leaves_mid_request, a_client_that_leaves_before_its_replies);

/// Runs `mischief` while another client pipelines reads, every one of which must be right.
fn beside_a_bystander(rig: &Rig, mischief: impl FnOnce()) {
    let mut bystander = rig.client();
    let keys = keys("bystander", 10);
    store_own_names(&mut bystander, &keys);
    let requests: Vec<u8> = keys.iter().flat_map(|key| Memcached.get(&[key])).collect();
    let replies: Vec<u8> = keys.iter().flat_map(|key| Memcached.found(&[(key, key)])).collect();
    let done = AtomicBool::new(false);
    let started = Instant::now();
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) && started.elapsed() < PATIENCE {
                bystander.exchange(&requests, &replies);
            }
            bystander.exchange(&requests, &replies);
        });
        mischief();
        done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn only_the_sender_sees_the_error() {
    let (rig, relay, _server) = behind_relay(Memcached);
    let bad_line = "CLIENT_ERROR bad command line format\r\n";
    let long_key = "k".repeat(251);
    let mistakes = [
        (format!("get {long_key}\r\n"), bad_line.to_owned()),
        (format!("set {long_key} 0 0 1\r\nx\r\n"), format!("{bad_line}ERROR\r\n")),
        (format!("ms {long_key} 1\r\nx\r\n"), format!("{bad_line}ERROR\r\n")),
        ("set a text 0 1\r\nx\r\n".into(), format!("{bad_line}ERROR\r\n")),
        ("cas a 0 0 1 text\r\nx\r\n".into(), format!("{bad_line}ERROR\r\n")),
        ("set a\0b 0 0 1\r\nx\r\n".into(), "ERROR\r\nERROR\r\n".into()),
        ("get a\0b\r\n".into(), "END\r\n".into()),
        ("set a 0 0 1\r\nlong\r\n".into(), "CLIENT_ERROR bad data chunk\r\nERROR\r\n".into()),
        ("ms a 1 !\r\nx\r\n".into(), "CLIENT_ERROR invalid flag\r\n".into()),
    ];
    beside_a_bystander(&rig, || {
        let mut sender = rig.client();
        for (request, reply) in mistakes.iter().cycle().take(20 * mistakes.len()) {
            sender.exchange(request, reply);
        }
        let connections = relay.accepted();
        for (request, reply) in &mistakes {
            sender.exchange(request, reply);
            assert_served(&mut sender);
        }
        assert_eq!(relay.accepted(), connections, "the shared connection was reopened");
    });
}

#[test]
fn replies_before_a_long_key_are_kept() {
    let rig = Rig::start(Memcached);
    rig.client().exchange(
        format!("set a 0 0 1\r\nx\r\nget a\r\nget {}\r\nget a\r\n", "k".repeat(251)),
        "STORED\r\nVALUE a 0 1\r\nx\r\nEND\r\n\
         CLIENT_ERROR bad command line format\r\nVALUE a 0 1\r\nx\r\nEND\r\n",
    );
}

/// Scripted, since memcached 1.6 keeps its refusal until it has skipped the body. The relay holds
/// the body back until the refusal is out.
#[test]
fn a_memcached_server_refuses_a_large_set_before_its_body_is_sent() {
    let refusal = "SERVER_ERROR object too large for cache\r\n";
    let server = ScriptedServer::start(Memcached, "large", Action::Reply(refusal.into()));
    let relay = Relay::start(server.address());
    let rig = Setup::new(Memcached).start_before([relay.address()]);
    let mut sender = rig.client();
    let mut other = rig.client();
    assert_eq!(other.get("other"), hit("other"));
    let replied = relay.passed(Direction::Replies);

    relay.stall_after(Direction::Requests, 100);
    sender.send(Memcached.set("large", &"v".repeat(24 * MIB)));
    wait_until("the server refuses", || relay.passed(Direction::Replies) > replied);
    other.send(Memcached.get(&["other"]));
    relay.heal();

    sender.expect(refusal);
    other.expect(Memcached.found(&[("other", "other")]));
    assert_eq!(sender.get("sender"), hit("sender"));
}

/// Redis refuses as soon as it has the length, and closes the connection too.
#[test]
fn redis_refuses_a_large_set_before_its_body_is_sent() {
    let server = Server::start_with(Redis, Endpoint::ipv4(), &["--proto-max-bulk-len", "1mb"]);
    let rig = Setup::new(Redis).start_before([server.address()]);
    let mut sender = rig.client();
    let mut other = rig.client();
    other.set("other", "its own").unwrap();
    assert_error("-ERR ", sender.set("large", &"v".repeat(24 * MIB)));
    assert_eq!(other.get_once_served("other"), hit("its own"));
    assert_eq!(other.get_once_served("large"), Ok(None));
}

#[test]
fn failed_noreply_commands_disturb_nobody() {
    let rig = Setup::new(Memcached).start(1);
    beside_a_bystander(&rig, || {
        let mut sender = rig.client();
        sender.set("text", "x").unwrap();
        let large = format!("set large 0 0 {} noreply\r\n{}\r\n", 2 * MIB, "v".repeat(2 * MIB));
        for round in 0..5 {
            sender.send(&large);
            sender.send("incr text 1 noreply\r\nadd text 0 0 1 noreply\r\ny\r\n");
            sender.send(format!("set after 0 0 1 noreply\r\n{round}\r\n"));
            assert_eq!(sender.get("after"), hit(round.to_string()));
        }
    });
}

#[test]
fn noreply_commands_outlive_their_client() {
    let rig = Setup::new(Memcached).start(1);
    let keys = keys("key", 2000);
    let sets: String = keys.iter().map(|key| format!("set {key} 0 0 1 noreply\r\nx\r\n")).collect();
    rig.client().send(sets);
    wait_until("every set arrives", || rig.servers[0].holds(&keys) == keys);
}

fn a_client_that_leaves_mid_request(protocol: Protocol) {
    let rig = Setup::new(protocol).start(1);
    let request = protocol.set("half", "a value");
    let mut other = rig.client();
    for length in 1..request.len() {
        let mut leaver = rig.client();
        leaver.send(&request[..length]);
        assert_served(&mut other);
    }
    assert_eq!(other.get("half"), Ok(None));
}

fn a_client_that_leaves_before_its_replies(protocol: Protocol) {
    let (rig, relay, server) = behind_relay(protocol);
    let mut leaver = rig.client();
    store_own_names(&mut leaver, &["left".into(), "stayed".into()]);
    relay.stall(Direction::Replies);
    leaver.send(protocol.get(&["left"]));
    wait_until("the server has answered", || server.hits() == 1);
    drop(leaver);

    let mut newcomer = rig.client();
    newcomer.send(protocol.get(&["stayed"]));
    relay.heal();
    newcomer.expect(protocol.found(&[("stayed", "stayed")]));
}
