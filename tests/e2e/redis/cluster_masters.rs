//! Commands for all of a cluster's masters, which no redirect corrects.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Resp, Rig, Setup, cacheway, hit, run_to_end, wait_until};

use super::cluster_lab::{ALL_SLOTS, Cluster};
use super::every_shard::scan_all;
use crate::lab::{call, ok, texts};

fn proxy(cluster: &Cluster) -> Rig {
    cluster.proxy(Setup::new(Redis).listener("allow_flush", "true"), &[0])
}

/// Runs `check` on a proxy whose key `k` has just gone to a master that had no slots: once in the
/// middle of the migration, and once after it.
fn with_a_key_on_a_new_master(check: impl Fn(&Rig)) {
    for change in [Cluster::move_keys, Cluster::move_slot_at_once] {
        let cluster = Cluster::formed(&[ALL_SLOTS], 0, 1);
        let rig = proxy(&cluster);
        rig.client().set("k", "old").unwrap();
        change(&cluster, cluster.slot("k"), 0, 1);
        check(&rig);
    }
}

#[test]
fn a_flush_reaches_a_new_master() {
    with_a_key_on_a_new_master(|rig| {
        assert_eq!(call(&mut rig.client(), "FLUSHALL"), ok());
        assert_eq!(rig.client().get("k"), Ok(None));
    });
}

#[test]
fn the_removal_of_a_prefix_reaches_a_new_master() {
    with_a_key_on_a_new_master(|rig| {
        let admin = rig.proxy.config.admin.address().to_string();
        run_to_end(cacheway().args(["invalidate", "--admin", &admin, "--prefix", "k"]));
        assert_eq!(rig.client().get("k"), Ok(None));
    });
}

#[test]
fn listings_include_a_new_master() {
    with_a_key_on_a_new_master(|rig| assert_eq!(scan_all(&mut rig.client(), "").len(), 1));
    with_a_key_on_a_new_master(|rig| assert_eq!(texts(&call(&mut rig.client(), "KEYS *")), ["k"]));
}

#[test]
fn a_flush_right_after_a_failover_goes_to_the_new_master() {
    let cluster = Cluster::formed(&[ALL_SLOTS], 1, 0);
    let rig = proxy(&cluster);
    rig.client().set("k", "old").unwrap();
    cluster.fail_over_to(1);
    wait_until("the old master knows", || cluster.says(0, "INFO replication", "role:slave"));
    assert_eq!(cluster.nodes[1].client().get("k"), hit("old"));
    assert_eq!(call(&mut rig.client(), "FLUSHALL"), ok());
    assert_eq!(cluster.nodes[1].client().get("k"), Ok(None));
}

#[test]
fn a_master_that_was_reset_confirms_no_flush() {
    let cluster = Cluster::formed(&[ALL_SLOTS], 1, 0);
    let rig = proxy(&cluster);
    assert_eq!(call(&mut rig.client(), "FLUSHALL"), ok());
    // Its replica may be promoted, and would never hear of the flush.
    assert_eq!(cluster.ask(0, "CLUSTER RESET SOFT"), ok());
    assert!(matches!(call(&mut rig.client(), "FLUSHALL"), Resp::Error(_)));
}

#[test]
fn check_finds_every_node_from_one_seed() {
    let cluster = Cluster::formed(&super::cluster_lab::THIRDS, 0, 0);
    let route = "{ttl: {max: 1m, route: main}}";
    let rig = cluster.proxy(Setup::new(Redis).listener("route", route), &[0]);
    let (has_passed, report) = crate::servers::check::check_and_connect(&rig.proxy.config);
    assert!(has_passed, "{report}");
    for node in &cluster.nodes {
        assert!(report.contains(&format!("server {}: ", node.address())), "{report}");
    }
}
