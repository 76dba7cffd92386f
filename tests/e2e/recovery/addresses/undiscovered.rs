//! Pools that know of no server.

use cacheway_tests::Endpoint;
use cacheway_tests::Protocol::Redis;
use serde_json::json;

use super::{DEFAULT_REFRESH, default_pool, named, start_on, start_proxy};
use crate::security::dns::NameServer;

#[test]
fn a_pool_without_a_known_server_shows_as_down() {
    let names = NameServer::start();
    let endpoint = Endpoint::ipv4();
    let address = named("cache.test", &endpoint);
    let listed = default_pool(Redis).servers([endpoint.address()]);
    let proxies = [
        listed.clone().with("protocol", "redis_cluster"),
        listed.with("protocol", "redis_sentinel").with("masters", "[one]"),
        default_pool(Redis).with("discover", "{srv: _cache._tcp.test}"),
        default_pool(Redis).with("discover", &format!("{{dns: '{address}'}}")),
    ]
    .map(|pool| start_proxy(Redis, pool, &names, DEFAULT_REFRESH));
    for proxy in &proxies {
        let series = |state| {
            proxy.admin().series("cacheway_server_state", &[("pool", "main"), ("state", state)])
        };
        assert_eq!([series("up"), series("down")], [[0.0], [1.0]]);
        assert_eq!(proxy.admin().json("/status")["undiscovered"][0]["pool"], "main");
    }

    let _server = start_on(Redis, &endpoint, 2, "");
    names.set_addresses("cache.test", &[2]);
    let admin = proxies[3].admin();
    admin.wait_for_metric("cacheway_server_state", &[("state", "up")], 1);
    assert_eq!(admin.series("cacheway_server_state", &[("state", "down")]), [0.0]);
    assert_eq!(admin.json("/status")["undiscovered"], json!([]));
}
