//! Imported routes send requests where mcrouter's would.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Endpoint, Proxy, Server, hit, wait_until};
use serde_json::json;

use super::{holders, import, sample, serve_mcrouter, wait_for_holders};
use crate::support::assert_error;

/// Three servers, and a fourth address where nothing listens.
fn start(name: &str, flags: &[&str]) -> (Proxy, Vec<Server>, Endpoint) {
    let servers = Server::start_many(Memcached, 3);
    let down = Endpoint::ipv4();
    let text = sample(name, servers.iter().map(Server::address).chain([down.address()]));
    (serve_mcrouter(&text, flags), servers, down)
}

fn seconds_left(server: &Server, key: &str) -> i64 {
    let reply = server.client().status_of(format!("mg {key} t\r\n")).unwrap();
    reply.strip_prefix("HD t").unwrap_or_else(|| panic!("{key}: {reply}")).parse().unwrap()
}

#[test]
fn writes_reach_the_same_servers() {
    let (proxy, servers, _down) = start("every_route.json", &[]);
    let mut client = proxy.client("app");
    for (key, expected) in [
        ("other", &[0][..]),
        ("sync:k", &[0, 1, 2]),
        ("fastest:k", &[0, 1]),
        ("majority:k", &[0, 1, 2]),
        ("initial:k", &[0, 1]),
        ("random:k", &[0, 1]),
        ("failover:k", &[1]),
        ("gutter:k", &[2]),
        ("miss:k", &[0]),
        ("warm:k", &[0]),
        ("shadow:k", &[0, 2]),
        ("ops:k", &[0]),
    ] {
        assert_eq!(client.set(key, "v"), Ok(()), "{key}");
        wait_for_holders(&servers, key, expected);
        assert_eq!(client.get(key), hit("v"), "{key}");
    }
    for (key, reply, expected) in [
        ("ops:added", "STORED\r\n", &[1][..]),
        ("sync:added", "STORED\r\n", &[0, 1, 2]),
        ("gutter:added", "STORED\r\n", &[2]),
        ("async:added", "NOT_STORED\r\n", &[0, 1]),
        ("null:added", "NOT_STORED\r\n", &[]),
    ] {
        client.exchange(format!("add {key} 0 0 1\r\nv\r\n"), reply);
        wait_for_holders(&servers, key, expected);
    }
    assert_error("SERVER_ERROR not here", client.set("error:k", "v"));
}

#[test]
fn reads_look_further() {
    let (proxy, servers, _down) = start("every_route.json", &[]);
    for (key, expected) in [("miss:k", &[1][..]), ("warm:k", &[0, 1]), ("l1:k", &[0, 1])] {
        servers[1].client().set(key, "v").unwrap();
        assert_eq!(proxy.client("app").get(key), hit("v"), "{key}");
        wait_for_holders(&servers, key, expected);
    }
    assert!((1..=50).contains(&seconds_left(&servers[0], "l1:k")));
}

#[test]
fn keys_and_times_are_changed() {
    let (proxy, servers, _down) = start("every_route.json", &[]);
    let mut client = proxy.client("app");
    for (key, stored) in
        [("key:a", "key:v2:key:a"), ("key:v1:b", "key:v2:b"), ("key:v2:c", "key:v2:c")]
    {
        client.set(key, key).unwrap();
        assert_eq!([client.get(key), servers[0].client().get(stored)], [hit(key), hit(key)]);
    }
    for (key, asked, server, left) in [
        ("capped:long", 9000, 0, 400..=500),
        ("capped:short", 90, 0, 1..=90),
        ("timed:short", 90, 0, 400..=500),
        ("gutter:forever", 0, 2, 1..=50),
    ] {
        client.exchange(format!("set {key} 0 {asked} 1\r\nv\r\n"), "STORED\r\n");
        assert!(left.contains(&seconds_left(&servers[server], key)), "{key}");
    }
}

