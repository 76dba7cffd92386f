//! Each limit gives a quick, clear error, and what is just within it is served.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Client, KIB, Protocol, Resp, Rig, Setup, hit, resp, wait_until};

use crate::support::{assert_error, assert_served, assert_server_error, keys};

for_both_protocols!(clients, key, line, arguments, reply);

const TOO_LARGE: &str = "SERVER_ERROR object too large for cache\r\n";

fn limited(protocol: Protocol, limits: &str) -> Rig {
    Setup::new(protocol).listener("limits", limits).start(1)
}

/// Sends a request that is over a limit on framing. Redis closes after such an error.
#[track_caller]
fn assert_refused(protocol: Protocol, mut client: Client, request: impl AsRef<[u8]>) {
    let prefix = protocol.pick("CLIENT_ERROR ", "-ERR Protocol error: ");
    assert_error(prefix, client.status_of(request));
    if protocol == Redis {
        assert_eq!(client.read_until_closed(), "");
    }
}

/// Two workers, since the limit is the listener's and not each worker's.
fn clients(protocol: Protocol) {
    let rig = Setup::new(protocol).workers(2).listener("limits", "{clients: 3}").start(1);
    let mut admitted: Vec<Client> = (0..3).map(|_| rig.client()).collect();
    for client in &mut admitted {
        assert_served(client);
    }
    let refusal = protocol
        .pick("ERROR Too many open connections\r\n", "-ERR max number of clients reached\r\n");
    assert_eq!(rig.client().read_until_closed(), refusal);

    admitted.pop();
    wait_until("the freed place is given out", || rig.client().get("a") == Ok(None));
    for client in &mut admitted {
        assert_served(client);
    }
}

fn key(protocol: Protocol) {
    let rig = limited(protocol, "{key: 100B}");
    let mut client = rig.client();
    assert_eq!(client.set(&"k".repeat(100), "x"), Ok(()));
    let prefix = protocol.pick("CLIENT_ERROR ", "-ERR ");
    assert_error(prefix, client.get(&"k".repeat(101)));
    assert_error(prefix, client.get_many(&["a", &"k".repeat(101)]));
    assert_served(&mut client);
}

#[test]
fn a_redis_key_is_an_argument_even_in_a_command_that_arrives_whole() {
    let rig = limited(Redis, "{value: 100B}");
    let within = "k".repeat(100);
    let over = "k".repeat(101);
    assert_eq!(rig.client().get(&within), Ok(None));
    for request in [Redis.get(&[&over]), Redis.set(&over, "v"), Redis.get(&[&within, &over])] {
        assert_refused(Redis, rig.client(), request);
    }
}

fn line(protocol: Protocol) {
    let rig = limited(protocol, "{line: 4KiB}");
    let get = |length: usize| format!("get{}a\r\n", " ".repeat(length));
    rig.client().exchange(get(4000), protocol.pick("END\r\n", "$-1\r\n"));
    assert_refused(protocol, rig.client(), get(5000));
    // The error must not wait for a line end that may never come.
    assert_refused(protocol, rig.client(), get(5000).trim_end());
    assert_served(&mut rig.client());
}

fn arguments(protocol: Protocol) {
    let rig = limited(protocol, "{arguments: 10}");
    assert_eq!(rig.client().get_many(&keys("key", 9)), Ok(vec![None; 9]));
    assert_refused(protocol, rig.client(), protocol.get(&keys("key", 11)));
    assert_served(&mut rig.client());
}

fn reply(protocol: Protocol) {
    let rig = Setup::new(protocol).pool("limits", "{reply: 64KiB}").start(1);
    let mut client = rig.client();
    let within = "v".repeat(60 * KIB);
    client.set("within", &within).unwrap();
    client.set("over", &"v".repeat(70 * KIB)).unwrap();
    assert_server_error(protocol, client.get("over"));
    assert!(client.get_once_served("within") == hit(within));
}

#[test]
fn nesting() {
    let rig = Setup::new(Redis).pool("limits", "{nesting: 4}").start(1);
    let mut client = rig.client();
    client.exchange(resp(&["EVAL", "return {{{1}}}", "1", "a"]), "*1\r\n*1\r\n*1\r\n:1\r\n");
    assert_server_error(Redis, client.status_of(resp(&["EVAL", "return {{{{{{1}}}}}}", "1", "a"])));
    assert_eq!(client.get_once_served("other"), Ok(None));
}

#[test]
fn redis_value() {
    let rig = limited(Redis, "{value: 1KiB}");
    assert_eq!(rig.client().set("a", &"v".repeat(KIB)), Ok(()));
    // The length alone is enough to refuse.
    assert_refused(Redis, rig.client(), "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1025\r\n");
    assert_eq!(rig.client().call(&["STRLEN", "a"]), Resp::Integer(1024));
}

#[test]
fn a_memcached_set_over_the_value_limit_removes_the_old_value() {
    let rig = limited(Memcached, "{value: 1KiB}");
    let mut client = rig.client();
    for (line, reply) in [
        ("set a 0 0 1025", TOO_LARGE),
        ("set a 0 0 1025 noreply", ""),
        ("ms a 1025", TOO_LARGE),
        ("ms YQ== 1025 b q", TOO_LARGE),
    ] {
        client.set("a", &"v".repeat(KIB)).unwrap();
        client.exchange(format!("{line}\r\n{}\r\n", "v".repeat(1025)), reply);
        assert_eq!(client.get("a"), Ok(None), "after {line}");
    }
}

#[test]
fn other_memcached_writes_over_the_value_limit_leave_the_old_value() {
    let rig = limited(Memcached, "{value: 1KiB}");
    let mut client = rig.client();
    client.set("a", "old").unwrap();
    // A body made of commands shows if any of it is run instead of skipped.
    let body = "delete a\r\n".repeat(200);
    for (command, token) in
        [("add", ""), ("replace", ""), ("append", ""), ("prepend", ""), ("cas", " 1")]
    {
        client.exchange(format!("{command} a 0 0 2000{token}\r\n{body}\r\n"), TOO_LARGE);
        assert_eq!(client.get("a"), hit("old"), "after {command}");
    }
}
