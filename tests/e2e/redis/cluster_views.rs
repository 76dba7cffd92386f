//! Nodes whose view of the cluster is old, empty, or that of another cluster.

use cacheway_tests::Direction::{Replies, Requests};
use cacheway_tests::Protocol::Redis;
use cacheway_tests::{
    Action, Address, Endpoint, Pool, Relay, Resp, Rig, ScriptedServer, Setup, hit, wait_until,
};

use super::cluster_lab::{ALL_SLOTS, Cluster, map_changes};
use super::pubsub::next_message;
use crate::lab::{call, ok};
use crate::support::assert_served;

fn proxy<'a>(seeds: impl IntoIterator<Item = &'a Address>) -> Rig {
    Setup::new(Redis).pool("protocol", "redis_cluster").start_before(seeds)
}

/// A node that is out of the cluster, and still tells what it knew.
fn telling(view: &str) -> ScriptedServer {
    let reply = format!("${}\r\n{view}\r\n", view.len());
    ScriptedServer::start(Redis, "NODES", Action::Reply(reply.into()))
}

/// Has the proxy ask its seeds until `times_asked` has grown by several, with `check` in between.
fn refresh_often(rig: &Rig, times_asked: impl Fn() -> usize, mut check: impl FnMut()) {
    let before = times_asked();
    let mut client = rig.client();
    wait_until("the seed has been heard several times more", || {
        // Each forged redirect starts a refresh.
        let forge = "if redis.call('INCR', KEYS[1]) % 2 == 1 then return {err='TRYAGAIN x'} end";
        client.call(&["EVAL", forge, "1", "foo"]);
        check();
        times_asked() > before + 3
    });
}

fn alone(epoch: usize, value: &str) -> Cluster {
    let cluster = Cluster::alone(Endpoint::ipv4_with_bus(), epoch);
    cluster.nodes[0].client().set("k", value).unwrap();
    cluster
}

#[test]
fn a_stale_nodes_map_does_not_turn_a_failover_back() {
    let cluster = Cluster::start(6);
    let stale = telling(&cluster.ask(2, "CLUSTER NODES").text());
    let rig = proxy([stale.address()]);
    let mut client = rig.client();
    let key = cluster.first_keys(1).remove(0);
    assert_served(&mut client);

    cluster.fail_over_to(3);
    let redirects = || cluster.ask(0, "INFO errorstats").text();
    // The change is logged before it takes effect.
    wait_until("the proxy follows", || {
        let before = redirects();
        client.set(&key, "v").is_ok() && redirects() == before && map_changes(&rig) == 2
    });
    let before = redirects();
    refresh_often(&rig, || stale.times_triggered(), || client.set(&key, "v").unwrap());
    assert_eq!((redirects(), map_changes(&rig)), (before, 2));
}

#[test]
fn neither_does_the_new_masters_own_answer_from_before_it() {
    let cluster = Cluster::formed(&[ALL_SLOTS], 1, 0);
    let slow = Relay::start(cluster.nodes[1].address());
    slow.stall(Replies);
    let setup = Setup::new(Redis).pool("protocol", "redis_cluster").pool("timeout", "60s");
    let rig = setup.start_before([slow.address(), cluster.nodes[0].address()]);
    assert_served(&mut rig.client());
    wait_until("the question has arrived", || slow.passed(Requests) > 0);
    cluster.fail_over_to(1);
    wait_until("the proxy follows", || {
        rig.client().set("k", "v").is_ok() && map_changes(&rig) == 2
    });
    slow.heal();
    refresh_often(&rig, || slow.accepted(), || assert_eq!(map_changes(&rig), 2));
}

