//! Refilling copies in the background, and telling when they are whole.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Instant;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Config, Direction, Endpoint, Listener, Pool, Protocol, Proxy, Rig, Server, Setup, hit,
    wait_until,
};
use serde_json::Value;

use super::operator::{self, reload};
use crate::lab::{Lab, Site, call, ok, set_for, set_option, set_route, texts};
use crate::redis::cluster_lab::Cluster;
use crate::redis::sentinel_lab::{Sentinel, monitor};
use crate::support::{SetOnDrop, keys, own_names, store_own_names};

for_both_protocols!(
    a_rolling_restart_loses_no_key,
    without_the_refill_a_rolling_restart_loses_keys,
    a_copy_has_the_remaining_time_and_the_flags,
    what_a_server_missed_while_it_was_cut_off_is_refilled_without_a_walk,
    a_server_is_not_whole_from_the_moment_that_it_is_emptied,
    a_server_that_was_flushed_after_an_overflow_is_refilled,
    a_pool_that_gains_or_loses_a_server_is_refilled,
    a_new_copy_in_memory_is_refilled,
    a_refill_keeps_to_its_rate_and_resumes_after_a_restart,
    a_refill_undoes_no_write_delete_or_flush,
    only_the_keys_of_the_route_are_copied_and_under_their_names,
    no_server_is_whole_while_a_source_is_down,
    a_copy_that_gives_two_keys_one_name_is_not_refilled,
    a_drained_copy_is_left_alone_and_is_whole_after_its_return,
);

const IN_POOL: &str = "{replicate: {pool: main, copies: 2, repair: true}}";
const TWO: &str = "{replicate: {to: [a, b], repair: true}}";

fn replicated(protocol: Protocol, route: &str) -> Rig {
    let setup = Setup::new(protocol).workers(2).listener("route", route);
    setup.pool("health", "{probe_every: 50ms}").start(3)
}

fn is_whole(proxy: &Proxy) -> bool {
    let (status, body) = proxy.admin().get("/whole");
    assert!([200, 503].contains(&status), "{status}: {body}");
    status == 200
}

#[track_caller]
fn wait_until_whole(proxy: &Proxy) {
    wait_until("the copies are whole", || is_whole(proxy));
}

/// What `/status` says of the copies on the first server of `pool`.
fn copies(proxy: &Proxy, pool: &str) -> Value {
    let status = proxy.admin().json("/status");
    let mut servers = status["servers"].as_array().unwrap().iter();
    servers.find(|server| server["pool"] == pool).unwrap()["copies"].clone()
}

fn count(proxy: &Proxy, what: &str) -> usize {
    proxy.admin().metric(&format!("cacheway_refill_{what}_keys_total"), &[]) as usize
}

/// Restarts each server, writes further keys while it is out, and returns how many keys are gone.
fn restart_in_turn(rig: &mut Rig, wait: impl Fn(&Rig, &[String])) -> usize {
    let mut all = keys("before", 600);
    let mut client = rig.client();
    store_own_names(&mut client, &all);
    for index in 0..rig.servers.len() {
        wait(rig, &all);
        rig.servers[index].process.kill();
        let meanwhile = keys(&format!("meanwhile{index}"), 30);
        store_own_names(&mut client, &meanwhile);
        all.extend(meanwhile);
        rig.servers[index].restart();
    }
    wait(rig, &all);
    let found = client.get_many(&all).unwrap();
    all.iter().zip(found).filter(|(key, value)| value.as_ref() != Some(key)).count()
}

fn a_rolling_restart_loses_no_key(protocol: Protocol) {
    let mut rig = replicated(protocol, IN_POOL);
    assert_eq!(restart_in_turn(&mut rig, |rig, _| wait_until_whole(&rig.proxy)), 0);
    let held = rig.servers.iter().map(|server| server.holds(&keys("before", 600)).len());
    assert_eq!(held.sum::<usize>(), 1200, "each key has just its two copies");
    assert_eq!(rig.proxy.admin().series("cacheway_server_whole", &[]), [1.0; 3]);
}

