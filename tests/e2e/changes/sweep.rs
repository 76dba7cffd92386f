//! Sweeping a pool after its servers have changed, by `handoff.sweep` and by `cacheway sweep`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Instant;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Config, Listener, Pool, Process, Protocol, Proxy, Relay, Server, cacheway, run_to_end,
    wait_until,
};
use serde_json::Value;

use crate::handoff::{Farm, pool, reload, status};
use crate::lab::{Lab, call, integer, ok, set_option, set_route, texts};
use crate::redis::cluster_lab::Cluster;
use crate::support::{SetOnDrop, keys, own_names, store_own_names};

for_both_protocols!(
    each_key_ends_up_only_where_it_belongs_while_clients_write,
    the_command_removes_moved_keys_and_ends_the_hand_off,
    a_server_that_is_down_holds_up_no_other,
    an_ordered_sweep_keeps_to_its_rate_and_resumes_after_a_restart,
    an_automatic_sweep_resumes_after_a_restart,
    a_sweep_starts_over_when_keys_move_again,
    a_sweep_waits_until_a_change_has_settled_and_can_be_stopped,
    both_copies_of_a_key_stay,
    a_key_of_a_former_name_is_not_moved,
    a_memory_pool_is_swept_into_its_successor,
);

fn command(proxy: &Proxy, arguments: &[&str]) -> std::process::Command {
    let mut command = cacheway();
    command.args(["sweep", "--admin", &proxy.config.admin.address().to_string()]).args(arguments);
    command
}

/// What `/status` says of the one sweep.
fn sweep(proxy: &Proxy) -> Value {
    status(proxy, "sweeps").pop().unwrap_or_default()
}

fn swept(proxy: &Proxy, result: &str) -> usize {
    proxy.admin().metric("cacheway_sweep_keys_total", &[("result", result)]) as usize
}

/// How many copies of `keys` the servers hold.
fn held(servers: &[Server], keys: &[String]) -> usize {
    servers.iter().map(|server| server.holds(keys).len()).sum()
}

/// Stores keys that name themselves.
fn filled(farm: &Farm, count: usize) -> Vec<String> {
    let all = keys("k", count);
    store_own_names(&mut farm.client(), &all);
    all
}

#[track_caller]
fn assert_each_is_only_at_its_owner(farm: &Farm, all: &[String]) {
    farm.wait_for_no_handoff();
    assert_eq!(farm.client().get_many(all), own_names(all));
    assert_eq!(held(&farm.servers, all), all.len());
}

fn each_key_ends_up_only_where_it_belongs_while_clients_write(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "{warm: true, sweep: true, sweep_per_second: 500}");
    let mut client = farm.client();
    let quiet = keys("quiet", 300);
    for key in &quiet {
        if protocol == Memcached {
            client.exchange(format!("set {key} 77 900 1\r\nv\r\n"), "STORED\r\n");
        } else {
            call(&mut client, &format!("RPUSH {key} x y"));
            call(&mut client, &format!("EXPIRE {key} 900"));
        }
    }
    let busy = filled(&farm, 600);
    let mut last: Vec<_> = busy.iter().cloned().map(Some).collect();
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = SetOnDrop(&is_done);
        scope.spawn(|| {
            for step in (0..).take_while(|_| !is_done.load(Relaxed)) {
                let index = fastrand::usize(..busy.len());
                assert_eq!(client.get(&busy[index]).unwrap(), last[index]);
                last[index] = (step % 3 > 0).then(|| step.to_string());
                match &last[index] {
                    Some(value) => client.set(&busy[index], value).unwrap(),
                    None => drop(client.delete(&busy[index]).unwrap()),
                }
            }
        });
        for servers in [&[0, 1, 2, 3][..], &[1, 3]] {
            farm.change_to(servers);
            farm.wait_for_no_handoff();
        }
    });
    assert_eq!(client.get_many(&busy).unwrap(), last);
    assert_eq!(held(&farm.servers, &busy), last.iter().flatten().count());
    assert!(swept(&farm.proxy, "moved") > 0);

    // No hand-off is left, so only an owner can answer.
    for key in &quiet {
        let seconds = if protocol == Memcached {
            let reply = client.status_of(format!("mg {key} f t\r\n")).unwrap();
            reply.split_once(" f77 t").expect(&reply).1.trim().parse().unwrap()
        } else {
            assert_eq!(texts(&call(&mut client, &format!("LRANGE {key} 0 -1"))), ["x", "y"]);
            integer(&call(&mut client, &format!("TTL {key}")))
        };
        assert!((800..=902).contains(&seconds), "{key} has {seconds} s");
    }
    let count = |server: &Server| match protocol {
        Memcached => server.holds(&quiet).len() as i64,
        Redis => integer(&call(&mut server.client(), &format!("EXISTS {}", quiet.join(" ")))),
    };
    let counts: Vec<_> = farm.servers.iter().map(count).collect();
    assert_eq!((counts[0], counts[2], counts[1] + counts[3]), (0, 0, 300));
}

