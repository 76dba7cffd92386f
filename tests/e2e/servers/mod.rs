//! Servers of other versions, with logins, behind other proxies, or out of step.

pub mod check;
mod logins;
mod new_memcached;
mod old_memcached;
mod out_of_step;
mod profiles;
mod proxies;

use cacheway_tests::{Endpoint, Proxy, Release, Server};
use serde_json::Value;

fn start(release: Release, arguments: &[&str]) -> Server {
    Server::start_release(release, Endpoint::ipv4(), arguments)
}

/// What `/status` says of the first server.
fn first_node(proxy: &Proxy) -> Value {
    proxy.admin().json("/status")["servers"][0]["nodes"][0].clone()
}
