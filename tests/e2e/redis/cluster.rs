//! A real Redis Cluster behind the proxy.

use std::time::{Duration, Instant};

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Endpoint, Resp, Rig, Server, Setup, hit, wait_until};

use super::every_shard::scan_all;
use super::pubsub::next_message;
use crate::failures::under_load;
use crate::lab::{assert_refused, call, integer, ok, texts};
use crate::support::{assert_served, keys, own_names, store_own_names};

const RANGES: [&str; 3] = ["0 5460", "5461 10922", "10923 16383"];

/// Three masters, and then a replica of each if there are six nodes.
struct Cluster {
    nodes: Vec<Server>,
    ids: Vec<String>,
    _buses: Vec<Endpoint>,
}

impl Cluster {
    fn start(count: usize) -> Cluster {
        let cluster = Cluster::start_with_masters(count, 3);
        // These nodes don't require full coverage, so they are `ok` before they know every slot.
        let is_whole = |node| {
            let info = cluster.ask(node, "CLUSTER INFO").text();
            info.contains("cluster_state:ok") && info.contains("cluster_slots_assigned:16384")
        };
        wait_until("the cluster is whole", || (0..count).all(is_whole));
        for replica in 3..count {
            wait_until("the master is known", || {
                cluster.ask(replica, &format!("CLUSTER REPLICATE {}", cluster.ids[replica - 3]))
                    == ok()
            });
        }
        let is_synced =
            |node| cluster.ask(node, "INFO replication").text().contains("master_link_status:up");
        let knows_all = |node| {
            cluster.ask(node, "CLUSTER NODES").text().matches("slave").count()
                == count.saturating_sub(3)
        };
        wait_until("the replicas are ready", || {
            (3..count).all(is_synced) && (0..count).all(knows_all)
        });
        cluster
    }

    fn start_with_masters(count: usize, masters: usize) -> Cluster {
        let buses: Vec<Endpoint> = (0..count).map(|_| Endpoint::ipv4()).collect();
        let bus_port = |node: usize| buses[node].address().tcp().port();
        let start = |node| {
            let options = format!(
                "--cluster-enabled yes --cluster-node-timeout 2000 --cluster-require-full-coverage no --repl-diskless-sync-delay 0 --cluster-port {}",
                bus_port(node)
            );
            Server::start_with(Redis, Endpoint::ipv4(), &options.split(' ').collect::<Vec<_>>())
        };
        let nodes: Vec<Server> = (0..count).map(start).collect();
        for (number, node) in nodes.iter().enumerate() {
            let mut client = node.client();
            assert_eq!(
                call(&mut client, &format!("CLUSTER SET-CONFIG-EPOCH {}", number + 1)),
                ok()
            );
            if number < masters {
                assert_eq!(
                    call(&mut client, &format!("CLUSTER ADDSLOTSRANGE {}", RANGES[number])),
                    ok()
                );
            }
            for (other, earlier) in nodes[..number].iter().enumerate() {
                call(
                    &mut client,
                    &format!(
                        "CLUSTER MEET 127.0.0.1 {} {}",
                        earlier.address().tcp().port(),
                        bus_port(other)
                    ),
                );
            }
        }
        let ids =
            nodes.iter().map(|node| call(&mut node.client(), "CLUSTER MYID").text()).collect();
        Cluster { nodes, ids, _buses: buses }
    }

    fn ask(&self, node: usize, command: &str) -> Resp {
        call(&mut self.nodes[node].client(), command)
    }

    fn proxy(&self, setup: Setup, seeds: &[usize]) -> Rig {
        let setup = setup
            .workers(2)
            .pool("protocol", "redis_cluster")
            .pool("health", "{probe_every: 100ms}");
        setup.start_before(seeds.iter().map(|&seed| self.nodes[seed].address()))
    }

    fn slot(&self, key: &str) -> i64 {
        integer(&self.ask(1, &format!("CLUSTER KEYSLOT {key}")))
    }

    /// Keys of the first master.
    fn first_keys(&self, count: usize) -> Vec<String> {
        (0..)
            .map(|number| format!("key:{number}"))
            .filter(|key| self.slot(key) <= 5460)
            .take(count)
            .collect()
    }

    /// As `redis-cli --cluster reshard` does it, but a key at a time.
    fn move_slot(&self, slot: i64, from: usize, to: usize) {
        self.move_keys(slot, from, to);
        self.hand_over(slot, from, to);
    }

