//! Reads through `replicate` while the first of two replicas stalls now and then.

use std::thread;
use std::time::Duration;

use cacheway_tests::{Protocol, Server};
use fastrand::Rng;
use hdrhistogram::Histogram;

use crate::contender::{Running, config, pool};
use crate::open_loop::{self, Schedule};
use crate::traffic::Traffic;
use crate::{Options, table};

const KEYS: usize = 1000;
const READS_PER_SECOND: usize = 2000;

/// Stalls take 4% of the time: enough to show in p99, and within the 5% that may be hedged.
const STALL: Duration = Duration::from_millis(20);
const PERIOD: Duration = Duration::from_millis(500);

pub fn run(options: &Options) {
    table::begin(
        &format!("{READS_PER_SECOND} reads/s, one replica stalling {STALL:?} in every {PERIOD:?}"),
        &["Protocol", "hedge_after", "p50 µs", "p99 µs", "p99.9 µs", "Extra reads", "p99 ratio"],
    );
    for &protocol in &options.protocols {
        let mut unhedged = None;
        for hedge_after in ["never", "2ms", "p95"] {
            let (latencies, server_reads) = measure(options, protocol, hedge_after);
            let [p50, p99, p999] =
                [0.5, 0.99, 0.999].map(|share| latencies.value_at_quantile(share));
            table::row(&[
                &format!("{protocol:?}"),
                hedge_after,
                &p50.to_string(),
                &p99.to_string(),
                &p999.to_string(),
                &format!("{:.1}%", 100.0 * (server_reads as f64 / latencies.len() as f64 - 1.0)),
                &format!("{:.2}x", p99 as f64 / *unhedged.get_or_insert(p99) as f64),
            ]);
        }
    }
}

/// The clients' latencies, and how many reads the servers answered.
fn measure(options: &Options, protocol: Protocol, hedge_after: &str) -> (Histogram<u64>, u64) {
    let servers = Server::start_many(protocol, 2);
    let route = format!("{{replicate: {{to: [stalling, steady], hedge_after: {hedge_after}}}}}");
    let config = config(protocol, &route)
        .pool("stalling", pool(protocol, &servers[..1]))
        .pool("steady", pool(protocol, &servers[1..]));
    let proxy = Running::cacheway(config, options.proxy_core);
    let traffic = Traffic::reading(protocol, &Vec::from_iter(0..KEYS));
    traffic.fill(&proxy.address);

    let count = open_loop::count(READS_PER_SECOND, options.length() * 4);
    let mut random = Rng::with_seed(1);
    let reads: Vec<_> = (0..count).map(|_| traffic.pick(&mut random)).collect();
    let address = &proxy.address;
    let schedule = Schedule::starting_soon(READS_PER_SECOND);
    let latencies = thread::scope(|scope| {
        let load = scope.spawn(|| open_loop::run(address, schedule, &reads));
        let period = open_loop::count(READS_PER_SECOND, PERIOD);
        for read in (period / 2..count).step_by(period) {
            schedule.wait_for_turn(read);
            servers[0].process.freeze();
            thread::sleep(STALL);
            servers[0].process.thaw();
        }
        load.join().expect("every read is answered")
    });
    (latencies, servers.iter().map(Server::hits).sum())
}
