//! What only a model can be asked: exact times, restarts, evictions and a look at a key.

use std::time::Duration;

use cacheway_simulation::servers::{Connection, Flow, Server};

const START: Duration = Duration::from_millis(1_800_000_000_500);

fn after(milliseconds: u64) -> Duration {
    START + Duration::from_millis(milliseconds)
}

fn ask(server: &mut Server, connection: &mut Connection, request: &str, now: Duration) -> String {
    let mut reply = Vec::new();
    assert_eq!(server.receive(connection, request.as_bytes(), now, &mut reply), Flow::Open);
    String::from_utf8_lossy(&reply).into_owned()
}

#[test]
fn memcached_counts_whole_seconds() {
    let mut server = Server::memcached();
    let connection = &mut Connection::default();
    ask(&mut server, connection, "set a 0 2 1\r\nx\r\nset b 0 0 1\r\ny\r\nflush_all 9\r\n", START);
    assert_eq!(ask(&mut server, connection, "mg a t\r\n", after(1499)), "HD t1\r\n");
    assert_eq!(server.peek(0, b"a", after(1500)), None);
    assert_eq!(ask(&mut server, connection, "mg a\r\nmg b\r\n", after(1500)), "EN\r\nHD\r\n");
    assert_eq!(server.peek(0, b"b", after(9000)), None);
    assert_eq!(ask(&mut server, connection, "add b 0 0 1\r\nz\r\n", after(9000)), "STORED\r\n");
    assert_eq!(ask(&mut server, connection, "mg b v\r\n", after(9000)), "VA 1\r\nz\r\n");
}

#[test]
fn redis_counts_milliseconds_and_an_expiry_disturbs_a_watch() {
    let mut server = Server::redis();
    let connection = &mut Connection::default();
    ask(&mut server, connection, "SET a x PX 20\r\nWATCH a\r\n", START);
    assert_eq!(ask(&mut server, connection, "PTTL a\r\n", after(20)), ":0\r\n");
    assert_eq!(server.peek(0, b"a", after(21)), None);
    assert_eq!(ask(&mut server, connection, "MULTI\r\nEXEC\r\n", after(21)), "+OK\r\n*-1\r\n");
}

#[test]
fn an_eviction_loses_one_key_and_a_restart_all_keys_and_connections() {
    for (mut server, request) in [
        (Server::memcached(), "ms a 1\r\nx\r\nms b 1\r\ny\r\n"),
        (Server::redis(), "MSET a x b y\r\n"),
    ] {
        let connection = &mut Connection::default();
        ask(&mut server, connection, request, START);
        server.evict(0, b"b");
        assert_eq!(server.peek(0, b"a", START), Some(&b"x"[..]));
        assert_eq!(server.peek(0, b"b", START), None);
        server.restart();
        let flow = server.receive(connection, request.as_bytes(), START, &mut Vec::new());
        assert_eq!(flow, Flow::Closed);
        assert_eq!(server.peek(0, b"a", START), None);
        ask(&mut server, &mut Connection::default(), request, START);
        assert_eq!(server.peek(0, b"b", START), Some(&b"y"[..]));
    }
}
