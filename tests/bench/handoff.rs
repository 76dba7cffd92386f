//! What a hand-off from three servers to four costs, and how long a sweep takes.

use std::time::{Duration, Instant};

use cacheway_tests::{Protocol, Proxy, Resp, Server, cacheway, wait_until};

use crate::contender::{LISTENER, config, pool};
use crate::load::Load;
use crate::traffic::Traffic;
use crate::workload::Workload;
use crate::{Options, WARM_UP, bulk, cores, table};

const TARGET: f64 = 0.7;

/// So high that the proxy's own speed shows.
const UNLIMITED: &str = "100000000";

/// A proxy whose pool has three of four servers, until it grows.
struct Growing {
    protocol: Protocol,
    handoff: &'static str,
    proxy: Proxy,
    servers: Vec<Server>,
}

impl Growing {
    fn start(protocol: Protocol, handoff: &'static str, core: usize) -> Growing {
        let servers = Server::start_many(protocol, 4);
        let three = pool(protocol, &servers[..3]).with("handoff", handoff);
        let proxy = Proxy::start(config(protocol, "main").pool("main", three));
        cores::pin(proxy.process.id(), core);
        Growing { protocol, handoff, proxy, servers }
    }

    fn grow(&mut self) {
        let four = pool(self.protocol, &self.servers).with("handoff", self.handoff);
        self.proxy.config.pools.insert("main".into(), four);
        self.proxy.save_config();
        assert_eq!(self.proxy.admin().post("/reload", "").0, 200);
        assert!(self.is_handing_off());
    }

    fn is_handing_off(&self) -> bool {
        self.proxy.admin().json("/status")["handoffs"].as_array().is_some_and(|all| !all.is_empty())
    }

    fn sweep(&self) {
        let admin = self.proxy.config.admin.address().to_string();
        let arguments = ["sweep", "main", "--admin", &admin, "--per-second", UNLIMITED];
        let output = cacheway().args(arguments).output().expect("run the sweep");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        wait_until("the hand-off has ended", || !self.is_handing_off());
    }

    fn keys_on_servers(&self) -> Vec<usize> {
        let count = |server: &Server| match self.protocol {
            Protocol::Memcached => server.stat("curr_items") as usize,
            Protocol::Redis => match server.client().call(&["DBSIZE"]) {
                Resp::Integer(count) => count as usize,
                other => panic!("{other:?} is no reply to DBSIZE"),
            },
        };
        self.servers.iter().map(count).collect()
    }
}

const MODES: [(&str, &str); 2] = [("default", "{}"), ("warm", "{warm: true}")];

#[derive(Clone, Copy)]
struct Rate {
    per_second: f64,
    per_cpu_second: f64,
}

pub fn run(options: &Options) {
    table::begin(
        "A hand-off from 3 servers to 4, with 32 clients, 16 deep",
        &[
            "Protocol",
            "handoff",
            "Before, per CPU-second",
            "During",
            "After",
            "During to before",
            "During to after",
            "Requests/s, during to before",
            "Target",
        ],
    );
    for &protocol in &options.protocols {
        for (name, handoff) in MODES {
            let rounds = (0..options.rounds.get()).map(|_| round(options, protocol, handoff));
            let rounds: Vec<[Rate; 3]> = rounds.collect();
            let of = |figure: fn(&[Rate; 3]) -> f64| median(rounds.iter().map(figure).collect());
            let to_before = of(|rates| rates[1].per_cpu_second / rates[0].per_cpu_second);
            let to_after = of(|rates| rates[1].per_cpu_second / rates[2].per_cpu_second);
            table::row(&[
                &format!("{protocol:?}"),
                name,
                &table::thousands(of(|rates| rates[0].per_cpu_second)),
                &table::thousands(of(|rates| rates[1].per_cpu_second)),
                &table::thousands(of(|rates| rates[2].per_cpu_second)),
                &format!("{to_before:.2}x"),
                &format!("{to_after:.2}x"),
                &format!("{:.2}x", of(|rates| rates[1].per_second / rates[0].per_second)),
                &table::verdict("0.7x or more", to_before.min(to_after) >= TARGET),
            ]);
        }
    }
}

/// One proxy's rates before, during and after its hand-off.
fn round(options: &Options, protocol: Protocol, handoff: &'static str) -> [Rate; 3] {
    let shape = Workload::Pipelined.shape();
    let traffic = Traffic::new(protocol, &shape);
    let mut growing = Growing::start(protocol, handoff, options.proxy_core);
    let address = growing.proxy.address(LISTENER).clone();
    let mut load = Load::warmed_up(&address, &shape, &traffic);
    let before = measure(&growing.proxy, &mut load, options.length());
    growing.grow();
    // The load takes no miss. Without `warm`, the application would store the moved keys again.
    if !handoff.contains("warm") {
        traffic.fill(&address);
    }
    let during = measure(&growing.proxy, &mut load, options.length());
    assert!(growing.is_handing_off());
    growing.sweep();
    load.run(WARM_UP);
    [before, during, measure(&growing.proxy, &mut load, options.length())]
}

fn measure(proxy: &Proxy, load: &mut Load, length: Duration) -> Rate {
    let usage = proxy.process.usage();
    let cpu_before = usage.cpu_time();
    let started = Instant::now();
    let requests = load.run(length).len() as f64;
    Rate {
        per_second: requests / started.elapsed().as_secs_f64(),
        per_cpu_second: requests / (usage.cpu_time() - cpu_before).as_secs_f64(),
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

pub fn run_sweep(options: &Options) {
    let count = options.swept_keys.get();
    table::begin(
        &format!(
            "Sweeping {count} keys after growing from 3 servers to 4, with no limit on the rate"
        ),
        &["Protocol", "handoff", "Moved or removed", "Seconds", "Keys/s", "MiB before", "Peak MiB"],
    );
    for &protocol in &options.protocols {
        for (name, handoff) in MODES {
            let mut growing = Growing::start(protocol, handoff, options.proxy_core);
            bulk::store(protocol, growing.proxy.address(LISTENER), 0..count);
            growing.grow();
            // So that the peak is the sweep's, and not that of storing the keys.
            growing.proxy.restart();
            cores::pin(growing.proxy.process.id(), options.proxy_core);
            let usage = growing.proxy.process.usage();
            let memory_before = usage.memory();
            let started = Instant::now();
            growing.sweep();
            let time = started.elapsed().as_secs_f64();
            let peak = usage.peak_memory();

            let held = growing.keys_on_servers();
            let gone = count - held[..3].iter().sum::<usize>();
            assert!((count / 5..count / 3).contains(&gone), "{gone} keys have left");
            assert_eq!(held[3], if name == "warm" { gone } else { 0 }, "keys on the new server");
            table::row(&[
                &format!("{protocol:?}"),
                name,
                &table::thousands(gone as f64),
                &format!("{time:.1}"),
                &table::thousands(count as f64 / time),
                &table::mebibytes(memory_before as f64),
                &table::mebibytes(peak as f64),
            ]);
        }
    }
}
