//! Commands about the connection, which the proxy answers itself.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Resp, Rig, Setup, hit};

use super::scripts;
use crate::comparison::{WHOLE, compare};
use crate::support::{keys, store_own_names};

#[test]
fn connection_commands_answer_as_redis_does() {
    let table = scripts(&[
        ("ping and echo", "PING; ping hello; ECHO hello"),
        ("between keyed commands", "SET a 1; PING; GET a; ECHO x; MGET a b c; PING"),
        ("select", "SELECT 0; SELECT text; GET a"),
        ("name", "CLIENT GETNAME; CLIENT SETNAME app; CLIENT GETNAME"),
        ("unknown protocol version", "HELLO 4; HELLO text; PING"),
        ("hello's options", "HELLO 3 AUTH a; HELLO 3 AUTH a b; HELLO 3 SETNAME; HELLO 03; GET a"),
        ("kinds of client", "CLIENT LIST TYPE master; CLIENT LIST TYPE bogus; CLIENT HELP me"),
        ("quit", "SET a 1; GET a; QUIT; GET a"),
    ]);
    compare(Redis, WHOLE, &table);
}

#[test]
fn a_name_belongs_to_one_client() {
    let rig = Rig::start(Redis);
    let mut named = rig.client();
    named.exchange("CLIENT SETNAME first\r\n", "+OK\r\n");
    rig.client().exchange("CLIENT GETNAME\r\n", "$-1\r\n");
}

#[test]
fn a_handshake_needs_no_server() {
    let mut rig = Rig::start(Redis);
    for server in &mut rig.servers {
        server.process.kill();
    }
    let mut client = rig.client();

    let hello = client.call(&["HELLO", "2"]);
    let field =
        |name| hello.items().chunks(2).find(|pair| pair[0].text() == name).unwrap()[1].clone();
    assert_eq!(field("proto"), Resp::Integer(2));
    assert_eq!(field("mode"), Resp::bulk("standalone"));
    assert!(field("version").text().contains('.'));

    assert!(client.call(&["INFO"]).text().contains("\r\nredis_version:"));
    client.exchange("SELECT 0\r\nPING\r\n", "+OK\r\n+PONG\r\n");
    assert!(client.call(&["CLIENT", "HELP"]).items().contains(&Resp::Simple("GETNAME".into())));
    client.exchange("CLIENT SETINFO LIB-NAME tests\r\n", "+OK\r\n");
}

#[test]
fn command_lists_the_commands() {
    let rig = Rig::start(Redis);
    let commands = rig.client().call(&["COMMAND"]);
    let get = commands.items().iter().find(|entry| entry.items()[0] == Resp::bulk("get")).unwrap();
    assert_eq!(get.items()[1], Resp::Integer(2), "the arity of GET");
}

#[test]
fn help_comes_from_a_server() {
    let rig = Setup::new(Redis).start(1);
    for command in [
        ["OBJECT", "HELP"],
        ["MEMORY", "HELP"],
        ["XINFO", "HELP"],
        ["XGROUP", "HELP"],
        ["FUNCTION", "DEBUG"],
    ] {
        assert_eq!(rig.client().call(&command), rig.servers[0].client().call(&command));
    }
}

#[test]
fn flushall_is_refused_by_default() {
    let rig = Rig::start(Redis);
    let mut client = rig.client();
    client.set("a", "kept").unwrap();
    assert!(client.status_of("FLUSHALL\r\n").is_err());
    assert!(client.status_of("FLUSHDB\r\n").is_err());
    assert_eq!(client.get("a"), hit("kept"));
}

#[test]
fn flushall_reaches_every_server_when_allowed() {
    let rig = Setup::new(Redis).listener("allow_flush", "true").start(3);
    let mut client = rig.client();
    let keys = keys("key", 60);
    store_own_names(&mut client, &keys);
    client.exchange("FLUSHALL\r\n", "+OK\r\n");
    assert!(rig.servers.iter().all(|server| server.holds(&keys).is_empty()));
}
