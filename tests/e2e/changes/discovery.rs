//! DNS answers that must not change a `discover` pool, and those with priorities and weights.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Config, Endpoint, Listener, Pool, Protocol, Proxy, Server, wait_until};

use super::operator::{reload, run};
use crate::lab::set_option;
use crate::security::dns::{A, AAAA, NameServer, SRV, Trouble};
use crate::support::{keys, own_names, store_own_names};

for_both_protocols!(
    half_an_answer_moves_no_key,
    a_start_during_a_failure_keeps_the_last_good_list,
    priorities_and_weights_count_when_they_are_asked_for,
);

const SERVICE: &str = "_cache._tcp.test";

fn start(protocol: Protocol, names: &NameServer, discover: &str) -> Proxy {
    let mut config = Config::default()
        .listener("app", Listener::new(protocol, "main"))
        .pool("main", Pool::new(protocol).with("discover", discover));
    config.set("dns", &format!("{{servers: ['{}'], refresh: 50ms}}", names.address));
    Proxy::start(config)
}

/// Two servers that `cache.test` lists, and a proxy that discovers them. The name has an AAAA record too.
fn dual_stack(protocol: Protocol) -> (NameServer, Vec<Server>, Proxy) {
    let names = NameServer::start();
    let endpoint = Endpoint::ipv4();
    let server = |last| Server::start_with(protocol, endpoint.on([127, 0, 0, last]), &[]);
    let servers = vec![server(1), server(2)];
    names.set_addresses("cache.test", &[1, 2]);
    names.set_ipv6_loopback("cache.test");
    let port = endpoint.address().tcp().port();
    let proxy = start(protocol, &names, &format!("{{dns: 'cache.test:{port}'}}"));
    (names, servers, proxy)
}

fn members(proxy: &Proxy) -> Vec<String> {
    let status = proxy.admin().json("/status");
    let servers = status["servers"].as_array().unwrap().iter();
    servers.map(|server| server["server"].as_str().unwrap().to_owned()).collect()
}

/// Waits until the lookups fail or don't, while the pool must keep its `servers`.
#[track_caller]
fn wait_for_failing(proxy: &Proxy, is_failing: bool, servers: &[String]) {
    wait_until("the lookup's outcome is shown", || {
        assert_eq!(members(proxy), servers);
        proxy.admin().series("cacheway_discovery_failing", &[]) == [f64::from(is_failing)]
    });
    assert_eq!(proxy.admin().json("/status")["discovery"][0]["error"].is_string(), is_failing);
}

fn half_an_answer_moves_no_key(protocol: Protocol) {
    let (names, _servers, proxy) = dual_stack(protocol);
    let servers = members(&proxy);
    let keys = keys("key", 40);
    let mut client = proxy.client("app");
    store_own_names(&mut client, &keys);
    for trouble in [Trouble::Fails, Trouble::IsSilent, Trouble::CutsShort] {
        names.set_trouble(A, Some(trouble));
        wait_for_failing(&proxy, true, &servers);
        assert_eq!(client.get_many(&keys), own_names(&keys));
        names.set_trouble(A, None);
        wait_for_failing(&proxy, false, &servers);
    }
    proxy.process.wait_for_log("its AAAA records came, but not its A records");
    names.set_trouble(AAAA, Some(Trouble::Fails));
    names.wait_for_questions();
    wait_for_failing(&proxy, false, &servers);
}

#[test]
fn a_name_without_a_records_lists_its_aaaa_records_and_keeps_them() {
    let names = NameServer::start();
    let server = Server::start_with(Memcached, Endpoint::ipv6(), &[]);
    names.set_ipv6_loopback("cache.test");
    let port = server.address().tcp().port();
    let proxy = start(Memcached, &names, &format!("{{dns: 'cache.test:{port}'}}"));
    let servers = [server.address().to_string()];
    wait_for_failing(&proxy, false, &servers);
    names.set_trouble(AAAA, Some(Trouble::Fails));
    wait_for_failing(&proxy, true, &servers);
}

fn a_start_during_a_failure_keeps_the_last_good_list(protocol: Protocol) {
    let (names, _servers, mut proxy) = dual_stack(protocol);
    let servers = members(&proxy);
    let keys = keys("key", 40);
    store_own_names(&mut proxy.client("app"), &keys);
    names.set_trouble(A, Some(Trouble::Fails));
    for trouble in [None, Some(Trouble::Fails)] {
        names.set_trouble(AAAA, trouble);
        proxy.restart();
        assert_eq!(proxy.client("app").get_many(&keys), own_names(&keys));
        wait_for_failing(&proxy, true, &servers);
    }
    names.set_addresses("cache.test", &[2]);
    names.set_trouble(A, None);
    wait_until("the pool follows DNS again", || members(&proxy) == servers[1..]);
}

