//! The largest backlog that the default `journal.max_size` allows: its memory, its load at a start,
//! and what it costs healthy servers while the disk is full.

use std::process::Command;
use std::time::{Duration, Instant};

use cacheway_tests::Protocol::Memcached;
use cacheway_tests::{Client, MIB, Pool, Proxy, Relay, Server, hit, run_to_end, wait_until};

use crate::contender::{LISTENER, config};
use crate::traffic::key;
use crate::{bulk, table};

const MAX_SIZE: usize = 512 * MIB;

/// What the journal counts for a key besides its length.
const KEY_COST: usize = 102;

/// That of the Kubernetes manifests.
const MEMORY_LIMIT: usize = 1024 * MIB;

const READ_FOR: Duration = Duration::from_secs(5);
const HEALTHY: &str = "healthy:key";

pub fn run() {
    let [healthy, dead] = [(); 2].map(|()| Server::start(Memcached));
    let link = Relay::start(dead.address());
    link.cut();
    let route = "{prefix: {rules: {'healthy:': healthy}, default: dead}}";
    let config = config(Memcached, route)
        .pool("healthy", Pool::new(Memcached).servers([healthy.address()]))
        .pool("dead", Pool::new(Memcached).servers([link.address()]));
    let mut proxy = Proxy::start(config);
    let metric = |proxy: &Proxy, name, labels| proxy.admin().metric(name, labels) as usize;
    let mut client = proxy.client(LISTENER);
    client.set(HEALTHY, HEALTHY).expect("store a value");
    wait_until("the server counts as down", || {
        client.get("key").is_err()
            && metric(&proxy, "cacheway_server_state", &[("state", "down")]) == 1
    });
    let count = MAX_SIZE / (key(MAX_SIZE / KEY_COST).len() + KEY_COST) - 1;
    bulk::delete(Memcached, proxy.address(LISTENER), 0..count, "NOT_FOUND\r\n");
    let filled = proxy.process.usage().peak_memory();

    proxy.process.kill();
    let started = Instant::now();
    proxy.restart();
    let start_time = started.elapsed();
    assert_eq!(metric(&proxy, "cacheway_journal_backlog_keys", &[]), count, "the backlog");
    let loaded = proxy.process.usage().peak_memory();

    let mut client = proxy.client(LISTENER);
    let usual = slowest_read(&mut client);
    // Each snapshot gets part of the way.
    let id = proxy.process.id().to_string();
    run_to_end(Command::new("prlimit").args(["--pid", &id, "--fsize=20000000:"]));
    assert!(client.delete(&key(count)).is_err(), "the disk is full");
    let disturbed = slowest_read(&mut client);
    let retried = proxy.process.usage().peak_memory();

    table::begin(
        &format!("A backlog of {count} deletes, which fills journal.max_size"),
        &["While", "Peak MiB", "Of max_size", "Target"],
    );
    for (phase, peak) in [("Filling", filled), ("Starting", loaded), ("The disk is full", retried)]
    {
        table::row(&[
            phase,
            &table::mebibytes(peak as f64),
            &format!("{:.2}x", peak as f64 / MAX_SIZE as f64),
            &table::verdict("under the manifests' 1GiB", peak < MEMORY_LIMIT),
        ]);
    }
    println!("\nThe start took {start_time:.1?}.");
    println!(
        "The slowest read of a healthy server took {usual:.1?}, and {disturbed:.1?} with the disk full."
    );
}

fn slowest_read(client: &mut Client) -> Duration {
    let started = Instant::now();
    let mut slowest = Duration::ZERO;
    while started.elapsed() < READ_FOR {
        let sent = Instant::now();
        assert_eq!(client.get(HEALTHY), hit(HEALTHY));
        slowest = slowest.max(sent.elapsed());
    }
    slowest
}
