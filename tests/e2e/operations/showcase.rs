//! A proxy with most kinds of route, one dead server, and traffic that keeps coming.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Config, Listener, Pool, Protocol, Proxy, Server};

use crate::support::SetOnDrop;

/// The traffic stops by itself after this long.
const LONGEST_RUN: Duration = Duration::from_secs(180);
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(5);

pub struct Showcase {
    pub proxy: Proxy,
    _servers: Vec<Server>,
}

impl Showcase {
    pub fn start() -> Self {
        let mut memcached = Server::start_many(Memcached, 6);
        let redis = Server::start_many(Redis, 2);
        let pool = |protocol, servers: &[Server]| {
            Pool::new(protocol).servers(servers.iter().map(Server::address))
        };
        let rules = r#"{"session:": sessions, "page:": {ttl: {route: guarded, max: 5m}}}"#;
        let mut config = Config::default()
            .listener("web", Listener::new(Memcached, "main"))
            .listener("api", Listener::new(Redis, "counters"))
            .route("main", &format!("{{prefix: {{rules: {rules}, default: guarded}}}}"))
            .route("sessions", "{replicate: {pool: logins, copies: 2, hedge_after: 2ms}}")
            .route("guarded", "{gutter: {primary: objects, spare: spare, ttl: 10s}}")
            .pool("objects", pool(Memcached, &memcached[..3]))
            .pool("logins", pool(Memcached, &memcached[3..5]))
            .pool("spare", pool(Memcached, &memcached[5..]))
            .pool("counters", pool(Redis, &redis));
        config.set("hot_keys", "{promote: 300, demote: 100}");
        let proxy = Proxy::start(config);
        memcached[2].process.kill();
        assert_eq!(proxy.admin().post("/reload", "").0, 200);
        Self { proxy, _servers: memcached.into_iter().chain(redis).collect() }
    }

    /// Sends traffic for as long as `watch` runs.
    pub fn under_traffic(&self, watch: impl FnOnce()) {
        let is_over = AtomicBool::new(false);
        thread::scope(|scope| {
            let _stop = SetOnDrop(&is_over);
            scope.spawn(|| {
                self.browse("web", Memcached, &["session", "page", "page", "user"], &is_over)
            });
            scope.spawn(|| self.browse("api", Redis, &["quota"], &is_over));
            watch();
        });
    }

    /// Reads keys of which a few are popular, and fills some of those that it misses.
    fn browse(&self, listener: &str, protocol: Protocol, kinds: &[&str], is_over: &AtomicBool) {
        let mut client = self.proxy.client(listener);
        let started = Instant::now();
        while !is_over.load(Relaxed) && started.elapsed() < LONGEST_RUN {
            let key = |kind| [format!("{kind}:{}", (fastrand::f64().powi(6) * 400.0) as u32)];
            let keys: Vec<_> = kinds.iter().cycle().take(kinds.len() * 8).map(key).collect();
            client.send(keys.iter().flat_map(|key| protocol.get(key)).collect::<Vec<_>>());
            let missed: Vec<_> =
                keys.iter().filter(|key| client.read_values(*key) == Ok(vec![None])).collect();
            if let Some([key]) = missed.first() {
                let _ = client.set(key, "value");
            }
            let _ =
                client.delete(&format!("{}:{}", kinds[kinds.len() / 2], fastrand::u32(20..400)));
            thread::sleep(PAUSE_BETWEEN_ROUNDS);
        }
    }
}
