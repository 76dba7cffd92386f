//! Sentinels that disagree, and masters that aren't what the sentinels say.
//!
//! The two servers of a test don't replicate, so their sentinels never meet, as across a partition.

use std::time::Duration;

use cacheway_tests::Direction::Replies;
use cacheway_tests::Protocol::Redis;
use cacheway_tests::{
    Address, Config, Endpoint, Listener, Pool, Proxy, Relay, Rig, Server, Setup, hit, wait_until,
};

use super::sentinel_lab::{Sentinel, monitor};
use crate::lab::{call, ok};
use crate::security::dns::NameServer;

fn holding(value: &str) -> Server {
    let server = Server::start(Redis);
    server.client().set("k", value).unwrap();
    server
}

fn naming_at(endpoint: Endpoint, master: &Address, epoch: u32) -> Sentinel {
    let settings = format!("{}sentinel config-epoch one {epoch}\n", monitor("one", master, 1));
    Sentinel::start(endpoint, &settings)
}

fn naming(master: &Address, epoch: u32) -> Sentinel {
    naming_at(Endpoint::ipv4(), master, epoch)
}

fn setup() -> Setup {
    Setup::new(Redis).pool("protocol", "redis_sentinel").pool("masters", "[one]")
}

fn wait_for_value(rig: &Rig, value: &str) {
    wait_until("the proxy has found that master", || rig.client().get("k") == hit(value));
}

/// Reads fail, for as long as the proxy takes to ask through `relay` several times.
fn assert_reads_fail(rig: &Rig, relay: &Relay) {
    let asked = relay.accepted();
    wait_until("the sentinel has been asked again and again", || {
        assert_eq!(rig.client().get("k").ok(), None);
        relay.accepted() > asked + 6
    });
}

#[test]
fn a_sentinel_that_lags_does_not_bring_the_old_master_back() {
    let old = holding("old");
    let mut new = holding("new");
    let stale = naming(old.address(), 0);
    let mut fresh = naming(new.address(), 1);
    let to_stale = Relay::start(stale.address());
    let rig = setup().start_before([to_stale.address(), fresh.address()]);
    wait_for_value(&rig, "new");
    new.process.kill();
    assert_reads_fail(&rig, &to_stale);
    fresh.process.kill();
    assert_reads_fail(&rig, &to_stale);
}

#[test]
fn neither_does_one_without_a_quorum_at_the_address_of_the_only_sentinel() {
    let old = holding("old");
    let mut new = holding("new");
    let mut fresh = naming(new.address(), 1);
    let balancer = Relay::start(fresh.address());
    let rig = setup().start_before([balancer.address()]);
    wait_for_value(&rig, "new");
    new.process.kill();
    fresh.process.kill();
    let _stale = Sentinel::start(fresh.endpoint.clone(), &monitor("one", old.address(), 2));
    assert_reads_fail(&rig, &balancer);
}

#[test]
fn the_first_sentinel_to_answer_does_not_choose_the_first_master() {
    let old = holding("old");
    let new = holding("new");
    let stale = naming(old.address(), 0);
    let fresh = naming(new.address(), 1);
    let to_stale = Relay::start(stale.address());
    let to_fresh = Relay::start(fresh.address());
    to_fresh.stall(Replies);
    let rig = setup().start_before([to_stale.address(), to_fresh.address()]);
    let mut client = rig.client();
    client.send("GET k\r\n");
    wait_until("the stale sentinel has answered", || to_stale.passed(Replies) > 500);
    // Time for a proxy that would act on that answer to do so.
    std::thread::sleep(Duration::from_millis(500));
    to_fresh.heal();
    client.expect("$3\r\nnew\r\n");
}