/// Servers with the names `s0.test`, `s1.test` and so on.
fn named(protocol: Protocol, names: &NameServer, count: usize) -> Vec<Server> {
    for index in 0..count {
        names.set_addresses(&format!("s{index}.test"), &[1]);
    }
    Server::start_many(protocol, count)
}

/// Lists the first servers, each with its priority and weight.
fn list(names: &NameServer, servers: &[Server], ranks: &[(u16, u16)]) {
    let record = |(index, &(priority, weight)): (usize, &(u16, u16))| {
        (format!("s{index}.test"), [priority, weight, servers[index].address().tcp().port()])
    };
    names.set_ranked_services(SERVICE, ranks.iter().enumerate().map(record));
}

#[test]
fn an_srv_answer_that_is_cut_short_or_has_a_new_target_without_an_address_moves_no_key() {
    let names = NameServer::start();
    let servers = named(Memcached, &names, 3);
    list(&names, &servers, &[(0, 1); 2]);
    let mut proxy = start(Memcached, &names, &format!("{{srv: {SERVICE}}}"));
    let listed = members(&proxy);
    let keys = keys("key", 40);
    store_own_names(&mut proxy.client("app"), &keys);
    names.set_trouble(SRV, Some(Trouble::CutsShort));
    names.set_addresses("s2.test", &[]);
    list(&names, &servers, &[(0, 1); 3]);
    names.wait_for_questions();
    assert_eq!(members(&proxy), listed);
    names.set_trouble(SRV, None);
    wait_until("the target is named", || {
        assert_eq!(members(&proxy), listed);
        proxy.admin().json("/status")["discovery"][0]["error"].to_string().contains("s2.test")
    });
    proxy.restart();
    assert_eq!(proxy.client("app").get_many(&keys), own_names(&keys));

    // A target that the pool has already holds nothing up.
    names.set_addresses("s0.test", &[]);
    names.set_addresses("s2.test", &[1]);
    wait_until("the third has joined", || members(&proxy).len() == 3);
}

fn priorities_and_weights_count_when_they_are_asked_for(protocol: Protocol) {
    let names = NameServer::start();
    let servers = named(protocol, &names, 4);
    list(&names, &servers, &[(1, 10), (1, 40), (1, 0), (2, 90)]);
    let mut proxy = start(protocol, &names, &format!("{{srv: {SERVICE}}}"));
    let keys = keys("key", 400);
    let shares = |proxy: &Proxy| {
        for server in &servers {
            server.flush();
        }
        store_own_names(&mut proxy.client("app"), &keys);
        servers.iter().map(|server| server.holds(&keys).len()).collect::<Vec<_>>()
    };
    let equal = shares(&proxy);
    assert!(equal.iter().all(|count| (55..=145).contains(count)), "{equal:?}");

    set_option(
        &mut proxy.config,
        "main",
        "discover",
        &format!("{{srv: {SERVICE}, weighted: true}}"),
    );
    reload(&proxy);
    assert_eq!(proxy.admin().json("/config")["pools"]["main"]["discover"]["weighted"], true);
    let weighted = shares(&proxy);
    assert!((40..=120).contains(&weighted[0]) && weighted[2..] == [0, 0], "{weighted:?}");

    list(&names, &servers, &[(3, 10), (3, 40), (2, 0), (2, 0)]);
    wait_until("the other priority has taken over", || members(&proxy)[0].starts_with("s2"));
    let backup = shares(&proxy);
    assert!(backup[..2] == [0, 0] && (140..=260).contains(&backup[2]), "{backup:?}");
}

#[test]
fn weights_are_refused_where_there_are_none_and_a_discovered_server_can_be_drained() {
    let (_names, _servers, mut proxy) = dual_stack(Memcached);
    assert_eq!(run(&proxy, "drain", &members(&proxy)[0])["state"], "drained");
    for (discover, words) in [
        ("{dns: 'cache.test:1', weighted: true}", "`weighted` has no effect"),
        ("{dns: 'cache.test:1', srv: cache.test}", "exactly one"),
        ("{weighted: true}", "exactly one"),
        ("{srv: cache.test, weigthed: true}", "weighted"),
    ] {
        set_option(&mut proxy.config, "main", "discover", discover);
        proxy.save_config();
        let (status, body) = proxy.admin().post("/reload", "");
        assert!(status == 422 && body.contains(words), "{body}");
    }
}
