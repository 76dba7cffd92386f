//! One proxy with a listener for each protocol and route, its servers, and what goes wrong.

use std::thread;
use std::time::Duration;

use cacheway_tests::{Config, Listener, Pool, Protocol, Proxy, Relay, Server};
use fastrand::Rng;

/// `@` stands for the protocol, which begins the name of each of its pools.
const ROUTES: [(&str, &str); 8] = [
    ("sharded", "@all"),
    (
        "rules",
        "{prefix: {rules: {m: {failover: {to: [@0, @1, @2]}}}, default: {failover: {to: [@2, @0]}}}}",
    ),
    ("warming", "{warm_up: {cold: @0, warm: @1}}"),
    (
        "gutter",
        "{gutter: {primary: {split: {to: [{route: @0, weight: 1}, {route: @1, weight: 1}]}}, spare: @2}}",
    ),
    ("copies", "{replicate: {pool: @all, copies: 2}}"),
    ("zones", "{replicate: {to: [@0, @1, @2], read: spread, repair: true, hedge_after: 2ms}}"),
    (
        "local",
        "{local_cache: {route: {coalesce: {route: @all}}, keys: all, ttl: 1h, misses: true}}",
    ),
    ("hot", "{hot_copies: {route: {gutter: {primary: @0, spare: @1}}, pool: @2, ttl: 1h}}"),
];

pub struct Fleet {
    pub proxy: Proxy,
    pub faults: usize,
    pub reloads: usize,
    sites: Vec<(Server, Relay)>,
}

impl Fleet {
    pub fn start() -> Fleet {
        let mut config = Config { workers: 3, ..Config::default() };
        let mut sites = Vec::new();
        config.set("hot_keys", "{promote: 2, demote: 1}");
        for protocol in [Protocol::Memcached, Protocol::Redis] {
            let servers = Server::start_many(protocol, 3);
            let relays: Vec<_> = servers.iter().map(|one| Relay::start(one.address())).collect();
            let pool = Pool::new(protocol)
                .with("timeout", "200ms")
                .with("health", "{probe_every: 50ms}")
                .with("late_write_window", "2s")
                .with("lost_write_window", "2s");
            for (index, relay) in relays.iter().enumerate() {
                config = config
                    .pool(&format!("{protocol}{index}"), pool.clone().servers([relay.address()]));
            }
            config = config
                .pool(&format!("{protocol}all"), pool.servers(relays.iter().map(Relay::address)));
            for (name, route) in ROUTES {
                let listener = Listener::new(protocol, &route.replace('@', &protocol.to_string()));
                config = config.listener(&format!("{protocol}-{name}"), listener);
            }
            sites.extend(servers.into_iter().zip(relays));
        }
        Fleet { proxy: Proxy::start(config), faults: 0, reloads: 0, sites }
    }

    pub fn listeners(&self) -> impl Iterator<Item = (&String, &Listener)> {
        self.proxy.config.listeners.iter()
    }

    /// Has one server fail for a while, often across a reload, and leaves it healthy.
    pub fn disturb(&mut self, random: &mut Rng) {
        let site = random.usize(..self.sites.len());
        match random.u8(..5) {
            0 => {
                self.sites[site].1.cut();
                self.pass_time(random);
                self.sites[site].1.heal();
            }
            1 => {
                self.sites[site].0.process.kill();
                self.pass_time(random);
                self.sites[site].0.restart();
            }
            2 => {
                self.sites[site].1.close_and_deliver_later(Duration::from_millis(100));
                self.pass_time(random);
                self.sites[site].1.heal();
            }
            kind => {
                self.sites[site].0.process.freeze();
                self.pass_time(random);
                if kind == 3 {
                    self.sites[site].1.close_connections();
                }
                self.sites[site].0.process.thaw();
            }
        }
        self.faults += 1;
        self.pass_time(random);
    }

    /// These pauses are the lengths of faults and of the calm between, not waits for anything.
    fn pass_time(&mut self, random: &mut Rng) {
        thread::sleep(Duration::from_millis(random.u64(10..600)));
        if random.bool() {
            self.reload(random);
        }
        thread::sleep(Duration::from_millis(random.u64(10..600)));
    }

    /// Changes a pool in a way that moves no key.
    fn reload(&mut self, random: &mut Rng) {
        let pools = &mut self.proxy.config.pools;
        let index = random.usize(..pools.len());
        let pool = pools.values_mut().nth(index).unwrap();
        *pool = pool.clone().with("timeout", &format!("{}ms", random.u32(150..300)));
        self.proxy.save_config();
        let (status, body) = self.proxy.admin().post("/reload", "");
        assert_eq!(status, 200, "{body}");
        self.reloads += 1;
    }
}