#[test]
fn a_node_in_a_minority_gets_no_slots_from_a_master_that_it_never_met() {
    let old = alone(1, "old");
    // A scripted seed speaks for it.
    assert_eq!(old.ask(0, "ACL SETUSER default -cluster"), ok());
    let new = Endpoint::ipv4();
    let other = Endpoint::ipv4();
    let line = |id: &str, at: &Address, flags: &str, epoch: u8, slots: &str| {
        format!("{id} {at}@1 {flags} - 0 0 {epoch} connected {slots}\n")
    };
    let majority = line("new", new.address(), "master", 3, "1-16383")
        + &line("other", other.address(), "master", 2, "0");
    let minority = line(&old.ids[0], old.nodes[0].address(), "myself,master", 1, "1-16383")
        + &line("other", other.address(), "master,fail?", 2, "0");
    let seeds = [telling(&majority), telling(&minority)];
    let rig = proxy(seeds.iter().map(ScriptedServer::address));
    rig.proxy.process.wait_for_log(&new.address().to_string());
    wait_until("the new master is down", || {
        rig.client().get("k").is_err() && rig.proxy.process.log().contains("server is down")
    });
    let changes = map_changes(&rig);
    let asked = seeds[1].times_triggered();
    wait_until("the minority has been heard again", || seeds[1].times_triggered() > asked + 3);
    assert_eq!((rig.client().get("k").ok(), map_changes(&rig)), (None, changes));
}

#[test]
fn a_seed_in_another_cluster_takes_no_slots_whatever_its_epoch() {
    let ours = alone(1, "ours");
    let theirs = alone(9, "theirs");
    let reused = Relay::start(theirs.nodes[0].address());
    reused.cut();
    let rig = proxy([ours.nodes[0].address(), reused.address()]);
    assert_eq!(rig.client().get("k"), hit("ours"));
    reused.heal();
    refresh_often(&rig, || reused.accepted(), || assert_eq!(rig.client().get("k"), hit("ours")));
}

#[test]
fn a_node_of_another_cluster_at_a_masters_address_gets_no_requests() {
    let mut ours = Cluster::formed(&[ALL_SLOTS], 1, 0);
    let rig = ours.proxy(Setup::new(Redis), &[1]);
    let mut client = rig.client();
    client.set("k", "ours").unwrap();
    ours.wait_for_replica(0);
    ours.nodes[0].process.kill();
    let theirs = Cluster::alone(ours.endpoints[0].clone(), 9);
    theirs.nodes[0].client().set("k", "theirs").unwrap();
    assert_eq!(client.get("k").ok(), None);
    assert_eq!(client.delete("k"), Ok(false));

    assert_eq!(ours.ask(1, "CLUSTER FAILOVER TAKEOVER"), ok());
    wait_until("our new master has the delete", || ours.nodes[1].client().get("k") == Ok(None));
    assert_eq!(theirs.nodes[0].client().get("k"), hit("theirs"));
}

#[test]
fn a_cluster_that_was_set_up_anew_is_followed() {
    let mut first = alone(9, "first");
    let rig = first.proxy(Setup::new(Redis), &[0]);
    assert_eq!(rig.client().get("k"), hit("first"));
    first.nodes[0].process.kill();
    let second = Cluster::alone(first.endpoints[0].clone(), 1);
    second.nodes[0].client().set("k", "second").unwrap();
    wait_until("the proxy follows", || rig.client().get("k") == hit("second"));
}

#[test]
fn a_reload_can_move_a_pool_to_another_cluster() {
    let first = alone(9, "first");
    let second = alone(1, "second");
    let mut rig = proxy([first.nodes[0].address()]);
    assert_eq!(rig.client().get("k"), hit("first"));
    let pool = Pool::new(Redis).with("protocol", "redis_cluster");
    rig.proxy.config.pools.insert("main".into(), pool.servers([second.nodes[0].address()]));
    rig.proxy.save_config();
    assert_eq!(rig.proxy.admin().post("/reload", "").0, 200);
    wait_until("the proxy follows", || rig.client().get("k") == hit("second"));
}

#[test]
fn messages_do_not_go_through_a_node_that_the_cluster_has_cast_out() {
    let cluster = Cluster::formed(&[ALL_SLOTS], 0, 1);
    let mut subscriber = cluster.nodes[0].client();
    call(&mut subscriber, "SUBSCRIBE news");
    // The outcast lists itself first.
    let view = cluster.ask(1, "CLUSTER NODES").text();
    let mut lines: Vec<&str> = view.lines().collect();
    lines.sort_by_key(|line| !line.contains("myself"));
    let outcast = telling(&lines.join("\n"));
    assert_eq!(cluster.ask(1, "CLUSTER RESET SOFT"), ok());
    let rig = proxy([outcast.address()]);
    assert_served(&mut rig.client());
    assert_eq!(call(&mut rig.client(), "PUBLISH news once"), Resp::Integer(1));
    assert_eq!(next_message(&mut subscriber), ["message", "news", "once"]);
}