fn the_command_removes_moved_keys_and_ends_the_hand_off(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "");
    let all = filled(&farm, 400);
    farm.change_to(&[0, 1, 2, 3]);
    let stayed = farm.client().get_many(&all).unwrap().into_iter().flatten().count();
    assert!(stayed < 400 && held(&farm.servers, &all) == 400);
    assert_eq!((farm.status("handoffs").len(), sweep(&farm.proxy)), (1, Value::Null));

    let output = run_to_end(&mut command(&farm.proxy, &["main"]));
    let counts =
        format!("swept 4 of 4 servers: {stayed} keys kept, 0 moved, {} removed\n", 400 - stayed);
    assert!(output.ends_with(&counts), "{output}");
    assert!(farm.status("handoffs").is_empty());
    assert_eq!(held(&farm.servers, &all), stayed);
    assert_eq!(swept(&farm.proxy, "removed"), 400 - stayed);

    let output = run_to_end(&mut command(&farm.proxy, &["main", "--json"]));
    let last: Value = serde_json::from_str(output.lines().last().unwrap()).unwrap();
    assert_eq!(last, sweep(&farm.proxy));
    assert!(last["state"] == "done" && last["kept"] == stayed && last["removed"] == 0, "{last}");
}

fn a_server_that_is_down_holds_up_no_other(protocol: Protocol) {
    let mut relays = Vec::new();
    let mut farm = Farm::start_with(protocol, "", |config, servers| {
        relays.extend(servers.iter().map(|server| Relay::start(server.address())));
        let three =
            pool(protocol, &[], "{warm: true}").servers(relays[..3].iter().map(Relay::address));
        config.pools.insert("main".into(), three);
    });
    let all = filled(&farm, 400);
    let four = farm.proxy.config.pools["main"].clone().servers(relays.iter().map(Relay::address));
    farm.proxy.config.pools.insert("main".into(), four);
    reload(&farm.proxy);
    relays[0].cut();
    let mut process = Process::spawn(&mut command(&farm.proxy, &["main"]));
    assert_eq!(process.wait_for_exit().code(), Some(1));
    let name = relays[0].address().to_string();
    assert!(process.log().contains("swept 3 of 4") && process.log().contains(&name));
    assert_eq!(farm.status("handoffs")[0]["former_owners"], Value::from([name]));
    assert_eq!(farm.proxy.admin().metric("cacheway_sweep_servers_left", &[]), 1.0);
    relays[0].heal();
    assert_each_is_only_at_its_owner(&farm, &all);
}

