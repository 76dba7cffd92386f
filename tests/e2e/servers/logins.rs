//! Servers with logins and ACLs. Clients share neither an identity nor a refusal.

use std::fs;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Client, Endpoint, Resp, Rig, Server, Setup, hit, wait_until};
use tempfile::NamedTempFile;

use super::first_node;
use crate::lab::{assert_refused, call, ok};
use crate::support::{assert_error, assert_served};

fn guarded_memcached() -> (Server, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, "proxy:sesame\nalice:wonderland\n").unwrap();
    let arguments = ["-Y", file.path().to_str().unwrap()];
    (Server::start_with(Memcached, Endpoint::ipv4(), &arguments), file)
}

fn logged_in(server: &Server) -> Client {
    let mut client = server.client();
    client.set("auth", "proxy sesame").unwrap();
    client
}

fn as_user(password: &str) -> Setup {
    let setup = Setup::new(Memcached).pool("health", "{probe_every: 50ms}");
    setup.pool("user", "proxy").pool("password", password)
}

#[test]
fn a_memcached_pool_logs_in_on_every_connection() {
    let (mut server, _file) = guarded_memcached();
    let setup = as_user("sesame").workers(3).listener("allow_flush", "true");
    let rig = setup.start_before([server.address()]);
    let mut clients = [(); 3].map(|()| rig.client());
    for client in &mut clients {
        assert_served(client);
    }
    clients[0].exchange("flush_all\r\n", "OK\r\n");
    server.process.kill();
    wait_until("the server is down", || {
        clients[0].get("k").is_err() && first_node(&rig.proxy)["state"] == "down"
    });
    server.restart();
    assert_eq!(clients[0].get_once_served("k"), Ok(None));
}

#[test]
fn a_wrong_password_is_reported_and_never_shown() {
    let (server, _file) = guarded_memcached();
    let rig = as_user("barley").start_before([server.address()]);
    let error = format!("{:?}", rig.client().get("k"));
    assert!(error.contains("refused the pool's user or password"), "{error}");
    assert!(!(error + &rig.proxy.process.log()).contains("barley"));
}

#[test]
fn a_server_that_wants_no_login_is_sent_none() {
    let rig = as_user("sesame").start(1);
    assert_eq!(rig.client().get("auth"), Ok(None));
    assert_eq!(rig.servers[0].stat("cmd_set"), 0);
}

#[test]
fn a_clients_login_never_logs_the_shared_connection_in() {
    let (server, _file) = guarded_memcached();
    logged_in(&server).set("secret", "value").unwrap();
    let rig = Setup::new(Memcached).start_before([server.address()]);
    let error = format!("{:?}", rig.client().set("auth", "alice wonderland"));
    assert!(error.contains("needs a login"), "{error}");
    assert_error("SERVER_ERROR", rig.client().get("secret"));
}

#[test]
fn a_clients_login_is_never_stored() {
    let (server, _file) = guarded_memcached();
    let rig = as_user("sesame").start_before([server.address()]);
    for (key, login) in [("auth", "alice wonderland"), ("anything", "proxy sesame")] {
        logged_in(&server).set(key, "old").unwrap();
        let mut client = rig.client();
        assert!(client.status_of("version\r\n").is_ok());
        assert_eq!(client.set(key, login), Ok(()));
        assert_eq!((client.get(key), logged_in(&server).get(key)), (Ok(None), Ok(None)));
    }
    let mut client = rig.client();
    assert_eq!((client.set("k", "two words"), client.get("k")), (Ok(()), hit("two words")));

    let setup = as_user("sesame").listener("users", "{bob: {password: builder}}");
    let guarded = setup.start_before([server.address()]);
    let mut bob = guarded.client();
    assert_error("CLIENT_ERROR authentication failure", bob.set("auth", "proxy sesame"));
    assert_eq!((bob.set("login", "bob builder"), bob.get("login")), (Ok(()), Ok(None)));
}

/// A Redis whose `user` may touch only `app:*`, and may run all commands but those `denied`.
fn restricted(user: &str, denied: &str) -> (Rig, Server) {
    let server = Server::start(Redis);
    let mut admin = server.client();
    assert_eq!(call(&mut admin, "MSET app:a 1 app:b 2 other 3"), ok());
    let rules = format!("ACL SETUSER {user} reset on >secret ~app:* +@all {denied}");
    assert_eq!(call(&mut admin, &rules), ok());
    let mut setup = Setup::new(Redis).pool("password", "secret");
    if user != "default" {
        setup = setup.pool("user", user);
    }
    (setup.start_before([server.address()]), server)
}

/// Requests that arrive together are merged alike, whether one client sends them or several.
#[test]
fn a_forbidden_key_fails_only_its_own_command() {
    let cases = [
        (
            "MGET app:a app:b",
            "MGET app:a other",
            Resp::Array(vec![Resp::bulk("1"), Resp::bulk("2")]),
        ),
        ("MSET app:c 1 app:d 2", "MSET app:e 1 other 2", ok()),
    ];
    for user in ["app", "default"] {
        for (allowed, forbidden, expected) in &cases {
            let (rig, _server) = restricted(user, "");
            let mut client = rig.client();
            for _ in 0..3 {
                client.send(format!("{allowed}\r\n{forbidden}\r\n{allowed}\r\n"));
                assert_eq!(Resp::read(&mut client).unwrap(), *expected, "{user}");
                assert_refused(Resp::read(&mut client).unwrap(), "NOPERM");
                assert_eq!(Resp::read(&mut client).unwrap(), *expected, "{user}");
            }
            assert_eq!(client.get("app:e"), Ok(None));
        }
    }
}

#[test]
fn a_read_that_is_tried_again_alone_never_sees_a_later_write() {
    let (rig, _server) = restricted("default", "");
    let mut client = rig.client();
    client.send("MGET app:a app:b\r\nMGET other app:b\r\nSET app:a later\r\n");
    let first = Resp::read(&mut client).unwrap();
    let is_right = first == Resp::Array(vec![Resp::bulk("1"), Resp::bulk("2")]);
    assert!(is_right || matches!(first, Resp::Error(_)), "{first:?}");
}

#[test]
fn a_user_who_may_not_echo_or_ping_still_works() {
    for (denied, has_fences) in [("-echo", true), ("-echo -ping", false)] {
        let (rig, _server) = restricted("app", denied);
        assert_eq!(rig.client().get("app:a"), hit("1"));
        assert_eq!(first_node(&rig.proxy)["abilities"]["fences"], has_fences);
        if !has_fences {
            rig.proxy.process.wait_for_log("answers no fence");
        }
    }
}

#[test]
fn a_user_who_loses_echo_goes_on_with_another_fence() {
    let (rig, server) = restricted("app", "");
    let mut client = rig.client();
    assert_eq!(client.get("app:a"), hit("1"));
    assert_eq!(call(&mut server.client(), "ACL SETUSER app -echo"), ok());
    assert_eq!((client.get("app:a"), client.get("app:b")), (hit("1"), hit("2")));
}
