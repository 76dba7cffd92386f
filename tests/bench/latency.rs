//! Latency at a fixed rate, beside a direct connection to a server.

use std::time::Duration;

use cacheway_tests::{Address, Protocol, Server};
use fastrand::Rng;
use hdrhistogram::Histogram;

use crate::contender::Running;
use crate::open_loop::{self, Schedule};
use crate::traffic::Traffic;
use crate::workload::Workload;
use crate::{Options, WARM_UP, table};

pub fn run(options: &Options) {
    table::begin(
        &format!("Latency at {} requests/s, from when each was due", options.rate),
        &[
            "Protocol",
            "Through",
            "p50 µs",
            "p99 µs",
            "p99.9 µs",
            "Added to p50",
            "Proxy CPU µs a request",
        ],
    );
    for &protocol in &options.protocols {
        let latencies = measure(options, protocol);
        let direct = latencies[0].0.value_at_quantile(0.5) as f64;
        let proxies = options.contenders().iter().map(|contender| contender.name());
        for (name, (own, cpu)) in ["direct connection"].into_iter().chain(proxies).zip(&latencies) {
            let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|share| own.value_at_quantile(share));
            table::row(&[
                &format!("{protocol:?}"),
                name,
                &p50.to_string(),
                &p99.to_string(),
                &p999.to_string(),
                &format!("{:+.0} µs", p50 as f64 - direct),
                &format!("{:.1}", cpu.as_secs_f64() * 1e6 / own.len() as f64),
            ]);
        }
    }
    println!(
        "\nThe direct connection stays on one core. A proxy's figure includes waking another."
    );
}

/// The direct connection's latencies, then each contender's with its CPU time, from interleaved rounds.
fn measure(options: &Options, protocol: Protocol) -> Vec<(Histogram<u64>, Duration)> {
    let servers = Server::start_many(protocol, 3);
    let traffic = Traffic::new(protocol, &Workload::Unpipelined.shape());
    let proxies: Vec<Running> = (options.contenders().iter())
        .map(|contender| contender.start(protocol, &servers, options.proxy_core))
        .collect();
    let mut addresses = vec![servers[0].address()];
    addresses.extend(proxies.iter().map(|proxy| &proxy.address));

    let rate = options.rate.get();
    let mut random = Rng::with_seed(1);
    let mut round = |address: &Address, length: Duration| {
        let exchanges: Vec<_> =
            (0..open_loop::count(rate, length)).map(|_| traffic.pick(&mut random)).collect();
        open_loop::run(address, Schedule::starting_soon(rate), &exchanges)
    };
    for address in &addresses {
        traffic.fill(address);
        round(address, WARM_UP);
    }
    let cpu_before: Vec<_> = proxies.iter().map(|proxy| proxy.usage.cpu_time()).collect();
    let mut latencies = vec![open_loop::histogram(); addresses.len()];
    for _ in 0..options.rounds.get() {
        for (address, all) in addresses.iter().zip(&mut latencies) {
            *all += round(address, options.length() / 2);
        }
    }
    let cpu = proxies.iter().zip(cpu_before).map(|(proxy, before)| proxy.usage.cpu_time() - before);
    latencies.into_iter().zip([Duration::ZERO].into_iter().chain(cpu)).collect()
}
