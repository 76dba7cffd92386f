//! What a seed stands for: the proxies, their config, the keys and the pace of the clients.

mod moves;
mod pressure;
mod routes;

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;

pub use self::moves::Moves;
pub use self::pressure::Pressure;
pub use self::routes::Facts;
#[cfg(test)]
pub use self::routes::Remote;

use crate::counts::Counts;
use crate::random::{milliseconds, one_in, one_of};
use crate::servers::{Generation, MemcachedRelease};

/// Each Memcached server has one of these.
pub const ITEM_SIZE_LIMITS: [usize; 2] = [1024, 2048];

/// Some Memcached servers take a value of this size, and others refuse it.
pub const LARGE: usize = 1400;

/// No Memcached server takes a value of this size, and some listeners don't.
pub const HUGE: usize = 3000;

/// What stands for both of those sizes in a run with bulky values. Every server takes a few of it.
pub const BULKY: usize = 70_000;

/// The longest `probe_every` and `readmit_after` of any pool.
pub const LONGEST_PROBE_INTERVAL: Duration = Duration::from_millis(100);
pub const LONGEST_READMISSION: Duration = Duration::from_millis(30);

/// How many servers a Sentinel pool has: a master with its replicas, and the sentinels.
pub const SENTINEL_MEMBERS: usize = 3;
pub const SENTINELS: usize = 3;

/// How many servers are the master behind one address in turn.
pub const SERVICE_MEMBERS: usize = 3;

/// `dns.refresh` in a run with such an address. In any other the timer may be too slow to help.
pub const SERVICE_REFRESH: Duration = Duration::from_secs(2);

/// `dns.refresh` in a run with `discover` pools, and the port of every server that they find.
pub const DISCOVERY_REFRESH: Duration = Duration::from_millis(40);
pub const DISCOVERY_PORT: u16 = 6999;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Memcached,
    Redis,
}

/// The settings of every pool, which also bound how late the network delivers a write.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub timeout: Duration,
    pub late_write_window: Duration,
    pub lost_write_window: Duration,
}

pub struct Key {
    pub name: String,
    pub holds: Content,
}

/// What a key holds. Commands for one kind are never sent to a key of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Text,
    Counter,
    List,
    Hash,
    Set,
}

pub struct Scenario {
    pub protocol: Protocol,
    pub proxies: usize,
    pub workers: usize,
    pub clients: usize,
    pub keys: Vec<Key>,
    /// Whether half of the commands go to one key.
    pub has_hot_key: bool,
    pub database: usize,
    /// Clients stop when they have sent this many.
    pub commands: u64,
    /// The most commands that a client sends before it reads.
    pub pipeline: usize,
    /// The longest that a client waits between two pipelines.
    pub pause: Duration,
    /// The longest that a packet takes on a healthy network.
    pub latency: Duration,
    /// The longest time from one fault to the next. `None` in a run without faults.
    pub fault_gap: Option<Duration>,
    /// Whether values are large enough to outlast a timeout on a slow link.
    pub has_bulky_values: bool,
    /// Whether the only fault is a slow link, so that no server ever stops answering.
    pub is_only_slow: bool,
    /// Each Memcached server is of one of these.
    pub memcached_releases: &'static [MemcachedRelease],
    pub timing: Timing,
    pub facts: Facts,
    /// A Redis server is one of these, drawn anew at each start.
    pub generations: &'static [Generation],
    pub pressure: Option<Pressure>,
    hot_from: u32,
    journal_size: &'static str,
    value_limit: usize,
    shape: u64,
}

