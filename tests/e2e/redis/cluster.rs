//! A real Redis Cluster behind the proxy.

use std::time::{Duration, Instant};

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Client, Endpoint, Resp, Setup, hit, wait_until};

use super::cluster_lab::{ALL_SLOTS, Cluster, THIRDS};
use super::every_shard::scan_all;
use super::pubsub::next_message;
use crate::failures::under_load;
use crate::lab::{assert_refused, call};
use crate::support::{assert_served, keys, own_names, store_own_names};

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
    call(&mut client, "PUBLISH news once");
    assert_eq!(next_message(&mut subscriber), ["message", "news", "once"]);
    client.exchange("FLUSHALL\r\nDBSIZE\r\n", "+OK\r\n:0\r\n");

    if cluster.is_before_7() {
        return;
    }
    call(&mut subscriber, "SSUBSCRIBE shard");
    let owner = cluster.slot("shard") as usize / 5462;
    cluster.move_slot(cluster.slot("shard"), owner, (owner + 1) % 3);
    wait_until("the subscription follows its slot", || {
        call(&mut client, "SPUBLISH shard moved") == Resp::Integer(1)
    });
    assert_eq!(next_message(&mut subscriber), ["smessage", "shard", "moved"]);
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
            if turn >= 9 {
                cluster.move_slot_at_once(slot, 0, to);
                continue;
            }
            cluster.move_keys(slot, 0, to);
            wait_until("the load has met a migration", || errors().contains("errorstat_ASK"));
            cluster.hand_over(slot, 0, to);
        }
    });
    assert!(errors().contains("errorstat_MOVED"), "{}", errors());
}

#[test]
fn a_split_command_finds_keys_on_both_sides_of_a_migration() {
    let cluster = Cluster::formed(&[ALL_SLOTS], 0, 1);
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    let mut client = rig.client();
    client.set("{t}stays", "old").unwrap();
    cluster.begin_migration(cluster.slot("t"), 0, 1);
    client.set("{t}moved", "v").unwrap();
    let both = ["{t}stays", "{t}moved"];
    assert_eq!(client.get_many(&both), Ok(vec![Some("old".into()), Some("v".into())]));
    client.exchange("MSET {t}stays new {t}moved w\r\n", "+OK\r\n");
    assert_eq!(client.get("{t}stays"), hit("new"));
    client.exchange("DEL {t}stays {t}moved\r\n", ":2\r\n");
    assert_eq!(client.get("{t}stays"), Ok(None));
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
    let cluster =
        Cluster::introduced(&THIRDS[..2], (0..3).map(|_| Endpoint::ipv4_with_bus()).collect(), 1);
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    assert!(cluster.slot("foo") > 10922);
    let mut client = rig.client();
    client.send(Redis.set("foo", "v"));
    cluster.add_slots(2, THIRDS[2].clone());
    client.expect(Redis.stored());
}

#[test]
fn redirects_are_followed_whatever_endpoint_they_name() {
    let cluster = Cluster::start(3);
    if cluster.is_before_7() {
        return;
    }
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
    if cluster.is_before_7() {
        return;
    }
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
    if !cluster.is_before_7() {
        subscriber.call(&["SSUBSCRIBE", &channel]);
        cluster.move_slot(cluster.slot(&channel), 0, 1);
        let moved = Instant::now();
        wait_until("it follows its slot", || {
            has_subscriber(&cluster, 1, &format!("SHARDNUMSUB {channel}"))
        });
        assert!(moved.elapsed() < Duration::from_secs(3), "it waited for the periodic refresh");
        call(&mut subscriber, "SUNSUBSCRIBE");
    }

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
