//! This build beside another build of Cacheway, in each row of the throughput tables.
//!
//! Two processes of one binary can differ for as long as they live, by their memory layout and
//! their hash seeds. So each round starts both afresh, which makes the rounds independent, and
//! their spread a fair measure of the noise.

use std::path::Path;
use std::time::Duration;

use cacheway_tests::{Protocol, Server, cacheway_binary};

use crate::contender::Contender;
use crate::load::Load;
use crate::traffic::Traffic;
use crate::workload::Shape;
use crate::{Options, table};

/// The noise, in standard errors. With two, a run of twenty rows would often call one slower by chance.
const STANDARD_ERRORS: f64 = 3.0;

/// Requests per proxy CPU-second in one round.
struct Round {
    own: f64,
    baseline: f64,
}

pub fn run(options: &Options, baseline: &Path) {
    assert!(options.rounds.get() > 1, "it takes two rounds or more to measure the noise");
    for &protocol in &options.protocols {
        table::begin(
            &format!(
                "{protocol:?}: requests per proxy CPU-second, in {} rounds of {} s",
                options.rounds, options.seconds
            ),
            &["Workload", "Proxy", "This build", "Baseline", "Ratio", "Rounds", "Noise", "Target"],
        );
        for &workload in &options.workloads {
            let shape = workload.shape();
            for &contender in options.contenders_for(workload) {
                if contender != Contender::Twemproxy {
                    let rounds = measure(options, protocol, &shape, contender, baseline);
                    print_row(&shape, contender, &rounds);
                }
            }
        }
    }
}

fn measure(
    options: &Options,
    protocol: Protocol,
    shape: &Shape,
    contender: Contender,
    baseline: &Path,
) -> Vec<Round> {
    let servers = Server::start_many(protocol, shape.servers);
    let traffic = Traffic::new(protocol, shape);
    let race = |binaries: [&Path; 2]| {
        let mut sides = binaries.map(|binary| {
            let proxy = contender.start_binary(binary, protocol, &servers, options.proxy_core);
            let load = Load::warmed_up(&proxy.address, shape, &traffic);
            (load, proxy)
        });
        let mut requests = [0; 2];
        let mut cpu = [Duration::ZERO; 2];
        // In this order, a steady drift in the machine's speed hits both alike.
        for side in [0, 1, 1, 0] {
            let (load, proxy) = &mut sides[side];
            let cpu_before = proxy.usage.cpu_time();
            requests[side] += load.run(options.length() / 2).len();
            cpu[side] += proxy.usage.cpu_time() - cpu_before;
        }
        [0, 1].map(|side| requests[side] as f64 / cpu[side].as_secs_f64())
    };
    // The builds take turns to go first.
    let round = |number: usize| {
        if number.is_multiple_of(2) {
            let [own, baseline] = race([cacheway_binary(), baseline]);
            Round { own, baseline }
        } else {
            let [baseline, own] = race([baseline, cacheway_binary()]);
            Round { own, baseline }
        }
    };
    (0..options.rounds.get()).map(round).collect()
}

/// The means are geometric, so that swapping the builds gives exactly the inverse ratio.
fn print_row(shape: &Shape, contender: Contender, rounds: &[Round]) {
    let count = rounds.len() as f64;
    let mean = |figure: &dyn Fn(&Round) -> f64| rounds.iter().map(figure).sum::<f64>() / count;
    let own = mean(&|round| round.own.ln()).exp();
    let baseline = mean(&|round| round.baseline.ln()).exp();
    let ratio = own / baseline;
    let variance = mean(&|round| (round.own / round.baseline / ratio).ln().powi(2));
    let noise = (STANDARD_ERRORS * (variance / (count - 1.0)).sqrt()).exp();
    let ratios = || rounds.iter().map(|round| round.own / round.baseline);
    let lowest = ratios().fold(f64::INFINITY, f64::min);
    let highest = ratios().fold(0.0, f64::max);
    table::row(&[
        shape.name,
        contender.name(),
        &table::thousands(own),
        &table::thousands(baseline),
        &format!("{ratio:.3}x"),
        &format!("{lowest:.2}x to {highest:.2}x"),
        &format!("±{:.1}%", 100.0 * (noise - 1.0)),
        &table::verdict("no slower beyond the noise", ratio * noise >= 1.0),
    ]);
}
