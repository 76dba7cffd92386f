//! Large values that take longer than `timeout` to cross the link.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

use cacheway_tests::Direction::{Replies, Requests};
use cacheway_tests::{Client, Endpoint, MIB, Protocol, Relay, Rig, Server, Setup, hit, wait_until};

use super::{times_down, with_default_timeout};
use crate::recovery::recovers_from;
use crate::support::{SetOnDrop, assert_served, assert_server_error};

for_both_protocols! {
    eight_readers_of_a_large_value_hold_nobody_up,
    eight_writers_of_large_values_hold_nobody_up,
    one_transfer_may_outlast_many_timeouts,
    a_small_read_that_is_caught_behind_a_large_one_is_rescued,
    commands_on_a_key_keep_their_order_on_a_limited_number_of_connections,
    a_server_that_takes_no_further_connection_is_served_on_the_first,
    a_dribble_is_a_timeout,
    steady_progress_spares_a_request_only_so_long,
}

const SIZE: usize = 5_000_000;
const RATE: usize = 25_000_000;

struct Link {
    rig: Rig,
    relay: Relay,
    server: Server,
    /// What the key `large` holds. The key `small` holds its name.
    value: String,
}

impl Link {
    fn start(protocol: Protocol, setup: Setup) -> Link {
        let arguments: &[&str] = protocol.pick(&["-I", "16m"], &[]);
        let server = Server::start_with(protocol, Endpoint::ipv4(), arguments);
        let value = "v".repeat(SIZE);
        server.client().set("large", &value).unwrap();
        server.client().set("small", "small").unwrap();
        let relay = Relay::start(server.address());
        let rig = setup.listener("limits", "{value: 16MiB}").start_before([relay.address()]);
        Link { rig, relay, server, value }
    }

    #[track_caller]
    fn expect_large(&self, client: &mut Client) {
        let values = client.read_values(&["large"]).unwrap();
        assert!(values[0].as_ref() == Some(&self.value));
    }

    /// Eight clients `transfer` twice each, while another's small requests must overtake them.
    fn share(&self, what: &str, transfer: impl Fn(&mut Client, usize) + Sync) {
        let transfers = AtomicUsize::new(0);
        let mut rounds = 0;
        let mut longest = Duration::ZERO;
        let mut small = self.rig.client();
        assert_served(&mut small);
        thread::scope(|scope| {
            let start = |number| {
                let mut client = self.rig.client();
                let transfer = &transfer;
                let transfers = &transfers;
                scope.spawn(move || {
                    for _ in 0..2 {
                        transfer(&mut client, number);
                        transfers.fetch_add(1, Relaxed);
                    }
                })
            };
            let clients: Vec<_> = (0..8).map(start).collect();
            while !clients.iter().all(|client| client.is_finished()) {
                let started = Instant::now();
                assert_eq!(small.get("small"), hit("small"));
                longest = longest.max(started.elapsed());
                assert_served(&mut small);
                rounds += usize::from((1..15).contains(&transfers.load(Relaxed)));
            }
        });
        println!("{what}: {rounds} small rounds meanwhile, whose longest read took {longest:.0?}");
        // In one queue, each of a round's three requests would wait for eight transfers.
        assert!(rounds > 5, "{rounds}");
        assert_eq!(times_down(&self.rig.proxy), 0);
    }
}

fn eight_readers_of_a_large_value_hold_nobody_up(protocol: Protocol) {
    let link = Link::start(protocol, with_default_timeout(protocol));
    link.relay.limit_rate(Replies, RATE);
    link.share("eight readers", |client, _| {
        client.send(protocol.get(&["large"]));
        link.expect_large(client);
    });
}

fn eight_writers_of_large_values_hold_nobody_up(protocol: Protocol) {
    let link = Link::start(protocol, with_default_timeout(protocol));
    link.relay.limit_rate(Requests, RATE);
    link.share("eight writers", |client, number| {
        client.set(&format!("large:{number}"), &link.value).unwrap();
    });
}

fn one_transfer_may_outlast_many_timeouts(protocol: Protocol) {
    let link = Link::start(protocol, Setup::new(protocol).pool("timeout", "500ms"));
    link.relay.limit_rate(Requests, MIB);
    link.relay.limit_rate(Replies, 2 * MIB);
    let mut client = link.rig.client();
    client.set("large", &link.value).unwrap();
    client.send(protocol.get(&["large"]));
    link.expect_large(&mut client);
}

