//! Plain servers, sentinels and `discover` pools that are known by name.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Endpoint, Pool, Protocol, Proxy, Resp, Server, hit, resp, wait_until};

use super::{
    DEFAULT_REFRESH, NEVER, Silence, default_pool, is_served, named, start_on, start_proxy,
};
use crate::lab::{assert_refused, call};
use crate::recovery::recovers_from;
use crate::redis::sentinel_lab::Sentinel;
use crate::security::dns::NameServer;

/// A proxy in front of `cache.test`, which is `old` until the test moves it to `new`.
struct Move {
    names: NameServer,
    old: Server,
    new: Server,
    proxy: Proxy,
}

impl Move {
    fn start(protocol: Protocol, pool: Pool, refresh: &str) -> Move {
        let names = NameServer::start();
        let endpoint = Endpoint::ipv4();
        let [old, new] = [2, 3].map(|last| start_on(protocol, &endpoint, last, ""));
        names.set_addresses("cache.test", &[2]);
        let pool = pool.servers([named("cache.test", &endpoint)]);
        let proxy = start_proxy(protocol, pool, &names, refresh);
        Move { names, old, new, proxy }
    }

    fn repoint(&self) {
        self.names.set_addresses("cache.test", &[3]);
    }
}

for_both_protocols!(
    a_name_is_looked_up_when_its_address_goes_silent,
    a_name_is_looked_up_when_its_address_accepts_and_hangs,
    every_address_of_a_name_is_tried,
    an_address_that_accepts_and_hangs_is_passed_over,
    a_discovered_pool_is_looked_up_when_a_member_is_out,
);

fn a_name_is_looked_up_when_its_address_goes_silent(protocol: Protocol) {
    let lab = Move::start(protocol, default_pool(protocol), NEVER);
    let mut client = lab.proxy.client("app");
    wait_until("the old address serves", || is_served(&mut client));
    let _silence = Silence::of(&lab.old);
    lab.repoint();
    recovers_from("a name's old address is silent", || is_served(&mut client));
}

fn a_name_is_looked_up_when_its_address_accepts_and_hangs(protocol: Protocol) {
    let names = NameServer::start();
    let endpoint = Endpoint::ipv4();
    let [old, _new] =
        [2, 3].map(|last| Server::start_with(protocol, endpoint.on([127, 0, 0, last]), &[]));
    names.set_addresses("cache.test", &[2]);
    let pool = default_pool(protocol).servers([named("cache.test", &endpoint)]);
    let proxy = start_proxy(protocol, pool, &names, NEVER);
    let mut client = proxy.client("app");
    wait_until("the old address serves", || is_served(&mut client));
    old.process.freeze();
    names.set_addresses("cache.test", &[3]);
    recovers_from("a name's old address accepts and hangs", || is_served(&mut client));
}

fn every_address_of_a_name_is_tried(protocol: Protocol) {
    let names = NameServer::start();
    let endpoint = Endpoint::ipv4();
    let _silences =
        [2, 3, 4, 5, 6].map(|last| Silence::at(endpoint.on([127, 0, 0, last]).address()));
    let _server = start_on(protocol, &endpoint, 8, "");
    names.set_addresses("cache.test", &[2, 3, 4, 5, 6, 7, 8]);
    let pool = default_pool(protocol).servers([named("cache.test", &endpoint)]);
    let proxy = start_proxy(protocol, pool, &names, DEFAULT_REFRESH);
    let mut client = proxy.client("app");
    recovers_from("six of a name's seven addresses are dead", || is_served(&mut client));
}

fn an_address_that_accepts_and_hangs_is_passed_over(protocol: Protocol) {
    let names = NameServer::start();
    let endpoint = Endpoint::ipv4();
    let [first, _second] =
        [2, 3].map(|last| Server::start_with(protocol, endpoint.on([127, 0, 0, last]), &[]));
    first.process.freeze();
    names.set_addresses("cache.test", &[2, 3]);
    let pool = default_pool(protocol).servers([named("cache.test", &endpoint)]);
    let proxy = start_proxy(protocol, pool, &names, DEFAULT_REFRESH);
    let mut client = proxy.client("app");
    recovers_from("a name's first address accepts and hangs", || is_served(&mut client));
}

fn a_discovered_pool_is_looked_up_when_a_member_is_out(protocol: Protocol) {
    let names = NameServer::start();
    let endpoint = Endpoint::ipv4();
    let [old, _new] = [2, 3].map(|last| start_on(protocol, &endpoint, last, ""));
    let discover = format!("{{dns: '{}'}}", named("cache.test", &endpoint));
    let proxy =
        start_proxy(protocol, default_pool(protocol).with("discover", &discover), &names, NEVER);
    let mut client = proxy.client("app");
    names.set_addresses("cache.test", &[2]);
    recovers_from("a discover pool's name doesn't resolve at start", || is_served(&mut client));
    let _silence = Silence::of(&old);
    names.set_addresses("cache.test", &[3]);
    recovers_from("a discover pool's member is silent and replaced", || is_served(&mut client));
}

#[test]
fn no_worker_reads_at_an_address_that_another_has_left() {
    let lab = Move::start(Memcached, Pool::new(Memcached), NEVER);
    let mut reader = lab.proxy.client("app");
    reader.set("k", "old").unwrap();
    // The reader's connection works on, while no new one gets through.
    let mut old = lab.old.client();
    let _silence = Silence::of(&lab.old);
    lab.repoint();
    let mut writer = lab.proxy.client("app");
    writer.set("k", "new").unwrap();
    lab.old.process.thaw();
    assert_eq!(old.get("k"), hit("old"));
    assert_eq!(reader.get("k"), hit("new"));
}

