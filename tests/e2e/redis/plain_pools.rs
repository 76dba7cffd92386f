//! A `redis` pool whose server is really a replica, or a node of a cluster.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Endpoint, Server, Setup, hit};

use super::cluster_lab::Cluster;
use crate::lab::call;
use crate::support::assert_error;

#[test]
fn a_replica_serves_reads_but_not_of_a_key_that_it_refused_to_delete() {
    let replica = Server::start(Redis);
    let nowhere = Endpoint::ipv4();
    replica.client().set("k", "old").unwrap();
    call(&mut replica.client(), &format!("REPLICAOF 127.0.0.1 {}", nowhere.address().tcp().port()));
    let rig = Setup::new(Redis).start_before([replica.address()]);
    let mut client = rig.client();
    assert_error("-READONLY", client.set("k", "new"));
    assert_eq!(client.get("k"), hit("old"));
    assert_eq!(client.delete("k"), Ok(false));
    assert_eq!(client.get("k"), Ok(None));
}

#[test]
fn a_cluster_node_serves_its_own_slots_and_its_redirects_are_errors() {
    let cluster = Cluster::start(3);
    let rig = Setup::new(Redis).start_before([cluster.nodes[0].address()]);
    let mut client = rig.client();
    assert_eq!(client.set(&cluster.first_keys(1)[0], "v"), Ok(()));
    assert_error("-MOVED", client.set("foo", "v"));
}
