//! Imported configs put keys where mcrouter's known answers say.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Endpoint, Server, cacheway, run_to_end};
use serde_json::{Value, json};

use super::{holders, import, serve_mcrouter, wait_for_holders};
use crate::support::store_own_names;

fn addresses(servers: &[Server]) -> Vec<String> {
    servers.iter().map(|server| server.address().to_string()).collect()
}

/// How many of the keys "0" to "999" each server gets.
fn spread(config: &Value, servers: &[Server]) -> Vec<usize> {
    for server in servers {
        server.flush();
    }
    let keys: Vec<String> = (0..1000).map(|number| number.to_string()).collect();
    store_own_names(&mut serve_mcrouter(&config.to_string(), &[]).client("app"), &keys);
    servers.iter().map(|server| server.holds(&keys).len()).collect()
}

#[test]
fn ch3_however_it_is_written() {
    let endpoints = [Endpoint::ipv4(), Endpoint::ipv6(), Endpoint::unix()];
    let servers = endpoints.map(|endpoint| Server::start_with(Memcached, endpoint, &[]));
    let listed = addresses(&servers);
    let alone = |it: &String| json!({"type": "PoolRoute", "pool": {"name": it, "servers": [it]}});
    let routes: Vec<Value> = listed.iter().map(alone).collect();
    let even = [307, 342, 351];
    let weighted = [341, 371, 288];
    let weights = json!({"hash_func": "WeightedCh3", "weights": [1, 1, 0.7]});
    for (route, expected) in [
        (json!("PoolRoute|A"), even),
        (json!("HashRoute|Pool|A"), even),
        (json!({"type": "HashRoute", "children": routes}), even),
        (json!("PoolRoute|weighted"), weighted),
        (json!({"type": "PoolRoute", "pool": "weighted", "hash": "Ch3"}), even),
        (json!({"type": "PoolRoute", "pool": "A", "hash": weights}), weighted),
        (
            json!({"type": "PoolRoute", "pool": {"name": "B", "servers": routes}, "hash": weights}),
            weighted,
        ),
    ] {
        let pools =
            json!({"A": {"servers": listed}, "weighted": {"inherit": "A", "weights": [1, 1, 0.7]}});
        assert_eq!(spread(&json!({"pools": pools, "route": route}), &servers), expected, "{route}");
    }
}

#[test]
fn a_repeated_server_keeps_both_its_positions() {
    let servers = Server::start_many(Memcached, 2);
    let listed = addresses(&servers);
    let pool = json!({"servers": [listed[0], listed[1], listed[0]]});
    let config = json!({"pools": {"A": pool}, "route": "PoolRoute|A"});
    assert_eq!(spread(&config, &servers), [307 + 351, 342]);
}

#[test]
fn a_shadow_of_some_servers_copies_only_their_keys() {
    let servers = Server::start_many(Memcached, 4);
    let listed = addresses(&servers);
    let shadow =
        json!({"target": "PoolRoute|B", "index_range": [1, 2], "key_fraction_range": [0, 1]});
    let config = json!({
        "pools": {"A": {"servers": listed[..3]}, "B": {"servers": listed[3..]}},
        "route": {"type": "PoolRoute", "pool": "A", "shadows": [shadow]},
    });
    let proxy = serve_mcrouter(&config.to_string(), &[]);
    store_own_names(&mut proxy.client("app"), &["key0".into(), "a".into()]);
    wait_for_holders(&servers, "a", &[1, 3]);
    assert_eq!(holders(&servers, "key0"), [0]);
}

#[test]
fn functions_salts_and_the_hash_stop() {
    let servers: Vec<String> =
        (0..100).map(|index| format!("127.0.0.1:{}", 40_000 + index)).collect();
    for (hash, key, position) in [
        (json!("Ch3"), "user:12345:profile", 77),
        (json!("Ch3"), "/././key0|#|more", 22),
        (json!({"salt": "0"}), "key|#|more", 22),
        (json!("Crc32"), "sample", 7),
        (json!({"hash_func": "WeightedCh3", "weights": vec![0; 100]}), "sample", 59),
    ] {
        for keeps in [false, true] {
            let pool = json!({"name": "A", "servers": servers, "keep_routing_prefix": keeps});
            let config = json!({"route": {"type": "PoolRoute", "pool": pool, "hash": hash}});
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, import("mcrouter", config.to_string(), &[]).yaml()).unwrap();
            let path = run_to_end(cacheway().arg("explain").arg(file.path()).args(["get", key]));
            assert!(path.ends_with(&format!("servers: {}\n", servers[position])), "{hash}: {path}");
        }
    }
}
