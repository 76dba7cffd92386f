//! `cacheway drain` and `undrain`, and `drained: true`.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use cacheway_tests::Direction::{Replies, Requests};
use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Client, Config, Endpoint, Listener, Pool, Protocol, Proxy, Resp, Server, Setup, hit, resp,
    wait_until,
};

use super::operator::{assert_refuses, reload, run, spawn};
use crate::lab::{Lab, Site, assert_refused, call, ok, set_option, texts};
use crate::redis::cluster_lab::Cluster;
use crate::redis::sentinel_lab::{Sentinel, monitor};
use crate::support::{SetOnDrop, assert_server_error, keys, own_names, store_own_names};

for_both_protocols!(
    a_drained_server_gets_nothing_and_returns_warm_with_nothing_old,
    clients_behind_a_spare_or_copies_see_no_error_and_nothing_old,
    a_drain_waits_for_the_requests_in_flight,
    a_write_in_flight_is_answered_though_a_later_one_has_gone_to_the_fallback,
    a_drain_outlasts_reloads_and_restarts,
    the_config_drains_a_server_at_start_and_on_a_reload,
    a_memory_pool_is_drained_as_a_server_is,
);

const GUTTER: &str = "{gutter: {primary: a, spare: b}}";

fn address(lab: &Lab, name: &str) -> String {
    lab.relay(name).address().to_string()
}

/// The connections and the bytes that `a` has been sent.
fn traffic(lab: &Lab) -> (usize, usize) {
    (lab.relay("a").accepted(), lab.relay("a").passed(Requests))
}