/// Even if every key is read after each restart, since a read repairs only the copy that it tries first.
fn without_the_refill_a_rolling_restart_loses_keys(protocol: Protocol) {
    let route = IN_POOL.replace("true", "true, refill_per_second: 0");
    let mut rig = replicated(protocol, &route);
    let read_all = |rig: &Rig, all: &[String]| {
        rig.proxy.admin().wait_for_metric("cacheway_journal_backlog_keys", &[], 0);
        rig.proxy.admin().wait_for_metric("cacheway_server_state", &[("state", "up")], 3);
        let mut client = rig.client();
        for key in all {
            let _ = client.get(key);
        }
    };
    let lost = restart_in_turn(&mut rig, read_all);
    println!("{lost} of 690 keys are lost");
    assert!(lost > 100);
    assert_eq!(rig.proxy.admin().get("/whole").0, 404);
    assert_eq!(copies(&rig.proxy, "main"), Value::Null);
}

fn a_copy_has_the_remaining_time_and_the_flags(protocol: Protocol) {
    let mut lab = Lab::start(protocol, &["a", "b"], TWO);
    let mut client = lab.client();
    set_for(protocol, &mut client, "timed", "v", 500);
    client.set("lasting", "v").unwrap();
    if protocol == Memcached {
        client.exchange("set flagged 77 0 1\r\nv\r\n", "STORED\r\n");
    } else {
        assert_eq!(call(&mut client, "SELECT 5"), ok());
        call(&mut client, "RPUSH list x y");
    }
    lab.server_mut("b").restart();
    wait_until_whole(&lab.proxy);
    assert!((440..=500).contains(&lab.ttl("b", "timed")));
    assert_eq!(lab.ttl("b", "lasting"), -1);
    let mut direct = lab.server("b").client();
    if protocol == Memcached {
        direct.exchange("get flagged\r\n", "VALUE flagged 77 1\r\nv\r\nEND\r\n");
    } else {
        assert_eq!(call(&mut direct, "SELECT 5"), ok());
        assert_eq!(texts(&call(&mut direct, "LRANGE list 0 -1")), ["x", "y"]);
    }
}

/// memcached names such an item in base64, though the refill asks for it by its plain name.
#[test]
fn a_key_that_was_stored_in_base64_is_refilled() {
    let mut lab = Lab::start(Memcached, &["a", "b"], TWO);
    lab.client().exchange("ms MQ== 1 b q\r\nv\r\nmn\r\n", "MN\r\n");
    lab.server_mut("b").restart();
    wait_until_whole(&lab.proxy);
    assert_eq!(lab.value("b", "1").as_deref(), Some("v"));
    lab.server_mut("a").restart();
    wait_until_whole(&lab.proxy);
    assert!(!lab.proxy.process.log().contains("doesn't fit the request"));
}

fn what_a_server_missed_while_it_was_cut_off_is_refilled_without_a_walk(protocol: Protocol) {
    let lab = Lab::start(protocol, &["a", "b"], TWO);
    let all = keys("k", 500);
    let mut client = lab.client();
    store_own_names(&mut client, &all);
    wait_until_whole(&lab.proxy);
    let checked = count(&lab.proxy, "checked");
    lab.relay("b").cut();
    client.set(&all[0], "new").unwrap();
    client.set("further", "new").unwrap();
    client.delete(&all[1]).unwrap();
    assert!(!is_whole(&lab.proxy));
    lab.relay("b").heal();
    wait_until_whole(&lab.proxy);
    let values = [&all[0], "further", &all[1]].map(|key| lab.value("b", key));
    assert_eq!(values, [Some("new".into()), Some("new".into()), None]);
    assert!(count(&lab.proxy, "checked") - checked < 20);
}

