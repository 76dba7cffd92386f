//! A real Redis Cluster, and what an operator does to one.

use std::ops::RangeInclusive;
use std::time::Instant;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Endpoint, Resp, Rig, Server, Setup, wait_until};

use crate::lab::{call, integer, ok, texts};

pub const THIRDS: [RangeInclusive<u16>; 3] = [0..=5460, 5461..=10922, 10923..=16383];
pub const ALL_SLOTS: RangeInclusive<u16> = 0..=16383;

/// The masters with slots come first.
pub struct Cluster {
    pub nodes: Vec<Server>,
    pub ids: Vec<String>,
    pub endpoints: Vec<Endpoint>,
}

impl Cluster {
    /// Three masters, and then a replica of each if there are six nodes.
    pub fn start(count: usize) -> Cluster {
        Cluster::formed(&THIRDS, count - 3, 0)
    }

    /// A master for each range, a replica each for the first `replicas`, and masters without slots.
    pub fn formed(ranges: &[RangeInclusive<u16>], replicas: usize, spares: usize) -> Cluster {
        let masters = ranges.len();
        let count = masters + replicas + spares;
        let endpoints = (0..count).map(|_| Endpoint::ipv4_with_bus()).collect();
        let cluster = Cluster::introduced(ranges, endpoints, 1);
        cluster.wait_until_whole();
        for master in 0..replicas {
            let replicate = format!("CLUSTER REPLICATE {}", cluster.ids[master]);
            assert_eq!(cluster.ask(masters + master, &replicate), ok());
        }
        let is_synced = |node| cluster.says(node, "INFO replication", "master_link_status:up");
        let knows_all =
            |node| cluster.ask(node, "CLUSTER NODES").text().matches("slave").count() == replicas;
        wait_until("the replicas are ready", || {
            (masters..masters + replicas).all(is_synced) && (0..count).all(knows_all)
        });
        cluster
    }

    /// A cluster of one node.
    pub fn alone(endpoint: Endpoint, epoch: usize) -> Cluster {
        let cluster = Cluster::introduced(&[ALL_SLOTS], vec![endpoint], epoch);
        cluster.wait_until_whole();
        cluster
    }

    /// Nodes that have been told of each other, and may not have met yet.
    pub fn introduced(
        ranges: &[RangeInclusive<u16>],
        endpoints: Vec<Endpoint>,
        first_epoch: usize,
    ) -> Cluster {
        let options = "--cluster-enabled yes --cluster-node-timeout 2000 --cluster-require-full-coverage no --repl-diskless-sync-delay 0";
        let options: Vec<&str> = options.split(' ').collect();
        let start = |endpoint: &Endpoint| Server::start_with(Redis, endpoint.clone(), &options);
        let nodes: Vec<Server> = endpoints.iter().map(start).collect();
        let ids =
            nodes.iter().map(|node| call(&mut node.client(), "CLUSTER MYID").text()).collect();
        let cluster = Cluster { nodes, ids, endpoints };
        for node in 0..cluster.nodes.len() {
            let set_epoch = format!("CLUSTER SET-CONFIG-EPOCH {}", first_epoch + node);
            assert_eq!(cluster.ask(node, &set_epoch), ok());
            if let Some(range) = ranges.get(node) {
                cluster.add_slots(node, range.clone());
            }
            for earlier in &cluster.nodes[..node] {
                let port = earlier.address().tcp().port();
                cluster.ask(node, &format!("CLUSTER MEET 127.0.0.1 {port}"));
            }
        }
        cluster
    }

    /// These nodes don't require full coverage, so they are `ok` before they know every slot.
    fn wait_until_whole(&self) {
        let is_whole = |node| {
            self.says(node, "CLUSTER INFO", "cluster_state:ok")
                && self.says(node, "CLUSTER INFO", "cluster_slots_assigned:16384")
                && self.ids.iter().all(|id| self.says(node, "CLUSTER NODES", id))
        };
        wait_until("the cluster is whole", || (0..self.nodes.len()).all(is_whole));
    }

    pub fn add_slots(&self, node: usize, range: RangeInclusive<u16>) {
        let slots: Vec<String> = range.map(|slot| slot.to_string()).collect();
        assert_eq!(self.ask(node, &format!("CLUSTER ADDSLOTS {}", slots.join(" "))), ok());
    }

