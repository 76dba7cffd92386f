//! Random operations from several clients, while servers and the proxy fail at random. Every read
//! is then held against the promise.
//!
//! `CACHEWAY_SEED` picks the operations and the faults, and `CACHEWAY_FAULTS` how many there are.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{env, thread};

use cacheway_tests::{Address, Client, Config, Failure, Pool, Protocol, wait_until};
use fastrand::Rng;

use crate::lab::{Lab, set_option};
use crate::support::SetOnDrop;

const SERVERS: [&str; 3] = ["a", "b", "c"];
const KEYS: usize = 40;

macro_rules! trees {
    ($($name:ident: $route:literal,)+) => {
        $(fn $name(protocol: Protocol) {
            let history = run(protocol, $route, true, number("CACHEWAY_SEED", 1));
            assert_eq!(broken_promises(&history).first(), None);
            let hits = history.iter().filter(|operation| matches!(operation.kind, Kind::Read(Some(_)))).count();
            assert!(hits > 20, "only {hits} reads found a value");
        })+
        for_both_protocols!($($name),+);
    };
}

trees! {
    a_sharded_pool: "all",
    a_gutter: "{gutter: {primary: {split: {to: [{route: a, weight: 1}, {route: b, weight: 1}]}}, spare: c}}",
    failover_on_misses_too: "{failover: {to: [a, b, c], when: [down, timeout, error, miss], allow_stateful: true}}",
    two_copies: "{replicate: {pool: all, copies: 2}}",
    three_zones: "{replicate: {to: [a, b, c], read: spread, repair: true, hedge_after: 2ms}}",
    a_local_cache: "{local_cache: {route: {coalesce: {route: {replicate: {pool: all, copies: 2}}}}, keys: all, ttl: 1h, misses: true}}",
    hot_copies: "{hot_copies: {route: {gutter: {primary: a, spare: b}}, pool: c, ttl: 1h}}",
    leases: "{lease: {route: all, wait: 5ms, stale_for: 1h}}",
    warming_up: "{warm_up: {cold: {gutter: {primary: a, spare: b}}, warm: c}}",
}

for_both_protocols!(without_the_replay_the_promise_is_broken);

fn without_the_replay_the_promise_is_broken(protocol: Protocol) {
    let is_caught = |seed| {
        !broken_promises(&run(protocol, "{replicate: {pool: all, copies: 2}}", false, seed))
            .is_empty()
    };
    assert!((1..=10).any(is_caught));
}

#[derive(Debug, PartialEq)]
struct Operation {
    key: usize,
    kind: Kind,
    start: Instant,
    /// `None` if the proxy died first: such a write may take effect at any later time.
    end: Option<Instant>,
    /// Whether the client was told, or must assume, that it worked.
    worked: bool,
}

#[derive(Debug, PartialEq)]
enum Kind {
    Read(Option<String>),
    /// Every value is unique.
    Write(String),
    Delete,
}

/// The reads that returned a value, though a later write or delete had worked before they began.
fn broken_promises(history: &[Operation]) -> Vec<String> {
    let check = |read: &Operation| {
        let Kind::Read(Some(value)) = &read.kind else { return None };
        let mut changes = history
            .iter()
            .filter(|other| other.key == read.key && !matches!(other.kind, Kind::Read(_)));
        let Some(source) = changes
            .clone()
            .find(|write| matches!(&write.kind, Kind::Write(written) if written == value))
        else {
            return Some(format!("{read:?} found a value that was never written to its key"));
        };
        let newer = changes.find(|change| {
            change.worked
                && source.end.is_some_and(|end| end < change.start)
                && change.end.is_some_and(|end| end < read.start)
        });
        newer.map(|newer| format!("{read:?} found {source:?} after {newer:?}"))
    };
    history.iter().filter_map(check).collect()
}

fn number(variable: &str, default: u64) -> u64 {
    env::var(variable).map_or(default, |text| text.parse().unwrap())
}