fn a_drained_server_gets_nothing_and_returns_warm_with_nothing_old(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a", "b"], GUTTER);
    let keys = keys("key", 30);
    let mut client = lab.client();
    store_own_names(&mut client, &keys);
    assert_eq!(run(&lab.proxy, "drain", &address(&lab, "a"))["state"], "drained");
    let before = traffic(&lab);

    client.set(&keys[0], "new").unwrap();
    client.delete(&keys[1]).unwrap();
    assert_eq!(client.get(&keys[0]), hit("new"));
    assert_eq!(client.get(&keys[2]), Ok(None));
    let admin = lab.proxy.admin();
    assert_eq!(admin.post("/invalidate", r#"{"prefix": "other"}"#).0, 200);
    // The spare's probe shows that an idle server's has been due.
    let accepted = lab.relay("b").accepted();
    wait_until("the idle spare is probed twice", || lab.relay("b").accepted() >= accepted + 2);
    assert_eq!(traffic(&lab), before);
    assert_eq!(lab.backlog("a"), 2);
    assert!(lab.is_in_state("a", "drained"));
    assert_eq!(admin.metric("cacheway_server_transitions_total", &[("state", "down")]), 0.0);
    assert_eq!(admin.metric("cacheway_server_connections", &[("pool", "a")]), 0.0);
    assert_eq!(admin.json("/status")["servers"][0]["drained_by"], "command");
    assert_eq!(lab.value("a", &keys[1]).as_ref(), Some(&keys[1]));

    assert_eq!(run(&lab.proxy, "undrain", &address(&lab, "a"))["state"], "up");
    assert_eq!(client.get_many(&keys[..2]), Ok(vec![None, None]));
    assert_eq!(client.get_many(&keys[2..]), own_names(&keys[2..]));
}

fn clients_behind_a_spare_or_copies_see_no_error_and_nothing_old(protocol: Protocol) {
    for route in [GUTTER, "{failover: {to: [a, b]}}", "{replicate: {to: [a, b]}}"] {
        let mut lab = Lab::start_with(protocol, &["a", "b"], route, |config| config.workers = 2);
        let is_over = AtomicBool::new(false);
        let rounds = AtomicUsize::new(0);
        let work = |mut client: Client, key: String| {
            for number in (0..).take_while(|_| !is_over.load(Relaxed)) {
                let value = number.to_string();
                client.set(&key, &value).unwrap();
                let found = client.get(&key).unwrap();
                assert!(found.as_ref().is_none_or(|found| *found == value), "{route}: {found:?}");
                if number % 3 == 0 {
                    client.delete(&key).unwrap();
                    assert_eq!(client.get(&key), Ok(None), "{route}");
                }
                rounds.fetch_add(1, Relaxed);
            }
        };
        let let_clients_work = || {
            let goal = rounds.load(Relaxed) + 20;
            wait_until("clients are served", || rounds.load(Relaxed) > goal);
        };
        std::thread::scope(|scope| {
            let _end = SetOnDrop(&is_over);
            for key in keys("key", 4) {
                let client = lab.client();
                scope.spawn(|| work(client, key));
            }
            for round in 0..4 {
                let_clients_work();
                run(&lab.proxy, "drain", &address(&lab, "a"));
                if round % 2 == 1 {
                    lab.server_mut("a").restart();
                }
                let_clients_work();
                assert_eq!(run(&lab.proxy, "undrain", &address(&lab, "a"))["state"], "up");
            }
            let_clients_work();
        });
    }
}

fn a_drain_waits_for_the_requests_in_flight(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a"], "a");
    let mut client = lab.client();
    client.set("counter", "1").unwrap();
    lab.relay("a").stall(Replies);
    client.send(protocol.increment("counter"));
    wait_until("the server has it", || lab.value("a", "counter").as_deref() == Some("2"));
    let mut drain = spawn(&lab.proxy, &["drain", &address(&lab, "a")]);
    drain.wait_for_log("waiting for 1 request");
    assert_server_error(protocol, lab.client().get("other"));
    lab.relay("a").heal();
    client.expect(protocol.pick("2\r\n", ":2\r\n"));
    assert!(drain.wait_for_exit().success());
    assert!(drain.log().contains("nothing in flight"));
}

fn a_write_in_flight_is_answered_though_a_later_one_has_gone_to_the_fallback(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a", "b"], "{failover: {to: [a, b]}}");
    let mut client = lab.client();
    client.set("counter", "1").unwrap();
    lab.relay("a").stall(Replies);
    client.send(protocol.increment("counter"));
    wait_until("the server has it", || lab.value("a", "counter").as_deref() == Some("2"));
    let _drain = spawn(&lab.proxy, &["drain", &address(&lab, "a")]);
    wait_until("the server is out", || lab.is_in_state("a", "drained"));
    lab.client().set("counter", "7").unwrap();
    lab.relay("a").heal();
    client.expect(protocol.pick("2\r\n", ":2\r\n"));
    run(&lab.proxy, "undrain", &address(&lab, "a"));
    assert_eq!(client.get("counter"), Ok(None));
}

fn a_drain_outlasts_reloads_and_restarts(protocol: Protocol) {
    let mut lab = Lab::start(protocol, &["a", "b"], GUTTER);
    store_own_names(&mut lab.client(), &keys("key", 2));
    run(&lab.proxy, "drain", &address(&lab, "a"));
    let before = traffic(&lab);
    lab.client().delete("key:0").unwrap();
    set_option(&mut lab.proxy.config, "a", "timeout", "9s");
    lab.reload();
    assert!(lab.is_in_state("a", "drained"));
    lab.proxy.restart();
    assert!(lab.is_in_state("a", "drained"));
    assert_eq!(lab.client().get("key:1"), Ok(None));
    assert_eq!(traffic(&lab), before);

    run(&lab.proxy, "undrain", &address(&lab, "a"));
    lab.proxy.restart();
    assert_eq!(lab.client().get("key:0"), Ok(None));
    assert_eq!(lab.client().get("key:1"), hit("key:1"));
}

fn the_config_drains_a_server_at_start_and_on_a_reload(protocol: Protocol) {
    let mut lab = Lab::start(protocol, &["a"], "a");
    let configure = |lab: &mut Lab, drained: bool| {
        let servers =
            format!("[{{address: '{}', name: one, drained: {drained}}}]", address(lab, "a"));
        set_option(&mut lab.proxy.config, "a", "servers", &servers);
    };
    store_own_names(&mut lab.client(), &keys("key", 2));
    configure(&mut lab, true);
    lab.reload();
    assert_server_error(protocol, lab.client().get("key:0"));
    lab.client().delete("key:0").unwrap();
    let before = traffic(&lab);
    lab.proxy.restart();
    assert!(lab.is_in_state("a", "drained"));
    assert_refuses(&lab.proxy, "undrain", "one", "the config has `drained: true`");
    let mut check = cacheway_tests::cacheway();
    let report = cacheway_tests::run_to_end(
        check.arg("check").arg(lab.proxy.config_path()).arg("--connect"),
    );
    assert!(report.contains("drained, and not asked"), "{report}");
    assert_eq!(traffic(&lab), before);

    configure(&mut lab, false);
    lab.reload();
    lab.heal("a");
    assert_eq!(lab.client().get("key:0"), Ok(None));
    assert_eq!(lab.client().get("key:1"), hit("key:1"));
    assert_eq!(run(&lab.proxy, "drain", "one")["server"], address(&lab, "a"));
}

/// Drains `server`, which has all of `proxy`'s keys, and checks what it is owed.
fn assert_returns_with_nothing_old(
    protocol: Protocol,
    proxy: &Proxy,
    server: &str,
    meanwhile: impl FnOnce(),
) {
    let keys = keys("key", 20);
    let mut client = proxy.client("app");
    store_own_names(&mut client, &keys);
    run(proxy, "drain", server);
    assert_server_error(protocol, client.get(&keys[0]));
    for key in &keys[..10] {
        client.delete(key).unwrap();
    }
    meanwhile();
    assert_eq!(run(proxy, "undrain", server)["state"], "up");
    assert_eq!(client.get_many(&keys[..10]), Ok(vec![None; 10]));
    assert_eq!(client.get_many(&keys[10..]), own_names(&keys[10..]));
}

fn a_memory_pool_is_drained_as_a_server_is(protocol: Protocol) {
    let config = Config::default()
        .listener("app", Listener::new(protocol, "main"))
        .pool("main", Pool::new(protocol).with("memory", "4MiB"));
    assert_returns_with_nothing_old(protocol, &Proxy::start(config), "memory/main", || {});
}

/// Fails if any of the servers runs a command besides this function's own, for longer than any
/// timer of discovery.
fn assert_left_alone(servers: &[Server]) {
    let count = |server: &Server| server.stat("total_commands_processed");
    let before: Vec<u64> = servers.iter().map(|server| count(server) + 1).collect();
    std::thread::sleep(Duration::from_millis(2500));
    assert_eq!(servers.iter().map(count).collect::<Vec<_>>(), before);
}

#[test]
fn a_cluster_is_drained_only_as_a_whole() {
    let cluster = Cluster::start(3);
    let rig = cluster.proxy(Setup::new(Redis), &[0]);
    let node = cluster.nodes[0].address().to_string();
    assert_refuses(&rig.proxy, "drain", &node, "part of `cluster/main`");
    assert_returns_with_nothing_old(Redis, &rig.proxy, "cluster/main", || {
        assert_left_alone(&cluster.nodes);
    });
}

#[test]
fn a_sentinel_master_is_drained_by_its_name() {
    let master = Server::start(Redis);
    let sentinel = Sentinel::start(Endpoint::ipv4(), &monitor("one", master.address(), 1));
    let setup = Setup::new(Redis).pool("protocol", "redis_sentinel").pool("masters", "[one]");
    let mut rig = setup.start_before([sentinel.address()]);
    assert_returns_with_nothing_old(Redis, &rig.proxy, "one", || {});
    assert_refuses(&rig.proxy, "drain", &master.address().to_string(), "`sentinel/main/one`");

    run(&rig.proxy, "drain", "sentinel/main/one");
    rig.proxy.restart();
    assert_eq!(rig.proxy.admin().series("cacheway_server_state", &[("state", "drained")]), [1.0]);
    assert_eq!(rig.proxy.admin().json("/status")["undiscovered"], serde_json::json!([]));
    rig.client().delete("key:19").unwrap();
    assert_eq!(run(&rig.proxy, "undrain", "one")["state"], "up");
    assert_eq!(rig.client().get_many(&["key:18", "key:19"]), Ok(vec![Some("key:18".into()), None]));

    let servers = format!("[{{address: '{}', drained: true}}]", sentinel.address());
    set_option(&mut rig.proxy.config, "main", "servers", &servers);
    rig.proxy.save_config();
    let (status, body) = rig.proxy.admin().post("/reload", "");
    assert!(status == 422 && body.contains("these are sentinels"), "{body}");
}

fn block(lab: &Lab) -> Client {
    let mut client = lab.client();
    client.send(resp(&["BLPOP", "jobs", "0"]));
    wait_until("the command blocks", || lab.server("a").stat("blocked_clients") == 1);
    client
}

#[test]
fn a_blocked_command_moves_on_since_it_has_provably_taken_nothing() {
    let lab = Lab::start(Redis, &["a", "b"], "{failover: {to: [a, b], allow_stateful: true}}");
    let mut blocked = block(&lab);
    run(&lab.proxy, "drain", &address(&lab, "a"));
    assert_eq!(lab.server("a").stat("blocked_clients"), 0);
    call(&mut lab.client(), "RPUSH jobs one");
    assert_eq!(texts(&Resp::read(&mut blocked).unwrap()), ["jobs", "one"]);
}

#[test]
fn a_blocked_command_that_the_server_will_not_end_fails() {
    let server = Server::start_with(Redis, Endpoint::ipv4(), &["--rename-command", "CLIENT", ""]);
    let lab = Lab::start_on(Redis, [("a", Site::of(server))].into(), "a", |config| {
        set_option(config, "a", "timeout", "2s");
    });
    let mut blocked = block(&lab);
    run(&lab.proxy, "drain", &address(&lab, "a"));
    assert_refused(Resp::read(&mut blocked).unwrap(), "is drained");
}

#[test]
fn a_watch_is_lost_and_a_subscriber_misses_nothing() {
    let rig = Setup::new(Redis).start(2);
    let keys = keys("key", 20);
    store_own_names(&mut rig.client(), &keys);
    let key = rig.servers[0].holds(&keys).remove(0);
    let mut watcher = rig.client();
    assert_eq!(watcher.call(&["WATCH", &key]), ok());
    let mut subscriber = rig.client();
    subscriber.call(&["PSUBSCRIBE", "*"]);

    let server = rig.servers[0].address().to_string();
    run(&rig.proxy, "drain", &server);
    wait_until("only this question is connected", || rig.servers[0].stat("connected_clients") == 1);
    for channel in &keys {
        rig.client().call(&["PUBLISH", channel, "hello"]);
        assert_eq!(texts(&Resp::read(&mut subscriber).unwrap())[2], *channel);
    }
    run(&rig.proxy, "undrain", &server);
    wait_until("the subscriber is back", || rig.servers[0].stat("pubsub_patterns") == 1);
    watcher.call(&["MULTI"]);
    watcher.call(&["SET", &key, "new"]);
    watcher.send(resp(&["EXEC"]));
    watcher.expect("*-1\r\n");
}

#[test]
fn a_flush_waits_until_the_drain_is_over() {
    let lab = Lab::start_with(Memcached, &["a"], "a", |config| {
        let listener = config.listeners["app"].clone().with("allow_flush", "true");
        config.listeners.insert("app".into(), listener);
    });
    let server = address(&lab, "a");
    let mut client = lab.client();
    client.set("key", "old").unwrap();
    run(&lab.proxy, "drain", &server);
    client.send("flush_all noreply\r\n");
    wait_until("a flush is owed", || lab.journal("a", "needs_flush") == 1);
    assert_eq!(lab.proxy.admin().post(&format!("/flush?server={server}"), "").0, 409);
    assert_eq!(lab.value("a", "key").as_deref(), Some("old"));
    assert_eq!(run(&lab.proxy, "undrain", &server)["state"], "up");
    assert_eq!(client.get("key"), Ok(None));
}

#[test]
fn a_server_that_is_dead_when_it_is_undrained_is_down_until_it_answers() {
    let lab = Lab::start(Memcached, &["a"], "a");
    run(&lab.proxy, "drain", &address(&lab, "a"));
    lab.relay("a").cut();
    let answer = run(&lab.proxy, "undrain", &address(&lab, "a"));
    assert_eq!(answer["state"], "down");
    assert!(answer["warnings"][0].as_str().unwrap().contains("not up yet"));
    lab.heal("a");
}

#[test]
fn names_must_be_known_and_unique_and_a_pool_that_is_owed_nothing_is_warned_of() {
    let mut lab = Lab::start(Memcached, &["a", "b"], GUTTER);
    for name in ["a", "b"] {
        let servers = format!("[{{address: '{}', name: same}}]", address(&lab, name));
        set_option(&mut lab.proxy.config, name, "servers", &servers);
    }
    set_option(&mut lab.proxy.config, "a", "journal", "false");
    reload(&lab.proxy);
    assert_refuses(&lab.proxy, "drain", "same", "several servers have this name");
    assert_refuses(&lab.proxy, "drain", "no such & thing", "no route leads to");
    assert_eq!(lab.proxy.admin().post("/undrain?server=nobody", "").0, 404);
    assert_eq!(lab.proxy.admin().post("/drain", "").0, 400);
    let answer = run(&lab.proxy, "drain", &address(&lab, "a"));
    assert!(answer["warnings"][0].as_str().unwrap().contains("journal: false"));
}
