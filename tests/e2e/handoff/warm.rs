//! With `handoff.warm`, a change of servers costs no miss.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use cacheway_tests::Protocol::{self, Memcached, Redis};
use cacheway_tests::{Resp, hit, wait_until};

use super::{Farm, count, fill, store};
use crate::failures::under_load;
use crate::lab::{call, integer, set_for, set_option, set_route, texts, try_lock};
use crate::support::keys;

const WARM: &str = "{warm: true}";

for_both_protocols!(
    three_to_four_to_three_under_load_has_no_miss_error_or_old_value,
    copies_move_without_a_miss_too,
    counters_locks_and_deletes_carry_on,
    a_server_that_has_left_and_died_only_costs_its_keys,
    a_lock_is_not_taken_twice_while_its_former_owner_is_down,
    a_key_that_its_new_owner_can_not_take_is_served_where_it_is,
);

/// Each client has keys and a counter of its own, so it knows exactly what every read must give.
fn change_under_load(mut farm: Farm) {
    const CLIENTS: usize = 4;
    const KEYS: usize = 250;
    let keys = keys("key", CLIENTS * KEYS);
    store(&mut farm.client(), &keys, "0");
    let expected: Vec<AtomicU64> = keys.iter().map(|_| 0.into()).collect();
    let rounds = AtomicU64::new(0);
    let clients = (0..CLIENTS).map(|_| farm.client()).collect();
    let work = |client: &mut cacheway_tests::Client, number: usize, _| {
        let index = number * KEYS + fastrand::usize(..KEYS);
        let key = &keys[index];
        let next = || expected[index].fetch_add(1, SeqCst) + 1;
        match fastrand::u8(..10) {
            0 => client.set(key, &next().to_string()).unwrap(),
            1 => assert_eq!(client.increment(key), Ok(next()), "{key}"),
            2 => {
                assert_eq!(client.delete(key), Ok(true), "{key}");
                assert_eq!(client.get(key), Ok(None), "{key}");
                client.set(key, &next().to_string()).unwrap();
            }
            _ => {
                assert_eq!(client.get(key), hit(expected[index].load(SeqCst).to_string()), "{key}")
            }
        }
        rounds.fetch_add(1, SeqCst);
    };
    under_load(clients, work, || {
        for servers in [&[0, 1, 2, 3][..], &[0, 1, 2], &[0, 1, 2, 3], &[1, 2, 3], &[0, 1, 2]] {
            farm.change_to(servers);
            let goal = rounds.load(SeqCst) + 500;
            wait_until("the load goes on", || rounds.load(SeqCst) > goal);
        }
    });
    let values: Vec<_> =
        expected.iter().map(|value| Some(value.load(SeqCst).to_string())).collect();
    assert_eq!(farm.client().get_many(&keys), Ok(values));
    assert!(
        farm.proxy.admin().metric("cacheway_route_events_total", &[("event", "handoff_copy")])
            > 100.0
    );
    assert_eq!(farm.proxy.admin().metric("cacheway_errors_total", &[]), 0.0);
}

fn three_to_four_to_three_under_load_has_no_miss_error_or_old_value(protocol: Protocol) {
    change_under_load(Farm::start(protocol, WARM));
}

fn copies_move_without_a_miss_too(protocol: Protocol) {
    let route = "{replicate: {pool: main, copies: 2, read: spread}}";
    change_under_load(Farm::start_with(protocol, WARM, |config, _| set_route(config, route)));
}

fn counters_locks_and_deletes_carry_on(protocol: Protocol) {
    let route = "{rewrite: {route: main, add_prefix: 'app:'}}";
    let mut farm = Farm::start_with(protocol, WARM, |config, _| set_route(config, route));
    let mut client = farm.client();
    client.set("counter", "41").unwrap();
    client.set("doomed", "old").unwrap();
    assert_eq!(try_lock(protocol, &mut client, "lock"), Ok(true));
    farm.change_to(&[3]);
    assert_eq!(client.increment("counter"), Ok(42));
    assert_eq!(try_lock(protocol, &mut client, "lock"), Ok(false));
    assert_eq!((client.delete("doomed"), client.delete("doomed")), (Ok(true), Ok(false)));
    assert_eq!(client.delete("lock"), Ok(true));
    farm.change_to(&[0, 1, 2]);
    assert_eq!(client.increment("counter"), Ok(43));
    assert_eq!(try_lock(protocol, &mut client, "lock"), Ok(true));
    assert_eq!(client.get("doomed"), Ok(None));
}

