//! Speed and cost under each workload.

use std::time::{Duration, Instant};

use cacheway_tests::{Protocol, Server};

use crate::contender::{Contender, Running};
use crate::load::Load;
use crate::traffic::Traffic;
use crate::workload::Shape;
use crate::{Options, table};

/// One round's figures, or their medians.
pub struct Figures {
    per_second: f64,
    pub per_cpu_second: f64,
    p50: f64,
    p99: f64,
    peak_memory: f64,
}

pub fn run(options: &Options) {
    for &protocol in &options.protocols {
        table::begin(
            &format!("{protocol:?}: medians of {} rounds of {} s", options.rounds, options.seconds),
            &[
                "Workload",
                "Proxy",
                "Requests/s",
                "Requests/CPU-s",
                "p50 µs",
                "p99 µs",
                "Peak MiB",
                "To twemproxy",
                "To plain Cacheway",
                "Target",
            ],
        );
        for &workload in &options.workloads {
            let shape = workload.shape();
            let contenders = options.contenders_for(workload);
            print_rows(&shape, contenders, &measure(options, protocol, &shape, contenders));
        }
    }
}

/// The medians for each contender. Rounds are interleaved, so that a noisy spell hits all alike.
pub fn measure(
    options: &Options,
    protocol: Protocol,
    shape: &Shape,
    contenders: &[Contender],
) -> Vec<Figures> {
    let servers = Server::start_many(protocol, shape.servers);
    let traffic = Traffic::new(protocol, shape);
    let enter = |contender: &Contender| {
        let proxy = contender.start(protocol, &servers, options.proxy_core);
        let load = Load::warmed_up(&proxy.address, shape, &traffic);
        (proxy, load, Vec::new())
    };
    let mut entries: Vec<_> = contenders.iter().map(enter).collect();
    for _ in 0..options.rounds.get() {
        for (proxy, load, rounds) in &mut entries {
            rounds.push(round(proxy, load, options.length()));
        }
    }
    entries.iter().map(|(_, _, rounds)| medians(rounds)).collect()
}

fn round(proxy: &Running, load: &mut Load, length: Duration) -> Figures {
    let cpu_before = proxy.usage.cpu_time();
    let started = Instant::now();
    let latencies = load.run(length);
    let elapsed = started.elapsed();
    let cpu = proxy.usage.cpu_time() - cpu_before;
    Figures {
        per_second: latencies.len() as f64 / elapsed.as_secs_f64(),
        per_cpu_second: latencies.len() as f64 / cpu.as_secs_f64(),
        p50: latencies.value_at_quantile(0.5) as f64,
        p99: latencies.value_at_quantile(0.99) as f64,
        peak_memory: proxy.usage.peak_memory() as f64,
    }
}

fn medians(rounds: &[Figures]) -> Figures {
    let median = |figure: fn(&Figures) -> f64| {
        let mut values: Vec<f64> = rounds.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
    };
    Figures {
        per_second: median(|round| round.per_second),
        per_cpu_second: median(|round| round.per_cpu_second),
        p50: median(|round| round.p50),
        p99: median(|round| round.p99),
        peak_memory: median(|round| round.peak_memory),
    }
}

fn print_rows(shape: &Shape, contenders: &[Contender], figures: &[Figures]) {
    for (&contender, own) in contenders.iter().zip(figures) {
        let ratio_to = |peer| {
            let index = contenders.iter().position(|&other| other == peer)?;
            (contender != peer).then(|| own.per_cpu_second / figures[index].per_cpu_second)
        };
        let to_twemproxy = ratio_to(Contender::Twemproxy);
        let to_plain =
            if contender == Contender::Twemproxy { None } else { ratio_to(Contender::Cacheway) };
        let verdict = match contender {
            // These do a different job from twemproxy's.
            Contender::CachewayReplicate | Contender::CachewayLocalCache => None,
            // These show a cost, and have no target.
            Contender::CachewayNoDelay
            | Contender::CachewayNoFences
            | Contender::Cacheway1000Rules
            | Contender::Cacheway10000Rules => None,
            Contender::CachewayRareSampling => {
                to_plain.map(|ratio| table::verdict("detection costs under 3%", ratio < 1.03))
            }
            _ => to_twemproxy.map(|ratio| shape.target.verdict(ratio)),
        };
        let show =
            |ratio: Option<f64>| ratio.map(|ratio| format!("{ratio:.2}x")).unwrap_or_default();
        table::row(&[
            shape.name,
            contender.name(),
            &table::thousands(own.per_second),
            &table::thousands(own.per_cpu_second),
            &format!("{:.0}", own.p50),
            &format!("{:.0}", own.p99),
            &table::mebibytes(own.peak_memory),
            &show(to_twemproxy),
            &show(to_plain),
            &verdict.unwrap_or_default(),
        ]);
    }
}