fn an_ordered_sweep_keeps_to_its_rate_and_resumes_after_a_restart(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "{warm: true}");
    let all = filled(&farm, 600);
    farm.change_to(&[3]);
    let started = Instant::now();
    let mut process = Process::spawn(&mut command(&farm.proxy, &["main", "--per-second", "200"]));
    wait_until("a server is done", || sweep(&farm.proxy)["servers_done"].as_u64() > Some(0));
    process.wait_for_log("keys kept");
    process.kill();
    farm.proxy.restart();
    assert_each_is_only_at_its_owner(&farm, &all);
    assert!(started.elapsed().as_millis() > 2700, "the rate was not kept");
    wait_until("the sweep has ended", || sweep(&farm.proxy)["state"] == "done");

    farm.proxy.process.signal(cacheway_tests::Signal::SIGTERM);
    farm.proxy.process.wait_for_exit();
    farm.proxy.restart();
    assert_eq!(sweep(&farm.proxy), Value::Null);
}

fn an_automatic_sweep_resumes_after_a_restart(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "{warm: true, sweep: true, sweep_per_second: 1}");
    let all = filled(&farm, 400);
    farm.change_to(&[2, 3]);
    wait_until("it has begun", || swept(&farm.proxy, "moved") > 0);
    farm.proxy.restart();
    wait_until("it goes on", || swept(&farm.proxy, "moved") > 0);
    assert_eq!(farm.status("handoffs").len(), 1);
    set_option(&mut farm.proxy.config, "main", "handoff", "{warm: true, sweep: true}");
    reload(&farm.proxy);
    assert_each_is_only_at_its_owner(&farm, &all);
}

fn a_sweep_starts_over_when_keys_move_again(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "{warm: true, sweep: true, sweep_per_second: 200}");
    let all = filled(&farm, 600);
    farm.change_to(&[0, 1, 2, 3]);
    wait_until("a server is done", || sweep(&farm.proxy)["servers_done"].as_u64() > Some(0));
    farm.change_to(&[2, 3]);
    assert_each_is_only_at_its_owner(&farm, &all);
    assert_eq!(held(&farm.servers[..2], &all), 0);
}

fn a_sweep_waits_until_a_change_has_settled_and_can_be_stopped(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "{settle: 1h, sweep: true}");
    let all = filled(&farm, 100);
    farm.change_to(&[3]);
    let mut waiting = Process::spawn(&mut command(&farm.proxy, &["main"]));
    wait_until("it has said so twice", || waiting.log().matches("waiting").count() > 1);
    assert_eq!(held(&farm.servers, &all), 100);
    assert!(run_to_end(&mut command(&farm.proxy, &["main", "--stop"])).contains("stopped"));
    assert_eq!(waiting.wait_for_exit().code(), Some(1));
    assert_eq!(sweep(&farm.proxy)["state"], "stopped");
    farm.proxy.restart();
    assert_ne!(sweep(&farm.proxy)["state"], "sweeping");
}

/// The new server has been empty, so writes may have stopped clearing the former names there.
fn a_key_of_a_former_name_is_not_moved(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "{warm: true, sweep: true}");
    let all = filled(&farm, 200);
    set_route(&mut farm.proxy.config, "{rewrite: {route: main, add_prefix: 'v2:'}}");
    farm.change_to(&[0, 1, 2, 3]);
    wait_until("the sweep is done", || sweep(&farm.proxy)["state"] == "done");
    assert!(swept(&farm.proxy, "removed") > 0);
    assert_eq!(held(&farm.servers[3..], &all), 0);
}

fn both_copies_of_a_key_stay(protocol: Protocol) {
    let mut farm = Farm::start_with(protocol, "{sweep: true}", |config, _| {
        set_route(config, "{replicate: {pool: main, copies: 2, repair: true}}");
    });
    let all = filled(&farm, 400);
    for servers in [&[0, 1, 2, 3][..], &[1, 2, 3]] {
        farm.change_to(servers);
        farm.wait_for_no_handoff();
        wait_until("the copies are whole", || farm.proxy.admin().get("/whole").0 == 200);
        assert_eq!(held(&farm.servers, &all), 800);
    }
    assert_eq!(farm.client().get_many(&all), own_names(&all));
}

