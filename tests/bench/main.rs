//! Measures Cacheway beside twemproxy, and prints Markdown tables. Run it with `tests/benchmark`.
//!
//! Each proxy has one worker and one core. The load and the real servers share another core.

mod baseline;
mod bulk;
mod contender;
mod cores;
mod handoff;
mod hedging;
mod hit_ratio;
mod hot_keys;
mod idle_clients;
mod invalidation;
mod journal;
mod latency;
mod limits;
mod load;
mod open_loop;
mod replay;
mod scaling;
mod table;
mod throughput;
mod tls;
mod traffic;
mod workload;
mod zipf;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use cacheway_tests::Protocol;
use clap::{Parser, ValueEnum};

use contender::Contender;
use workload::Workload;

const WARM_UP: Duration = Duration::from_millis(200);

/// Measures Cacheway beside twemproxy. Lists are separated by commas.
#[derive(Parser)]
struct Options {
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "throughput,scaling,idle-clients,hit-ratio,hedging,replay,journal,handoff,sweep,invalidation,hot-keys,latency,tls,limits"
    )]
    scenarios: Vec<Scenario>,
    /// Instead of the scenarios, compare throughput with this other build of Cacheway
    #[arg(long, value_name = "BINARY", conflicts_with = "scenarios")]
    baseline: Option<PathBuf>,
    #[arg(long, value_delimiter = ',', default_value = "pipelined,unpipelined,multi-get,large")]
    workloads: Vec<Workload>,
    #[arg(long, value_delimiter = ',', default_value = "memcached,redis")]
    protocols: Vec<Protocol>,
    /// For throughput, idle-clients and latency [default: cacheway,twemproxy, and on the pipelined
    /// workload all but cacheway-1000-rules]
    #[arg(long, value_delimiter = ',')]
    contenders: Option<Vec<Contender>>,
    /// Rounds for each contender; the throughput tables show their medians
    #[arg(long, default_value = "5")]
    rounds: NonZeroUsize,
    /// The length of a throughput round; other timed scenarios scale with it
    #[arg(long, default_value_t = 1.0)]
    seconds: f64,
    /// How many clients to hold open in the idle-clients scenario
    #[arg(long, default_value_t = 10_000)]
    idle_clients: usize,
    /// How many deletes to journal in the replay scenario
    #[arg(long, default_value = "1000000")]
    backlog: NonZeroUsize,
    /// How many keys the pool has in the sweep scenario
    #[arg(long, default_value = "1000000")]
    swept_keys: NonZeroUsize,
    /// How many deletes to stream at full speed in the invalidation scenario
    #[arg(long, default_value = "200000")]
    invalidations: NonZeroUsize,
    /// Requests per second in the latency scenario
    #[arg(long, default_value = "10000")]
    rate: NonZeroUsize,
    #[arg(long, default_value_t = 1)]
    proxy_core: usize,
    /// The core for the load and the servers
    #[arg(long, default_value_t = 0)]
    load_core: usize,
}

impl Options {
    fn length(&self) -> Duration {
        Duration::from_secs_f64(self.seconds)
    }

    fn contenders(&self) -> &[Contender] {
        self.contenders.as_deref().unwrap_or(Contender::USUAL)
    }

    /// Pipelining leaves the least to the kernel, so that is where a feature's cost shows.
    fn contenders_for(&self, workload: Workload) -> &[Contender] {
        match (&self.contenders, workload) {
            (None, Workload::Pipelined) => Contender::WITH_FEATURES,
            _ => self.contenders(),
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Scenario {
    /// Speed and cost under each workload
    Throughput,
    /// What ten times the clients, servers, rules, keys per get and value size cost
    Scaling,
    /// Memory for each connected client that is doing nothing
    IdleClients,
    /// The in-process store's hit ratio beside plain LRU's
    HitRatio,
    /// Read latency while one replica stalls now and then, with and without hedging
    Hedging,
    /// How fast the journal replays a backlog of deletes
    Replay,
    /// The largest default backlog: its memory, its start, and reads while the disk is full
    Journal,
    /// Speed before, during and after a hand-off from three servers to four
    Handoff,
    /// The time and the memory that a sweep takes
    Sweep,
    /// The rate and the lag of invalidations between two regions
    Invalidation,
    /// The servers' share of skewed reads, with and without the routes for hot keys
    HotKeys,
    /// Latency at a fixed rate, beside a direct connection
    Latency,
    /// What TLS toward clients costs in CPU time
    Tls,
    /// Peak memory against each limit, under a cap, at the usual load and at ten times that
    Limits,
}

fn main() {
    let options = Options::parse();
    // Cargo must build the proxy before it would be confined to one core with us.
    cacheway_tests::cacheway_binary();
    cores::pin(std::process::id(), options.load_core);
    if let Some(binary) = &options.baseline {
        return baseline::run(&options, binary);
    }
    for scenario in &options.scenarios {
        match scenario {
            Scenario::Throughput => throughput::run(&options),
            Scenario::Scaling => scaling::run(&options),
            Scenario::IdleClients => idle_clients::run(&options),
            Scenario::HitRatio => hit_ratio::run(),
            Scenario::Hedging => hedging::run(&options),
            Scenario::Replay => replay::run(&options),
            Scenario::Journal => journal::run(),
            Scenario::Handoff => handoff::run(&options),
            Scenario::Sweep => handoff::run_sweep(&options),
            Scenario::Invalidation => invalidation::run(&options),
            Scenario::HotKeys => hot_keys::run(&options),
            Scenario::Latency => latency::run(&options),
            Scenario::Tls => tls::run(&options),
            Scenario::Limits => limits::run(&options),
        }
    }
}
