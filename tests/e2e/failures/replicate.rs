//! `replicate`.

use std::thread;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Client, Direction, Protocol, Resp, Setup, hit, wait_until};

use super::under_load;
use crate::lab::{Lab, call, set_for, set_option, texts, try_lock};
use crate::support::{assert_server_error, keys, store_own_names};

const POOLS: &[&str] = &["a", "b", "c"];

fn replicated(protocol: Protocol, options: &str) -> Lab {
    Lab::start_with(
        protocol,
        POOLS,
        &format!("{{replicate: {{to: [a, b, c], {options}}}}}"),
        |config| config.workers = 2,
    )
}

for_both_protocols! {
    killing_a_server_under_load_gives_no_error_and_no_miss,
    a_write_needs_ack_copies_and_the_rest_are_journaled,
    background_answers_without_the_slow_copy,
    a_change_of_leader_restarts_no_counter_and_grants_no_lock_twice,
    concurrent_increments_leave_every_copy_with_the_total,
    repair_refills_an_empty_copy_with_the_remaining_time,
    repair_never_revives_a_deleted_key,
    a_hedge_answers_while_the_first_copy_stalls,
    a_slow_server_loses_its_reads_and_gets_them_back,
    spread_reads_every_copy,
}

fn killing_a_server_under_load_gives_no_error_and_no_miss(protocol: Protocol) {
    let mut rig = Setup::new(protocol)
        .workers(2)
        .listener("route", "{replicate: {pool: main, copies: 2}}")
        .start(3);
    let keys = keys("key", 90);
    store_own_names(&mut rig.client(), &keys);
    assert_eq!(
        rig.servers.iter().map(|server| server.holds(&keys).len()).sum::<usize>(),
        2 * keys.len()
    );
    let work = |client: &mut Client, number, round: usize| {
        let own = format!("{number}:{}", round % 10);
        let shared = &keys[round % keys.len()];
        client.set(&own, &round.to_string()).unwrap();
        assert_eq!(
            client.get_many(&[&own, shared]),
            Ok(vec![Some(round.to_string()), Some(shared.clone())])
        );
    };
    under_load((0..4).map(|_| rig.client()).collect(), work, || rig.servers[0].process.kill());
}

fn a_write_needs_ack_copies_and_the_rest_are_journaled(protocol: Protocol) {
    for (ack, tolerated) in [("one", 2), ("quorum", 1), ("all", 0)] {
        let lab = replicated(protocol, &format!("ack: {ack}"));
        let mut client = lab.client();
        client.set("k", "old").unwrap();
        for pool in &POOLS[..tolerated] {
            lab.relay(pool).cut();
        }
        assert_eq!((client.set("k", "new"), client.get("k")), (Ok(()), hit("new")));
        lab.relay(POOLS[tolerated]).cut();
        assert_server_error(protocol, client.set("other", "v"));
        assert_eq!(POOLS.iter().map(|pool| lab.backlog(pool)).sum::<usize>(), tolerated);
        for pool in POOLS {
            lab.heal(pool);
        }
        assert!(POOLS.iter().all(|pool| lab.value(pool, "k").is_none_or(|value| value == "new")));
    }
}

fn background_answers_without_the_slow_copy(protocol: Protocol) {
    let lab =
        Lab::start_with(protocol, POOLS, "{replicate: {to: [a, b], background: true}}", |config| {
            set_option(config, "b", "timeout", "1h")
        });
    lab.relay("b").stall(Direction::Requests);
    assert_eq!((lab.client().set("k", "v"), lab.value("b", "k")), (Ok(()), None));
    lab.relay("b").heal();
    wait_until("the copy arrives", || lab.value("b", "k").is_some());
}

fn a_change_of_leader_restarts_no_counter_and_grants_no_lock_twice(protocol: Protocol) {
    let mut lab = replicated(protocol, "");
    let mut client = lab.client();
    set_for(protocol, &mut client, "counter", "0", 500);
    assert_eq!(
        (client.increment("counter"), try_lock(protocol, &mut client, "lock")),
        (Ok(1), Ok(true))
    );
    lab.server_mut("a").process.kill();
    assert_eq!(
        (client.increment("counter"), try_lock(protocol, &mut client, "lock")),
        (Ok(2), Ok(false))
    );
    // The first copy returns empty, and must not lead until it has the state.
    lab.server_mut("a").restart();
    lab.heal("a");
    assert_eq!(
        (client.increment("counter"), try_lock(protocol, &mut client, "lock")),
        (Ok(3), Ok(false))
    );
    assert!(POOLS.iter().all(|pool| lab.value(pool, "counter").as_deref() == Some("3")
        && (480..=500).contains(&lab.ttl(pool, "counter"))));
}

fn concurrent_increments_leave_every_copy_with_the_total(protocol: Protocol) {
    let lab = replicated(protocol, "");
    lab.client().set("counter", "100").unwrap();
    thread::scope(|scope| {
        for mut client in [(); 4].map(|()| lab.client()) {
            scope.spawn(move || {
                for _ in 0..25 {
                    assert!(client.increment("counter").is_ok());
                }
            });
        }
    });
    assert!(POOLS.iter().all(|pool| lab.value(pool, "counter").as_deref() == Some("200")));
}

#[test]
fn a_redis_structure_is_read_from_a_copy_that_has_it_and_is_never_left_partial() {
    let lab = replicated(Redis, "read: spread");
    let mut client = lab.client();
    call(&mut client, "RPUSH list a b");
    lab.server("a").flush();
    for _ in 0..10 {
        assert_eq!(call(&mut client, "LLEN list"), Resp::Integer(2));
    }
    client.exchange("MULTI\r\nRPUSH list c\r\nEXEC\r\nEVAL \"return redis.call('RPUSH', KEYS[1], 'd')\" 1 list\r\n", "+OK\r\n+QUEUED\r\n*1\r\n:3\r\n:4\r\n");
    for pool in POOLS {
        assert_eq!(
            texts(&call(&mut lab.server(pool).client(), "LRANGE list 0 -1")),
            ["a", "b", "c", "d"]
        );
    }
}