    pub fn says(&self, node: usize, command: &str, text: &str) -> bool {
        self.ask(node, command).text().contains(text)
    }

    /// Redis 6.2 has neither shard channels nor host names.
    pub fn is_before_7(&self) -> bool {
        self.says(0, "INFO server", "redis_version:6.")
    }

    /// With the atomic migration of Valkey 9 or Redis 8.4, on a server that has one.
    pub fn move_slot_at_once(&self, slot: i64, from: usize, to: usize) {
        let export = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", self.ids[to]);
        let import = format!("CLUSTER MIGRATION IMPORT {slot} {slot}");
        let is_taken = |node, command| !matches!(self.ask(node, command), Resp::Error(_));
        if !is_taken(from, &export) && !is_taken(to, &import) {
            self.move_slot(slot, from, to);
        }
        let count_keys = format!("CLUSTER COUNTKEYSINSLOT {slot}");
        wait_until("the slot has left", || self.ask(from, &count_keys) == Resp::Integer(0));
    }

    /// Makes `replica` the master, in the orderly way.
    pub fn fail_over_to(&self, replica: usize) {
        // A failover that takes over 5 s is given up.
        let mut asked_at = None;
        wait_until("the replica is promoted", || {
            if asked_at.is_none_or(|at: Instant| at.elapsed().as_secs() > 5) {
                self.ask(replica, "CLUSTER FAILOVER");
                asked_at = Some(Instant::now());
            }
            self.says(replica, "INFO replication", "role:master")
        });
    }

    pub fn ask(&self, node: usize, command: &str) -> Resp {
        call(&mut self.nodes[node].client(), command)
    }

    pub fn proxy(&self, setup: Setup, seeds: &[usize]) -> Rig {
        let setup = setup
            .workers(2)
            .pool("protocol", "redis_cluster")
            .pool("health", "{probe_every: 100ms}");
        setup.start_before(seeds.iter().map(|&seed| self.nodes[seed].address()))
    }

    pub fn slot(&self, key: &str) -> i64 {
        integer(&self.ask(self.nodes.len() - 1, &format!("CLUSTER KEYSLOT {key}")))
    }

    /// Keys of the first master.
    pub fn first_keys(&self, count: usize) -> Vec<String> {
        (0..)
            .map(|number| format!("key:{number}"))
            .filter(|key| self.slot(key) <= 5460)
            .take(count)
            .collect()
    }

    /// As `redis-cli --cluster reshard` does it, but a key at a time.
    pub fn move_slot(&self, slot: i64, from: usize, to: usize) {
        self.move_keys(slot, from, to);
        self.hand_over(slot, from, to);
    }

    pub fn begin_migration(&self, slot: i64, from: usize, to: usize) {
        assert_eq!(
            self.ask(to, &format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.ids[from])),
            ok()
        );
        assert_eq!(
            self.ask(from, &format!("CLUSTER SETSLOT {slot} MIGRATING {}", self.ids[to])),
            ok()
        );
    }

    /// Until [`Self::hand_over`], `from` answers for the slot with `ASK`.
    pub fn move_keys(&self, slot: i64, from: usize, to: usize) {
        self.begin_migration(slot, from, to);
        while let Some(key) =
            texts(&self.ask(from, &format!("CLUSTER GETKEYSINSLOT {slot} 1"))).pop()
        {
            self.ask(
                from,
                &format!(
                    "MIGRATE 127.0.0.1 {} {key} 0 5000",
                    self.nodes[to].address().tcp().port()
                ),
            );
        }
    }

    pub fn hand_over(&self, slot: i64, from: usize, to: usize) {
        for node in [to, from] {
            self.ask(node, &format!("CLUSTER SETSLOT {slot} NODE {}", self.ids[to]));
        }
    }

    pub fn wait_until_master(&self, node: usize) {
        wait_until("the replica is promoted", || {
            self.ask(node, "ROLE").items()[0].text() == "master"
        });
    }

    pub fn wait_for_replica(&self, master: usize) {
        let mut client = self.nodes[master].client();
        client.set(&self.first_keys(20)[19], "marker").unwrap();
        assert_eq!(call(&mut client, "WAIT 1 10000"), Resp::Integer(1));
    }
}

pub fn map_changes(rig: &Rig) -> usize {
    rig.proxy.process.log().matches("masters have changed").count()
}