impl Scenario {
    pub fn draw(random: &mut Rng) -> Scenario {
        let protocol = one_of(random, &[Protocol::Memcached, Protocol::Redis]);
        let timeout = milliseconds(one_of(random, &[20, 50]));
        let timing = Timing {
            timeout,
            late_write_window: timeout * one_of(random, &[2, 5]),
            lost_write_window: timeout / 2 * one_of(random, &[1, 1, 4]),
        };
        let shape = random.u64(..);
        let proxies = if one_in(random, 7) { random.usize(2..=4) } else { 1 };
        let (_, facts) = routes::draw(shape, 0, 0, protocol, timing, proxies);
        let is_calm = one_in(random, if proxies == 1 { 30 } else { 3 });
        let fault_gap = milliseconds(one_of(random, &[40, 120, 120, 400]));
        // A stream's queue that overflows waits for an operator.
        let overflows = one_in(random, 10) && !facts.routes.contains(&"delete_stream");
        let limits_values = protocol == Protocol::Memcached && one_in(random, 3);
        // A fleet's excuses need to see each copy, and one by type looks like a client's write.
        let is_mixed = protocol == Protocol::Redis && proxies == 1 && random.bool();
        let has_bulky_values = !limits_values && one_in(random, 8);
        Scenario {
            has_bulky_values,
            is_only_slow: has_bulky_values && one_in(random, 3),
            protocol,
            proxies,
            workers: random.usize(1..=3),
            clients: random.usize(2..=8).max(proxies),
            keys: draw_keys(random, protocol),
            has_hot_key: one_in(random, 3),
            database: if protocol == Protocol::Redis { one_of(random, &[0, 0, 3]) } else { 0 },
            commands: if has_bulky_values { 1500 } else { 4000 },
            pipeline: one_of(random, &[1, 4, 4, 12]),
            pause: milliseconds(one_of(random, &[2, 6, 6, 30])),
            latency: milliseconds(one_of(random, &[0, 1, 1, 3])),
            fault_gap: if is_calm { None } else { Some(fault_gap) },
            memcached_releases: draw_releases(random, protocol, proxies),
            timing,
            facts,
            generations: if is_mixed { &Generation::ALL } else { &[Generation::Redis7_0] },
            pressure: Pressure::draw(shape, protocol),
            hot_from: one_of(random, &[10, 60, 200]),
            journal_size: if overflows { "500B" } else { one_of(random, &["512MiB", "32KiB"]) },
            value_limit: if limits_values { HUGE } else { 1 << 20 },
            shape,
        }
    }

    /// Whether a proxy may end other than by a fault of the table.
    pub fn may_kill(&self) -> bool {
        self.fault_gap.is_some() && !self.is_only_slow
    }

    /// The servers that each `discover` pool's name leads to.
    pub fn members(&self, layout: u64) -> Vec<Vec<usize>> {
        routes::draw(self.shape, 0, layout, self.protocol, self.timing, self.proxies).1.members
    }

    /// Configs that differ only in `tuning` keep every key in the same places.
    pub fn config(&self, tuning: u64, layout: u64) -> String {
        let (tree, _) =
            routes::draw(self.shape, tuning, layout, self.protocol, self.timing, self.proxies);
        let refresh = match self.facts.service {
            Some(_) => SERVICE_REFRESH,
            None if !self.facts.members.is_empty() => DISCOVERY_REFRESH,
            None => {
                one_of(&mut Rng::with_seed(self.shape), &[milliseconds(100), milliseconds(600_000)])
            }
        };
        format!(
            "workers: {}\n\
             dns: {{refresh: {refresh:?}}}\n\
             max_buffered: {}B\n\
             batch_delay: 0s\n\
             state_dir: /state\n\
             journal: {{max_size: {}}}\n\
             hot_keys: {{promote: {}, demote: {}}}\n\
             listeners:\n  \
             app: {{protocol: {}, address: unix:/proxy, route: main, allow_flush: true, \
             limits: {{value: {}B}}}}\n\
             {tree}",
            self.workers,
            self.pressure.map_or(2 << 30, |pressure| pressure.max_buffered),
            self.journal_size,
            self.hot_from,
            self.hot_from * 3 / 4,
            self.protocol,
            self.value_limit,
        )
    }

