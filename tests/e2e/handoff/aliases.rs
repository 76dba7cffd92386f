//! A "former owner" that is the present one under another name must not lose what is written to it.

use cacheway_tests::Protocol::{self, Memcached, Redis};
use cacheway_tests::{Relay, Setup, Twemproxy, wait_until};

use super::{Farm, count, fill, reload, store};
use crate::lab::{set_option, set_route};
use crate::redis::cluster_lab::{ALL_SLOTS, Cluster};

for_both_protocols!(
    a_server_under_a_new_address_keeps_its_writes,
    servers_behind_a_proxy_keep_their_writes
);

fn a_server_under_a_new_address_keeps_its_writes(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "");
    let mut client = farm.client();
    let keys = fill(&mut client, 200);
    let relays: Vec<_> = farm.servers[..3].iter().map(|it| Relay::start(it.address())).collect();
    let names: Vec<_> = relays.iter().map(|relay| relay.address().to_string()).collect();
    set_option(&mut farm.proxy.config, "main", "servers", &format!("{names:?}"));
    reload(&farm.proxy);
    wait_until("the log says so", || farm.proxy.process.log().contains("hold the same keys"));
    for _ in 0..2 {
        store(&mut client, &keys, "new");
        assert_eq!(count(&mut client, &keys, "new"), 200);
        farm.proxy.restart();
        client = farm.client();
    }
    // The new names place keys differently, so there is still something to hand off.
    farm.change_to(&[0, 1, 2]);
    assert_eq!(count(&mut client, &keys, "old"), 0);
}

fn servers_behind_a_proxy_keep_their_writes(protocol: Protocol) {
    let mut farm = Farm::start(protocol, "");
    let servers: Vec<_> = (0..3).map(|server| format!("{}:1", farm.name(server))).collect();
    let twemproxy = Twemproxy::start(protocol, &servers, &[]);
    let mut client = farm.client();
    let keys = fill(&mut client, 200);
    set_option(
        &mut farm.proxy.config,
        "main",
        "servers",
        &format!("[\"{}\"]", twemproxy.address()),
    );
    reload(&farm.proxy);
    store(&mut client, &keys, "new");
    assert_eq!(count(&mut client, &keys, "new"), 200);
    wait_until("the log says so", || farm.proxy.process.log().contains("are not handed off"));
}

#[test]
fn a_cluster_pool_can_be_renamed() {
    let cluster = Cluster::formed(&[ALL_SLOTS], 0, 0);
    let mut rig = cluster.proxy(Setup::new(Redis), &[0]);
    let mut client = rig.client();
    let keys = fill(&mut client, 50);
    let pool = rig.proxy.config.pools.remove("main").unwrap();
    rig.proxy.config.pools.insert("renamed".into(), pool);
    set_route(&mut rig.proxy.config, "renamed");
    reload(&rig.proxy);
    store(&mut client, &keys, "new");
    assert_eq!(count(&mut client, &keys, "new"), 50);
}

#[test]
fn markers_are_removed_again() {
    let mut farm = Farm::start(Memcached, "");
    farm.change_to(&[0, 1, 2, 3]);
    assert!(farm.servers[3].stat("total_items") > 0);
    wait_until("they are gone", || {
        farm.servers.iter().all(|server| server.stat("curr_items") == 0)
    });
}