#[test]
fn one_copys_cas_token_never_matches_on_another() {
    let lab = replicated(Memcached, "");
    let mut client = lab.client();
    client.set("k", "1").unwrap();
    let token = |client: &mut Client| client.status_of("mg k c\r\n").unwrap().replace("HD c", "");
    let from_a = token(&mut client);
    assert_eq!(from_a, token(&mut lab.server("b").client()), "the servers' own tokens coincide");
    lab.relay("a").cut();
    client.exchange(format!("cas k 0 0 1 {from_a}\r\n2\r\n"), "EXISTS\r\n");
    let from_b = token(&mut client);
    client.exchange(format!("cas k 0 0 1 {from_b}\r\n2\r\n"), "STORED\r\n");
}

fn repair_refills_an_empty_copy_with_the_remaining_time(protocol: Protocol) {
    let lab = replicated(protocol, "repair: true, refill_per_second: 0");
    set_for(protocol, &mut lab.server("c").client(), "k", "v", 500);
    assert_eq!(lab.client().get("k"), hit("v"));
    wait_until("both empty copies are refilled", || lab.events("repair") == 2);
    assert!(POOLS.iter().all(|pool| (480..=500).contains(&lab.ttl(pool, "k"))));
}

fn repair_never_revives_a_deleted_key(protocol: Protocol) {
    let lab =
        Lab::start_with(protocol, POOLS, "{replicate: {to: [a, b], repair: true}}", |config| {
            config.workers = 2
        });
    lab.put("b", "k", "old");
    let mut reader = lab.client();
    let mut deleter = lab.client();
    lab.relay("b").stall(Direction::Replies);
    reader.send(protocol.get(&["k"]));
    wait_until("the read has found the value", || lab.server("b").hits() == 1);
    deleter.send(protocol.delete("k"));
    wait_until("the delete has reached it", || lab.value("b", "k").is_none());
    lab.relay("b").heal();
    assert_eq!(reader.read_values(&["k"]), Ok(vec![Some("old".into())]));
    deleter.read_status().unwrap();
    wait_until("nothing is in flight", || {
        lab.proxy.admin().metric("cacheway_server_queue", &[]) == 0.0
    });
    assert_eq!((lab.value("a", "k"), reader.get("k")), (None, Ok(None)));
}

fn a_hedge_answers_while_the_first_copy_stalls(protocol: Protocol) {
    for delay in ["2ms", "p95"] {
        let route = format!("{{replicate: {{to: [a, b], hedge_after: {delay}}}}}");
        let lab = Lab::start_with(protocol, POOLS, &route, |config| {
            set_option(config, "a", "timeout", "1h");
            set_option(config, "a", "health", "{slow_after: 1h}");
        });
        let mut client = lab.client();
        client.set("k", "v").unwrap();
        lab.relay("a").stall(Direction::Replies);
        for _ in 0..100 {
            assert_eq!(client.get("k"), hit("v"));
        }

        // What was saved up is spent now, and 400 more reads earn 20 more hedges.
        let mut clients: Vec<Client> = (0..8).map(|_| lab.client()).collect();
        for client in &mut clients {
            client.send(protocol.get(&["k"]).repeat(50));
        }
        lab.proxy.admin().wait_for_metric("cacheway_requests_total", &[("class", "read")], 500);
        lab.relay("a").heal();
        for client in &mut clients {
            client.expect(protocol.found(&[("k", "v")]).repeat(50));
        }
        assert!((100..=125).contains(&lab.events("hedge")), "{}", lab.events("hedge"));
    }
}

fn a_slow_server_loses_its_reads_and_gets_them_back(protocol: Protocol) {
    let lab = Lab::start_with(protocol, POOLS, "{replicate: {to: [a, b]}}", |config| {
        set_option(config, "a", "timeout", "1h")
    });
    for pool in ["a", "b"] {
        lab.put(pool, "k", pool);
    }
    // Each byte of a reply now takes a millisecond.
    lab.put("a", "k", &"a".repeat(150));
    lab.relay("a").split_at(Direction::Replies, 1..200);
    let mut client = lab.client();
    wait_until("the fast copy answers", || (0..5).all(|_| client.get("k") == hit("b")));
    assert!(lab.is_in_state("a", "up"));
    lab.relay("a").split_at(Direction::Replies, []);
    wait_until("the first copy answers again", || (0..5).all(|_| client.get("k") != hit("b")));
}

fn spread_reads_every_copy(protocol: Protocol) {
    let lab = replicated(protocol, "read: spread");
    for pool in POOLS {
        lab.put(pool, "k", pool);
    }
    let mut client = lab.client();
    for pool in POOLS {
        wait_until("the copy is read", || client.get("k") == hit(*pool));
    }
}

#[test]
fn clients_wait_for_a_slow_copy_once_16_mib_are_in_the_background() {
    let route = "{replicate: {to: [a, b], background: true}}";
    let lab = Lab::start_with(Redis, &["a", "b"], route, |config| {
        set_option(config, "b", "timeout", "3s")
    });
    lab.relay("b").stall(Direction::Requests);
    let mut client = lab.client();
    let value = "v".repeat(1 << 20);
    for number in 0..17 {
        client.set(&format!("k{number}"), &value).unwrap();
    }
    assert!(lab.backlog("b") > 0, "no write has waited for the copy's timeout");
}