fn a_server_is_not_whole_from_the_moment_that_it_is_emptied(protocol: Protocol) {
    // No probe comes in time, and no client sends.
    let mut rig = Setup::new(protocol).listener("route", IN_POOL).start(2);
    let all = keys("k", 300);
    store_own_names(&mut rig.client(), &all);
    for round in 0..6 {
        wait_until_whole(&rig.proxy);
        let by_status = round % 3 == 0;
        if round % 3 == 2 {
            rig.servers[0].flush();
        } else {
            rig.servers[0].restart();
        }
        wait_until("it says whole", || {
            if by_status {
                copies(&rig.proxy, "main")["state"] == "whole"
            } else {
                is_whole(&rig.proxy)
            }
        });
        assert_eq!(rig.servers[0].holds(&all).len(), all.len(), "in round {round}");
    }
    let one = format!("/whole?server={}", rig.servers[0].address());
    let asked = [&one, "/whole?pool=main", "/whole?pool=none", "/whole?server=none"];
    assert_eq!(asked.map(|path| rig.proxy.admin().get(path).0), [200, 200, 404, 404]);
}

fn a_server_that_was_flushed_after_an_overflow_is_refilled(protocol: Protocol) {
    let lab = Lab::start_with(protocol, &["a", "b"], TWO, |config| {
        config.set("journal", "{max_size: 2KiB}");
        set_option(config, "b", "flush_on_overflow", "true");
    });
    let all = keys("k", 200);
    let mut client = lab.client();
    store_own_names(&mut client, &all);
    wait_until_whole(&lab.proxy);
    lab.relay("b").cut();
    store_own_names(&mut client, &all[..50]);
    assert_eq!(lab.journal("b", "needs_flush"), 1);
    lab.relay("b").heal();
    wait_until_whole(&lab.proxy);
    assert_eq!(lab.server("b").holds(&all), all);
}

fn a_pool_that_gains_or_loses_a_server_is_refilled(protocol: Protocol) {
    let mut servers = Server::start_many(protocol, 4);
    let pool = |servers: &[Server]| {
        Pool::new(protocol).servers(servers.iter().map(Server::address)).with("timeout", "2s")
    };
    let config = Config::default().listener("app", Listener::new(protocol, IN_POOL));
    let mut proxy = Proxy::start(config.pool("main", pool(&servers[..3])));
    let all = keys("k", 400);
    store_own_names(&mut proxy.client("app"), &all);
    for members in [0..4, 1..4, 2..4] {
        proxy.config.pools.insert("main".into(), pool(&servers[members]));
        reload(&proxy);
        wait_until_whole(&proxy);
    }
    for server in &mut servers[2..] {
        assert_eq!(server.client().get_many(&all), own_names(&all));
    }
}

fn a_new_copy_in_memory_is_refilled(protocol: Protocol) {
    let mut lab = Lab::start_with(protocol, &["a"], "a", |config| {
        set_option(config, "a", "timeout", "2s");
    });
    let all = keys("k", 1500);
    store_own_names(&mut lab.client(), &all);
    let memory = Pool::new(protocol).with("memory", "8MiB").with("timeout", "2s");
    lab.proxy.config.pools.insert("b".into(), memory);
    set_route(&mut lab.proxy.config, TWO);
    lab.reload();
    wait_until_whole(&lab.proxy);
    lab.server_mut("a").restart();
    wait_until_whole(&lab.proxy);
    assert_eq!(lab.server("a").holds(&all), all);
}

fn a_refill_keeps_to_its_rate_and_resumes_after_a_restart(protocol: Protocol) {
    let route = TWO.replace("true", "true, refill_per_second: 200");
    let mut lab = Lab::start(protocol, &["a", "b"], &route);
    wait_until_whole(&lab.proxy);
    let all = keys("k", 400);
    store_own_names(&mut lab.client(), &all);
    wait_until_whole(&lab.proxy);
    let started = Instant::now();
    lab.server("b").flush();
    wait_until("it has begun", || count(&lab.proxy, "copied") > 0);
    lab.proxy.restart();
    wait_until_whole(&lab.proxy);
    assert_eq!(lab.server("b").holds(&all), all);
    assert!(started.elapsed().as_millis() > 1800, "the rate was not kept");

    lab.proxy.process.signal(cacheway_tests::Signal::SIGTERM);
    lab.proxy.process.wait_for_exit();
    lab.proxy.restart();
    wait_until_whole(&lab.proxy);
    assert_eq!(count(&lab.proxy, "checked"), 0, "what is whole stays so");

    lab.proxy.process.kill();
    lab.server_mut("a").restart();
    lab.proxy.restart();
    wait_until_whole(&lab.proxy);
    assert_eq!(lab.server("a").holds(&all), all);
}

