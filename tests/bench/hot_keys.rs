//! How much of a skewed load each server sees, with and without the routes for hot keys.
//!
//! Reads are counted by the servers themselves. Those that pass before a key is found to be hot
//! are a fixed number, whose share would depend on the run's length, so a warm-up is kept apart.

use std::time::{Duration, Instant};

use cacheway_tests::{Protocol, Server};

use crate::contender::{Running, config, pool};
use crate::load::Load;
use crate::traffic::Traffic;
use crate::workload::Workload;
use crate::{Options, WARM_UP, table, zipf};

/// With fewer servers, each one's even share would dwarf the hottest key's 7%.
const SHARDS: usize = 8;
const COPIES: usize = 4;

/// The load picks from this many reads, so only the keys among them need to be stored.
const ZIPF_READS: usize = 1_000_000;

const SHARDING: (&str, &str) = ("sharding alone", "main");
const LOCAL_CACHE: (&str, &str) = ("local_cache", "{local_cache: {route: main}}");
/// Each time the cached reply expires, all reads in flight miss, unless they share one request.
const COALESCED: (&str, &str) =
    ("local_cache over coalesce", "{local_cache: {route: {coalesce: {route: main}}}}");
const HOT_COPIES: (&str, &str) = ("hot_copies", "{hot_copies: {route: main, pool: copies}}");

pub fn run(options: &Options) {
    one_key(options);
    skewed(options);
}

fn one_key(options: &Options) {
    table::begin(
        "One hot key",
        &["Protocol", "Route", "Reads/s", "Reach a server, warming up", "Afterwards", "Target"],
    );
    for &protocol in &options.protocols {
        let fleet = Fleet::start(options, protocol, &[0]);
        for (name, route) in [SHARDING, LOCAL_CACHE, COALESCED] {
            let [cold, reads] = fleet.measure(route, options.length());
            let share = reads.share_of_servers();
            let verdict = (route != SHARDING.1).then(|| table::verdict("under 1%", share < 0.01));
            table::row(&[
                &format!("{protocol:?}"),
                name,
                &table::thousands(reads.per_second),
                &format!("{:.2}%", 100.0 * cold.share_of_servers()),
                &format!("{:.2}%", 100.0 * share),
                &verdict.unwrap_or_default(),
            ]);
        }
    }
    println!(
        "\nThe warm-up is the first {WARM_UP:?}, in which the proxy finds that the key is hot."
    );
}

fn skewed(options: &Options) {
    table::begin(
        &format!("Zipf(1.0) reads over a million keys on {SHARDS} servers"),
        &[
            "Protocol",
            "Route",
            "Reads/s",
            "Reach a server",
            "Busiest server's share",
            "Its share of client reads",
            "Ratio",
        ],
    );
    let keys = zipf::reads(ZIPF_READS);
    for &protocol in &options.protocols {
        let fleet = Fleet::start(options, protocol, &keys);
        let mut baseline = None;
        for (name, route) in [SHARDING, LOCAL_CACHE, HOT_COPIES] {
            let [_, reads] = fleet.measure(route, options.length() * 2);
            let burden = reads.by_busiest / reads.by_clients;
            table::row(&[
                &format!("{protocol:?}"),
                name,
                &table::thousands(reads.per_second),
                &format!("{:.1}%", 100.0 * reads.share_of_servers()),
                &format!("{:.1}%", 100.0 * reads.by_busiest / reads.by_servers),
                &format!("{:.1}%", 100.0 * burden),
                &format!("{:.2}x", burden / *baseline.get_or_insert(burden)),
            ]);
        }
    }
    println!(
        "\nAn even share is {:.1}%. hot_copies has {COPIES} more servers for its copies. Keys are \
         hot above a fixed rate, so the more reads/s, the more keys these routes take.",
        100.0 / SHARDS as f64
    );
}

struct Fleet<'a> {
    options: &'a Options,
    protocol: Protocol,
    /// The shards, then the servers for copies.
    servers: Vec<Server>,
    traffic: Traffic,
}

struct Reads {
    per_second: f64,
    by_clients: f64,
    by_servers: f64,
    by_busiest: f64,
}

impl Reads {
    fn share_of_servers(&self) -> f64 {
        self.by_servers / self.by_clients
    }
}

impl<'a> Fleet<'a> {
    fn start(options: &'a Options, protocol: Protocol, keys: &[usize]) -> Self {
        let servers = Server::start_many(protocol, SHARDS + COPIES);
        let fleet = Self { options, protocol, servers, traffic: Traffic::reading(protocol, keys) };
        fleet.traffic.fill(&fleet.proxy(SHARDING.1).address);
        fleet
    }

    fn proxy(&self, route: &str) -> Running {
        let config = config(self.protocol, route)
            .pool("main", pool(self.protocol, &self.servers[..SHARDS]))
            .pool("copies", pool(self.protocol, &self.servers[SHARDS..]));
        Running::cacheway(config, self.options.proxy_core)
    }

    /// The warm-up of a new proxy, and the time after it.
    fn measure(&self, route: &str, length: Duration) -> [Reads; 2] {
        let proxy = self.proxy(route);
        let mut load = Load::connect(&proxy.address, &Workload::Pipelined.shape(), &self.traffic);
        [WARM_UP, length].map(|length| self.count(&mut load, length))
    }

    fn count(&self, load: &mut Load, length: Duration) -> Reads {
        let before = self.reads_so_far();
        let started = Instant::now();
        let by_clients = load.run(length).len() as f64;
        let per_second = by_clients / started.elapsed().as_secs_f64();
        let after = self.reads_so_far();
        let each = || after.iter().zip(&before).map(|(after, before)| (after - before) as f64);
        Reads {
            per_second,
            by_clients,
            by_servers: each().sum(),
            by_busiest: each().fold(0.0, f64::max),
        }
    }

    fn reads_so_far(&self) -> Vec<u64> {
        let misses = self.protocol.pick("get_misses", "keyspace_misses");
        self.servers.iter().map(|server| server.hits() + server.stat(misses)).collect()
    }
}
