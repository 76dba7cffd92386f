//! `lease`.

use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Client, Protocol, hit, wait_until};

use super::twin;
use crate::lab::{Lab, set_for, try_lock};

fn leased(protocol: Protocol, options: &str) -> Lab {
    Lab::start_with(protocol, &["a"], &format!("{{lease: {{route: a, {options}}}}}"), |config| {
        config.workers = 2
    })
}

for_both_protocols! {
    a_hundred_clients_on_two_proxies_cause_one_refill,
    waiters_miss_when_their_time_is_up_and_a_dead_holder_frees_the_key,
    a_delete_or_another_write_voids_the_lease,
    an_add_is_a_refill_too,
a_delete_that_overtakes_a_write_leaves_no_stale_copy,
waiters_get_a_just_expired_value_but_never_a_deleted_one,
    one_reader_is_sent_to_refill_before_the_value_expires,
    multi_key_reads_do_not_wait_for_each_other,
}

fn a_hundred_clients_on_two_proxies_cause_one_refill(protocol: Protocol) {
    let lab = leased(protocol, "ttl: 60s, wait: 60s");
    let other = twin(&lab.proxy);
    let start = Barrier::new(100);
    let key = "k".repeat(250);
    let waiting = || {
        [&lab.proxy, &other].map(|proxy| {
            proxy.admin().metric("cacheway_route_events_total", &[("event", "lease_waited")])
        })
    };
    let read_through = |mut client: Client| {
        start.wait();
        let found = client.get(&key).unwrap();
        if found.is_none() {
            wait_until("the others wait", || waiting().iter().sum::<f64>() == 99.0);
            client.set(&key, "fresh").unwrap();
        }
        found
    };
    let found: Vec<_> = thread::scope(|scope| {
        let clients = (0..100).map(|number| [&lab.proxy, &other][number % 2].client("app"));
        clients
            .map(|client| scope.spawn(|| read_through(client)))
            .collect::<Vec<_>>()
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    });
    assert_eq!(found.iter().filter(|value| value.as_deref() == Some("fresh")).count(), 99);
}

fn waiters_miss_when_their_time_is_up_and_a_dead_holder_frees_the_key(protocol: Protocol) {
    let lab = leased(protocol, "ttl: 2s, wait: 20ms");
    assert_eq!((lab.client().get("k"), lab.client().get("k")), (Ok(None), Ok(None)));
    assert_eq!((lab.events("lease_granted"), lab.events("lease_waited")), (1, 1));
    wait_until("another client gets the lease", || {
        lab.client().get("k").is_ok() && lab.events("lease_granted") == 2
    });
}

fn a_delete_or_another_write_voids_the_lease(protocol: Protocol) {
    let lab = leased(protocol, "ttl: 60s");
    let other = twin(&lab.proxy);
    for (key, change) in
        [("deleted", protocol.delete("deleted")), ("written", protocol.set("written", "newer"))]
    {
        let mut holder = lab.client();
        assert_eq!(holder.get(key), Ok(None));
        other.client("app").status_of(change).unwrap();
        holder.exchange(protocol.set(key, "stale"), protocol.pick("NOT_STORED\r\n", "$-1\r\n"));
        assert_eq!(lab.value("a", key), None);
        assert_eq!((holder.set(key, "next"), holder.get(key)), (Ok(()), hit("next")));
    }
}

fn an_add_is_a_refill_too(protocol: Protocol) {
    let lab = leased(protocol, "ttl: 60s");
    let mut holder = lab.client();
    for key in ["kept", "deleted", "written"] {
        assert_eq!(holder.get(key), Ok(None));
    }
    assert_eq!(
        (lab.client().delete("deleted"), lab.client().set("written", "newer")),
        (Ok(false), Ok(()))
    );
    let added = ["kept", "deleted", "written"].map(|key| try_lock(protocol, &mut holder, key));
    assert_eq!(added, [Ok(true), Ok(false), Ok(false)]);
    assert_eq!(
        (lab.value("a", "deleted"), lab.value("a", "written")),
        (None, Some("newer".into()))
    );
}

fn a_delete_that_overtakes_a_write_leaves_no_stale_copy(protocol: Protocol) {
    let lab = leased(protocol, "stale_for: 100s");
    let mut writer = lab.client();
    let mut deleter = lab.client();
    let mut server = lab.server("a").client();
    for _ in 0..300 {
        thread::scope(|scope| {
            scope.spawn(|| set_for(protocol, &mut writer, "k", "v", 100));
            thread::sleep(Duration::from_micros(fastrand::u64(..400)));
            deleter.delete("k").unwrap();
        });
        assert!(server.get("k") == hit("v") || server.get("k|cw:stale") == Ok(None));
    }
}

fn waiters_get_a_just_expired_value_but_never_a_deleted_one(protocol: Protocol) {
    let lab = leased(protocol, "ttl: 60s, wait: 10ms, stale_for: 100s");
    let mut client = lab.client();
    for key in ["k", "replaced"] {
        set_for(protocol, &mut client, key, "last", 1);
    }
    wait_until("the value expires", || lab.value("a", "k").is_none());
    assert_eq!((client.get("k"), lab.client().get("k")), (Ok(None), hit("last")));
    lab.client().delete("k").unwrap();
    assert_eq!((lab.client().get("k"), lab.client().get("k")), (Ok(None), Ok(None)));

    client.set("replaced", "for ever").unwrap();
    lab.server("a").client().delete("replaced").unwrap();
    assert_eq!((lab.client().get("replaced"), lab.client().get("replaced")), (Ok(None), Ok(None)));
}

fn one_reader_is_sent_to_refill_before_the_value_expires(protocol: Protocol) {
    let lab = leased(protocol, "ttl: 60s, refresh_early: true");
    let mut client = lab.client();
    assert_eq!(client.get("k"), Ok(None));
    // The time that a refill takes, which the route measures.
    thread::sleep(Duration::from_millis(1500));
    set_for(protocol, &mut client, "k", "v", 6);
    wait_until("a reader gets a miss", || client.get_many(&["k"; 20]).unwrap().contains(&None));
    assert_eq!(lab.client().get_many(&["k"; 200]), Ok(vec![Some("v".into()); 200]));
}

fn multi_key_reads_do_not_wait_for_each_other(protocol: Protocol) {
    let lab = leased(protocol, "ttl: 1h, wait: 1h");
    let mut first = lab.client();
    let mut second = lab.client();
    assert_eq!((first.get("a"), second.get("b")), (Ok(None), Ok(None)));
    assert_eq!(
        (first.get_many(&["a", "b"]), second.get_many(&["b", "a"])),
        (Ok(vec![None; 2]), Ok(vec![None; 2]))
    );
}

#[test]
fn a_meta_clients_own_leases_pass_through() {
    let lab = leased(Memcached, "wait: 1h");
    let script = "mg k N30\r\nmg k N30\r\nms k 1 T100\r\nv\r\nmg k R200\r\nmd k I\r\nmg k v\r\nmg k v\r\nquit\r\n";
    let server = cacheway_tests::Server::start(Memcached);
    let [proxied, direct] = [lab.client(), server.client()].map(|mut client| {
        client.send(script);
        client.read_until_closed()
    });
    assert_eq!((proxied, lab.events("lease_granted")), (direct, 0));
}
