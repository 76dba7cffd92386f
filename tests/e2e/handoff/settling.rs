//! With `handoff.settle`, proxies may learn of a change at different times.

use cacheway_tests::Protocol::{self, Memcached};
use cacheway_tests::{Config, Listener, Proxy, hit, wait_until};

use super::{Farm, count, fill, outdate, pool, reload, status, store};
use crate::lab::set_option;

for_both_protocols!(a_proxy_that_still_waits_clears_the_new_owners, a_dead_owner_is_not_waited_for);

const LONG: &str = "{settle: 10m}";

/// Another proxy, on the farm's first three servers.
fn neighbour(farm: &Farm, handoff: &str) -> Proxy {
    let config = Config::default().listener("app", Listener::new(farm.protocol, "main"));
    Proxy::start(config.pool("main", pool(farm.protocol, &farm.servers[..3], handoff)))
}

fn a_proxy_that_still_waits_clears_the_new_owners(protocol: Protocol) {
    let mut farm = Farm::start(protocol, LONG);
    let mut ahead = neighbour(&farm, "");
    let keys = fill(&mut farm.client(), 300);
    let answer = farm.change_to(&[0, 1, 2, 3]);
    assert!(answer.contains("takes effect in"), "{answer}");
    assert_eq!(farm.status("handoffs")[0]["settling"], true);
    assert_eq!(count(&mut farm.client(), &keys, "old"), 300);

    ahead.config.pools.insert("main".into(), pool(protocol, &farm.servers, ""));
    reload(&ahead);
    for (writer, reader) in [(&ahead, &farm.proxy), (&farm.proxy, &ahead)] {
        store(&mut reader.client("app"), &keys, "old");
        outdate(&mut writer.client("app"), &keys);
        assert_eq!(count(&mut reader.client("app"), &keys, "old"), 0);
    }
}

fn a_dead_owner_is_not_waited_for(protocol: Protocol) {
    let mut farm = Farm::start(protocol, LONG);
    let mut client = farm.client();
    let keys = fill(&mut client, 300);
    let its_keys = farm.servers[2].holds(&keys);
    farm.servers[2].process.kill();
    farm.change_to(&[0, 1, 3]);
    assert_eq!(client.get_once_served(&its_keys[0]), Ok(None));
    store(&mut client, &its_keys, "new");
    assert_eq!(count(&mut client, &its_keys, "new"), its_keys.len());
    assert_eq!(count(&mut client, &keys, "old"), keys.len() - its_keys.len());
}

#[test]
fn changes_take_effect_in_their_order_once_they_have_settled() {
    let mut farm = Farm::start(Memcached, "{settle: 1s, warm: true}");
    let mut client = farm.client();
    let keys = fill(&mut client, 100);
    farm.change_to(&[0]);
    farm.change_to(&[3]);
    wait_until("the last has taken effect", || {
        assert_eq!(count(&mut client, &keys, "old"), 100);
        let servers = farm.status("servers");
        servers.len() == 1 && servers[0]["server"] == farm.name(3)
    });
    assert_eq!(count(&mut client, &keys, "old"), 100);
    assert_eq!(farm.servers[3].holds(&keys), keys);
    assert!(farm.status("handoffs").iter().all(|it| it["settling"] == false));
}

#[test]
fn a_change_that_is_taken_back_never_takes_effect() {
    let mut farm = Farm::start(Memcached, LONG);
    let mut client = farm.client();
    farm.change_to(&[3]);
    // A proxy that has switched stores this.
    farm.servers[3].client().set("key", "old").unwrap();
    assert_eq!(farm.change_to(&[0, 1, 2]).trim(), "reloaded");
    assert!(status(&farm.proxy, "handoffs").iter().all(|it| it["settling"] == false));
    client.set("key", "new").unwrap();
    assert_eq!((client.get("key"), farm.servers[3].client().get("key")), (hit("new"), Ok(None)));

    set_option(&mut farm.proxy.config, "main", "timeout", "9s");
    assert_eq!(reload(&farm.proxy).trim(), "reloaded");
}
