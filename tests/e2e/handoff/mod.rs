//! Keys move between servers, and nothing old comes back.

mod aliases;
mod discovered;
mod flushes;
mod forgetting;
mod former_owners;
mod routes;
mod settling;
mod warm;

use cacheway_tests::{Client, Config, Listener, Pool, Protocol, Proxy, Server, wait_until};
use serde_json::Value;

use crate::lab::set_option;
use crate::support::keys;

/// Servers of which the pool `main` has some, behind the listener `app`.
pub struct Farm {
    pub protocol: Protocol,
    pub servers: Vec<Server>,
    pub proxy: Proxy,
}

impl Farm {
    /// Four servers, of which the pool has the first three.
    pub fn start(protocol: Protocol, handoff: &str) -> Farm {
        Farm::start_with(protocol, handoff, |_, _| {})
    }

    pub fn start_with(
        protocol: Protocol,
        handoff: &str,
        adjust: impl FnOnce(&mut Config, &[Server]),
    ) -> Farm {
        let servers = Server::start_many(protocol, 4);
        let listener = Listener::new(protocol, "main").with("allow_flush", "true");
        let mut config = Config { workers: 2, ..Config::default() }
            .listener("app", listener)
            .pool("main", pool(protocol, &servers[..3], handoff));
        adjust(&mut config, &servers);
        Farm { protocol, servers, proxy: Proxy::start(config) }
    }

    pub fn client(&self) -> Client {
        self.proxy.client("app")
    }

    pub fn name(&self, server: usize) -> String {
        self.servers[server].address().to_string()
    }

    /// Changes the pool's list, without saving the config.
    pub fn list(&mut self, servers: &[usize]) {
        let names: Vec<_> =
            servers.iter().map(|&server| format!("{:?}", self.name(server))).collect();
        set_option(&mut self.proxy.config, "main", "servers", &format!("[{}]", names.join(", ")));
    }

    /// Returns the reload's answer.
    #[track_caller]
    pub fn change_to(&mut self, servers: &[usize]) -> String {
        self.list(servers);
        reload(&self.proxy)
    }

    pub fn status(&self, part: &str) -> Vec<Value> {
        status(&self.proxy, part)
    }

    #[track_caller]
    pub fn wait_for_no_handoff(&self) {
        wait_until("no hand-off is left", || self.status("handoffs").is_empty());
    }
}

/// An empty `handoff` leaves the setting out.
pub fn pool(protocol: Protocol, servers: &[Server], handoff: &str) -> Pool {
    let pool = Pool::new(protocol).servers(servers.iter().map(Server::address));
    let pool = pool.with("health", "{probe_every: 50ms}");
    if handoff.is_empty() { pool } else { pool.with("handoff", handoff) }
}

#[track_caller]
pub fn reload(proxy: &Proxy) -> String {
    proxy.save_config();
    let (status, body) = proxy.admin().post("/reload", "");
    assert_eq!(status, 200, "{body}");
    body
}

pub fn status(proxy: &Proxy, part: &str) -> Vec<Value> {
    proxy.admin().json("/status")[part].as_array().cloned().unwrap_or_default()
}

/// Stores `count` keys with the value `old`.
pub fn fill(client: &mut Client, count: usize) -> Vec<String> {
    let keys = keys("key", count);
    store(client, &keys, "old");
    keys
}

pub fn store(client: &mut Client, keys: &[String], value: &str) {
    for key in keys {
        client.set(key, value).unwrap();
    }
}

/// Overwrites every other key with `new`, and deletes the rest.
pub fn outdate(client: &mut Client, keys: &[String]) {
    for (index, key) in keys.iter().enumerate() {
        if index % 2 == 0 {
            client.set(key, "new").unwrap();
        } else {
            client.delete(key).unwrap();
        }
    }
}

/// How many of the keys are read with `value`.
#[track_caller]
pub fn count(client: &mut Client, keys: &[String], value: &str) -> usize {
    keys.iter().filter(|key| client.get_once_served(key).unwrap().as_deref() == Some(value)).count()
}
