//! The figures in `/metrics`, `/status`, `stats` and `INFO` are those of the traffic.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{
    Client, Config, Endpoint, Listener, Pool, Protocol, Proxy, Server, Setup, wait_until,
};
use serde_json::json;

use crate::support::{keys, store_own_names};

for_both_protocols!(
    every_level_counts_hits_and_misses,
    errors_shown_as_misses_are_counted,
    stats_and_info_give_the_listeners_figures,
);

/// 2 writes, 3 hits and 4 misses.
fn send_known_traffic(client: &mut Client, prefix: &str) {
    let keys = keys(prefix, 6);
    store_own_names(client, &keys[..2]);
    client.get(&keys[0]).unwrap();
    client.get_many(&keys).unwrap();
}

fn every_level_counts_hits_and_misses(protocol: Protocol) {
    let server = Server::start(protocol);
    let config = Config::default()
        .listener("app", Listener::new(protocol, "top"))
        .route("top", r#"{prefix: {rules: {"a:": main}, default: main}}"#)
        .pool("main", Pool::new(protocol).servers([server.address()]));
    let proxy = Proxy::start(config);
    for prefix in ["a", "b"] {
        send_known_traffic(&mut proxy.client("app"), prefix);
    }
    let admin = proxy.admin();
    for (level, label, rounds) in [
        ("", ("listener", "app"), 2),
        ("route_", ("route", "top"), 2),
        ("rule_", ("prefix", "a:"), 1),
        ("server_", ("pool", "main"), 2),
    ] {
        for (result, count) in [("hits", 3), ("misses", 4), ("errors", 0)] {
            admin.wait_for_metric(
                &format!("cacheway_{level}{result}_total"),
                &[label],
                count * rounds,
            );
        }
    }
    let status = admin.json("/status");
    let rule = status["routes"].as_array().unwrap().iter().find(|meter| meter["prefix"] == "a:");
    assert_eq!(
        rule.unwrap()["results"],
        json!({"requests": 9, "hits": 3, "misses": 4, "errors": 0})
    );
    for place in ["listeners", "servers"] {
        assert_eq!(status[place][0]["results"]["hits"], 6);
    }
    assert_eq!(admin.json("/routes")[0]["route"]["title"], "route top");
}

fn errors_shown_as_misses_are_counted(protocol: Protocol) {
    let nobody = Endpoint::ipv4();
    let rig = Setup::new(protocol).pool("read_errors", "miss").start_before([nobody.address()]);
    let mut client = rig.client();
    let admin = rig.proxy.admin();
    for _ in 0..5 {
        assert_eq!(client.get("a"), Ok(None));
    }
    for (name, count) in
        [("errors_as_misses", 5), ("errors", 5), ("server_errors", 5), ("misses", 0)]
    {
        admin.wait_for_metric(&format!("cacheway_{name}_total"), &[], count);
    }
    admin.wait_for_metric("cacheway_server_state", &[("state", "down")], 1);
    assert_eq!(admin.get("/readyz").0, 200, "a dead server is no reason to take the proxy out");
}

fn stats_and_info_give_the_listeners_figures(protocol: Protocol) {
    let rig = Setup::new(protocol).workers(2).start(2);
    let mut clients = [rig.client(), rig.client()];
    send_known_traffic(&mut clients[0], "a");
    send_known_traffic(&mut clients[1], "b");
    let mut asking = rig.client();
    let (report, expected) = if protocol == Memcached {
        asking.send("stats\r\nquit\r\n");
        let expected = "curr_connections 3,total_connections 3,cmd_get 14,cmd_set 4,get_hits 6,get_misses 8,threads 2,pid ";
        (asking.read_until_closed().replace("STAT ", ""), expected)
    } else {
        let expected = "connected_clients:3,total_connections_received:3,keyspace_hits:6,keyspace_misses:8,total_commands_processed:9,process_id:";
        (asking.call(&["INFO"]).text(), expected)
    };
    for figure in format!("{expected}{}", rig.proxy.process.id()).split(',') {
        assert!(report.lines().any(|line| line == figure), "no {figure:?} in {report}");
    }
}

#[test]
fn the_series_of_what_a_reload_removes_go_away() {
    let servers = Server::start_many(Memcached, 2);
    let pool =
        |servers: &[Server]| Pool::new(Memcached).servers(servers.iter().map(Server::address));
    let lasting = Config::default().listener("app", Listener::new(Memcached, "main"));
    let config = (lasting.clone().pool("main", pool(&servers)))
        .listener("doomed", Listener::new(Memcached, "doomed_route"))
        .route("doomed_route", r#"{failover: {to: [main, {discard: {}}]}}"#);
    let mut proxy = Proxy::start(config);
    for listener in ["app", "doomed"] {
        store_own_names(&mut proxy.client(listener), &keys("key", 30));
    }
    let removed = [servers[1].address().to_string(), "doomed".into(), "doomed_route".into()];
    let shown = |proxy: &Proxy| {
        let page = proxy.admin().text("/metrics");
        removed.iter().filter(|name| page.contains(&format!("\"{name}\""))).count()
    };
    assert_eq!(shown(&proxy), 3);

    proxy.config = lasting.pool("main", pool(&servers[..1]));
    proxy.save_config();
    wait_until("the series are gone", || shown(&proxy) == 0);
    assert_eq!(proxy.admin().metric("cacheway_requests_total", &[("listener", "app")]), 30.0);
}

#[test]
fn the_backlog_of_a_removed_server_stays_in_sight() {
    let nobody = Endpoint::ipv4();
    let server = Server::start(Memcached);
    let mut rig = Setup::new(Memcached).start_before([nobody.address()]);
    let _ = rig.client().delete("a");
    rig.proxy.config.pools.insert("main".into(), Pool::new(Memcached).servers([server.address()]));
    rig.proxy.save_config();
    rig.proxy.admin().wait_for_metric("cacheway_config_generation", &[], 2);
    let labels = [("server", &*nobody.address().to_string())];
    assert_eq!(rig.proxy.admin().series("cacheway_journal_backlog_keys", &labels), [1.0]);
}