fn a_memory_pool_is_swept_into_its_successor(protocol: Protocol) {
    let handoff = "{warm: true, sweep: true}";
    let mut farm = Farm::start_with(protocol, "", |config, _| {
        let memory = Pool::new(protocol).with("memory", "8MiB").with("handoff", handoff);
        config.pools.insert("main".into(), memory);
    });
    let all = filled(&farm, 1500);
    farm.proxy.config.pools.insert("main".into(), pool(protocol, &farm.servers, handoff));
    reload(&farm.proxy);
    assert_each_is_only_at_its_owner(&farm, &all);
}

#[test]
fn every_database_is_swept_unless_the_pool_has_one() {
    for only in [None, Some("2")] {
        let mut farm = Farm::start_with(Redis, "{warm: true, sweep: true}", |config, _| {
            if let Some(database) = only {
                set_option(config, "main", "database", database);
            }
        });
        let all = keys("k", 100);
        let mut client = farm.client();
        if only.is_none() {
            assert_eq!(call(&mut client, "SELECT 2"), ok());
        }
        store_own_names(&mut client, &all);
        farm.servers[0].client().set("in database 0", "v").unwrap();
        farm.change_to(&[3]);
        farm.wait_for_no_handoff();
        assert_eq!(client.get_many(&all), own_names(&all));
        let size = |server: &Server| {
            let mut direct = server.client();
            assert_eq!(call(&mut direct, "SELECT 2"), ok());
            integer(&call(&mut direct, "DBSIZE"))
        };
        assert_eq!(farm.servers.iter().map(size).collect::<Vec<_>>(), [0, 0, 0, 100]);
        let is_left = farm.servers[0].client().get("in database 0").unwrap().is_some();
        assert_eq!(is_left, only.is_some());
    }
}

#[test]
fn every_master_of_a_cluster_is_swept() {
    let cluster = Cluster::start(3);
    let successor = [Server::start(Redis)];
    let handoff = "{warm: true, sweep: true}";
    let clustered = pool(Redis, &cluster.nodes, handoff).with("protocol", "redis_cluster");
    let config = Config::default().listener("app", Listener::new(Redis, "old"));
    let mut proxy = Proxy::start(config.pool("old", clustered));
    let all = keys("k", 300);
    store_own_names(&mut proxy.client("app"), &all);
    proxy.config.pools.insert("new".into(), pool(Redis, &successor, handoff));
    set_route(&mut proxy.config, "new");
    reload(&proxy);
    wait_until("no hand-off is left", || status(&proxy, "handoffs").is_empty());
    assert_eq!(successor[0].holds(&all), all);
    assert!((0..3).all(|node| integer(&cluster.ask(node, "DBSIZE")) == 0));
}

#[test]
fn bad_orders_are_refused_and_a_streams_target_is_never_swept() {
    let lab = Lab::start(Memcached, &["a", "far"], "{delete_stream: {route: a, to: [far]}}");
    lab.put("far", "theirs", "v");
    let admin = lab.proxy.admin();
    for (query, expected) in [
        ("", 400),
        ("?pool=a&per_second=0", 400),
        ("?pool=a&per_second=many", 400),
        ("?pool=a&stop=perhaps", 400),
        ("?pool=none", 404),
        ("?pool=far", 409),
        ("?pool=a&stop=true", 409),
    ] {
        assert_eq!(admin.post(&format!("/sweep{query}"), "").0, expected, "{query}");
    }
    assert_eq!(admin.get("/sweep?pool=a").0, 405);
    let foreign = lab.proxy.admin().with_header("Host", "elsewhere.test");
    assert_eq!(foreign.post("/sweep?pool=a", "").0, 403);
    assert_eq!((sweep(&lab.proxy), lab.value("far", "theirs")), (Value::Null, Some("v".into())));
}
