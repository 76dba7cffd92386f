//! Servers that break the protocol.

use cacheway_tests::{Action, Failure, Protocol, Rig, ScriptedServer, Setup, hit};

use crate::support::assert_server_error;

for_both_protocols!(
    an_error_with_no_space_goes_to_its_own_client,
    half_a_reply_is_never_forwarded,
    nonsense_becomes_an_error,
    a_request_that_kills_connections_is_sent_at_most_twice,
);

/// The proxy in front of a server that does `action` when asked about the key `bad`.
fn misbehaving(protocol: Protocol, action: Action) -> (Rig, ScriptedServer) {
    let server = ScriptedServer::start(protocol, "bad", action);
    (Setup::new(protocol).start_before([server.address()]), server)
}

fn an_error_with_no_space_goes_to_its_own_client(protocol: Protocol) {
    for line in protocol.pick(["ERROR", "SERVER_ERROR"], ["-ERR", "-"]) {
        let (rig, _server) = misbehaving(protocol, Action::Reply(format!("{line}\r\n").into()));
        let mut unlucky = rig.client();
        let mut other = rig.client();
        unlucky.send([protocol.increment("bad"), protocol.get(&["next"])].concat());
        assert_eq!(other.get("other"), hit("other"));
        assert_eq!(unlucky.read_status(), Err(Failure::Reply(line.into())));
        unlucky.expect(protocol.found(&[("next", "next")]));

        assert!(matches!(unlucky.get("bad"), Err(Failure::Reply(_))));
        assert_eq!(other.get_once_served("other"), hit("other"));
    }
}

/// Reads `bad`, which must give a clean error and leave the client's connection in step.
fn assert_contained(protocol: Protocol, action: Action) -> ScriptedServer {
    let (rig, server) = misbehaving(protocol, action);
    let mut client = rig.client();
    assert_eq!(client.get("before"), hit("before"));
    assert_server_error(protocol, client.get("bad"));
    assert_eq!(client.get_once_served("after"), hit("after"));
    server
}

fn half_a_reply_is_never_forwarded(protocol: Protocol) {
    let reply = protocol.found(&[("bad", "a value")]);
    for length in [2, reply.len() / 2, reply.len() - 1] {
        assert_contained(protocol, Action::ReplyAndClose(reply[..length].into()));
    }
}

fn nonsense_becomes_an_error(protocol: Protocol) {
    let bad_length = protocol.pick("VALUE bad 0 text\r\n", "$text\r\n");
    for nonsense in ["HTTP/1.1 400 Bad Request\r\n\r\n", bad_length] {
        assert_contained(protocol, Action::Reply(nonsense.into()));
    }
}

fn a_request_that_kills_connections_is_sent_at_most_twice(protocol: Protocol) {
    let server = assert_contained(protocol, Action::ReplyAndClose(Vec::new()));
    assert!(matches!(server.times_triggered(), 1 | 2), "sent {}", server.times_triggered());
}

#[test]
fn a_push_that_nobody_asked_for_is_nobodys_reply() {
    let push = ">2\r\n$10\r\ninvalidate\r\n*1\r\n$3\r\nbad\r\n";
    assert_contained(Protocol::Redis, Action::Reply(format!("{push}$3\r\nbad\r\n").into()));
}

/// A real server says this only to other machines.
#[test]
fn a_server_in_protected_mode_counts_as_down() {
    let denial = Action::Reply("-DENIED Redis is running in protected mode\r\n".into());
    let (rig, _server) = misbehaving(Protocol::Redis, denial);
    let mut client = rig.client();
    for _ in 0..3 {
        assert!(client.get("bad").is_err());
    }
    let labels = [("state", "down")];
    assert_eq!(rig.proxy.admin().metric("cacheway_server_transitions_total", &labels), 1.0);
}
