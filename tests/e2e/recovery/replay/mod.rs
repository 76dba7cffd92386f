//! The replay paces itself.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use cacheway_tests::Protocol::Redis;
use cacheway_tests::{
    Client, Config, Direction, Listener, Pool, Protocol, Proxy, Relay, Server, hit, wait_until,
};

use super::recovers_from;
use crate::lab::{Lab, call, ok, set_option};
use crate::support::{SetOnDrop, keys};

for_both_protocols! {
    a_dead_region_is_logged_once,
    a_slow_server_gets_back_in_while_deletes_keep_coming,
}

fn delete_unconfirmed(protocol: Protocol, client: &mut Client, keys: &[String]) {
    let deletes: Vec<u8> = keys.iter().flat_map(|key| protocol.delete(key)).collect();
    client.exchange(deletes, protocol.pick("NOT_FOUND\r\n", ":0\r\n").repeat(keys.len()));
}

/// How many deletes a Redis has refused.
fn refusals(lab: &Lab) -> usize {
    let stats = call(&mut lab.server("a").client(), "INFO errorstats").text();
    let count = |line: &str| line.split_once(":count=")?.1.parse::<usize>().ok();
    stats.lines().filter_map(count).sum()
}

#[test]
fn a_server_that_refuses_deletes_is_not_sent_its_backlog_over_and_over() {
    const OWED: usize = 20_000;
    let lab = Lab::start_with(Redis, &["a"], "a", |config| set_option(config, "a", "health", "{}"));
    let mut direct = lab.server("a").client();
    let mut client = lab.client();
    client.set("key:7", "old").unwrap();
    client.set("other", "v").unwrap();
    assert_eq!(call(&mut direct, "CONFIG SET min-replicas-to-write 1"), ok());
    delete_unconfirmed(Redis, &mut client, &keys("key", OWED));
    wait_until("each has been replayed once", || refusals(&lab) >= 2 * OWED);
    let before = refusals(&lab);
    for key in keys("new", 10) {
        let refused = refusals(&lab);
        assert_eq!(client.delete(&key), Ok(false));
        wait_until("it has been replayed", || refusals(&lab) >= refused + 2);
    }
    let sent = refusals(&lab) - before;
    assert!(sent < OWED / 2, "{sent} deletes");
    assert_eq!((client.get("key:7"), client.get("other")), (Ok(None), hit("v")));
    assert_eq!(lab.proxy.process.log().matches("can't replay").count(), 1);

    assert_eq!(call(&mut direct, "CONFIG SET min-replicas-to-write 0"), ok());
    recovers_from("refused writes, with 20,000 deletes owed", || lab.backlog("a") == 0);
    assert_eq!(lab.value("a", "key:7"), None);
}

#[test]
fn keys_that_are_always_refused_do_not_hold_up_the_others() {
    let lab = Lab::start(Redis, &["a"], "a");
    let mut direct = lab.server("a").client();
    let mut client = lab.client();
    client.set("allowed:k", "old").unwrap();
    lab.relay("a").cut();
    lab.read_until_down("a", &mut client, "k");
    delete_unconfirmed(Redis, &mut client, &["allowed:k".into()]);
    delete_unconfirmed(Redis, &mut client, &keys("denied", 500));
    for setting in [
        "ACL SETUSER default resetkeys ~allowed:* ~cacheway:*",
        "CONFIG SET min-replicas-to-write 1",
    ] {
        assert_eq!(call(&mut direct, setting), ok());
    }
    lab.relay("a").heal();
    wait_until("each has been replayed once", || refusals(&lab) > 500);
    assert_eq!(call(&mut direct, "CONFIG SET min-replicas-to-write 0"), ok());
    wait_until("the allowed key is deleted", || lab.backlog("a") == 500);
    assert_eq!(lab.value("a", "allowed:k"), None);
}

fn a_dead_region_is_logged_once(protocol: Protocol) {
    let route = "{delete_stream: {route: here, to: [there]}}";
    let lab = Lab::start_with(protocol, &["here", "there"], route, |config| {
        set_option(config, "there", "health", "{}");
    });
    lab.put("there", "k", "old");
    lab.relay("there").cut();
    lab.client().delete("k").unwrap();
    let tries = || lab.proxy.admin().metric("cacheway_server_errors_total", &[("pool", "there")]);
    wait_until("the delete has been tried often", || tries() >= 10.0);
    assert_eq!(lab.proxy.process.log().matches("can't deliver").count(), 1);
    lab.relay("there").heal();
    recovers_from("a dead region", || lab.value("there", "k").is_none());
    lab.proxy.process.wait_for_log("takes its deletes again");
}

fn a_slow_server_gets_back_in_while_deletes_keep_coming(protocol: Protocol) {
    let server = Server::start(protocol);
    server.client().set("key:7", "old").unwrap();
    server.client().set("other", "v").unwrap();
    let slow_link = Relay::start(server.address());
    slow_link.limit_rate(Direction::Requests, 20_000 * protocol.delete("key:10000").len());
    let link = Relay::start(slow_link.address());
    link.cut();
    let pool = Pool::new(protocol).servers([link.address()]).with("timeout", "50ms");
    let config = Config::default().listener("app", Listener::new(protocol, "a")).pool("a", pool);
    let proxy = Proxy::start(config);
    let mut client = proxy.client("app");
    wait_until("the server is down", || {
        client.get("other").is_err()
            && proxy.admin().metric("cacheway_server_state", &[("state", "down")]) == 1.0
    });
    delete_unconfirmed(protocol, &mut client, &keys("key", 20_000));

    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let _end = SetOnDrop(&is_over);
        scope.spawn(|| {
            let mut client = proxy.client("app");
            for round in (0..).take_while(|_| !is_over.load(Relaxed)) {
                delete_unconfirmed(protocol, &mut client, &keys(&round.to_string(), 50));
                thread::sleep(Duration::from_millis(20));
            }
        });
        link.heal();
        recovers_from("a server that takes 20,000 requests a second, with 20,000 owed", || {
            client.get("other") == hit("v")
        });
        assert_ne!(client.get("key:7"), hit("old"));
    });
    wait_until("the backlog is gone", || {
        proxy.admin().metric("cacheway_journal_backlog_keys", &[]) == 0.0
    });
    assert_eq!(server.client().get("key:7"), Ok(None));
}
