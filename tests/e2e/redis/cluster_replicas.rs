//! Which replicas get reads under `replica_reads`, and which reads.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Resp, Rig, Setup, hit, resp, wait_until};

use super::cluster_lab::{ALL_SLOTS, Cluster};
use crate::lab::{call, ok};

const MASTER: usize = 0;
const REPLICA: usize = 1;

/// One master, and a replica that answers the proxy's reads of `k`.
struct Pair {
    cluster: Cluster,
    rig: Rig,
    client: Client,
}

impl Pair {
    fn start() -> Pair {
        Pair::before(Cluster::formed(&[ALL_SLOTS], 1, 0), Setup::new(Redis))
    }

    fn before(cluster: Cluster, setup: Setup) -> Pair {
        let rig = cluster.proxy(setup.pool("replica_reads", "true"), &[MASTER]);
        let mut pair = Pair { cluster, client: rig.client(), rig };
        pair.client.set("k", "old").unwrap();
        pair.wait_until_read_from(REPLICA, "old");
        pair
    }

    /// The replica can't log in to its master again.
    fn cut_link(&self) {
        self.cluster.ask(REPLICA, "CONFIG SET masterauth wrong");
        self.cluster.ask(REPLICA, "CLIENT KILL TYPE master");
    }

    fn is_read_from(&mut self, node: usize, value: &str) -> bool {
        let hits = self.cluster.nodes[node].hits();
        self.client.get("k") == hit(value) && self.cluster.nodes[node].hits() > hits
    }

    fn wait_until_read_from(&mut self, node: usize, value: &str) {
        wait_until(&format!("node {node} serves {value}"), || self.is_read_from(node, value));
    }
}

#[test]
fn a_replica_gets_no_reads_while_its_link_is_down() {
    let mut pair = Pair::start();
    pair.cut_link();
    pair.wait_until_read_from(MASTER, "old");
    pair.client.set("k", "new").unwrap();
    assert_eq!(pair.client.get("k"), hit("new"));
    pair.cluster.nodes[REPLICA].client().call(&["CONFIG", "SET", "masterauth", ""]);
    pair.wait_until_read_from(REPLICA, "new");
}

#[test]
fn a_replica_gets_no_reads_while_it_lags_behind_a_link_that_is_up() {
    let mut pair = Pair::start();
    assert_eq!(pair.cluster.ask(REPLICA, "CLIENT PAUSE 60000 WRITE"), ok());
    pair.client.set("k", "new").unwrap();
    pair.wait_until_read_from(MASTER, "new");
    assert!(pair.cluster.says(REPLICA, "INFO replication", "master_link_status:up"));
    pair.cluster.ask(REPLICA, "CLIENT UNPAUSE");
    pair.wait_until_read_from(REPLICA, "new");
}

#[test]
fn a_replica_that_restarts_gets_no_reads_until_it_has_synced() {
    let mut pair = Pair::start();
    pair.cluster.ask(MASTER, "ACL SETUSER default -psync -sync");
    pair.cluster.nodes[REPLICA].restart();
    wait_until("the proxy has reached the replica again", || {
        assert_eq!(pair.client.get("k"), hit("old"));
        let calls = pair.cluster.ask(REPLICA, "INFO commandstats").text();
        calls.contains("cmdstat_readonly") && pair.rig.proxy.process.log().contains("out of step")
    });
    assert!(pair.is_read_from(MASTER, "old"));
    pair.cluster.ask(MASTER, "ACL SETUSER default +psync");
    pair.wait_until_read_from(REPLICA, "old");
}

#[test]
fn a_read_that_a_replica_refuses_goes_to_the_master() {
    let mut pair = Pair::start();
    pair.cluster.ask(REPLICA, "CONFIG SET replica-serve-stale-data no");
    pair.cut_link();
    assert_eq!(pair.client.get("k"), hit("old"));
}

#[test]
fn a_replica_that_was_in_step_serves_on_while_its_master_is_out() {
    let mut pair = Pair::start();
    pair.cluster.ask(REPLICA, "CONFIG SET cluster-allow-reads-when-down yes");
    pair.cluster.nodes[MASTER].process.kill();
    wait_until("the replica has given its master up", || {
        pair.cluster.says(REPLICA, "CLUSTER NODES", "master,fail")
    });
    pair.wait_until_read_from(REPLICA, "old");
}

#[test]
fn a_user_who_may_not_check_replicas_still_reads_from_them() {
    let cluster = Cluster::formed(&[ALL_SLOTS], 1, 0);
    for node in [MASTER, REPLICA] {
        let user = "ACL SETUSER app on >secret ~* +get +set +readonly +cluster|nodes";
        assert_eq!(cluster.ask(node, user), ok());
    }
    let setup = Setup::new(Redis).pool("user", "app").pool("password", "secret");
    Pair::before(cluster, setup).rig.proxy.process.wait_for_log("allow the pool's user INFO");
}

#[test]
fn cursors_go_to_the_master() {
    let mut pair = Pair::start();
    call(&mut pair.client, "SSCAN {k}set 0");
    assert!(pair.cluster.says(MASTER, "INFO commandstats", "cmdstat_sscan"));
}

#[test]
fn reads_under_a_watch_go_to_the_master() {
    let mut pair = Pair::start();
    assert_eq!(call(&mut pair.client, "WATCH k"), ok());
    assert!(pair.is_read_from(MASTER, "old"));
    assert_eq!(call(&mut pair.client, "UNWATCH"), ok());
    pair.wait_until_read_from(REPLICA, "old");
}

#[test]
fn a_slot_that_is_migrating_is_read_from_its_masters() {
    let mut pair = Pair::before(Cluster::formed(&[ALL_SLOTS], 1, 1), Setup::new(Redis));
    pair.cluster.move_keys(pair.cluster.slot("k"), MASTER, 2);
    pair.client.set("k", "new").unwrap();
    pair.wait_until_read_from(2, "new");
}

#[test]
fn a_demoted_master_answers_no_read_before_it_has_synced() {
    let mut pair = Pair::start();
    pair.cluster.ask(MASTER, "CONFIG SET masterauth wrong");
    pair.cut_link();
    pair.wait_until_read_from(MASTER, "old");
    assert_eq!(pair.cluster.ask(REPLICA, "CLUSTER FAILOVER TAKEOVER"), ok());
    wait_until("it is demoted", || pair.cluster.says(MASTER, "INFO replication", "role:slave"));
    wait_until("the new master serves", || {
        pair.cluster.nodes[REPLICA].client().set("k", "new").is_ok()
    });
    assert_eq!(pair.client.get("k"), hit("new"));
}

#[test]
fn a_script_that_is_stuck_can_be_killed() {
    let mut pair = Pair::start();
    pair.cluster.ask(MASTER, "CONFIG SET lua-time-limit 10");
    let mut stuck = pair.cluster.nodes[MASTER].client();
    stuck.send(resp(&["EVAL", "while true do end", "0"]));
    wait_until("the master is busy", || matches!(pair.cluster.ask(MASTER, "PING"), Resp::Error(_)));
    assert_eq!(call(&mut pair.client, "SCRIPT KILL"), ok());
}
