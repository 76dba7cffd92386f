//! Hot keys and stampedes.

mod coalesce;
mod detection;
mod hot_copies;
mod lease;
mod local_cache;

use cacheway_tests::{Client, Config, Proxy, wait_until};

/// Rates that a test can reach on a busy machine.
fn with_low_thresholds(config: &mut Config) {
    config.set("hot_keys", "{promote: 200, demote: 40}");
}

fn listed(proxy: &Proxy) -> Vec<serde_json::Value> {
    let list: serde_json::Value = serde_json::from_str(&proxy.admin().get("/hot-keys").1).unwrap();
    list["keys"].as_array().unwrap().clone()
}

pub fn is_promoted(proxy: &Proxy, key: &str) -> bool {
    listed(proxy).iter().any(|entry| entry["key"] == key && entry["promoted"] == true)
}

#[track_caller]
pub fn heat(proxy: &Proxy, client: &mut Client, key: &str) {
    wait_until("the key is promoted", || {
        client.get_many(&[key; 100]).is_ok() && is_promoted(proxy, key)
    });
}

/// A second proxy with the same config, in front of the same servers.
pub fn twin(proxy: &Proxy) -> Proxy {
    let mut config = Config { admin: cacheway_tests::Endpoint::ipv4(), ..proxy.config.clone() };
    for listener in config.listeners.values_mut() {
        listener.endpoint = cacheway_tests::Endpoint::ipv4();
    }
    Proxy::start(config)
}