    pub fn count(&self, counts: &mut Counts) {
        for (name, ..) in routes::ROUTES {
            counts.add("routes", *name, 0);
        }
        for name in &self.facts.routes {
            counts.add("routes", *name, 1);
        }
        counts.add("seeds", "for Redis", u64::from(self.protocol == Protocol::Redis));
        counts.add("seeds", "with mixed Redis versions", u64::from(self.generations.len() > 1));
        counts.add("seeds", "with several proxies", u64::from(self.proxies > 1));
        counts.add("seeds", "with several workers", u64::from(self.workers > 1));
        counts.add("seeds", "with nested routes", u64::from(self.facts.routes.len() > 1));
        counts.add("seeds", "with older memcached", u64::from(self.memcached_releases.len() > 1));
        counts.add("seeds", "with bulky values", u64::from(self.has_bulky_values));
        counts.add("seeds", "short of memory", u64::from(self.pressure.is_some()));
        counts.add("moves", "seeds", u64::from(self.facts.moves.is_some()));
        counts.add("moves", "seeds with discovery", u64::from(!self.facts.members.is_empty()));
        counts.add(
            "moves",
            "seeds with a fleet",
            u64::from(self.facts.moves.is_some() && self.proxies > 1),
        );
        for event in ["changes", "changes while stopped"] {
            counts.add("moves", event, 0);
        }
        counts.add("sentinel", "seeds", u64::from(self.facts.sentinel_group.is_some()));
        counts.add("sentinel", "failovers", 0);
        counts.add("snapshots", "that servers restarted from", 0);
        counts.add("names", "seeds", u64::from(self.facts.has_names));
        for event in ["moves", "silent addresses tried", "failed lookups", "moves of a service"] {
            counts.add("names", event, 0);
        }
        counts.add("seeds", "without faults", u64::from(self.fault_gap.is_none()));
    }
}

fn draw_releases(
    random: &mut Rng,
    protocol: Protocol,
    proxies: usize,
) -> &'static [MemcachedRelease] {
    use MemcachedRelease::{V1_5, V1_6_9, V1_6_18};
    match random.usize(..6) {
        _ if protocol == Protocol::Redis => &[V1_6_18],
        // The checker can't tell a route's copy from a client's `set`, which it must in a fleet.
        0 if proxies == 1 => &[V1_5, V1_6_9, V1_6_18],
        0 | 1 => &[V1_6_9, V1_6_18],
        _ => &[V1_6_18],
    }
}

/// No key's name is a part of another's.
fn draw_keys(random: &mut Rng, protocol: Protocol) -> Vec<Key> {
    use Content::{Counter, Hash, List, Set, Text};
    let contents: &[Content] = match protocol {
        Protocol::Memcached => &[Text, Text, Text, Counter],
        Protocol::Redis => &[Text, Text, Text, Counter, List, Hash, Set],
    };
    let count = one_of(random, &[2, 5, 12, 30]);
    let key = |index| Key {
        name: format!(
            "{}:{index:02}",
            one_of(random, &["a", "a", "b", "b", "/west/wan/a", "/*/*/b"])
        ),
        holds: if index == 0 { Text } else { one_of(random, contents) },
    };
    (0..count).map(key).collect()
}

/// The simulated network knows servers by these names. No real socket is opened.
pub fn server_address(server: usize) -> String {
    format!("unix:/server{server}")
}

pub fn server_name(server: usize) -> String {
    format!("server{server}.test")
}

/// The name that the numbered `discover` pool looks up.
pub fn pool_name(pool: usize) -> String {
    format!("pool{pool}.test")
}

pub fn server_port(server: usize) -> u16 {
    7000 + server as u16
}

/// Where a server is at first. A sentinel can't name it by a Unix socket.
pub fn announced_address(server: usize) -> SocketAddr {
    ([127, 0, 0, 1], server_port(server)).into()
}

impl fmt::Display for Protocol {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Protocol::Memcached => "memcached",
            Protocol::Redis => "redis",
        })
    }
}
