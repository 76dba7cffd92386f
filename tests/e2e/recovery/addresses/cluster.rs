//! A Cluster whose nodes change their addresses, or go by host names.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Endpoint, Pool, Server, wait_until};
use tempfile::TempDir;

use super::{NEVER, Silence, default_pool, is_served, named, start_on, start_proxy};
use crate::lab::{call, ok};
use crate::recovery::recovers_from;
use crate::redis::cluster_lab::{ALL_SLOTS, Cluster, THIRDS};
use crate::security::dns::NameServer;
use crate::security::tls::Authority;
use crate::support::{keys, own_names, store_own_names};

/// A node that keeps its `nodes.conf` wherever it starts.
struct Pod {
    endpoint: Endpoint,
    folder: TempDir,
}

impl Pod {
    fn new() -> Pod {
        Pod { endpoint: Endpoint::ipv4_with_bus(), folder: tempfile::tempdir().unwrap() }
    }

    fn start(&self, last: u8, options: &str) -> Server {
        let file = self.folder.path().join("nodes.conf");
        let options = format!(
            "--cluster-enabled yes --cluster-node-timeout 2000 --cluster-require-full-coverage no \
             --cluster-config-file {} {options}",
            file.display()
        );
        start_on(Redis, &self.endpoint, last, &options)
    }

    /// Its peers see it come from its own address.
    fn start_among_peers(&self, last: u8) -> Server {
        let server = self.start(last, "");
        // Redis 6.2 lacks the setting, and does so anyway.
        call(&mut server.client(), &format!("CONFIG SET bind-source-addr 127.0.0.{last}"));
        call(&mut server.client(), "CONFIG SET cluster-allow-reads-when-down yes");
        server
    }
}

fn cluster_pool() -> Pool {
    default_pool(Redis).with("protocol", "redis_cluster")
}

fn cluster_of(nodes: Vec<Server>) -> Cluster {
    Cluster { nodes, ids: Vec::new(), endpoints: Vec::new() }
}

/// `ports` are those by which the nodes know each other.
fn form(nodes: Vec<Server>, ports: &[u16]) -> Cluster {
    let cluster = cluster_of(nodes);
    for (node, range) in THIRDS.into_iter().enumerate() {
        assert_eq!(cluster.ask(node, &format!("CLUSTER SET-CONFIG-EPOCH {}", node + 1)), ok());
        cluster.add_slots(node, range);
        for (earlier, port) in cluster.nodes[..node].iter().zip(ports) {
            cluster.ask(node, &format!("CLUSTER MEET {} {port}", earlier.address().tcp().ip()));
        }
    }
    wait_until_whole(&cluster);
    cluster
}

fn wait_until_whole(cluster: &Cluster) {
    wait_until("the cluster is whole", || {
        (0..cluster.nodes.len()).all(|node| {
            cluster.says(node, "CLUSTER INFO", "cluster_state:ok")
                && cluster.says(node, "CLUSTER INFO", "cluster_slots_ok:16384")
        })
    });
}

#[test]
fn a_node_and_seed_that_is_known_by_name_gets_a_new_address() {
    let names = NameServer::start();
    let pod = Pod::new();
    let mut cluster = cluster_of(vec![pod.start(2, "")]);
    cluster.add_slots(0, ALL_SLOTS);
    wait_until_whole(&cluster);
    names.set_addresses("node.test", &[2]);
    let pool = cluster_pool().servers([named("node.test", &pod.endpoint)]);
    let proxy = start_proxy(Redis, pool, &names, NEVER);
    let mut client = proxy.client("app");
    wait_until("the old address serves", || is_served(&mut client));

    assert_eq!(cluster.ask(0, "CLUSTER SAVECONFIG"), ok());
    cluster.nodes[0].process.kill();
    let _silence = Silence::at(cluster.nodes[0].address());
    cluster.nodes[0] = pod.start(3, "");
    wait_until_whole(&cluster);
    names.set_addresses("node.test", &[3]);
    recovers_from("a Cluster node's name has a new address", || is_served(&mut client));
}

