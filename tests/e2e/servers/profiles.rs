//! What the proxy learns of each server.

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::Release::{Memcached1_6_9, Memcached1_6_38, Redis6_2, Valkey9_1};
use cacheway_tests::{Endpoint, Server, Setup};
use serde_json::json;

use super::{first_node, start};
use crate::support::assert_served;

#[test]
fn status_shows_each_servers_product_version_and_abilities() {
    let memcached =
        |binary_keys| json!({"fences": true, "meta_commands": true, "binary_keys": binary_keys});
    let redis = json!({"fences": true, "resp3": true});
    for (release, product, version, abilities) in [
        (Memcached1_6_9, "memcached", "1.6.9", memcached(false)),
        (Memcached1_6_38, "memcached", "1.6.38", memcached(true)),
        (Redis6_2, "redis", "6.2.", redis.clone()),
        (Valkey9_1, "valkey", "9.1.", redis),
    ] {
        let server = start(release, &[]);
        let rig = Setup::new(release.protocol()).start_before([server.address()]);
        assert_served(&mut rig.client());
        let node = first_node(&rig.proxy);
        assert_eq!((&node["product"], &node["abilities"]), (&json!(product), &abilities));
        assert!(node["version"].as_str().unwrap().starts_with(version), "{node}");
    }
}

#[test]
fn a_server_that_is_replaced_at_its_address_is_learnt_anew() {
    let endpoint = Endpoint::ipv4();
    let setup = Setup::new(Memcached).pool("health", "{probe_every: 50ms}");
    let rig = setup.start_before([endpoint.address()]);
    let mut client = rig.client();
    for (release, version) in
        [(Memcached1_6_38, "1.6.38"), (Memcached1_6_9, "1.6.9"), (Memcached1_6_38, "1.6.38")]
    {
        let _server = Server::start_release(release, endpoint.clone(), &[]);
        assert_eq!(client.get_once_served("k"), Ok(None));
        client.exchange("ms k 2\r\nhi\r\nmg k v\r\n", "HD\r\nVA 2\r\nhi\r\n");
        assert_eq!(first_node(&rig.proxy)["version"], version);
    }
}
