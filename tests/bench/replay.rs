//! How fast the journal replays the deletes that a server missed while it was cut off.

use std::thread;
use std::time::{Duration, Instant};

use cacheway_tests::{Failure, PATIENCE, Pool, Protocol, Proxy, Relay, Server, hit, wait_until};

use crate::contender::{LISTENER, config};
use crate::{Options, bulk, cores, table};

const TARGET: f64 = 100_000.0;

/// Never deleted, so it shows that the keys went one by one, and not in a flush.
const SURVIVOR: &str = "survivor";

pub fn run(options: &Options) {
    table::begin(
        &format!("Replaying a backlog of {} deletes", options.backlog),
        &["Protocol", "Journaled/s", "Replay s", "Replayed/s", "Peak MiB", "Target"],
    );
    for &protocol in &options.protocols {
        let figures = measure(options, protocol);
        let rate = |time: Duration| options.backlog.get() as f64 / time.as_secs_f64();
        table::row(&[
            &format!("{protocol:?}"),
            &table::thousands(rate(figures.journaling)),
            &format!("{:.2}", figures.replay.as_secs_f64()),
            &table::thousands(rate(figures.replay)),
            &table::mebibytes(figures.peak_memory as f64),
            &table::verdict("100k/s or more", rate(figures.replay) >= TARGET),
        ]);
    }
    println!("\nA replay is timed from the link's return to the first read that is served.");
}

struct Figures {
    journaling: Duration,
    replay: Duration,
    peak_memory: usize,
}

fn measure(options: &Options, protocol: Protocol) -> Figures {
    let server = Server::start(protocol);
    let keys = 0..options.backlog.get();
    bulk::store(protocol, server.address(), keys.clone());
    server.client().set(SURVIVOR, SURVIVOR).expect("store a value");

    let link = Relay::start(server.address());
    // Frequent probes, since the wait for one counts as part of the replay.
    let pool = Pool::new(protocol).servers([link.address()]).with("health", "{probe_every: 20ms}");
    let proxy = Proxy::start(config(protocol, "main").pool("main", pool));
    cores::pin(proxy.process.id(), options.proxy_core);
    let metric = |name, labels| proxy.admin().metric(name, labels) as usize;
    let mut client = proxy.client(LISTENER);
    link.cut();
    wait_until("the server counts as down", || {
        client.get(SURVIVOR).is_err() && metric("cacheway_server_state", &[("state", "down")]) == 1
    });

    let started = Instant::now();
    let absent = protocol.pick("NOT_FOUND\r\n", ":0\r\n");
    bulk::delete(protocol, proxy.address(LISTENER), keys.clone(), absent);
    let journaling = started.elapsed();
    let sample = bulk::sample(keys.clone());
    assert_eq!(metric("cacheway_journal_backlog_keys", &[]), keys.len(), "the backlog");
    assert_eq!(server.holds(&sample), sample, "the server has missed the deletes");

    // Long enough that a slow replay is reported, and only a stuck one is a failure.
    let limit = PATIENCE + Duration::from_secs_f64(10.0 * keys.len() as f64 / TARGET);
    let started = Instant::now();
    link.heal();
    let first_read = loop {
        match client.get(SURVIVOR) {
            Err(Failure::Reply(_)) if started.elapsed() < limit => {
                thread::sleep(Duration::from_millis(5));
            }
            outcome => break outcome,
        }
    };
    let replay = started.elapsed();
    assert_eq!(first_read, hit(SURVIVOR));
    assert_eq!(server.holds(&sample), [""; 0], "keys that outlived the replay");
    assert_eq!(metric("cacheway_journal_backlog_keys", &[]), 0, "the backlog");
    Figures { journaling, replay, peak_memory: proxy.process.usage().peak_memory() }
}