#[test]
fn a_master_restarts_at_a_new_address_and_still_claims_the_old() {
    let names = NameServer::start();
    let pods = [(); 3].map(|()| Pod::new());
    let ports = pods.each_ref().map(|pod| pod.endpoint.address().tcp().port());
    let nodes = pods.iter().zip(2..).map(|(pod, last)| pod.start_among_peers(last)).collect();
    let mut cluster = form(nodes, &ports);
    names.set_addresses("seed.test", &[2]);
    let pool = cluster_pool().servers([named("seed.test", &pods[0].endpoint)]);
    let proxy = start_proxy(Redis, pool.clone(), &names, NEVER);
    let mut client = proxy.client("app");
    let keys = keys("key", 30);
    store_own_names(&mut client, &keys);

    assert_eq!(cluster.ask(0, "CLUSTER SAVECONFIG"), ok());
    cluster.nodes[0].process.kill();
    let _silence = Silence::at(cluster.nodes[0].address());
    let source = if cluster.says(1, "INFO server", "redis_version:6.") {
        ""
    } else {
        "--bind-source-addr 127.0.0.9"
    };
    cluster.nodes[0] = pods[0].start(9, source);
    names.set_addresses("seed.test", &[9]);
    let moved = format!("127.0.0.9:{}", ports[0]);
    wait_until("its peers list it", || {
        (1..3).all(|node| cluster.says(node, "CLUSTER NODES", &moved))
    });
    wait_until_whole(&cluster);
    recovers_from("a master restarts at a new address", || client.get_many(&keys).is_ok());

    // This proxy's only seed is the node that is wrong about itself.
    let newcomer = start_proxy(Redis, pool, &names, NEVER);
    let map_changes = || proxy.process.log().matches("masters have changed").count();
    let changes = map_changes();
    let readings = || {
        cluster.ask(0, "INFO commandstats").text().lines().find_map(|line| {
            let (name, figures) = line.split_once(":calls=")?;
            let calls = figures.split(',').next()?.parse::<u32>().ok();
            calls.filter(|_| matches!(name, "cmdstat_cluster|nodes" | "cmdstat_cluster"))
        })
    };
    let goal = readings().map(|count| count + 12);
    store_own_names(&mut client, &keys);
    wait_until("the moved node has been asked often", || {
        // This error has the map read again.
        client.call(&["EVAL", "return redis.error_reply('READONLY on purpose')", "1", &keys[0]]);
        assert_eq!(client.get_many(&keys), own_names(&keys));
        readings() >= goal
    });
    assert_eq!(map_changes(), changes);
    assert_eq!(newcomer.client("app").get_many(&keys), own_names(&keys));
}

#[test]
fn a_node_that_no_peer_can_vouch_for_is_found_by_its_host_name() {
    let names = NameServer::start();
    let pods = [(); 3].map(|()| Pod::new());
    let ports = pods.each_ref().map(|pod| pod.endpoint.address().tcp().port());
    let nodes = pods.iter().zip(2..).map(|(pod, last)| pod.start_among_peers(last)).collect();
    let mut cluster = form(nodes, &ports);
    if cluster.is_before_7() {
        return;
    }
    assert_eq!(cluster.ask(0, "CONFIG SET cluster-announce-hostname node.test"), ok());
    let key = &cluster.first_keys(1)[0];
    let proxy =
        start_proxy(Redis, cluster_pool().servers([cluster.nodes[0].address()]), &names, NEVER);
    let mut client = proxy.client("app");
    client.get_once_served(key).unwrap();

    assert_eq!(cluster.ask(0, "CLUSTER SAVECONFIG"), ok());
    for node in &mut cluster.nodes {
        node.process.kill();
    }
    let _silence = Silence::at(cluster.nodes[0].address());
    let options = "--cluster-announce-hostname node.test --cluster-allow-reads-when-down yes";
    cluster.nodes[0] = pods[0].start(9, options);
    names.set_addresses("node.test", &[9]);
    recovers_from("only a Cluster node's host name leads to it", || client.get(key).is_ok());
}

/// Starts three nodes that announce host names, each with a certificate for `subject` of its number
/// alone, and has a proxy store keys on all.
fn assert_tls_cluster_serves(subject: fn(u8) -> String) {
    let names = NameServer::start();
    let authority = Authority::new();
    let pods = [(); 3].map(|()| Pod::new());
    let secured = [(); 3].map(|()| Endpoint::ipv4_with_bus());
    let ports = secured.each_ref().map(|endpoint| endpoint.address().tcp().port());
    let start = |((pod, port), last): ((&Pod, u16), u8)| {
        let (cert, key) = authority.issue_files(&subject(last));
        let options = format!(
            "--tls-port {port} --tls-cluster yes --tls-cert-file {cert} --tls-key-file {key} \
             --tls-ca-cert-file {} --tls-auth-clients no --cluster-announce-ip 127.0.0.{last}",
            authority.path("ca")
        );
        names.set_addresses(&format!("node{last}.test"), &[last]);
        pod.start(last, &options)
    };
    let cluster = form(pods.iter().zip(ports).zip(2..).map(start).collect(), &ports);
    if cluster.is_before_7() {
        return;
    }
    for node in 0..3 {
        let announce = format!("CONFIG SET cluster-announce-hostname node{}.test", node + 2);
        assert_eq!(cluster.ask(node, &announce), ok());
    }
    wait_until("the names have spread", || {
        (0..3).all(|node| cluster.ask(node, "CLUSTER NODES").text().matches(".test").count() == 3)
    });
    let pool = cluster_pool().servers([named(&subject(2), &secured[0])]);
    let pool = pool.with("tls", &format!("{{ca: {}}}", authority.path("ca")));
    let proxy = start_proxy(Redis, pool, &names, NEVER);
    let mut client = proxy.client("app");
    let keys = keys("key", 30);
    wait_until("every node serves", || keys.iter().all(|key| client.set(key, key).is_ok()));
    assert_eq!(client.get_many(&keys), own_names(&keys));
}

#[test]
fn each_certificate_may_have_only_its_nodes_host_name() {
    assert_tls_cluster_serves(|last| format!("node{last}.test"));
}

#[test]
fn each_certificate_may_have_only_its_nodes_address() {
    assert_tls_cluster_serves(|last| format!("127.0.0.{last}"));
}
