//! A server that is itself a proxy, and so fails by key.

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{
    Action, Config, Listener, Pool, Protocol, Proxy, Resp, Rig, ScriptedServer, Server, Setup,
    Twemproxy, hit, wait_until,
};

use super::first_node;
use crate::lab::{assert_refused, call};
use crate::support::{assert_served, assert_server_error, keys, own_names, store_own_names};

for_both_protocols!(
    a_dead_server_behind_twemproxy_fails_only_its_own_keys,
    a_delete_that_twemproxy_cannot_deliver_is_replayed,
    twemproxy_comes_back_though_a_server_behind_it_is_dead,
    a_gutter_serves_the_keys_that_a_proxy_fails,
    a_write_that_timed_out_behind_twemproxy_holds_its_key,
    a_dead_server_behind_another_cacheway_fails_only_its_own_keys,
);

const TRANSITIONS: &str = "cacheway_server_transitions_total";

/// Four servers behind twemproxy, and keys that are on the first and on the others.
struct Shards {
    twemproxy: Twemproxy,
    servers: Vec<Server>,
    on_first: Vec<String>,
    on_others: Vec<String>,
}

impl Shards {
    fn start(protocol: Protocol, settings: &[String]) -> Shards {
        let servers = Server::start_many(protocol, 4);
        let listed =
            servers.iter().enumerate().map(|(at, one)| format!("{}:1 s{at}", one.address()));
        let settings = [settings, &["hash: md5".into()]].concat();
        let twemproxy = Twemproxy::start(protocol, &listed.collect::<Vec<_>>(), &settings);
        let mut on_others = keys("key", 60);
        store_own_names(&mut twemproxy.client(), &on_others);
        let on_first = servers[0].holds(&on_others);
        on_others.retain(|key| !on_first.contains(key));
        assert!(on_first.len() > 3 && on_others.len() > 3);
        Shards { twemproxy, servers, on_first, on_others }
    }

    fn front(&self, setup: Setup) -> Rig {
        setup.pool("health", "{probe_every: 50ms}").start_before([self.twemproxy.address()])
    }
}

fn a_dead_server_behind_twemproxy_fails_only_its_own_keys(protocol: Protocol) {
    let mut shards = Shards::start(protocol, &[]);
    let rig = shards.front(Setup::new(protocol));
    shards.servers[0].process.kill();
    let mut client = rig.client();
    let healthy = &shards.on_others[..2];
    for dead in shards.on_first.iter().cycle().take(40) {
        let failing = protocol.get(&[dead, dead]);
        client.send([&failing[..], &protocol.get(healthy), &failing, &failing].concat());
        assert_server_error(protocol, client.read_status());
        assert_eq!(client.read_values(healthy), own_names(healthy));
        assert_server_error(protocol, client.read_status());
        assert_server_error(protocol, client.read_status());
    }
    assert_eq!(rig.proxy.admin().metric(TRANSITIONS, &[]), 0.0);
    assert_eq!(first_node(&rig.proxy)["product"], "twemproxy");

    let lenient = shards.front(Setup::new(protocol).pool("read_errors", "miss"));
    let mixed = lenient.client().get_many(&[&shards.on_first[0], &healthy[0]]);
    assert_eq!(mixed, Ok(vec![None, Some(healthy[0].clone())]));
}

fn a_delete_that_twemproxy_cannot_deliver_is_replayed(protocol: Protocol) {
    let mut shards = Shards::start(protocol, &["timeout: 200".into()]);
    let rig = shards.front(Setup::new(protocol).pool("late_write_window", "100ms"));
    let key = shards.on_first[0].clone();
    shards.servers[0].process.kill();
    let mut client = rig.client();
    assert_eq!(client.delete(&key), Ok(false));
    assert_eq!(client.get(&shards.on_others[0]), hit(&shards.on_others[0]));

    // The server comes back with its old value, while the proxy can't replay.
    rig.proxy.process.freeze();
    shards.servers[0].restart();
    shards.servers[0].client().set(&key, "old").unwrap();
    rig.proxy.process.thaw();
    assert_eq!(client.get_once_served(&key), Ok(None));
    wait_until("the delete is replayed", || shards.servers[0].client().get(&key) == Ok(None));
}

fn twemproxy_comes_back_though_a_server_behind_it_is_dead(protocol: Protocol) {
    for dead in 0..4 {
        let mut shards = Shards::start(protocol, &[]);
        let living = shards.servers[(dead + 1) % 4].holds(&keys("key", 60));
        let doomed = shards.servers[dead].holds(&keys("key", 60));
        let relay = cacheway_tests::Relay::start(shards.twemproxy.address());
        let setup = Setup::new(protocol).pool("health", "{failures: 1, probe_every: 50ms}");
        let rig = setup.start_before([relay.address()]);
        shards.servers[dead].process.kill();
        relay.cut();
        let mut client = rig.client();
        assert_server_error(protocol, client.get(&living[0]));
        assert_eq!(client.delete(&doomed[0]), Ok(false));
        assert_eq!(first_node(&rig.proxy)["state"], "down");
        relay.heal();
        assert_eq!(client.get_once_served(&living[0]), hit(&living[0]));
    }
}