fn a_refill_undoes_no_write_delete_or_flush(protocol: Protocol) {
    let flush = protocol.command(&[protocol.pick("flush_all", "FLUSHALL")]);
    let changes = [(protocol.set("k", "new"), hit("new")), (protocol.delete("k"), Ok(None))];
    for (change, expected) in changes.into_iter().chain([(flush, Ok(None))]) {
        let lab = Lab::start_with(protocol, &["a", "b"], TWO, |config| {
            config.workers = 2;
            let listener = config.listeners["app"].clone().with("allow_flush", "true");
            config.listeners.insert("app".into(), listener);
        });
        let mut clients = [lab.client(), lab.client()];
        clients[0].set("k", "outdated").unwrap();
        wait_until_whole(&lab.proxy);
        // The refill has read the value, and hasn't heard so yet.
        lab.relay("a").stall_at(Direction::Replies, "outdated");
        let hits = lab.server("a").hits();
        lab.server("b").flush();
        wait_until("the value is on its way", || lab.server("a").hits() > hits);
        for client in &mut clients {
            client.send(&change);
        }
        let class = [("listener", "app")];
        lab.proxy.admin().wait_for_metric("cacheway_requests_total", &class, 3);
        lab.relay("a").heal();
        for client in &mut clients {
            client.read_status().unwrap();
        }
        wait_until_whole(&lab.proxy);
        assert_eq!(Ok(lab.value("b", "k")), expected);
    }
}

#[test]
fn copies_agree_after_restarts_under_writes_and_deletes() {
    for protocol in [Memcached, Redis] {
        let mut rig = Setup::new(protocol).workers(2).listener("route", IN_POOL).start(2);
        let all = keys("k", 200);
        let mut client = rig.client();
        let is_done = AtomicBool::new(false);
        let mut last = vec![None; all.len()];
        thread::scope(|scope| {
            let _stop = SetOnDrop(&is_done);
            scope.spawn(|| {
                for step in (0..).take_while(|_| !is_done.load(Relaxed)) {
                    let index = fastrand::usize(..all.len());
                    last[index] = (step % 3 > 0).then(|| step.to_string());
                    match &last[index] {
                        Some(value) => client.set(&all[index], value).unwrap(),
                        None => drop(client.delete(&all[index]).unwrap()),
                    }
                }
            });
            for index in [0, 1, 0, 1] {
                wait_until_whole(&rig.proxy);
                rig.servers[index].restart();
            }
            wait_until_whole(&rig.proxy);
        });
        for server in &rig.servers {
            assert_eq!(server.client().get_many(&all).unwrap(), last);
        }
    }
}