#[test]
fn a_deposed_master_takes_no_writes_while_the_new_one_is_out_of_reach() {
    let old = holding("old");
    let new_endpoint = Endpoint::ipv4();
    let fresh_endpoint = Endpoint::ipv4();
    let stale = naming(old.address(), 0);
    let rig = setup().start_before([stale.address(), fresh_endpoint.address()]);
    wait_for_value(&rig, "old");
    let _fresh = naming_at(fresh_endpoint, new_endpoint.address(), 1);
    let servers = || rig.proxy.admin().text("/status");
    wait_until("the old master is given up", || !servers().contains(&old.address().to_string()));
    let mut client = rig.client();
    client.send(Redis.set("k", "new"));
    let new = Server::start_with(Redis, new_endpoint, &[]);
    client.expect(Redis.stored());
    assert_eq!((old.client().get("k"), new.client().get("k")), (hit("old"), hit("new")));
}

#[test]
fn sentinels_that_were_set_up_anew_are_followed_from_their_own_epoch() {
    let mut first = holding("first");
    let second = holding("second");
    let third = holding("third");
    let dead = Endpoint::ipv4();
    let mut sentinel = naming(first.address(), 7);
    let rig = setup().start_before([dead.address(), sentinel.address()]);
    wait_for_value(&rig, "first");
    first.process.kill();
    for (master, epoch, value) in [(&second, 0, "second"), (&third, 1, "third")] {
        sentinel.process.kill();
        sentinel = naming_at(sentinel.endpoint.clone(), master.address(), epoch);
        wait_for_value(&rig, value);
    }
}

#[test]
fn a_demoted_master_answers_no_read_on_a_new_connection_whatever_the_user_may_run() {
    for rights in ["+@all", "+get +set"] {
        let master = holding("old");
        let mut operator = master.client();
        assert_eq!(call(&mut operator, &format!("ACL SETUSER app on >secret ~* {rights}")), ok());
        let sentinel = naming(master.address(), 0);
        let setup = setup().pool("user", "app").pool("password", "secret").pool("timeout", "2s");
        let rig = setup.start_before([sentinel.address()]);
        wait_for_value(&rig, "old");
        let mut client = rig.client();
        let nowhere = Endpoint::ipv4();
        call(&mut operator, &format!("REPLICAOF 127.0.0.1 {}", nowhere.address().tcp().port()));
        call(&mut operator, "CLIENT KILL TYPE normal");
        assert_eq!(client.get("k").ok(), None, "with {rights}");
        rig.proxy.process.wait_for_log("has become a replica");
    }
}

#[test]
fn a_master_is_reached_by_the_host_name_that_is_announced() {
    let master = holding("v");
    let port = master.address().tcp().port();
    let settings = format!(
        "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\nsentinel monitor one localhost {port} 1\n"
    );
    let sentinel = Sentinel::start(Endpoint::ipv4(), &settings);
    let rig = setup().start_before([sentinel.address()]);
    assert_eq!(rig.client().get("k"), hit("v"));
    rig.proxy.process.wait_for_log(&format!("localhost:{port}"));
}

#[test]
fn a_name_is_looked_up_again_while_its_old_address_still_answers() {
    let old = holding("old");
    let new = holding("new");
    let stale = naming(old.address(), 0);
    let _fresh = naming_at(stale.endpoint.on([127, 0, 0, 2]), new.address(), 1);
    let dns = NameServer::start();
    dns.set_addresses("sentinel.test", &[1]);
    let mut config = Config::default();
    config.set("dns", &format!("{{servers: ['{}'], refresh: 50ms}}", dns.address));
    let pool = Pool::new(Redis)
        .servers([format!("sentinel.test:{}", stale.address().tcp().port())])
        .with("protocol", "redis_sentinel")
        .with("masters", "[one]");
    let config = config.listener("app", Listener::new(Redis, "main")).pool("main", pool);
    let rig = Rig { proxy: Proxy::start(config), servers: Vec::new() };
    wait_for_value(&rig, "old");
    dns.set_addresses("sentinel.test", &[2]);
    wait_for_value(&rig, "new");
}
