//! A memory pool as a pool: shared by workers, bounded, kept across reloads, and checked.

use std::thread;

use cacheway_tests::{KIB, MIB, Pool, Protocol, Proxy, hit};
use serde_json::Value;

use crate::support::{keys, own_names, store_own_names};

fn workers_share_one_store(protocol: Protocol) {
    let rig = super::start(protocol, "64MiB");
    rig.client().set("n", "0").unwrap();
    let clients: Vec<_> = (0..4).map(|_| rig.client()).collect();
    thread::scope(|scope| {
        for mut client in clients {
            scope.spawn(move || {
                client.send(protocol.increment("n").repeat(2000));
                for _ in 0..2000 {
                    client.read_status().unwrap();
                }
            });
        }
    });
    assert_eq!(rig.client().get("n"), hit("8000"));
}

fn a_full_pool_keeps_its_bound_its_popular_keys_and_the_last_write(protocol: Protocol) {
    let rig = super::start(protocol, "1MiB");
    let mut client = rig.client();
    let popular = keys("popular", 100);
    let value = "v".repeat(4 * KIB);
    store_own_names(&mut client, &popular);
    for _ in 0..5 {
        let _ = client.get_many(&popular);
    }
    for key in keys("passing", 1000) {
        client.set(&key, &value).unwrap();
        assert_eq!(client.get(&key), hit(&value));
    }
    assert_eq!(client.get_many(&popular), own_names(&popular));

    let status: Value = serde_json::from_str(&rig.proxy.admin().get("/status").1).unwrap();
    let figure = |name: &str| status["servers"][0]["memory"][name].as_u64().unwrap() as usize;
    assert!((MIB * 9 / 10..=MIB).contains(&figure("bytes")), "{status}");
    assert_eq!(figure("keys") + figure("evictions"), 1100);
}

/// The status code and the body.
fn reload_with(proxy: &mut Proxy, pool: Pool) -> (u16, String) {
    proxy.config.pools.insert("main".into(), pool);
    proxy.save_config();
    proxy.admin().post("/reload", "")
}

fn content_outlasts_a_reload_unless_the_size_changes(protocol: Protocol) {
    let mut rig = super::start(protocol, "2MiB");
    let mut client = rig.client();
    let pool = |size| Pool::new(protocol).with("memory", size);
    client.set("a", "kept").unwrap();
    assert_eq!(reload_with(&mut rig.proxy, pool("2MiB").with("timeout", "9s")).0, 200);
    assert_eq!(client.get("a"), hit("kept"));
    for size in ["3MiB", "2MiB"] {
        assert_eq!(reload_with(&mut rig.proxy, pool(size)).0, 200);
        assert_eq!(client.get("a"), Ok(None));
    }
}

for_both_protocols!(
    workers_share_one_store,
    a_full_pool_keeps_its_bound_its_popular_keys_and_the_last_write,
    content_outlasts_a_reload_unless_the_size_changes,
);

#[test]
fn mistakes_in_its_settings_are_explained() {
    let mut rig = super::start(Protocol::Redis, "1MiB");
    for (name, value, expected) in [
        ("memory", "1KiB", "use a size from 1MiB"),
        ("servers", "[127.0.0.1:1]", "either `memory` or `servers`"),
        ("password", "secret", "it is for pools with `servers`"),
        ("placement", "jump", "`placement` has no effect here"),
    ] {
        let pool = Pool::new(Protocol::Redis).with("memory", "1MiB").with(name, value);
        let (status, message) = reload_with(&mut rig.proxy, pool);
        assert!(status == 422 && message.contains(expected), "{name}: {message}");
    }
}
