//! Mixed load on one proxy, while servers freeze and die, the config reloads, and clients vanish.
//!
//!     cargo test --workspace --test soak -- --ignored --nocapture
//!
//! `CACHEWAY_SOAK_SECONDS` says for how long, and `CACHEWAY_SEED` picks the operations and faults.
#![cfg(test)]

mod fleet;
mod ledger;
mod load;

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{env, thread};

use cacheway_tests::{KIB, MIB, wait_until};
use fastrand::Rng;

use fleet::Fleet;
use load::{Load, Target};

const CLIENTS: usize = 8;
/// The load pauses after each round, so that the proxy is measured at rest.
const ROUNDS: u32 = 10;
/// Caches and the allocator fill up during these.
const WARM_UP_ROUNDS: usize = 2;
const MEMORY_SLACK: usize = 8 * MIB;
/// Workers connect to servers on demand.
const DESCRIPTOR_SLACK: usize = 16;

#[test]
#[ignore = "takes ten minutes"]
fn no_wrong_reply_no_stale_value_and_no_growth() {
    let round_time = Duration::from_secs(number("CACHEWAY_SOAK_SECONDS", 600)) / ROUNDS;
    let mut random = Rng::with_seed(number("CACHEWAY_SEED", 1));
    let mut fleet = Fleet::start();
    let load = Load::new(fleet.listeners().map(Target::new).collect());
    let usage = fleet.proxy.process.usage();

    let mut readings = Vec::new();
    for round in 1..=ROUNDS {
        let deadline = Instant::now() + round_time;
        let load = &load;
        thread::scope(|scope| {
            let mut clients: Vec<_> = (0..CLIENTS)
                .map(|_| random.fork())
                .map(|random| scope.spawn(move || load.work_until(deadline, random)))
                .collect();
            for others in [Load::vanish_until, Load::rush_until] {
                let random = random.fork();
                clients.push(scope.spawn(move || others(load, deadline, random)));
            }
            while Instant::now() < deadline && !clients.iter().any(|client| client.is_finished()) {
                fleet.disturb(&mut random);
            }
        });
        load.check_every_key_is_served();
        wait_until("the journal is replayed", || {
            fleet.proxy.admin().metric("cacheway_journal_backlog_keys", &[]) == 0.0
        });
        let memory = usage.memory();
        let descriptors = usage.descriptors();
        println!(
            "round {round}: {load}, {} faults, {} reloads; {} KiB, {descriptors} descriptors",
            fleet.faults,
            fleet.reloads,
            memory / KIB
        );
        readings.push((memory, descriptors));
    }

    assert!(load.hits.load(Relaxed) > load.operations.load(Relaxed) / 5, "few reads found a value");
    let (memory, descriptors) = readings[WARM_UP_ROUNDS - 1];
    wait_until("memory is as it was after the warm-up", || usage.memory() <= memory + MEMORY_SLACK);
    wait_until("descriptors are as they were after the warm-up", || {
        usage.descriptors() <= descriptors + DESCRIPTOR_SLACK
    });
}

fn number(variable: &str, default: u64) -> u64 {
    env::var(variable).map_or(default, |text| text.parse().unwrap())
}