#[test]
fn a_copy_has_the_flags_and_the_remaining_time() {
    let mut farm = Farm::start(Memcached, WARM);
    let mut client = farm.client();
    client.exchange("set flagged 77 500 3\r\nold\r\n", "STORED\r\n");
    farm.change_to(&[3]);
    client.exchange("get flagged\r\n", "VALUE flagged 77 3\r\nold\r\nEND\r\n");
    let reply = farm.servers[3].client().status_of("mg flagged f t\r\n").unwrap();
    let (flags, left) = reply[3..].split_once(" t").unwrap();
    assert_eq!(flags, "f77");
    assert!((400..=500).contains(&left.parse().unwrap()), "{reply}");
}

#[test]
fn structures_transactions_and_listings_carry_on() {
    let mut farm = Farm::start(Redis, WARM);
    let mut client = farm.client();
    for command in
        ["RPUSH list a b", "HSET hash f 1", "SADD {s}1 a", "SADD {s}2 b", "RPUSH queue job"]
    {
        call(&mut client, command);
    }
    set_for(Redis, &mut client, "watched", "1", 500);
    farm.change_to(&[3]);

    assert_eq!(texts(&call(&mut client, "KEYS *")).len(), 6);
    assert_eq!(integer(&call(&mut client, "RPUSH list c")), 3);
    assert_eq!(texts(&call(&mut client, "HGETALL hash")), ["f", "1"]);
    assert_eq!(texts(&call(&mut client, "SUNION {s}1 {s}2")).len(), 2);
    assert_eq!(texts(&call(&mut client, "BLPOP queue 5")), ["queue", "job"]);
    assert_eq!(integer(&call(&mut client, "LLEN queue")), 0);
    for command in ["WATCH watched", "MULTI", "INCR watched"] {
        call(&mut client, command);
    }
    assert_eq!(call(&mut client, "EXEC").items(), [Resp::Integer(2)]);
    assert!((400..=500).contains(&integer(&call(&mut client, "TTL watched"))));
}

#[test]
fn a_blocked_client_follows_its_key() {
    let mut farm = Farm::start(Redis, WARM);
    let mut waiter = farm.client();
    waiter.send(Redis.command(&["BLPOP", "queue", "0"]));
    wait_until("it blocks", || {
        farm.servers.iter().any(|server| server.stat("blocked_clients") == 1)
    });
    farm.change_to(&[3]);
    call(&mut farm.client(), "RPUSH queue job");
    assert_eq!(texts(&Resp::read(&mut waiter).unwrap()), ["queue", "job"]);
}

fn a_server_that_has_left_and_died_only_costs_its_keys(protocol: Protocol) {
    let mut farm = Farm::start(protocol, WARM);
    let mut client = farm.client();
    let keys = fill(&mut client, 300);
    let its_keys = farm.servers[2].holds(&keys);
    farm.change_to(&[0, 1]);
    farm.servers[2].process.kill();
    for key in &its_keys[..20] {
        assert_eq!(try_lock(protocol, &mut client, key), Ok(true));
    }
    assert_eq!(client.get_many(&its_keys[20..]), Ok(vec![None; its_keys.len() - 20]));
}

fn a_lock_is_not_taken_twice_while_its_former_owner_is_down(protocol: Protocol) {
    let mut farm = Farm::start(protocol, WARM);
    let mut client = farm.client();
    let keys = fill(&mut client, 300);
    let its_keys = farm.servers[0].holds(&keys);
    farm.change_to(&[0, 1, 2, 3]);
    farm.servers[0].process.kill();
    for key in &its_keys {
        assert!(try_lock(protocol, &mut client, key).is_err(), "{key}");
    }
}

fn a_key_that_its_new_owner_can_not_take_is_served_where_it_is(protocol: Protocol) {
    let mut farm = Farm::start_with(protocol, WARM, |config, _| {
        set_option(config, "main", "health", "{failures: 1, probe_every: 50ms}");
    });
    let mut client = farm.client();
    let keys = fill(&mut client, 20);
    client.set("counter", "41").unwrap();
    farm.change_to(&[3]);
    farm.servers[3].process.kill();
    assert_eq!(client.increment("counter"), Ok(42));
    farm.servers[3].restart();
    assert_eq!(count(&mut client, &keys, "old"), 20);
    assert_eq!(client.increment("counter"), Ok(43));
}