fn run(protocol: Protocol, route: &str, has_journal: bool, seed: u64) -> Vec<Operation> {
    let tune = |config: &mut Config, pool: &str| {
        for (name, value) in [
            ("timeout", "150ms"),
            ("health", "{probe_every: 40ms}"),
            ("late_write_window", "1s"),
            ("journal", &has_journal.to_string()),
        ] {
            set_option(config, pool, name, value);
        }
    };
    let mut lab = Lab::start_with(protocol, &SERVERS, "a", |config| {
        config.workers = 2;
        config.set("hot_keys", "{promote: 20, demote: 15}");
    });
    let all = Pool::new(protocol).servers(SERVERS.map(|name| lab.relay(name).address()));
    lab.proxy.config.pools.insert("all".into(), all);
    for pool in SERVERS.into_iter().chain(["all"]) {
        tune(&mut lab.proxy.config, pool);
    }
    crate::lab::set_route(&mut lab.proxy.config, route);
    lab.reload();

    let address = lab.proxy.address("app").clone();
    let is_done = AtomicBool::new(false);
    let mut random = Rng::with_seed(seed);
    thread::scope(|scope| {
        let address = &address;
        let is_done = &is_done;
        let clients = [(); 5]
            .map(|()| random.fork())
            .map(|random| scope.spawn(move || operate(protocol, address, random, is_done)));
        let stop = SetOnDrop(is_done);
        // Every kind of fault comes in turn, so that even a short run has them all.
        for turn in 0..number("CACHEWAY_FAULTS", 10) {
            disturb(&mut lab, turn, &mut random);
        }
        drop(stop);
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    })
}

fn disturb(lab: &mut Lab, turn: u64, random: &mut Rng) {
    let server = SERVERS[random.usize(..SERVERS.len())];
    // These pauses are the faults' lengths, not waits for anything.
    let mut last = || thread::sleep(Duration::from_millis(random.u64(20..350)));
    match turn % 5 {
        0 => {
            lab.relay(server).cut();
            last();
            lab.relay(server).heal();
        }
        1 => {
            lab.server(server).process.freeze();
            last();
            lab.reload();
            lab.server(server).process.thaw();
        }
        2 => {
            lab.relay(server).cut();
            last();
            lab.proxy.process.kill();
            lab.relay(server).heal();
            lab.proxy.restart();
        }
        3 => {
            lab.server_mut(server).process.kill();
            last();
            lab.server_mut(server).restart();
        }
        _ => {
            lab.server(server).process.freeze();
            last();
            lab.relay(server).close_connections();
            lab.server(server).process.thaw();
        }
    }
    let served = || lab.proxy.admin().metric("cacheway_hits_total", &[]);
    let goal = served() + 30.0;
    wait_until("reads find values again", || served() > goal);
}

fn operate(
    protocol: Protocol,
    address: &Address,
    mut random: Rng,
    is_done: &AtomicBool,
) -> Vec<Operation> {
    let mut history = Vec::new();
    while !is_done.load(Relaxed) {
        let Ok(mut client) = Client::try_connect(protocol, address) else {
            thread::sleep(Duration::from_millis(5));
            continue;
        };
        while !is_done.load(Relaxed) {
            let key = random.usize(..KEYS);
            let value = format!("{:x}", random.u64(..));
            let start = Instant::now();
            let (kind, result) =
                perform(protocol, &mut client, random.u8(..20), &format!("key:{key}"), value);
            let is_lost = matches!(result, Err(Failure::Connection(_)));
            history.push(Operation {
                key,
                kind,
                start,
                end: (!is_lost).then(Instant::now),
                worked: result == Ok(true),
            });
            if is_lost {
                break;
            }
            thread::sleep(Duration::from_millis(2));
        }
    }
    history
}

/// The result says whether it took effect.
fn perform(
    protocol: Protocol,
    client: &mut Client,
    choice: u8,
    key: &str,
    value: String,
) -> (Kind, Result<bool, Failure>) {
    let memcached = |command: &str, rest: &str| {
        format!("{command} {key} 0 1000 {}{rest}\r\n{value}\r\n", value.len()).into_bytes()
    };
    let result = match choice {
        0..2 => return (Kind::Delete, client.delete(key).map(|_| true)),
        2..5 => {
            let set = protocol
                .pick(memcached("set", ""), protocol.command(&["SET", key, &value, "EX", "1000"]));
            client.status_of(set).map(|reply| reply == protocol.stored().trim_end())
        }
        5 => {
            let replace = protocol
                .pick(memcached("replace", ""), protocol.command(&["SET", key, &value, "XX"]));
            client.status_of(replace).map(|reply| reply == protocol.stored().trim_end())
        }
        6 => {
            let silent = [memcached("set", " noreply"), b"mn\r\n".into()].concat();
            client
                .status_of(protocol.pick(silent, protocol.command(&["MSET", key, &value])))
                .map(|_| true)
        }
        _ => {
            return match client.get(key) {
                Ok(found) => (Kind::Read(found), Ok(true)),
                Err(failure) => (Kind::Read(None), Err(failure)),
            };
        }
    };
    (Kind::Write(value), result)
}
