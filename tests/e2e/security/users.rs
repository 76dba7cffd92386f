//! Logging in, and what a limited user can reach.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Client, Protocol, Resp, Rig, Setup, hit, resp, wait_until};

use crate::lab::{assert_refused, call, ok};
use crate::support::{assert_error, assert_served};

const USERS: &str = "{default: {password: root-s3cret}, team: {password: team-s3cret, prefixes: ['t:']}, viewer: {password: view-s3cret, read_only: true}}";

for_both_protocols! {
    nothing_is_served_before_a_login_and_no_secret_shows,
    a_user_is_held_to_its_prefixes_or_to_reading,
    removing_a_user_logs_its_clients_out,
}

fn guarded(protocol: Protocol) -> Rig {
    Setup::new(protocol).listener("users", USERS).listener("allow_flush", "true").start(1)
}

fn reload_users(rig: &mut Rig, users: &str) {
    let listener = rig.proxy.config.listeners["app"].clone().with("users", users);
    rig.proxy.config.listeners.insert("app".into(), listener);
    rig.proxy.save_config();
    assert_eq!(rig.proxy.admin().post("/reload", "").0, 200);
}

fn log_in(protocol: Protocol, client: &mut Client, name: &str, password: &str) -> bool {
    client
        .status_of(protocol.pick(
            protocol.set("auth", &format!("{name} {password}")),
            protocol.command(&["AUTH", name, password]),
        ))
        .is_ok()
}

fn as_user(protocol: Protocol, rig: &Rig, name: &str, password: &str) -> Client {
    let mut client = rig.client();
    assert!(log_in(protocol, &mut client, name, password));
    client
}

fn nothing_is_served_before_a_login_and_no_secret_shows(protocol: Protocol) {
    let rig = guarded(protocol);
    rig.servers[0].client().set("k", "v").unwrap();
    let mut client = rig.client();
    let refusal = protocol.pick("CLIENT_ERROR unauthenticated", "-NOAUTH");
    assert!(
        !log_in(protocol, &mut client, "default", "team-s3cret")
            && !log_in(protocol, &mut client, "nobody", "root-s3cret")
    );
    assert_error(refusal, client.get_many(&["k", "j"]));
    assert_error(refusal, client.delete("k"));
    // Too large for a stranger, which must not cost the old value either.
    assert!(rig.client().set("k", &"v".repeat(20_000)).is_err());
    assert!(log_in(protocol, &mut client, "default", "root-s3cret"));
    assert_eq!((client.get("k"), client.set("large", &"v".repeat(100_000))), (hit("v"), Ok(())));
    rig.proxy.process.wait_for_log("refused a login");
    let shown = [
        rig.proxy.process.log(),
        rig.proxy.admin().get("/config").1,
        rig.proxy.admin().get("/status").1,
    ]
    .concat();
    assert!(!shown.contains("s3cret"));
}

fn a_user_is_held_to_its_prefixes_or_to_reading(protocol: Protocol) {
    let rig = guarded(protocol);
    let denied = protocol.pick("CLIENT_ERROR access denied", "-NOPERM");
    let mut team = as_user(protocol, &rig, "team", "team-s3cret");
    let mut viewer = as_user(protocol, &rig, "viewer", "view-s3cret");
    assert_eq!((team.set("t:k", "1"), viewer.get("t:k")), (Ok(()), hit("1")));
    assert_error(denied, team.get_many(&["t:k", "other"]));
    assert_error(denied, team.set("other", "v"));
    assert_error(denied, viewer.increment("t:k"));
    assert_error(denied, viewer.delete("t:k"));
    for client in [&mut team, &mut viewer] {
        assert_error(
            denied,
            client.status_of(protocol.command(&[protocol.pick("flush_all", "FLUSHALL")])),
        );
    }
    if protocol == Memcached {
        // "other" in base64, and reads that write.
        assert_error(denied, team.status_of("mg b3RoZXI= b v\r\n"));
        for request in ["gat 1 t:k\r\n", "mg t:k T1\r\n", "mg new N30\r\n"] {
            assert_error(denied, viewer.status_of(request));
        }
    }
}

