//! Two proxies as two regions that stream their deletes to each other.
//!
//! A key counts as invalidated once the far region's server has lost it, as seen on a direct
//! connection. So neither proxy's word is taken for it.

use std::thread;
use std::time::{Duration, Instant};

use cacheway_tests::{Config, Listener, PATIENCE, Pool, Protocol, Resp, Server, wait_until};
use hdrhistogram::Histogram;

use crate::contender::{LISTENER, Running, pool};
use crate::open_loop::{self, Schedule};
use crate::traffic::{Exchange, key};
use crate::{Options, bulk, table};

const TARGET: f64 = 50_000.0;

/// Deletes per second while the lag is measured: far too few to build up a backlog.
const MODEST_RATE: usize = 500;

/// The pause between looks at the far server, and so about how much a lag is overstated.
const LOOK_EVERY: Duration = Duration::from_micros(100);

pub fn run(options: &Options) {
    table::begin(
        &format!("Invalidation across regions: {} deletes at full speed", options.invalidations),
        &["Protocol", "sync", "Invalidations/s", "Target", "Lag p50 µs", "Lag p99 µs"],
    );
    for &protocol in &options.protocols {
        for sync in ["always", "100ms"] {
            let regions = Regions::start(protocol, sync, options.proxy_core);
            let lags = regions.lags(open_loop::count(MODEST_RATE, options.length() * 2));
            let rate = regions.per_second(options.invalidations.get());
            table::row(&[
                &format!("{protocol:?}"),
                sync,
                &table::thousands(rate),
                &table::verdict("50k/s or more", rate >= TARGET),
                &lags.value_at_quantile(0.5).to_string(),
                &lags.value_at_quantile(0.99).to_string(),
            ]);
        }
    }
    println!(
        "\nBoth proxies share one core. Lag is measured at {MODEST_RATE} deletes/s, from when a \
         delete was due to when the far server no longer has the key."
    );
}

/// Of each pair, the first is the near region's, which takes the deletes.
struct Regions {
    protocol: Protocol,
    proxies: [Running; 2],
    servers: [Server; 2],
}

impl Regions {
    fn start(protocol: Protocol, sync: &str, core: usize) -> Self {
        let route = format!("{{delete_stream: {{route: here, to: [there], sync: {sync}}}}}");
        let listeners = [(); 2].map(|()| Listener::new(protocol, &route));
        let servers = [(); 2].map(|()| Server::start(protocol));
        let start = |own: usize| {
            let other = listeners[1 - own].endpoint.address();
            let config = Config::default()
                .listener(LISTENER, listeners[own].clone())
                .pool("here", pool(protocol, &servers[own..=own]))
                .pool("there", Pool::new(protocol).servers([other]));
            Running::cacheway(config, core)
        };
        // The far one first, so that the near one never finds it down.
        let far = start(1);
        let near = start(0);
        Self { protocol, proxies: [near, far], servers }
    }

    fn per_second(&self, count: usize) -> f64 {
        self.fill(count);
        let started = Instant::now();
        bulk::delete(self.protocol, &self.proxies[0].address, 0..count, self.deleted());
        // A step at a time, so that a slow stream is reported, and only a stuck one is a failure.
        while let left @ 1.. = self.far_keys() {
            thread::sleep(Duration::from_millis(5));
            wait_until("the stream moves", || self.far_keys() < left);
        }
        count as f64 / started.elapsed().as_secs_f64()
    }

    /// In microseconds.
    fn lags(&self, count: usize) -> Histogram<u64> {
        self.fill(count);
        let delete = |number| Exchange {
            request: self.protocol.delete(&key(number)),
            reply: self.deleted().into(),
        };
        let deletes: Vec<Exchange> = (0..count).map(delete).collect();
        let mut far = self.servers[1].client();
        let mut lags = open_loop::histogram();
        let near = &self.proxies[0].address;
        let schedule = Schedule::starting_soon(MODEST_RATE);
        thread::scope(|scope| {
            scope.spawn(|| open_loop::run(near, schedule, &Vec::from_iter(&deletes)));
            for number in 0..count {
                schedule.wait_for_turn(number);
                let key = key(number);
                let started = Instant::now();
                while let Some(value) = far.get(&key).expect("read from the far server") {
                    assert_eq!(value, key);
                    assert!(started.elapsed() < PATIENCE, "{key} is never invalidated");
                    thread::sleep(LOOK_EVERY);
                }
                lags.record(schedule.microseconds_since_due(number)).expect("record a lag");
            }
        });
        lags
    }

    /// Behind the proxies' backs, or the writes would be streamed too.
    fn fill(&self, count: usize) {
        for server in &self.servers {
            bulk::store(self.protocol, server.address(), 0..count);
        }
        assert_eq!(self.far_keys(), count, "the keys on the far server");
    }

    fn far_keys(&self) -> usize {
        match self.protocol {
            Protocol::Memcached => self.servers[1].stat("curr_items") as usize,
            Protocol::Redis => match self.servers[1].client().call(&["DBSIZE"]) {
                Resp::Integer(count) => count as usize,
                other => panic!("{other:?} is no reply to DBSIZE"),
            },
        }
    }

    fn deleted(&self) -> &'static str {
        self.protocol.pick("DELETED\r\n", ":1\r\n")
    }
}