#[test]
fn a_read_waits_for_a_delete_on_the_old_connection() {
    let lab = Move::start(Redis, Pool::new(Redis).with("timeout", "3s"), "50ms");
    let mut client = lab.proxy.client("app");
    client.set("k", "old").unwrap();
    lab.new.client().set("k", "old").unwrap();
    lab.old.process.freeze();
    client.send(Redis.delete("k"));
    lab.proxy.admin().wait_for_metric("cacheway_server_queue", &[], 1);
    lab.repoint();
    lab.proxy.process.wait_for_log("has moved");
    client.send(Redis.get(&["k"]));
    assert_eq!(client.read_status(), Ok(":0".into()));
    assert_ne!(client.read_values(&["k"]), Ok(vec![Some("old".into())]));
}

#[test]
fn a_read_that_is_caught_at_the_old_address_is_answered_at_the_new() {
    let lab = Move::start(Memcached, Pool::new(Memcached).with("timeout", "3s"), "50ms");
    let mut client = lab.proxy.client("app");
    client.set("k", "v").unwrap();
    lab.new.client().set("k", "v").unwrap();
    lab.old.process.freeze();
    client.send(Memcached.get(&["k"]));
    lab.proxy.admin().wait_for_metric("cacheway_server_queue", &[], 1);
    lab.repoint();
    assert_eq!(client.read_values(&["k"]), Ok(vec![Some("v".into())]));
}

fn assert_subscriber_follows(lab: &Move, failure: &str, leave: impl FnOnce() -> Option<Silence>) {
    let mut subscriber = lab.proxy.client("app");
    call(&mut subscriber, "SUBSCRIBE news");
    let _silence = leave();
    lab.repoint();
    let mut publisher = lab.new.client();
    recovers_from(failure, || call(&mut publisher, "PUBLISH news m") == Resp::Integer(1));
    subscriber.expect(resp(&["message", "news", "m"]));
}

#[test]
fn a_subscriber_follows_a_name_from_a_server_that_lives_on() {
    let lab = Move::start(Redis, default_pool(Redis), DEFAULT_REFRESH);
    assert_subscriber_follows(&lab, "a subscriber's name leaves a living server", || None);
}

#[test]
fn a_subscriber_follows_a_name_from_a_silent_address() {
    let lab = Move::start(Redis, default_pool(Redis), NEVER);
    assert_subscriber_follows(&lab, "a subscriber's address is silent", || {
        Some(Silence::of(&lab.old))
    });
}

#[test]
fn a_blocking_command_ends_when_its_server_moves() {
    let lab = Move::start(Redis, Pool::new(Redis), "50ms");
    let mut client = lab.proxy.client("app");
    client.send(resp(&["BLPOP", "jobs", "0"]));
    wait_until("the command blocks", || lab.old.stat("blocked_clients") == 1);
    lab.repoint();
    assert_refused(Resp::read(&mut client).unwrap(), "has moved");
    call(&mut lab.new.client(), "RPUSH jobs one");
    client.exchange(resp(&["BLPOP", "jobs", "0"]), resp(&["jobs", "one"]));
}

#[test]
fn a_sentinel_is_followed_to_its_new_address() {
    let names = NameServer::start();
    let [master_port, sentinel_port] = [(); 2].map(|()| Endpoint::ipv4());
    let [old, _new] = [2, 3].map(|last| start_on(Redis, &master_port, last, ""));
    let port = master_port.address().tcp().port();
    let sentinel = |last: u8| {
        let settings = format!("sentinel monitor one 127.0.0.{last} {port} 1\n");
        Sentinel::start(sentinel_port.on([127, 0, 0, last]), &settings)
    };
    let mut first = sentinel(2);
    names.set_addresses("sentinel.test", &[2]);
    let pool = default_pool(Redis).with("protocol", "redis_sentinel").with("masters", "[one]");
    let pool = pool.servers([named("sentinel.test", &sentinel_port)]);
    let proxy = start_proxy(Redis, pool, &names, NEVER);
    let mut client = proxy.client("app");
    wait_until("the first master serves", || is_served(&mut client));
    let _second = sentinel(3);
    first.process.kill();
    let _silences = [Silence::at(first.address()), Silence::of(&old)];
    names.set_addresses("sentinel.test", &[3]);
    recovers_from("a sentinel's and its master's old addresses are silent", || {
        is_served(&mut client)
    });
}

#[test]
fn a_name_that_fails_does_not_fill_the_log() {
    let names = NameServer::start();
    let endpoint = Endpoint::ipv4();
    let address = named("cache.test", &endpoint);
    let listed = default_pool(Redis).servers([&address]);
    for pool in [
        listed.clone(),
        listed.clone().with("protocol", "redis_cluster"),
        listed.with("protocol", "redis_sentinel").with("masters", "[one]"),
        default_pool(Redis).with("discover", &format!("{{dns: '{address}'}}")),
        default_pool(Redis).with("discover", "{srv: _cache._tcp.test}"),
    ] {
        let proxy = start_proxy(Redis, pool, &names, "50ms");
        for _ in 0..4 {
            names.wait_for_questions();
        }
        let log = proxy.process.log();
        // A `discover` pool is also looked up as the config is loaded.
        assert!((1..=2).contains(&log.matches("can't look up").count()), "{log}");
        assert!(log.matches("WARN").count() <= 3, "{log}");
    }
}
