//! When a server counts as down, and how it comes back.

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{Action, Protocol, ScriptedServer, Setup, hit, wait_until};

use crate::lab::{Lab, call, set_option};
use crate::support::{assert_error, assert_served, assert_server_error, keys, store_own_names};

for_both_protocols! {
    failures_in_a_row_take_a_server_down_for_every_worker,
    the_failure_that_reaches_the_error_rate_takes_a_server_down,
    answers_never_take_a_server_down,
    failures_leave_the_window,
    idle_closes_and_bad_requests_never_count,
    only_a_pool_that_asks_for_it_is_rehashed,
    a_server_stays_out_for_the_readmission_delay,
}

fn failures_in_a_row_take_a_server_down_for_every_worker(protocol: Protocol) {
    let mut lab = Lab::start_with(protocol, &["a"], "a", |config| {
        config.workers = 2;
        set_option(config, "a", "health", "{failures: 3, probe_every: 1h}");
    });
    let mut first = lab.client();
    let mut second = lab.client();
    lab.relay("a").cut();
    for _ in 0..3 {
        assert!(lab.is_in_state("a", "up"));
        assert_server_error(protocol, first.get("k"));
    }
    lab.relay("a").heal();
    let connections = lab.relay("a").accepted();
    assert_error(
        &format!(
            "{} server {} is down",
            protocol.pick("SERVER_ERROR", "-ERR"),
            lab.relay("a").address()
        ),
        second.get("k"),
    );
    assert_eq!(lab.relay("a").accepted(), connections);

    set_option(&mut lab.proxy.config, "a", "health", "{probe_every: 20ms}");
    lab.reload();
    lab.heal("a");
    assert_served(&mut second);
    for state in ["down", "recovering", "up"] {
        lab.proxy.process.wait_for_log(&format!("server is {state}"));
        assert_eq!(
            lab.proxy.admin().metric("cacheway_server_transitions_total", &[("state", state)]),
            1.0
        );
    }
}

#[test]
fn so_does_a_high_error_rate_with_no_two_failures_in_a_row() {
    let server =
        ScriptedServer::start(Redis, "bad", Action::Reply("-BUSY with a script\r\n".into()));
    let rig = Setup::new(Redis)
        .pool("health", "{error_rate: 0.4, probe_every: 50ms}")
        .start_before([server.address()]);
    let mut client = rig.client();
    let admin = rig.proxy.admin();
    wait_until("the server goes down", || {
        let _ = (client.get("bad"), client.get("good"));
        admin.metric("cacheway_server_transitions_total", &[("state", "down")]) > 0.0
    });
    assert!(server.times_triggered() >= 10);
}

/// Fails `count` requests on `a`, one by one, and mends its network.
fn fail_requests(lab: &Lab, count: usize) {
    let mut client = lab.client();
    lab.relay("a").cut();
    for _ in 0..count {
        assert_server_error(lab.protocol, client.get("k"));
    }
    lab.relay("a").heal();
}

/// Pool `a` has these health settings. `clock` is a dead server, whose probes show time passing.
fn with_clock(protocol: Protocol, health: &str) -> Lab {
    let route = "{prefix: {rules: {tick: clock}, default: a}}";
    let lab = Lab::start_with(protocol, &["a", "clock"], route, |config| {
        set_option(config, "a", "health", health);
        set_option(config, "clock", "health", "{failures: 1, probe_every: 50ms}");
    });
    lab.relay("clock").cut();
    assert_server_error(protocol, lab.client().get("tick"));
    lab
}

fn wait_for_ticks(lab: &Lab, count: usize) {
    let goal = lab.relay("clock").accepted() + count;
    wait_until("the proxy has probed again", || lab.relay("clock").accepted() > goal);
}

fn times_down(lab: &Lab) -> f64 {
    let labels = [("pool", "a"), ("state", "down")];
    lab.proxy.admin().metric("cacheway_server_transitions_total", &labels)
}