    /// Until [`Self::hand_over`], `from` answers for the slot with `ASK`.
    fn move_keys(&self, slot: i64, from: usize, to: usize) {
        assert_eq!(
            self.ask(to, &format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.ids[from])),
            ok()
        );
        assert_eq!(
            self.ask(from, &format!("CLUSTER SETSLOT {slot} MIGRATING {}", self.ids[to])),
            ok()
        );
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

    fn hand_over(&self, slot: i64, from: usize, to: usize) {
        for node in [to, from] {
            self.ask(node, &format!("CLUSTER SETSLOT {slot} NODE {}", self.ids[to]));
        }
    }

    fn wait_until_master(&self, node: usize) {
        wait_until("the replica is promoted", || {
            self.ask(node, "ROLE").items()[0].text() == "master"
        });
    }

    fn wait_for_replica(&self, master: usize) {
        let mut client = self.nodes[master].client();
        client.set(&self.first_keys(20)[19], "marker").unwrap();
        assert_eq!(call(&mut client, "WAIT 1 10000"), Resp::Integer(1));
    }
}

#[test]
fn a_cluster_looks_like_one_redis() {
    let cluster = Cluster::start(3);
    let rig = cluster.proxy(Setup::new(Redis).listener("allow_flush", "true"), &[0]);
    let keys = keys("key", 100);
    let mut client = rig.client();
    let mut subscriber = rig.client();
    store_own_names(&mut client, &keys);
    assert_eq!((client.get_many(&keys), scan_all(&mut client, "").len()), (own_names(&keys), 100));
    client.exchange(
        "MSET a 1 b 2 {a}c 3\r\nDEL a b {a}c none\r\nWATCH {t}a\r\nMULTI\r\nINCR {t}b\r\nEXEC\r\n",
        "+OK\r\n:3\r\n+OK\r\n+OK\r\n+QUEUED\r\n*1\r\n:1\r\n",
    );
    assert_refused(call(&mut client, "RENAME key:1 key:2"), "CROSSSLOT");
    assert_refused(call(&mut client, "SELECT 1"), "out of range");

    call(&mut subscriber, "SUBSCRIBE news");
    call(&mut subscriber, "SSUBSCRIBE shard");
    call(&mut client, "PUBLISH news once");
    assert_eq!(next_message(&mut subscriber), ["message", "news", "once"]);
    let owner = cluster.slot("shard") as usize / 5462;
    cluster.move_slot(cluster.slot("shard"), owner, (owner + 1) % 3);
    wait_until("the subscription follows its slot", || {
        call(&mut client, "SPUBLISH shard moved") == Resp::Integer(1)
    });
    assert_eq!(next_message(&mut subscriber), ["smessage", "shard", "moved"]);
    client.exchange("FLUSHALL\r\nDBSIZE\r\n", "+OK\r\n:0\r\n");
}

#[test]
fn resharding_under_load_gives_no_error_and_no_miss() {
    let cluster = Cluster::start(6);
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    let tags = cluster.first_keys(12);
    let groups: Vec<Vec<String>> = tags.iter().map(|tag| keys(&format!("{{{tag}}}"), 6)).collect();
    store_own_names(&mut rig.client(), &groups.concat());
    let work = |client: &mut Client, number: usize, round: usize| {
        let tag = &tags[round % tags.len()];
        let group = &groups[round % tags.len()];
        assert_eq!(client.get_many(group), own_names(group));
        let counter = format!("{{{tag}}}:counter:{number}");
        let count = round / tags.len() + 1;
        let pipeline = format!(
            "INCR {counter}\r\nMULTI\r\nEXISTS {} {}\r\nEXEC\r\nINCRBY {counter} 0\r\n",
            group[0], group[5]
        );
        client
            .exchange(pipeline, format!(":{count}\r\n+OK\r\n+QUEUED\r\n*1\r\n:2\r\n:{count}\r\n"));
    };
    let errors = || cluster.ask(0, "INFO errorstats").text();
    under_load((0..4).map(|_| rig.client()).collect(), work, || {
        for (turn, tag) in tags.iter().enumerate() {
            let slot = cluster.slot(tag);
            let to = 1 + turn % 2;
            cluster.move_keys(slot, 0, to);
            wait_until("the load has met a migration", || errors().contains("errorstat_ASK"));
            cluster.hand_over(slot, 0, to);
        }
    });
    assert!(errors().contains("errorstat_MOVED"), "{}", errors());
}