#[test]
fn no_redis_command_gets_round_a_limit() {
    let rig = guarded(Redis);
    let mut team = as_user(Redis, &rig, "team", "team-s3cret");
    let mut viewer = as_user(Redis, &rig, "viewer", "view-s3cret");
    for command in [
        "MSET t:a 1 other 2",
        "RENAME t:a other",
        "SUNIONSTORE t:a other",
        "SORT t:a BY {x}*",
        "COPY other t:a",
        "WATCH other",
        "BLPOP t:a other 1",
        "EVAL return(1) 1 t:a",
        "FCALL_RO f 0",
        "SCRIPT FLUSH",
        "SCAN 0",
        "KEYS t:*",
        "RANDOMKEY",
        "SUBSCRIBE t:a other",
        "PSUBSCRIBE t*",
        "PUBLISH other m",
        "PUBSUB CHANNELS",
        "CLIENT LIST",
        "XREAD STREAMS t:a other 0 0",
    ] {
        assert_refused(call(&mut team, command), "NOPERM");
    }
    for command in [
        "EVAL return(1) 0",
        "GETEX k EX 1",
        "SORT k STORE j",
        "PUBLISH c m",
        "FUNCTION FLUSH",
        "BLPOP k 1",
    ] {
        assert_refused(call(&mut viewer, command), "NOPERM");
    }
    call(&mut team, "MULTI");
    assert_refused(call(&mut team, "SET other v"), "NOPERM");
    assert_refused(call(&mut team, "EXEC"), "EXECABORT");
    assert_eq!(
        (call(&mut team, "PSUBSCRIBE t:*").items().len(), call(&mut viewer, "EVAL_RO return(1) 0")),
        (3, Resp::Integer(1))
    );
}

#[test]
fn hello_logs_in_and_reset_logs_out() {
    let rig = guarded(Redis);
    let mut client = rig.client();
    assert_refused(call(&mut client, "HELLO 3"), "NOAUTH");
    assert_refused(call(&mut client, "HELLO 3 AUTH default wrong"), "WRONGPASS");
    assert!(matches!(call(&mut client, "HELLO 3 AUTH default root-s3cret"), Resp::Map(_)));
    call(&mut client, "RESET");
    assert_refused(call(&mut client, "PING"), "NOAUTH");
    assert_eq!(call(&mut client, "AUTH root-s3cret"), ok());
}

fn removing_a_user_logs_its_clients_out(protocol: Protocol) {
    let mut rig = guarded(protocol);
    let mut root = as_user(protocol, &rig, "default", "root-s3cret");
    let mut viewer = as_user(protocol, &rig, "viewer", "view-s3cret");
    reload_users(&mut rig, "{default: {password: rotated}}");
    assert!(viewer.get("k").is_err());
    assert_served(&mut root);
}

const NARROWED: &str =
    "{default: {password: root-s3cret}, team: {password: team-s3cret, prefixes: ['t:kept']}}";

#[test]
fn a_reload_ends_the_subscriptions_that_it_forbids() {
    let mut rig = guarded(Redis);
    let mut root = as_user(Redis, &rig, "default", "root-s3cret");
    let mut team = as_user(Redis, &rig, "team", "team-s3cret");
    let mut viewer = as_user(Redis, &rig, "viewer", "view-s3cret");
    for command in ["SUBSCRIBE t:kept", "SUBSCRIBE t:lost", "PSUBSCRIBE t:*", "SSUBSCRIBE t:lost"] {
        call(&mut team, command);
    }
    call(&mut viewer, "SUBSCRIBE t:lost");
    reload_users(&mut rig, NARROWED);
    call(&mut root, "PUBLISH t:lost secret");
    call(&mut root, "SPUBLISH t:lost secret");

    let ended = |command, name, left| {
        Resp::Array(vec![Resp::bulk(command), Resp::bulk(name), Resp::Integer(left)])
    };
    assert_eq!(Resp::read(&mut viewer).unwrap(), ended("unsubscribe", "t:lost", 0));
    assert_eq!(Resp::read(&mut team).unwrap(), ended("unsubscribe", "t:lost", 2));
    assert_eq!(Resp::read(&mut team).unwrap(), ended("punsubscribe", "t:*", 1));
    assert_eq!(Resp::read(&mut team).unwrap(), ended("sunsubscribe", "t:lost", 0));
    wait_until("the server has dropped them", || {
        call(&mut root, "PUBLISH t:lost secret") == Resp::Integer(0)
    });
    call(&mut root, "PUBLISH t:kept news");
    team.expect(resp(&["message", "t:kept", "news"]));
}

#[test]
fn a_reload_aborts_a_transaction_that_it_forbids() {
    let mut rig = guarded(Redis);
    let mut team = as_user(Redis, &rig, "team", "team-s3cret");
    team.exchange("MULTI\r\nSET t:lost v\r\n", "+OK\r\n+QUEUED\r\n");
    reload_users(&mut rig, NARROWED);
    assert_refused(call(&mut team, "EXEC"), "NOPERM");
    assert_eq!(rig.servers[0].client().get("t:lost"), Ok(None));
}