fn the_failure_that_reaches_the_error_rate_takes_a_server_down(protocol: Protocol) {
    let lab = with_clock(protocol, "{failures: 100, min_requests: 4, window: 1h, probe_every: 1h}");
    assert_served(&mut lab.client());
    fail_requests(&lab, 1);
    assert_eq!(times_down(&lab), 0.0);
    fail_requests(&lab, 1);
    assert_eq!(times_down(&lab), 1.0);
}

fn answers_never_take_a_server_down(protocol: Protocol) {
    let health = "{failures: 100, min_requests: 6, window: 1h, probe_every: 20ms}";
    let lab = with_clock(protocol, health);
    fail_requests(&lab, 5);
    // With these two, five of seven have failed.
    assert_served(&mut lab.client());
    wait_for_ticks(&lab, 3);
    assert_eq!(times_down(&lab), 0.0);
}

fn failures_leave_the_window(protocol: Protocol) {
    let health = "{failures: 100, min_requests: 6, window: 100ms, probe_every: 1h}";
    let lab = with_clock(protocol, health);
    for _ in 0..2 {
        fail_requests(&lab, 5);
        wait_for_ticks(&lab, 5);
    }
    assert_eq!(times_down(&lab), 0.0);
}

fn idle_closes_and_bad_requests_never_count(protocol: Protocol) {
    let lab = Lab::start_with(protocol, &["a"], "a", |config| {
        set_option(config, "a", "health", "{failures: 1, min_requests: 1}")
    });
    let mut client = lab.client();
    client.set("text", "abc").unwrap();
    for _ in 0..5 {
        assert_error(protocol.pick("CLIENT_ERROR", "-ERR value"), client.increment("text"));
        lab.relay("a").forget_connections();
        assert_eq!(client.get("text"), hit("abc"));
    }
    assert_eq!(lab.proxy.admin().metric("cacheway_server_transitions_total", &[]), 0.0);
}

#[test]
fn a_script_cannot_take_a_server_down_by_faking_its_errors() {
    let lab = Lab::start_with(Redis, &["a"], "a", |config| {
        set_option(config, "a", "health", "{failures: 1}")
    });
    crate::lab::assert_refused(
        call(&mut lab.client(), "EVAL return{err='LOADING\\32x'} 1 k"),
        "LOADING",
    );
    assert!(lab.is_in_state("a", "up"));
}

fn only_a_pool_that_asks_for_it_is_rehashed(protocol: Protocol) {
    for rehash in [false, true] {
        let mut rig = Setup::new(protocol).pool("rehash", &rehash.to_string()).start(3);
        let keys = keys("key", 60);
        let mut client = rig.client();
        store_own_names(&mut client, &keys);
        let orphan = rig.servers[0].holds(&keys).remove(0);
        rig.servers[0].process.kill();
        let is_down =
            || rig.proxy.admin().metric("cacheway_server_state", &[("state", "down")]) == 1.0;
        wait_until("the server is down", || {
            let _ = client.get(&orphan);
            is_down()
        });
        assert_eq!(client.set(&orphan, "v").is_ok(), rehash);
    }
}

fn a_server_stays_out_for_the_readmission_delay(protocol: Protocol) {
    let mut lab = Lab::start_with(protocol, &["a"], "a", |config| {
        set_option(config, "a", "health", "{failures: 1, probe_every: 20ms, readmit_after: 1h}")
    });
    lab.put("a", "k", "old");
    lab.relay("a").cut();
    assert_eq!(lab.client().delete("k"), Ok(false));
    lab.relay("a").heal();
    wait_until("the server answers probes, and its backlog is replayed", || {
        lab.backlog("a") == 0 && lab.is_in_state("a", "recovering")
    });
    assert_server_error(protocol, lab.client().get("other"));
    set_option(&mut lab.proxy.config, "a", "health", "{readmit_after: 1ms}");
    lab.reload();
    lab.heal("a");
}
