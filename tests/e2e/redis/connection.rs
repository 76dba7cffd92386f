//! A client's own state, which no other client ever sees; and a pool's login.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Endpoint, Resp, Rig, Server, Setup, hit};

use crate::lab::{Lab, assert_refused, call, integer, ok};
use crate::support::{assert_error, assert_served};

#[test]
fn versions_and_databases_are_each_clients_own() {
    let rig = Rig::start(Redis);
    let mut old = rig.client();
    let mut new = rig.client();
    assert!(matches!(call(&mut new, "HELLO 3 AUTH default any SETNAME modern"), Resp::Map(_)));
    assert_eq!(call(&mut new, "SELECT 5"), ok());
    for (client, value) in [(&mut old, "zero"), (&mut new, "five")] {
        client.call(&["HSET", "h", "f", value]);
    }
    old.exchange("HGETALL h\r\n", "*2\r\n$1\r\nf\r\n$4\r\nzero\r\n");
    new.exchange("HGETALL h\r\nMGET x y\r\n", "%1\r\n$1\r\nf\r\n$4\r\nfive\r\n*2\r\n_\r\n_\r\n");

    let id = integer(&call(&mut new, "CLIENT ID"));
    let list = call(&mut old, "CLIENT LIST").text();
    assert!(
        list.lines().count() == 2
            && list.contains(&format!("id={id} "))
            && list.contains("name=modern")
            && list.contains("db=5"),
        "{list}"
    );
    assert!(call(&mut new, "CLIENT INFO").text().contains("resp=3"));
    new.exchange("RESET\r\nCLIENT GETNAME\r\nHGET h f\r\n", "+RESET\r\n$-1\r\n$4\r\nzero\r\n");
    assert!(call(&mut new, "TIME").items()[0].text().parse::<u64>().unwrap() > 1_700_000_000);
}

#[test]
fn a_missed_delete_is_replayed_in_its_own_database_only() {
    let lab = Lab::start(Redis, &["a"], "a");
    let mut zero = lab.client();
    let mut three = lab.client();
    call(&mut three, "SELECT 3");
    for client in [&mut zero, &mut three] {
        client.set("k", "v").unwrap();
    }
    lab.relay("a").cut();
    assert_eq!(three.delete("k"), Ok(false));
    lab.heal("a");
    assert_eq!((zero.get("k"), three.get("k")), (hit("v"), Ok(None)));
}

#[test]
fn administrative_commands_are_refused() {
    let rig = Rig::start(Redis);
    let mut client = rig.client();
    for command in [
        "SHUTDOWN",
        "CONFIG SET maxmemory 1",
        "DEBUG SLEEP 1",
        "REPLICAOF NO ONE",
        "MONITOR",
        "CLIENT REPLY OFF",
        "CLIENT TRACKING ON",
        "SCRIPT DEBUG YES",
    ] {
        assert_refused(call(&mut client, command), "not available through Cacheway");
    }
    assert_served(&mut client);
}

#[test]
fn a_pool_logs_in_and_selects_its_database_before_any_traffic() {
    let server = Server::start_with(
        Redis,
        Endpoint::ipv4(),
        &["--user", "app", "on", ">s3cret", "~*", "+@all"],
    );
    let start = |password: &str, database: &str| {
        Setup::new(Redis)
            .pool("user", "app")
            .pool("password", password)
            .pool("database", database)
            .start_before([server.address()])
    };
    // The default user needs no password, so traffic after a failed login would be accepted.
    for (password, database) in [("wrong-s3cret", "2"), ("s3cret", "99")] {
        let rig = start(password, database);
        assert_error("-ERR server", rig.client().set("k", "v"));
        assert!(
            !(rig.proxy.process.log()
                + &rig.proxy.admin().get("/config").1
                + &rig.proxy.admin().get("/status").1)
                .contains("s3cret")
        );
    }
    assert!(!call(&mut server.client(), "INFO keyspace").text().contains("keys="));

    let rig = start("s3cret", "2");
    let mut client = rig.client();
    client.set("k", "v").unwrap();
    assert_refused(call(&mut client, "SELECT 1"), "out of range");
    assert_refused(call(&mut client, "MOVE k 1"), "out of range");
    assert!(call(&mut server.client(), "INFO keyspace").text().contains("db2:keys=1"));
}
