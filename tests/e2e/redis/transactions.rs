//! `MULTI` and `WATCH` among several clients. One client's are compared with a real server.

use std::thread;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Resp, Rig, Setup, hit, wait_until};

use crate::lab::{Lab, assert_refused, call, ok};
use crate::support::{assert_served, keys};

#[test]
fn a_transaction_over_several_shards_is_refused_whole() {
    let rig = Rig::start(Redis);
    let keys = keys("key", 20);
    let mut client = rig.client();
    call(&mut client, "MULTI");
    for key in &keys {
        client.call(&["SET", key, "v"]);
    }
    assert_refused(call(&mut client, "EXEC"), "CROSSSLOT");
    assert_eq!(call(&mut client, "DBSIZE"), Resp::Integer(0));

    for key in &keys {
        assert_eq!(client.call(&["WATCH", key]), ok());
    }
    client.exchange("MULTI\r\nSET a v\r\n", "+OK\r\n+QUEUED\r\n");
    assert_refused(call(&mut client, "EXEC"), "CROSSSLOT");
    assert_served(&mut client);
}

#[test]
fn optimistic_increments_lose_nothing_and_reuse_a_few_connections() {
    let rig = Setup::new(Redis).pool("limits", "{private_connections: 2}").start(1);
    rig.client().set("n", "0").unwrap();
    let before = rig.servers[0].stat("total_connections_received");
    let increment = |client: &mut cacheway_tests::Client| loop {
        assert_eq!(call(client, "WATCH n"), ok());
        let next = client.get("n").unwrap().unwrap().parse::<u32>().unwrap() + 1;
        client.exchange(format!("MULTI\r\nSET n {next}\r\n"), "+OK\r\n+QUEUED\r\n");
        if call(client, "EXEC") != Resp::Null {
            break;
        }
    };
    let mut clients = [(); 5].map(|()| rig.client());
    // So that both connections are needed, even if the threads run one after another.
    for client in &mut clients[..2] {
        assert_eq!(call(client, "WATCH n"), ok());
    }
    thread::scope(|scope| {
        for mut client in clients {
            scope.spawn(move || {
                for _ in 0..20 {
                    increment(&mut client);
                }
            });
        }
    });
    assert_eq!(rig.client().get("n"), hit("100"));
    // Two pinned connections, and the one that asks.
    assert_eq!(rig.servers[0].stat("total_connections_received") - before, 3);
}

#[test]
fn a_client_that_leaves_midway_leaves_nothing_behind() {
    let rig = Setup::new(Redis).pool("limits", "{private_connections: 1}").start(1);
    rig.client().exchange("WATCH theirs\r\nMULTI\r\nSET left x\r\n", "+OK\r\n+OK\r\n+QUEUED\r\n");
    let mut client = rig.client();
    client.exchange(
        "WATCH mine\r\nSET theirs changed\r\nMULTI\r\nGET left\r\nEXEC\r\n",
        "+OK\r\n+OK\r\n+OK\r\n+QUEUED\r\n*1\r\n$-1\r\n",
    );
}

#[test]
fn a_watch_that_is_lost_with_its_connection_aborts_the_transaction() {
    let lab = Lab::start(Redis, &["a"], "a");
    let mut client = lab.client();
    assert_eq!(call(&mut client, "WATCH k"), ok());
    lab.relay("a").close_connections();
    wait_until("the loss is seen", || {
        lab.proxy.admin().metric("cacheway_server_connections", &[]) == 0.0
    });
    client.exchange("MULTI\r\nSET k v\r\nEXEC\r\nGET k\r\n", "+OK\r\n+QUEUED\r\n*-1\r\n$-1\r\n");
}

#[test]
fn writes_in_transactions_and_scripts_invalidate_other_copies() {
    let lab = Lab::start(Redis, &["a", "b"], "{gutter: {primary: a, spare: b}}");
    for key in ["x", "y"] {
        lab.put("b", key, "old");
    }
    lab.relay("b").cut();
    lab.client().exchange(
        "MULTI\r\nSET x new\r\nEXEC\r\nEVAL \"return redis.call('SET', KEYS[1], 'new')\" 1 y\r\n",
        "+OK\r\n+QUEUED\r\n*1\r\n+OK\r\n+OK\r\n",
    );
    assert_eq!(lab.backlog("b"), 2);
}

#[test]
fn a_watch_that_is_too_large_aborts_the_transaction() {
    let limits = "{unread_requests: 1MiB, value: 1KiB}";
    let rig = Setup::new(Redis).listener("limits", limits).start(1);
    let mut client = rig.client();
    let watch = [vec!["WATCH".to_owned()], keys("key", 20_000)].concat();
    assert_refused(client.call(&watch), "limits.unread_requests");
    client.exchange("MULTI\r\nSET k v\r\nEXEC\r\n", "+OK\r\n+QUEUED\r\n*-1\r\n");
}