#[test]
fn writes_resume_after_a_master_is_killed_and_a_pending_delete_follows_its_key() {
    let mut cluster = Cluster::start(6);
    // The only seed is the node that dies.
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    let keys = cluster.first_keys(2);
    let mut client = rig.client();
    store_own_names(&mut client, &keys);
    cluster.wait_for_replica(0);
    cluster.nodes[0].process.kill();
    assert_eq!(client.delete(&keys[0]), Ok(false));
    cluster.wait_until_master(3);
    let promoted = Instant::now();
    wait_until("writes resume", || client.set(&keys[1], "after").is_ok());
    println!("writes resumed {:?} after the promotion", promoted.elapsed());
    assert_eq!(client.get(&keys[0]), Ok(None));
    wait_until("the new master has the delete", || {
        cluster.nodes[3].client().get(&keys[0]) == Ok(None)
    });
}

#[test]
fn a_map_that_was_partial_at_start_is_completed() {
    let cluster = Cluster::start_with_masters(3, 2);
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    assert!(cluster.slot("foo") > 10922);
    let mut client = rig.client();
    client.send(Redis.set("foo", "v"));
    assert_eq!(cluster.ask(2, &format!("CLUSTER ADDSLOTSRANGE {}", RANGES[2])), ok());
    client.expect(Redis.stored());
}

#[test]
fn a_stale_nodes_map_does_not_turn_a_failover_back() {
    let cluster = Cluster::start(6);
    // A node that is out of the cluster, and still tells what it knew.
    let stale_view = cluster.ask(2, "CLUSTER NODES").text();
    let script =
        cacheway_tests::Action::Reply(format!("${}\r\n{stale_view}\r\n", stale_view.len()).into());
    let stale = cacheway_tests::ScriptedServer::start(Redis, "NODES", script);
    let rig = Setup::new(Redis).pool("protocol", "redis_cluster").start_before([stale.address()]);
    let mut client = rig.client();
    let key = cluster.first_keys(1).remove(0);
    assert_served(&mut client);

    assert_eq!(cluster.ask(3, "CLUSTER FAILOVER"), ok());
    cluster.wait_until_master(3);
    let redirects = || cluster.ask(0, "INFO errorstats").text();
    let changes = || rig.proxy.process.log().matches("masters have changed").count();
    // The change is logged before it takes effect.
    wait_until("the proxy follows", || {
        let before = redirects();
        client.set(&key, "v").is_ok() && redirects() == before && changes() == 2
    });
    let before = redirects();
    let asked = stale.times_triggered();
    // Each forged redirect makes the proxy ask its seed again.
    wait_until("the stale node has been heard thrice more", || {
        client.call(&[
            "EVAL",
            "if redis.call('INCR', KEYS[1]) % 2 == 1 then return {err='TRYAGAIN x'} end",
            "1",
            "foo",
        ]);
        client.set(&key, "v").is_ok() && stale.times_triggered() > asked + 3
    });
    assert_eq!((redirects(), changes()), (before, 2));
}

#[test]
fn reads_go_to_replicas_if_the_pool_says_so() {
    let cluster = Cluster::start(6);
    let rig = cluster.proxy(Setup::new(Redis).pool("replica_reads", "true"), &[1]);
    let key = cluster.first_keys(1).remove(0);
    rig.client().set(&key, "v").unwrap();
    cluster.wait_for_replica(0);
    assert_eq!(
        (rig.client().get(&key), cluster.nodes[3].hits(), cluster.nodes[0].hits()),
        (hit("v"), 1, 0)
    );
}

