//! Two proxies, each with a server of its own, that stream their deletes to each other.

use std::sync::Mutex;

use cacheway_tests::{
    Client, Config, Listener, Pool, Protocol, Proxy, Relay, Server, hit, wait_until,
};

use crate::lab::{Lab, try_lock};
use crate::support::{assert_server_error, keys, store_own_names};

struct Region {
    proxy: Proxy,
    server: Server,
    /// The way from here to the other region's proxy.
    link: Relay,
}

fn regions(protocol: Protocol, options: &str) -> [Region; 2] {
    regions_routed(protocol, &format!("{{delete_stream: {{route: here, to: [there], {options}}}}}"))
}

fn regions_routed(protocol: Protocol, route: &str) -> [Region; 2] {
    let listeners = [(); 2].map(|()| Listener::new(protocol, route));
    [0, 1].map(|index| {
        let server = Server::start(protocol);
        let link = Relay::start(listeners[1 - index].endpoint.address());
        let pool =
            |address| Pool::new(protocol).servers([address]).with("health", "{probe_every: 50ms}");
        let config = Config::default()
            .listener("app", listeners[index].clone())
            .pool("here", pool(server.address()))
            .pool("there", pool(link.address()));
        Region { proxy: Proxy::start(config), server, link }
    })
}

impl Region {
    fn backlog(&self) -> usize {
        self.proxy.admin().metric("cacheway_stream_backlog_keys", &[]) as usize
    }

    fn delivered(&self) -> usize {
        self.proxy.admin().metric("cacheway_stream_lag_seconds_count", &[]) as usize
    }
}

for_both_protocols! {
    a_write_invalidates_the_other_region_and_does_not_echo,
    what_routes_above_the_stream_do_is_not_echoed,
    nothing_is_lost_to_a_cut_link_or_to_kill_9,
    a_key_that_has_no_route_does_not_stay_queued,
    a_dead_target_holds_up_no_other,
    with_deletes_only_writes_stay_at_home,
    with_a_timer_the_queue_still_reaches_the_disk,
}

fn a_write_invalidates_the_other_region_and_does_not_echo(protocol: Protocol) {
    let [east, west] = regions(protocol, "");
    for key in ["k", "lock"] {
        for region in [&east, &west] {
            region.server.client().set(key, "old").unwrap();
        }
    }
    let mut client = east.proxy.client("app");
    assert_eq!(
        (try_lock(protocol, &mut client, "k").map(|_| ()), client.set("k", "new")),
        (Ok(()), Ok(()))
    );
    wait_until("the delete is delivered", || {
        east.backlog() == 0 && west.server.client().get("k") == Ok(None)
    });
    // An echo would have been queued before that delete was confirmed.
    assert_eq!(
        (west.backlog() + west.delivered(), client.get("k"), west.server.client().get("lock")),
        (0, hit("new"), hit("old"))
    );
}

fn what_routes_above_the_stream_do_is_not_echoed(protocol: Protocol) {
    let route = "{lease: {stale_for: 1m, route: {delete_stream: {route: here, to: [there]}}}}";
    let [east, west] = regions_routed(protocol, route);
    let mut client = east.proxy.client("app");
    assert_eq!((client.get("missed"), client.delete("k")), (Ok(None), Ok(false)));
    wait_until("the delete is delivered", || east.backlog() == 0 && east.delivered() > 0);
    assert_eq!((east.delivered(), west.backlog() + west.delivered()), (1, 0));
}

#[test]
fn a_transaction_of_reads_is_not_streamed() {
    let [east, _west] = regions(Protocol::Redis, "");
    east.link.cut();
    let mut client = east.proxy.client("app");
    for (script, queued) in
        [("MULTI,GET k,EXEC", 0), ("WATCH k,MULTI,GET k,EXEC", 0), ("MULTI,INCR k,EXEC", 1)]
    {
        for command in script.split(',') {
            client.call(&command.split(' ').collect::<Vec<_>>());
        }
        assert_eq!(east.backlog(), queued, "{script}");
    }
}

