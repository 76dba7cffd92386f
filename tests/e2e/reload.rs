//! Changing the config while traffic flows.

use std::fs;
use std::io::Write;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Direction, Listener, MIB, Protocol, Signal, hit, wait_until};

use crate::lab::{Lab, set_option, set_route};
use crate::support::{assert_served, keys};

for_both_protocols!(a_hundred_reloads_under_load_disturb_nothing);

/// A lab whose route can be told from what `k` reads as.
fn two_pools() -> Lab {
    let lab = Lab::start(Memcached, &["a", "b"], "a");
    for pool in ["a", "b"] {
        lab.put(pool, "k", pool);
    }
    lab
}

/// The present file, with the listener routed to `b`.
fn text_for_b(lab: &Lab) -> String {
    fs::read_to_string(lab.proxy.config_path()).unwrap().replace("route: a", "route: b")
}

#[track_caller]
fn wait_for_route(lab: &Lab, pool: &str) {
    let mut client = lab.client();
    wait_until("the new route serves", || client.get("k") == hit(pool));
}

#[test]
fn sighup_reloads() {
    let lab = two_pools();
    lab.proxy.process.signal(Signal::SIGHUP);
    lab.proxy.admin().wait_for_metric("cacheway_config_generation", &[], 2);
}

#[test]
fn an_edit_in_place_a_rename_and_a_swapped_link_are_all_noticed() {
    let lab = two_pools();
    let path = lab.proxy.config_path();
    let for_b = text_for_b(&lab);
    fs::write(&path, &for_b).unwrap();
    wait_for_route(&lab, "b");
    lab.proxy.save_config();
    wait_for_route(&lab, "a");

    // As Kubernetes does it: the file is a link into `..data`, which is a link that gets replaced.
    let folder = path.parent().unwrap();
    let link = |target: &str, name: &std::path::Path| {
        std::os::unix::fs::symlink(target, folder.join("link")).unwrap();
        fs::rename(folder.join("link"), name).unwrap();
    };
    for (version, pool) in [("v1", "b"), ("v2", "a")] {
        fs::create_dir(folder.join(version)).unwrap();
        fs::write(
            folder.join(version).join("config"),
            for_b.replace("route: b", &format!("route: {pool}")),
        )
        .unwrap();
        link(version, &folder.join("..data"));
        if version == "v1" {
            link("..data/config", &path);
        }
        wait_for_route(&lab, pool);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_file_that_is_still_being_written_is_not_applied() {
    let lab = two_pools();
    let clock = two_pools();
    let text = text_for_b(&lab);
    let mut file = fs::File::create(lab.proxy.config_path()).unwrap();
    file.write_all(text.as_bytes()).unwrap();
    // Another proxy takes two later changes in turn, so this one has had ample time.
    fs::write(clock.proxy.config_path(), text_for_b(&clock)).unwrap();
    wait_for_route(&clock, "b");
    clock.proxy.save_config();
    wait_for_route(&clock, "a");
    assert_eq!(lab.client().get("k"), hit("a"));
    drop(file);
    wait_for_route(&lab, "b");
}

#[test]
fn a_bad_file_changes_nothing_and_says_why() {
    let mut lab = two_pools();
    let taken = Listener::new(Memcached, "a");
    let _holder = std::net::TcpListener::bind(taken.endpoint.address().tcp()).unwrap();
    for (listener, reason) in
        [(Listener::new(Memcached, "bb"), "no pool or route named `bb`"), (taken, "can't listen")]
    {
        set_route(&mut lab.proxy.config, "b");
        lab.proxy.config.listeners.insert("second".into(), listener);
        lab.proxy.save_config();
        let admin = lab.proxy.admin();
        let (status, body) = lab.proxy.admin().post("/reload", "");
        assert!(
            status == 422 && body.contains(reason) && admin.get("/status").1.contains(reason),
            "{body}"
        );
        lab.proxy.process.wait_for_log(reason);
        assert_eq!(
            (admin.metric("cacheway_config_last_reload_ok", &[]), lab.client().get("k")),
            (0.0, hit("a"))
        );
    }
    lab.proxy.config.listeners.remove("second");
    lab.reload();
    assert_eq!(
        (lab.proxy.admin().metric("cacheway_config_last_reload_ok", &[]), lab.client().get("k")),
        (1.0, hit("b"))
    );
}

#[test]
fn a_request_in_flight_finishes_on_the_old_tree_and_its_server_then_closes() {
    let mut lab = two_pools();
    // A former owner would keep its connection, for the deletes that it is sent.
    crate::lab::turn_handoffs_off(&mut lab.proxy.config);
    lab.reload();
    let mut client = lab.client();
    let connections = |lab: &Lab| lab.server("a").stat("curr_connections");
    lab.relay("a").stall(Direction::Replies);
    client.send("get k\r\n");
    wait_until("the request is in flight", || lab.server("a").hits() == 1);
    set_route(&mut lab.proxy.config, "b");
    lab.reload();
    client.send("get k\r\n");
    lab.relay("a").heal();
    client.expect([Memcached.found(&[("k", "a")]), Memcached.found(&[("k", "b")])].concat());
    wait_until("only the test's own connection is left", || connections(&lab) == 1);
}

#[test]
fn unchanged_servers_keep_their_connections_and_their_health() {
    let mut lab = Lab::start(Memcached, &["a", "b"], "{prefix: {rules: {b: b}, default: a}}");
    let mut client = lab.client();
    assert_served(&mut client);
    lab.relay("b").cut();
    lab.read_until_down("b", &mut client, "b");
    set_route(&mut lab.proxy.config, "{prefix: {rules: {bb: b}, default: a}}");
    set_option(&mut lab.proxy.config, "a", "timeout", "7s");
    lab.reload();
    assert_served(&mut client);
    assert!(lab.relay("a").accepted() == 1 && lab.is_in_state("b", "down"));
}

#[test]
fn listeners_come_and_go() {
    let mut lab = two_pools();
    lab.proxy.config.listeners.insert("second".into(), Listener::new(Memcached, "b"));
    lab.reload();
    let mut staying = lab.client();
    let mut leaving = lab.proxy.client("second");
    assert_eq!(leaving.get("k"), hit("b"));
    let removed = lab.proxy.config.listeners.remove("second").unwrap();
    lab.reload();
    assert_eq!((leaving.read_until_closed(), staying.get("k")), (String::new(), hit("a")));
    wait_until("the port is closed", || removed.endpoint.address().connect().is_err());
}

#[test]
fn a_setting_that_needs_a_restart_is_reported_and_the_rest_applied() {
    let mut lab = two_pools();
    lab.proxy.config.workers = 3;
    set_route(&mut lab.proxy.config, "b");
    lab.proxy.save_config();
    let admin = lab.proxy.admin();
    assert!(
        admin
            .post("/reload", "")
            .1
            .contains("`workers` has changed, which takes effect only after a restart")
    );
    assert_eq!(
        (admin.metric("cacheway_config_needs_restart", &[]), lab.client().get("k")),
        (1.0, hit("b"))
    );
}

fn a_hundred_reloads_under_load_disturb_nothing(protocol: Protocol) {
    // Every tree reads from `a`, so that no change moves a key.
    let trees = [
        "a",
        "{gutter: {primary: a, spare: b}}",
        "{prefix: {rules: {x: b}, default: a}}",
        "{replicate: {to: [a, b]}}",
    ];
    let mut lab = Lab::start_with(protocol, &["a", "b"], "a", |config| {
        config.workers = 3;
        // On a busy machine, `a` would lose its reads to `b`, which only one of these trees fills.
        crate::lab::set_option(config, "a", "health", "{slow_after: 1h}");
    });
    let is_done = AtomicBool::new(false);
    let mut clients: Vec<_> = (0..4).map(|_| lab.client()).collect();
    // So that each worker's connection to `a` is counted from the start, however late the load is.
    for client in &mut clients {
        assert_served(client);
    }
    let usage = lab.proxy.process.usage();
    let mut reload_many = |count: usize| {
        for turn in 0..count {
            let is_broken = turn % 5 == 2;
            set_route(
                &mut lab.proxy.config,
                if is_broken { "{prefix: {rules: {x: nowhere}}}" } else { trees[turn % 4] },
            );
            lab.proxy.save_config();
            assert_eq!(lab.proxy.admin().post("/reload", "").0, if is_broken { 422 } else { 200 });
        }
    };
    thread::scope(|scope| {
        for (number, mut client) in clients.into_iter().enumerate() {
            let keys = keys(&number.to_string(), 8);
            let is_done = &is_done;
            scope.spawn(move || {
                for round in (0..).take_while(|_| !is_done.load(Relaxed)) {
                    let mut requests = Vec::new();
                    let mut replies = Vec::new();
                    for (key, value) in keys.iter().map(|key| (key, format!("{key}={round}"))) {
                        requests.extend([protocol.set(key, &value), protocol.get(&[key])].concat());
                        replies.extend(
                            [protocol.stored().into(), protocol.found(&[(key, &value)])].concat(),
                        );
                    }
                    client.exchange(requests, replies);
                }
            });
        }
        let _stop = crate::support::SetOnDrop(&is_done);
        reload_many(20);
        let memory = usage.memory();
        let descriptors = usage.descriptors();
        reload_many(100);
        // Each worker may have a connection to `b` that it lacked a moment ago.
        wait_until("nothing has grown", || {
            usage.descriptors() <= descriptors + 3 && usage.memory() < memory + 4 * MIB
        });
    });
}