#[test]
fn redirects_are_followed_whatever_endpoint_they_name() {
    let cluster = Cluster::start(3);
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    let keys = cluster.first_keys(3);
    let mut client = rig.client();
    let cases = [
        ("unknown-endpoint", "", " :"),
        ("hostname", "", " ?:"),
        ("hostname", "localhost", " localhost:"),
    ];
    for (key, (kind, hostname, endpoint)) in keys.iter().zip(cases) {
        let slot = cluster.slot(key);
        cluster.ask(0, &format!("CONFIG SET cluster-preferred-endpoint-type {kind}"));
        cluster.nodes[1].client().call(&["CONFIG", "SET", "cluster-announce-hostname", hostname]);
        cluster.ask(1, &format!("CLUSTER SETSLOT {slot} IMPORTING {}", cluster.ids[0]));
        cluster.ask(0, &format!("CLUSTER SETSLOT {slot} MIGRATING {}", cluster.ids[1]));
        wait_until("the node asks by that endpoint", || {
            cluster.nodes[0]
                .client()
                .get(key)
                .is_err_and(|error| format!("{error:?}").contains(endpoint))
        });
        assert_eq!(client.set(key, "v"), Ok(()), "after ASK to{endpoint}");
        cluster.move_slot(slot, 0, 1);
        assert_eq!(client.get(key), hit("v"), "after MOVED to{endpoint}");
    }
}

#[test]
fn a_transaction_without_keys_reaches_its_shard_channel() {
    let cluster = Cluster::start(3);
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    let mut subscriber = rig.client();
    assert_served(&mut subscriber);
    call(&mut subscriber, "SSUBSCRIBE foo");
    rig.client().exchange("MULTI\r\nSPUBLISH foo m\r\nEXEC\r\n", "+OK\r\n+QUEUED\r\n*1\r\n:1\r\n");
    assert_eq!(next_message(&mut subscriber), ["smessage", "foo", "m"]);
}

#[test]
fn keyspace_events_come_from_every_master_and_other_messages_once() {
    let cluster = Cluster::start(3);
    for node in 0..3 {
        cluster.ask(node, "CONFIG SET notify-keyspace-events KEA");
    }
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    let mut client = rig.client();
    let mut by_name = rig.client();
    let mut by_pattern = rig.client();
    assert_served(&mut client);
    call(&mut by_name, "SUBSCRIBE __keyevent@0__:set");
    call(&mut by_name, "SUBSCRIBE news");
    call(&mut by_pattern, "PSUBSCRIBE __key*__:key:*");
    for key in keys("key", 12) {
        client.set(&key, "v").unwrap();
        assert_eq!(next_message(&mut by_name)[2], key);
        assert_eq!(next_message(&mut by_pattern)[2], format!("__keyspace@0__:{key}"));
        call(&mut client, "PUBLISH news once");
        assert_eq!(next_message(&mut by_name), ["message", "news", "once"]);
    }
}

#[test]
fn subscriptions_move_without_any_request_to_show_the_way() {
    let mut cluster = Cluster::start(3);
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    let mut subscriber = rig.client();
    let channel = cluster.first_keys(1).remove(0);
    assert_served(&mut subscriber);
    let has_subscriber = |cluster: &Cluster, node, query: &str| {
        cluster.ask(node, &format!("PUBSUB {query}")).items()[1] == Resp::Integer(1)
    };
    subscriber.call(&["SSUBSCRIBE", &channel]);
    cluster.move_slot(cluster.slot(&channel), 0, 1);
    let moved = Instant::now();
    wait_until("it follows its slot", || {
        has_subscriber(&cluster, 1, &format!("SHARDNUMSUB {channel}"))
    });
    assert!(moved.elapsed() < Duration::from_secs(3), "it waited for the periodic refresh");

    call(&mut subscriber, "SUNSUBSCRIBE");
    call(&mut subscriber, "SUBSCRIBE news");
    let first = (0..3).find(|&node| has_subscriber(&cluster, node, "NUMSUB news")).unwrap();
    cluster.nodes[first].process.kill();
    wait_until("it moves to a living node", || {
        (0..3).any(|node| node != first && has_subscriber(&cluster, node, "NUMSUB news"))
    });
}

#[test]
fn slots_are_those_of_the_server_for_every_shape_of_hash_tag() {
    let cluster = Cluster::start(3);
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    let shapes = ["{#}a", "a{}{#}", "a{{#}}b", "a{#}{b}", "{}#", "a{#", "}#{a", "}a{#}"];
    let mut client = rig.client();
    for (shape, number) in shapes.iter().flat_map(|shape| (0..8).map(move |number| (shape, number)))
    {
        client.set(&shape.replace('#', &number.to_string()), "v").unwrap();
    }
    assert!((0..3).all(|node| !cluster.ask(node, "INFO errorstats").text().contains("MOVED")));
}