fn nothing_is_lost_to_a_cut_link_or_to_kill_9(protocol: Protocol) {
    let [mut east, mut west] = regions(protocol, "");
    let all = keys("key", 3000);
    let acknowledged = Mutex::new(Vec::new());
    let mut random = fastrand::Rng::with_seed(7);
    store_own_names(&mut west.server.client(), &all);
    let address = east.proxy.address("app").clone();
    std::thread::scope(|scope| {
        for share in all.chunks(500) {
            let address = &address;
            let acknowledged = &acknowledged;
            scope.spawn(move || {
                let mut client = None;
                for (number, key) in share.iter().enumerate() {
                    let connection = client.get_or_insert_with(|| {
                        cacheway_tests::wait_for("the proxy is back", || {
                            Client::try_connect(protocol, address).ok()
                        })
                    });
                    match if number % 2 == 0 {
                        connection.set(key, "new")
                    } else {
                        connection.delete(key).map(drop)
                    } {
                        Ok(()) => acknowledged.lock().unwrap().push(key.clone()),
                        Err(_) => client = None,
                    }
                }
            });
        }
        for turn in 0..8 {
            let point = turn * 330 + random.usize(..300);
            wait_until("more writes are acknowledged", || {
                acknowledged.lock().unwrap().len() > point
            });
            match turn % 4 {
                0 => east.link.cut(),
                2 => {
                    east.link.heal();
                    west.proxy.restart();
                }
                _ => east.proxy.restart(),
            }
        }
    });
    let acknowledged = acknowledged.into_inner().unwrap();
    wait_until("the stream is drained", || east.backlog() == 0);
    assert!(acknowledged.len() > 2900);
    wait_until("the other region has no old value", || west.server.holds(&acknowledged).is_empty());
}

fn a_key_that_has_no_route_does_not_stay_queued(protocol: Protocol) {
    let by_alias = |pool| format!("{{routing_prefix: {{default: {pool}}}}}");
    let by_prefix =
        |pool| format!("{{prefix: {{rules: {{k: {pool}}}, default: {{reject: unknown}}}}}}");
    // The target refuses it in this proxy, or in the other region's.
    for (route, target) in [
        (by_alias("here"), by_alias("there")),
        (by_alias("here"), "there".into()),
        (by_prefix("here"), by_prefix("there")),
        (by_prefix("here"), "there".into()),
    ] {
        let stream = format!("{{delete_stream: {{route: {route}, to: [{target}]}}}}");
        let [east, _west] = regions_routed(protocol, &stream);
        assert_server_error(protocol, east.proxy.client("app").delete("/no/such/key"));
        wait_until("the stream is drained", || east.backlog() == 0 && east.delivered() == 1);
    }
}

fn a_dead_target_holds_up_no_other(protocol: Protocol) {
    let lab = Lab::start(
        protocol,
        &["here", "dead", "alive"],
        "{delete_stream: {route: here, to: [dead, alive]}}",
    );
    let keys = keys("key", 50);
    for pool in ["dead", "alive"] {
        store_own_names(&mut lab.server(pool).client(), &keys);
    }
    lab.server("dead").process.freeze();
    store_own_names(&mut lab.client(), &keys);
    wait_until("the living target has its deletes", || lab.server("alive").holds(&keys).is_empty());
    let metric =
        |name| lab.proxy.admin().metric(name, &[("target", &format!("stream/{protocol}/dead"))]);
    assert!(
        metric("cacheway_stream_backlog_keys") == 50.0
            && metric("cacheway_stream_oldest_seconds") > 0.0
    );
    lab.server("dead").process.thaw();
    wait_until("the other catches up", || lab.server("dead").holds(&keys).is_empty());
}

fn with_deletes_only_writes_stay_at_home(protocol: Protocol) {
    let [east, west] = regions(protocol, "deletes_only: true");
    let mut client = east.proxy.client("app");
    let keys = keys("key", 2);
    store_own_names(&mut west.server.client(), &keys);
    assert_eq!((client.set(&keys[0], "refill"), client.delete(&keys[1])), (Ok(()), Ok(false)));
    wait_until("the stream is drained", || east.backlog() == 0);
    assert_eq!(west.server.holds(&keys), keys[..1]);
}

fn with_a_timer_the_queue_still_reaches_the_disk(protocol: Protocol) {
    let [mut east, _west] = regions(protocol, "sync: 50ms");
    east.link.cut();
    east.proxy.client("app").set("k", "v").unwrap();
    wait_until("the timer has synced", || {
        east.proxy.admin().metric("cacheway_journal_syncs_total", &[]) > 0.0
    });
    east.proxy.restart();
    assert_eq!(east.backlog(), 1);
}