fn a_gutter_serves_the_keys_that_a_proxy_fails(protocol: Protocol) {
    let mut shards = Shards::start(protocol, &[]);
    let spare = Server::start(protocol);
    let proxy = Proxy::start(
        Config::default()
            .listener("app", Listener::new(protocol, "{gutter: {primary: main, spare: spare}}"))
            .pool("main", Pool::new(protocol).servers([shards.twemproxy.address()]))
            .pool("spare", Pool::new(protocol).servers([spare.address()])),
    );
    shards.servers[0].process.kill();
    let mut client = proxy.client("app");
    let key = &shards.on_first[0];
    assert_eq!(client.get(key), Ok(None));
    assert_eq!((client.set(key, "new"), client.get(key)), (Ok(()), hit("new")));
    assert_eq!(client.get_many(&shards.on_others), own_names(&shards.on_others));
}

fn a_write_that_timed_out_behind_twemproxy_holds_its_key(protocol: Protocol) {
    let shards = Shards::start(protocol, &["timeout: 1000".into()]);
    let rig = shards.front(Setup::new(protocol).pool("late_write_window", "1h"));
    let mut client = rig.client();
    assert_served(&mut client);
    shards.servers[0].process.freeze();
    assert_server_error(protocol, client.set(&shards.on_first[0], "late"));
    assert_eq!(rig.proxy.admin().metric("cacheway_journal_held_keys", &[]), 1.0);
}

fn a_dead_server_behind_another_cacheway_fails_only_its_own_keys(protocol: Protocol) {
    let mut inner = Setup::new(protocol).start(2);
    let rig = Setup::new(protocol).start_before([inner.address()]);
    let mut client = rig.client();
    let all = keys("key", 40);
    store_own_names(&mut client, &all);
    let [dead, living] = [0, 1].map(|index| inner.servers[index].holds(&all));
    inner.servers[0].process.kill();
    for key in dead.iter().cycle().take(40) {
        client.send([protocol.get(&[key, key]), protocol.get(&living)].concat());
        assert_server_error(protocol, client.read_status());
        assert_eq!(client.read_values(&living), own_names(&living));
    }
    assert_eq!(rig.proxy.admin().metric(TRANSITIONS, &[]), 0.0);
}

/// twemproxy would close the connection that all clients share.
#[test]
fn a_redis_command_that_twemproxy_lacks_is_never_sent() {
    let shards = Shards::start(Redis, &[]);
    let rig = shards.front(Setup::new(Redis));
    let mut client = rig.client();
    let lacking = ["XLEN s\r\n", "PEXPIRE n 100000 LT\r\n", "EVAL x 0\r\n", "RENAME {k}a {k}b\r\n"];
    for (count, request) in lacking.iter().enumerate() {
        client.send(format!("{request}INCR n\r\n"));
        assert_refused(Resp::read(&mut client).unwrap(), "is twemproxy, which lacks");
        client.expect(format!(":{}\r\n", count + 1));
    }
    call(&mut client, "HELLO 3");
    assert_refused(call(&mut client, "GET n"), "NOPROTO");
    assert_eq!(rig.proxy.admin().metric(TRANSITIONS, &[]), 0.0);
}

/// Envoy isn't at hand, so these are its errors as its source spells them.
#[test]
fn envoys_errors_are_failures_that_a_route_can_act_on() {
    for error in ["-no upstream host\r\n", "-upstream failure\r\n"] {
        let envoy = ScriptedServer::start(Redis, "bad", Action::Reply(error.into()));
        let setup = Setup::new(Redis).pool("read_errors", "miss");
        let rig = setup.start_before([envoy.address()]);
        let mut client = rig.client();
        for _ in 0..30 {
            assert_eq!(client.get("bad"), Ok(None));
        }
        assert_eq!(client.get("good"), hit("good"));
        assert_eq!(rig.proxy.admin().metric(TRANSITIONS, &[]), 0.0);
    }
}

/// mcrouter isn't at hand either. It answers a command that it lacks with an error, and closes.
#[test]
fn mcrouter_is_sent_only_classic_commands() {
    let goodbye = Action::ReplyAndClose(b"CLIENT_ERROR malformed request\r\n".to_vec());
    let mcrouter = ScriptedServer::start_as("41.0.0 mcrouter", Memcached, "mn", goodbye);
    let rig = Setup::new(Memcached).start_before([mcrouter.address()]);
    let mut client = rig.client();
    client.exchange(
        "mg one v k\r\nget two\r\n",
        "VA 3 kone\r\none\r\nVALUE two 0 3\r\ntwo\r\nEND\r\n",
    );
    let node = first_node(&rig.proxy);
    assert_eq!((&node["product"], &node["version"]), (&"mcrouter".into(), &"41.0.0".into()));
    assert_eq!(mcrouter.times_triggered(), 1);
}
