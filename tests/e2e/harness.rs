//! The harness's own faults do what the other tests rely on. No proxy is involved.

use std::process::Command;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{
    Client, Direction, Endpoint, Process, Protocol, Relay, Resp, Server, hit, wait_until,
};

for_both_protocols!(
    a_server_restarts_empty_and_dies_with_its_handle,
    a_relay_stalls_and_cuts,
    servers_listen_on_every_kind_of_socket
);

fn a_server_restarts_empty_and_dies_with_its_handle(protocol: Protocol) {
    let mut server = Server::start(protocol);
    server.client().set("a", "x").unwrap();
    server.process.freeze();
    server.restart();
    assert_eq!(server.client().get("a"), Ok(None));

    let mut client = server.client();
    drop(server);
    assert_eq!(client.read_until_closed(), "");
}

fn a_relay_stalls_and_cuts(protocol: Protocol) {
    let server = Server::start(protocol);
    let relay = Relay::start(server.address());
    let connect = || Client::connect(protocol, relay.address());
    let mut client = connect();

    relay.stall_after(Direction::Requests, 5);
    client.send(protocol.set("a", "x"));
    wait_until("five bytes pass", || relay.passed(Direction::Requests) == 5);
    assert_eq!(server.client().get("a"), Ok(None));
    relay.heal();
    client.expect(protocol.stored());

    relay.forget_connections();
    assert!(client.delete("a").is_err());
    relay.cut();
    assert!(connect().delete("a").is_err());
    relay.heal();
    assert_eq!(connect().get("a"), hit("x"));
}

#[test]
fn a_relay_knows_of_a_connection_as_soon_as_it_is_open() {
    let server = Server::start(Redis);
    let relay = Relay::start(server.address());
    for count in 1..=50 {
        let mut client = Client::connect(Redis, relay.address());
        relay.close_connections();
        assert_eq!(relay.accepted(), count);
        assert!(client.get("a").is_err());
    }
}

fn servers_listen_on_every_kind_of_socket(protocol: Protocol) {
    for endpoint in [Endpoint::ipv6(), Endpoint::unix()] {
        assert_eq!(Server::start_with(protocol, endpoint, &[]).client().get("a"), Ok(None));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn cpu_time_keeps_the_share_of_a_thread_that_has_ended() {
    let usage = cacheway_tests::Usage::of(std::process::id());
    let enough = usage.cpu_time() + std::time::Duration::from_millis(100);
    std::thread::spawn(move || while usage.cpu_time() < enough {}).join().unwrap();
    assert!(usage.cpu_time() >= enough);
}

#[test]
fn the_client_reads_resp3() {
    let options = ["--enable-debug-command", "yes"];
    let server = Server::start_with(Redis, Endpoint::ipv4(), &options);
    let mut client = server.client();
    assert!(matches!(client.call(&["HELLO", "3"]), Resp::Map(_)));
    let mut sample = |kind| client.call(&["DEBUG", "PROTOCOL", kind]);
    assert_eq!(sample("null"), Resp::Null);
    assert_eq!(sample("true"), Resp::Boolean(true));
    assert!(matches!(sample("double"), Resp::Double(_)));
    assert!(matches!(sample("bignum"), Resp::BigNumber(_)));
    assert!(matches!(sample("verbatim"), Resp::Verbatim(_)));
    assert!(matches!(sample("set"), Resp::Set(_)));
    assert!(matches!(sample("attrib"), Resp::Attributed(..)));
}

#[test]
#[should_panic(expected = "panicked at task.rs")]
fn a_process_that_has_logged_a_panic_fails_its_test() {
    let mut process = Process::spawn(Command::new("echo").arg("thread 'a' panicked at task.rs"));
    process.wait_for_exit();
}
