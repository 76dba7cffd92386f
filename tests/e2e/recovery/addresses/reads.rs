//! Reads that one node fails, and another can answer.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Endpoint, Resp, Rig, Server, Setup, hit, resp, wait_until};

use crate::lab::{assert_refused, call, ok};
use crate::redis::cluster_lab::{ALL_SLOTS, Cluster};
use crate::redis::sentinel_lab::{Sentinel, monitor};

const MASTER: usize = 0;
const REPLICA: usize = 1;

/// A master, and a replica that answers the client's reads of `k`.
fn reading_from_replica() -> (Cluster, Rig, Client) {
    let cluster = Cluster::formed(&[ALL_SLOTS], 1, 0);
    let setup = Setup::new(Redis).pool("replica_reads", "true").pool("timeout", "2s");
    let rig = cluster.proxy(setup, &[MASTER]);
    let mut client = rig.client();
    client.set("k", "v").unwrap();
    wait_until("the replica serves", || {
        let hits = cluster.nodes[REPLICA].hits();
        client.get("k") == hit("v") && cluster.nodes[REPLICA].hits() > hits
    });
    (cluster, rig, client)
}

#[test]
fn a_read_on_a_replica_that_hangs_goes_to_the_master() {
    let (cluster, _rig, mut client) = reading_from_replica();
    cluster.nodes[REPLICA].process.freeze();
    assert_eq!(client.get("k"), hit("v"));
}

#[test]
fn a_read_on_a_replica_that_dies_goes_to_the_master() {
    let (mut cluster, rig, mut client) = reading_from_replica();
    cluster.nodes[REPLICA].process.freeze();
    client.send(Redis.get(&["k"]));
    rig.proxy.admin().wait_for_metric("cacheway_server_queue", &[], 1);
    cluster.nodes[REPLICA].process.kill();
    assert_eq!(client.read_values(&["k"]), Ok(vec![Some("v".into())]));
}

#[test]
fn a_read_on_a_replica_that_takes_no_connection_goes_to_the_master() {
    let (cluster, rig, _first) = reading_from_replica();
    assert_eq!(cluster.ask(REPLICA, "CONFIG SET maxclients 1"), ok());
    // This client has the other worker, which has yet to connect.
    assert_eq!(rig.client().get("k"), hit("v"));
}

#[test]
fn a_read_on_a_replica_that_is_busy_goes_to_the_master() {
    let (cluster, _rig, mut client) = reading_from_replica();
    cluster.ask(REPLICA, "CONFIG SET lua-time-limit 10");
    let mut stuck = cluster.nodes[REPLICA].client();
    stuck.send(resp(&["EVAL", "while true do end", "0"]));
    wait_until("the replica is busy", || matches!(cluster.ask(REPLICA, "PING"), Resp::Error(_)));
    assert_eq!(client.get("k"), hit("v"));
}

#[test]
fn a_read_on_a_master_that_is_replaced_in_the_map_goes_to_the_new() {
    let cluster = Cluster::formed(&[ALL_SLOTS], 1, 0);
    let rig = cluster.proxy(Setup::new(Redis).pool("timeout", "8s"), &[REPLICA]);
    let mut client = rig.client();
    client.set("k", "v").unwrap();
    cluster.wait_for_replica(MASTER);
    cluster.nodes[MASTER].process.freeze();
    client.send(Redis.get(&["k"]));
    rig.proxy.admin().wait_for_metric("cacheway_server_queue", &[], 1);
    assert_eq!(cluster.ask(REPLICA, "CLUSTER FAILOVER TAKEOVER"), ok());
    assert_eq!(client.read_values(&["k"]), Ok(vec![Some("v".into())]));
}

#[test]
fn a_blocking_command_ends_when_its_silent_master_is_replaced() {
    let cluster = Cluster::formed(&[ALL_SLOTS], 1, 0);
    let rig = cluster.proxy(Setup::new(Redis), &[REPLICA]);
    let mut client = rig.client();
    client.send(resp(&["BLPOP", "jobs", "0"]));
    wait_until("the command blocks", || cluster.nodes[MASTER].stat("blocked_clients") == 1);
    cluster.nodes[MASTER].process.freeze();
    assert_eq!(cluster.ask(REPLICA, "CLUSTER FAILOVER TAKEOVER"), ok());
    assert_refused(Resp::read(&mut client).unwrap(), "has moved");
}

/// Freezes the master with `requests` on their way, and has a sentinel replace it. The replica has `k`.
fn caught_in_failover(requests: &[Vec<u8>], check: impl FnOnce(&mut Client, &Server)) {
    let start =
        || Server::start_with(Redis, Endpoint::ipv4(), &["--repl-diskless-sync-delay", "0"]);
    let [master, replica] = [start(), start()];
    call(&mut replica.client(), &format!("REPLICAOF 127.0.0.1 {}", master.address().tcp().port()));
    master.client().set("k", "old").unwrap();
    wait_until("the replica has the key", || replica.client().get("k") == hit("old"));
    let watcher = Sentinel::start(Endpoint::ipv4(), &monitor("one", master.address(), 1));
    let mut sentinel = Client::connect(Redis, watcher.address());
    wait_until("the sentinel knows the replica", || {
        let replicas = call(&mut sentinel, "SENTINEL REPLICAS one");
        replicas.items().iter().any(|replica| replica.items().contains(&Resp::bulk("ok")))
    });
    let setup = Setup::new(Redis).pool("protocol", "redis_sentinel").pool("masters", "[one]");
    let rig = setup.pool("timeout", "6s").start_before([watcher.address()]);
    let mut client = rig.client();
    assert_eq!(client.get("k"), hit("old"));
    master.process.freeze();
    client.send(requests.concat());
    rig.proxy.admin().wait_for_metric("cacheway_server_queue", &[], requests.len());
    assert_eq!(call(&mut sentinel, "SENTINEL FAILOVER one"), ok());
    wait_until("the proxy has the new master", || {
        rig.proxy.process.log().matches("found the master").count() == 2
    });
    check(&mut client, &replica);
}

#[test]
fn a_read_on_a_master_that_sentinel_replaces_goes_to_the_new() {
    caught_in_failover(&[Redis.get(&["k"])], |client, _| {
        assert_eq!(client.read_values(&["k"]), Ok(vec![Some("old".into())]));
    });
}

#[test]
fn such_a_read_never_sees_the_clients_later_write() {
    caught_in_failover(&[Redis.get(&["k"])], |client, master| {
        client.send(Redis.set("k", "new"));
        assert_ne!(client.read_values(&["k"]), Ok(vec![Some("new".into())]));
        assert_eq!(client.read_status(), Ok("+OK".into()));
        assert_eq!(master.client().get("k"), hit("new"));
    });
}

#[test]
fn a_read_at_the_new_master_waits_for_a_delete_at_the_old() {
    caught_in_failover(&[Redis.delete("k")], |client, _| {
        client.send(Redis.get(&["k"]));
        assert_eq!(client.read_status(), Ok(":0".into()));
        assert_ne!(client.read_values(&["k"]), Ok(vec![Some("old".into())]));
    });
}