fn only_the_keys_of_the_route_are_copied_and_under_their_names(protocol: Protocol) {
    let copies = r#"{replicate: {repair: true, to: [a, {rewrite: {route: b, add_prefix: "b/"}}]}}"#;
    let inner =
        format!(r#"{{rewrite: {{route: {copies}, strip_prefix: "x:", add_prefix: "y:"}}}}"#);
    let route = format!(r#"{{prefix: {{rules: {{"x:": {inner}}}, default: a}}}}"#);
    let mut lab = Lab::start(protocol, &["a", "b"], &route);
    let mut client = lab.client();
    client.set("x:1", "copied").unwrap();
    client.set("single", "not copied").unwrap();
    lab.server_mut("b").restart();
    wait_until_whole(&lab.proxy);
    assert_eq!(
        (lab.value("b", "b/y:1"), lab.value("b", "b/single")),
        (Some("copied".into()), None)
    );
    lab.put("b", "y:2", "another's");
    lab.server_mut("a").restart();
    wait_until_whole(&lab.proxy);
    assert_eq!((lab.value("a", "y:1"), lab.value("a", "y:2")), (Some("copied".into()), None));
}

/// `k` on `b` may be a client's `k` or its `x:k`. A copy under the wrong one would never be replaced.
fn a_copy_that_gives_two_keys_one_name_is_not_refilled(protocol: Protocol) {
    let route =
        r#"{replicate: {repair: true, to: [a, {rewrite: {route: b, strip_prefix: "x:"}}]}}"#;
    let lab = Lab::start(protocol, &["a", "b"], route);
    assert_eq!(lab.proxy.admin().get("/whole").0, 404);
}

fn a_drained_copy_is_left_alone_and_is_whole_after_its_return(protocol: Protocol) {
    let mut lab = Lab::start(protocol, &["a", "b"], TWO);
    let mut client = lab.client();
    client.set("before", "v").unwrap();
    wait_until_whole(&lab.proxy);
    let server = lab.relay("b").address().to_string();
    operator::run(&lab.proxy, "drain", &server);
    assert!(!is_whole(&lab.proxy));
    lab.server_mut("b").restart();
    client.set("meanwhile", "v").unwrap();
    assert!(!is_whole(&lab.proxy));
    assert_eq!(["before", "meanwhile"].map(|key| lab.value("b", key)), [None, None]);
    operator::run(&lab.proxy, "undrain", &server);
    wait_until_whole(&lab.proxy);
    assert!(["before", "meanwhile"].iter().all(|key| lab.value("b", key).is_some()));
}

fn no_server_is_whole_while_a_source_is_down(protocol: Protocol) {
    let mut lab = Lab::start(protocol, &["a", "b"], TWO);
    lab.client().set("k", "v").unwrap();
    wait_until_whole(&lab.proxy);
    lab.relay("a").cut();
    lab.server_mut("b").restart();
    let source = lab.relay("a").address().to_string();
    wait_until("it says what it waits for", || {
        copies(&lab.proxy, "b")["error"].as_str().is_some_and(|error| error.contains(&source))
    });
    assert_eq!(copies(&lab.proxy, "b")["state"], "refilling");
    assert_eq!(copies(&lab.proxy, "a")["state"], "out");
    lab.relay("a").heal();
    wait_until_whole(&lab.proxy);
    assert_eq!(lab.value("b", "k"), Some("v".into()));
}

#[test]
fn a_key_that_a_server_refuses_keeps_it_from_being_whole_and_holds_up_no_other() {
    let small =
        Server::start_with(Memcached, Endpoint::ipv4(), &["-I", "1k", "-o", "slab_chunk_max=512"]);
    let large = Server::start(Memcached);
    let all = keys("k", 100);
    store_own_names(&mut large.client(), &all);
    large.client().set("large", &"x".repeat(5000)).unwrap();
    let sites = [("a", Site::of(large)), ("b", Site::of(small))];
    let lab = Lab::start_on(Memcached, sites.into(), TWO, |_| {});
    wait_until("the others are copied", || copies(&lab.proxy, "b")["sources_left"] == 0);
    assert_eq!(lab.server("b").holds(&all), all);
    let (status, body) = lab.proxy.admin().get("/whole");
    assert!(status == 503 && body.contains("refused"), "{status}: {body}");
    lab.client().delete("large").unwrap();
    wait_until_whole(&lab.proxy);
}

#[test]
fn a_cluster_a_sentinels_master_and_one_database_refill_each_other() {
    let cluster = Cluster::start(3);
    let mut master = Server::start(Redis);
    let sentinel = Sentinel::start(Endpoint::ipv4(), &monitor("one", master.address(), 1));
    let plain = Server::start(Redis);
    let all = keys("k", 300);
    let mut direct = plain.client();
    direct.set("foreign", "v").unwrap();
    assert_eq!(call(&mut direct, "SELECT 3"), ok());
    store_own_names(&mut direct, &all);
    let kind = |protocol, address| Pool::new(Redis).with("protocol", protocol).servers([address]);
    let route = "{replicate: {to: [cluster, watched, plain], repair: true}}";
    let config = Config::default()
        .listener("app", Listener::new(Redis, route))
        .pool("cluster", kind("redis_cluster", cluster.nodes[0].address()))
        .pool("watched", kind("redis_sentinel", sentinel.address()).with("masters", "[one]"))
        .pool("plain", kind("redis", plain.address()).with("database", "3"));
    let proxy = Proxy::start(config);
    wait_until_whole(&proxy);
    assert_eq!((master.holds(&all).len(), master.client().get("foreign")), (300, Ok(None)));

    // Now only the Cluster has the keys.
    proxy.process.freeze();
    master.restart();
    plain.flush();
    proxy.process.thaw();
    wait_until_whole(&proxy);
    assert_eq!((master.holds(&all), direct.get_many(&all)), (all.clone(), own_names(&all)));
}

/// More of its keys than one listing keeps, of which the refill wants few.
#[test]
fn a_memcached_with_very_many_keys_is_listed_in_slices() {
    let source = Server::start(Memcached);
    let mut direct = source.client();
    let wanted = keys("wanted", 300);
    store_own_names(&mut direct, &wanted);
    let filler = "x".repeat(235);
    for batch in 0..150 {
        let set = |number| format!("set {batch}:{number}:{filler} 0 0 1 noreply\r\nv\r\n");
        direct.send((0..1000).map(set).collect::<String>());
    }
    direct.set("last", "v").unwrap();
    assert_eq!(source.stat("curr_items"), 150_301);
    let copies = TWO.replace("true", "true, refill_per_second: 1000000");
    let route = format!("{{prefix: {{rules: {{wanted: {copies}}}, default: a}}}}");
    let sites = [("a", Site::of(source)), ("b", Site::of(Server::start(Memcached)))];
    let lab = Lab::start_on(Memcached, sites.into(), &route, |_| {});
    let listed = || lab.relay("a").passed(Direction::Replies);
    // A step at a time, since this takes long on a busy machine.
    while !is_whole(&lab.proxy) {
        let before = (listed(), count(&lab.proxy, "copied"));
        wait_until("it goes on", || {
            listed() > before.0 + 100_000
                || count(&lab.proxy, "copied") > before.1
                || is_whole(&lab.proxy)
        });
    }
    assert_eq!(lab.server("b").holds(&wanted), wanted);
    assert_eq!(lab.server("b").stat("curr_items"), 300);
    assert!(listed() > 2 * 150_000 * 240, "it was listed only once");
}

#[test]
fn a_crawler_that_is_busy_or_breaks_off_is_asked_again() {
    let lab = Lab::start(Memcached, &["a", "b"], TWO);
    let all = keys("k", 5000);
    let mut direct = lab.server("a").client();
    wait_until_whole(&lab.proxy);
    for batch in all.chunks(500) {
        let sets = batch.iter().flat_map(|key| Memcached.set(key, "v"));
        direct.exchange(sets.collect::<Vec<_>>(), "STORED\r\n".repeat(batch.len()));
    }
    // It now sleeps for a second after each thousand keys.
    direct.exchange("lru_crawler sleep 1000000\r\n", "OK\r\n");
    wait_until("it crawls", || direct.status_of("lru_crawler crawl all\r\n") == Ok("OK".into()));
    let asked = lab.relay("a").accepted();
    lab.server("b").flush();
    assert!(!is_whole(&lab.proxy));
    wait_until("the proxy has asked again", || lab.relay("a").accepted() > asked + 2);
    let passed = lab.relay("a").passed(Direction::Replies);
    lab.relay("a").stall_after(Direction::Replies, 100_000);
    direct.exchange("lru_crawler sleep 0\r\n", "OK\r\n");
    wait_until("a part has come", || lab.relay("a").passed(Direction::Replies) > passed + 90_000);
    lab.relay("a").close_connections();
    lab.relay("a").heal();
    wait_until_whole(&lab.proxy);
    assert_eq!(lab.server("b").stat("curr_items"), 5000);
}