#[test]
fn writes_to_all_and_reads_from_one_is_one_replicate() {
    let imported = import("mcrouter", sample("replicated.json", [""; 0]), &[]);
    let main = "  main:\n    replicate:\n      pool: A\n      copies: all\n      ack: all\n      read: spread\n";
    assert!(imported.yaml().contains(main), "{}", imported.yaml);

    let (proxy, servers, _down) = start("replicated.json", &[]);
    let mut client = proxy.client("app");
    client.set("k", "1").unwrap();
    assert_eq!(client.increment("k"), Ok(2));
    assert!(servers.iter().all(|server| server.client().get("k") == hit("2")));
    let hits = || servers.iter().map(Server::hits).sum::<u64>();
    let before = hits();
    assert_eq!((client.get("k"), hits()), (hit("2"), before + 1));
    assert_eq!((client.delete("k"), holders(&servers, "k")), (Ok(true), vec![]));
}

#[test]
fn a_merged_route_reads_the_copy_that_mcrouter_would() {
    let servers = Server::start_many(Memcached, 3);
    let listed: Vec<String> = servers.iter().map(|server| server.address().to_string()).collect();
    for (index, server) in servers.iter().enumerate() {
        server.client().set("a", &index.to_string()).unwrap();
    }
    for (get, expected) in
        [("PoolRoute|A", "1"), ("FailoverRoute|Pool|A", "0"), ("MissFailoverRoute|Pool|A", "0")]
    {
        let route = json!({
            "type": "OperationSelectorRoute",
            "default_policy": "AllFastestRoute|Pool|A",
            "operation_policies": {"get": get},
        });
        let config = json!({"pools": {"A": {"servers": listed}}, "route": route}).to_string();
        assert!(!import("mcrouter", &config, &[]).yaml().contains("by_command"), "{get}");
        assert_eq!(serve_mcrouter(&config, &[]).client("app").get("a"), hit(expected), "{get}");
    }
}

#[test]
fn routing_prefixes_are_removed_kept_or_replaced() {
    let (proxy, servers, _down) = start("regions.json", &["--route-prefix", "/east/wan/"]);
    let mut client = proxy.client("app");
    // Of two servers, ch3 puts `key0` on the first and `a` on the second.
    for (key, stored, expected) in [
        ("bare", "bare", 0),
        ("/east/wan/named", "named", 0),
        ("/east/other/fell", "fell", 0),
        ("/west/wan/key0", "/west/wan/key0", 1),
        ("/west/wan/a", "/west/wan/a", 2),
        ("/west/wan/local:k", "local:k", 0),
        ("/*/wan/a", "a", 0),
        ("/*/*/a", "/*/*/a", 2),
    ] {
        client.set(key, key).unwrap();
        wait_for_holders(&servers, stored, &[expected]);
        assert_eq!(client.get(key), hit(key));
    }
    client.set("/west/wan/fixed:k", "v").unwrap();
    assert_eq!(holders(&servers[1..], "/far/wan/fixed:k").len(), 1);
    assert_error("SERVER_ERROR", client.get("/north/wan/k"));
}

#[test]
fn flags_are_carried_over() {
    let flags = ["--send-invalid-route-to-default", "--enable-flush-cmd"];
    let (proxy, servers, _down) = start("replicated.json", &flags);
    proxy.client("app").set("/north/wan/k", "v").unwrap();
    assert_eq!(holders(&servers, "k"), [0, 1, 2]);
    proxy.client("app").exchange("flush_all\r\n", "OK\r\n");
    wait_until("the servers are empty", || holders(&servers, "k").is_empty());

    let down = Endpoint::ipv4();
    let text = sample("replicated.json", [down.address(); 3]);
    assert_eq!(serve_mcrouter(&text, &[]).client("app").get("k"), Ok(None));
    let strict = serve_mcrouter(&text, &["--disable-miss-on-get-errors"]);
    assert_error("SERVER_ERROR", strict.client("app").get("k"));

    let flags =
        ["-p", "7001,7002", "--listen-addresses", "::1", "-t", "250", "--timeouts-until-tko", "7"];
    let imported = import("mcrouter", &text, &flags);
    for words in ["[::1]:7001", "[::1]:7002", " timeout: 250ms", "failures: 7"] {
        assert!(imported.yaml().contains(words), "{words}: {}", imported.yaml);
    }
}
