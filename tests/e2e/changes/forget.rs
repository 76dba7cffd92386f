//! The backlogs of servers that have left the config, and `cacheway forget`.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Protocol, Proxy, hit, wait_until};

use super::operator::{assert_refuses, run};
use crate::lab::{Lab, set_route};
use crate::support::keys;

for_both_protocols!(
    only_a_departed_server_is_forgotten_and_that_outlasts_a_crash,
    a_departed_backlog_never_costs_a_live_server_its_own,
);

/// Cuts the server off, and has it owed `count` deletes.
fn owe(lab: &Lab, name: &str, count: usize) {
    lab.relay(name).cut();
    let mut client = lab.client();
    for key in keys(name, count) {
        client.delete(&key).unwrap();
    }
}

fn replace_a_with_b(lab: &mut Lab) {
    set_route(&mut lab.proxy.config, "b");
    lab.proxy.config.pools.remove("a");
    lab.reload();
}

fn has_backlog(proxy: &Proxy, server: &str) -> bool {
    let status = proxy.admin().json("/status");
    status["journal"]["backlogs"].as_array().unwrap().iter().any(|it| it["server"] == server)
}

fn only_a_departed_server_is_forgotten_and_that_outlasts_a_crash(protocol: Protocol) {
    let mut lab = Lab::start(protocol, &["a", "b"], "a");
    let server = lab.relay("a").address().to_string();
    owe(&lab, "a", 5);
    assert_refuses(&lab.proxy, "forget", &server, "still in the config");
    assert_refuses(&lab.proxy, "forget", "nobody:1", "no backlog");
    assert_eq!(lab.backlog("a"), 5);

    replace_a_with_b(&mut lab);
    assert!(has_backlog(&lab.proxy, &server));
    assert_eq!(run(&lab.proxy, "forget", &server)["dropped"], 5);
    assert!(!has_backlog(&lab.proxy, &server));
    lab.proxy.restart();
    assert!(!has_backlog(&lab.proxy, &server));
}

fn a_departed_backlog_never_costs_a_live_server_its_own(protocol: Protocol) {
    let mut lab = Lab::start_with(protocol, &["a", "b"], "a", |config| {
        config.set("journal", "{max_size: 16KiB}");
    });
    lab.put("b", "kept", "warm");
    owe(&lab, "a", 50);
    replace_a_with_b(&mut lab);
    wait_until("the deletes have followed their keys", || lab.backlog("b") == 0);
    owe(&lab, "b", 120);
    assert_eq!(lab.journal("b", "needs_flush"), 0);
    assert_eq!(lab.backlog("b"), 120);
    assert_eq!(lab.journal("a", "needs_flush"), 1);
    lab.heal("b");
    assert_eq!(lab.client().get("kept"), hit("warm"));
}

#[test]
fn the_queue_of_a_stream_is_forgotten_once_its_target_has_left() {
    let mut lab = Lab::start(Memcached, &["a", "b"], "{delete_stream: {route: b, to: [a]}}");
    let queue = "stream/memcached/a";
    owe(&lab, "a", 3);
    assert_refuses(&lab.proxy, "forget", queue, "still in the config");
    replace_a_with_b(&mut lab);
    assert_eq!(run(&lab.proxy, "forget", queue)["dropped"], 3);
    assert!(!has_backlog(&lab.proxy, queue));
}

#[test]
fn a_server_stays_drained_outside_the_config_until_it_is_forgotten() {
    let mut lab = Lab::start(Memcached, &["a", "b"], "a");
    let server = lab.relay("a").address().to_string();
    let config = lab.proxy.config.clone();
    run(&lab.proxy, "drain", &server);
    for state in ["drained", "up"] {
        replace_a_with_b(&mut lab);
        assert!(has_backlog(&lab.proxy, &server));
        if state == "up" {
            run(&lab.proxy, "forget", &server);
        }
        lab.proxy.config = config.clone();
        lab.reload();
        assert!(lab.is_in_state("a", state));
    }
}
