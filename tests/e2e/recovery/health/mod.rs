//! A server's state tells the truth, and one client's use of it doesn't cost the others theirs.

mod full_servers;
mod hangs;
mod idle_servers;
mod slow_links;

use cacheway_tests::{Protocol, Proxy, Setup};

/// The product's default. The harness has a longer one.
const TIMEOUT: &str = "1s";

fn with_default_timeout(protocol: Protocol) -> Setup {
    Setup::new(protocol).pool("timeout", TIMEOUT)
}

fn is_in_state(proxy: &Proxy, pool: &str, state: &str) -> bool {
    proxy.admin().metric("cacheway_server_state", &[("pool", pool), ("state", state)]) == 1.0
}

fn times_down(proxy: &Proxy) -> usize {
    proxy.admin().metric("cacheway_server_transitions_total", &[("state", "down")]) as usize
}
