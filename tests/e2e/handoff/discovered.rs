//! Servers leave a `discover` pool's DNS answer, and return.

use cacheway_tests::Protocol;
use cacheway_tests::{Config, Endpoint, Listener, Proxy, Server, wait_until};

use super::{count, fill, outdate, pool, status};
use crate::security::dns::NameServer;

for_both_protocols!(
    a_server_that_freezes_leaves_and_returns_has_nothing_old,
    without_a_handoff_a_third_of_the_keys_are_old,
);

fn old_values(protocol: Protocol, handoff: &str) -> usize {
    let names = NameServer::start();
    names.set_addresses("cache.test", &[1, 2, 3]);
    let endpoint = Endpoint::ipv4();
    let servers =
        [1, 2, 3].map(|last| Server::start_with(protocol, endpoint.on([127, 0, 0, last]), &[]));
    let discover = format!("{{dns: 'cache.test:{}'}}", endpoint.address().tcp().port());
    let pool = pool(protocol, &[], handoff).with("discover", &discover).with("timeout", "500ms");
    let mut config = Config::default().listener("app", Listener::new(protocol, "main"));
    config.set("dns", &format!("{{servers: ['{}'], refresh: 50ms}}", names.address));
    let proxy = Proxy::start(config.pool("main", pool));
    let mut client = proxy.client("app");
    let keys = fill(&mut client, 900);

    servers[2].process.freeze();
    names.set_addresses("cache.test", &[1, 2]);
    wait_until("the server has left", || status(&proxy, "servers").len() == 2);
    if !handoff.is_empty() {
        wait_until("the hand-off has ended", || status(&proxy, "handoffs").is_empty());
    }
    outdate(&mut client, &keys);
    servers[2].process.thaw();
    names.set_addresses("cache.test", &[1, 2, 3]);
    wait_until("the server is back", || status(&proxy, "servers").len() == 3);
    count(&mut client, &keys, "old")
}

fn a_server_that_freezes_leaves_and_returns_has_nothing_old(protocol: Protocol) {
    assert_eq!(old_values(protocol, ""), 0);
}

fn without_a_handoff_a_third_of_the_keys_are_old(protocol: Protocol) {
    let old = old_values(protocol, "{for: 0s}");
    assert!((220..380).contains(&old), "{old} of 900 were old");
}