/// The large value would take minutes, and the timeout is longer than the test would wait.
fn a_small_read_that_is_caught_behind_a_large_one_is_rescued(protocol: Protocol) {
    let link = Link::start(protocol, Setup::new(protocol).pool("timeout", "60s"));
    let mut large = link.rig.client();
    let mut small = link.rig.client();
    assert_served(&mut small);
    link.relay.stall(Replies);
    for (client, key) in [(&mut large, "large"), (&mut small, "small")] {
        let passed = link.relay.passed(Requests);
        client.send(protocol.get(&[key]));
        wait_until("the read is sent", || link.relay.passed(Requests) > passed);
    }
    link.relay.limit_rate(Replies, 30_000);
    link.relay.stall_after(Replies, SIZE);
    assert_eq!(small.read_values(&["small"]), Ok(vec![Some("small".into())]));
    link.relay.heal();
    link.expect_large(&mut large);
}

fn commands_on_a_key_keep_their_order_on_a_limited_number_of_connections(protocol: Protocol) {
    let link = Link::start(protocol, Setup::new(protocol));
    link.relay.limit_rate(Requests, RATE);
    link.relay.limit_rate(Replies, RATE);
    let is_over = AtomicBool::new(false);
    let pipeline = |number: usize| {
        let mut client = link.rig.client();
        for round in 0..4 {
            let key = format!("key:{number}:{}", round / 2);
            let large = round.to_string().repeat(MIB);
            let small = round.to_string();
            let get = protocol.get(&[&key]);
            let requests =
                [&large, &small].map(|it| [protocol.set(&key, it), get.clone()].concat());
            client.send(requests.concat());
            for value in [large, small] {
                client.expect(protocol.stored());
                assert!(client.read_values(&[&key]).unwrap() == [Some(value)], "round {round}");
            }
        }
    };
    let most = thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut client = link.rig.client();
            let mut most = 0;
            while !is_over.load(Relaxed) {
                assert_served(&mut client);
                let open = link.rig.proxy.admin().metric("cacheway_server_connections", &[]);
                most = most.max(open as usize);
                thread::sleep(Duration::from_millis(20));
            }
            most
        });
        let stop = SetOnDrop(&is_over);
        let clients: Vec<_> = (0..8).map(|number| scope.spawn(move || pipeline(number))).collect();
        for client in clients {
            client.join().unwrap();
        }
        drop(stop);
        watcher.join().unwrap()
    });
    assert!((2..=4).contains(&most), "{most} connections");
    wait_until("the further connections have closed", || {
        link.rig.proxy.admin().metric("cacheway_server_connections", &[]) <= 1.0
    });
}

fn a_server_that_takes_no_further_connection_is_served_on_the_first(protocol: Protocol) {
    let link = Link::start(protocol, Setup::new(protocol).pool("health", "{failures: 1}"));
    let mut large = link.rig.client();
    let mut small = link.rig.client();
    assert_served(&mut small);
    link.relay.refuse_new_connections();
    link.relay.limit_rate(Replies, 4 * MIB);
    large.send(protocol.get(&["large"]));
    wait_until("a fifth has come", || link.relay.passed(Replies) > MIB);
    assert_eq!(small.get("small"), hit("small"));
    link.expect_large(&mut large);
    assert!(link.relay.accepted() > 1);
    assert_eq!(times_down(&link.rig.proxy), 0);
}

fn a_dribble_is_a_timeout(protocol: Protocol) {
    let link = Link::start(protocol, with_default_timeout(protocol));
    let mut client = link.rig.client();
    link.relay.limit_rate(Replies, 500);
    assert_server_error(protocol, client.get("large"));
    link.relay.heal();
    recovers_from("a server dribbles", || client.get("small") == hit("small"));
}

/// The value would take 25 s, which is 250 timeouts.
fn steady_progress_spares_a_request_only_so_long(protocol: Protocol) {
    let link = Link::start(protocol, Setup::new(protocol).pool("timeout", "100ms"));
    link.server.client().set("larger", &link.value.repeat(3)).unwrap();
    link.relay.limit_rate(Replies, 600_000);
    assert_server_error(protocol, link.rig.client().get("larger"));
}
