//! The proxies that are measured.

use std::any::Any;
use std::path::Path;

use cacheway_tests::{
    Address, Config, Listener, Pool, Protocol, Proxy, Server, Twemproxy, Usage, cacheway_binary,
};
use clap::ValueEnum;

use crate::cores;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    /// Cacheway, routing straight to one pool
    Cacheway,
    /// Cacheway, with the same pool behind a prefix route
    CachewayPrefix,
    /// Cacheway, with 30 prefix rules and a gutter over the pool, on a fourth server
    CachewayProduction,
    /// Cacheway, with `batch_delay: 0s`
    CachewayNoDelay,
    /// Cacheway, with `fences: false`
    CachewayNoFences,
    /// Cacheway, with a prefix rule for every ten keys
    #[value(name = "cacheway-1000-rules")]
    Cacheway1000Rules,
    /// Cacheway, with a prefix rule for each of 10,000 keys
    #[value(name = "cacheway-10000-rules")]
    Cacheway10000Rules,
    /// Cacheway, keeping two copies of each key
    CachewayReplicate,
    /// Cacheway, with a local cache for all keys
    CachewayLocalCache,
    /// Cacheway, with hot-key detection sampling 1 request in 1,024 instead of 1 in 16
    CachewayRareSampling,
    /// twemproxy, which the targets are multiples of
    Twemproxy,
}

/// A started contender, which stops when this is dropped.
pub struct Running {
    pub address: Address,
    pub usage: Usage,
    _processes: Box<dyn Any>,
}

impl Contender {
    pub const USUAL: &[Self] = &[Self::Cacheway, Self::Twemproxy];

    /// The usual two, and those that show what a feature costs.
    pub const WITH_FEATURES: &[Self] = &[
        Self::Cacheway,
        Self::CachewayNoDelay,
        Self::CachewayRareSampling,
        Self::CachewayPrefix,
        Self::CachewayProduction,
        Self::Cacheway10000Rules,
        Self::CachewayReplicate,
        Self::CachewayLocalCache,
        Self::Twemproxy,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Cacheway => "Cacheway",
            Self::CachewayPrefix => "Cacheway, prefix route",
            Self::CachewayProduction => "Cacheway, production tree",
            Self::CachewayNoDelay => "Cacheway, no batch delay",
            Self::CachewayNoFences => "Cacheway, no fences",
            Self::Cacheway1000Rules => "Cacheway, 1,000 rules",
            Self::Cacheway10000Rules => "Cacheway, 10,000 rules",
            Self::CachewayReplicate => "Cacheway, two copies",
            Self::CachewayLocalCache => "Cacheway, local cache",
            Self::CachewayRareSampling => "Cacheway, rare sampling",
            Self::Twemproxy => "twemproxy",
        }
    }

    pub fn start(self, protocol: Protocol, servers: &[Server], core: usize) -> Running {
        self.start_binary(cacheway_binary(), protocol, servers, core)
    }

    /// `binary` is the build of Cacheway to run.
    pub fn start_binary(
        self,
        binary: &Path,
        protocol: Protocol,
        servers: &[Server],
        core: usize,
    ) -> Running {
        let routing = |route: &str| config(protocol, route).pool("main", pool(protocol, servers));
        let config = match self {
            Self::Cacheway => routing("main"),
            Self::CachewayPrefix => routing(
                r#"{prefix: {rules: {"key:": main, "keys:": main, "user:": main}, default: main}}"#,
            ),
            Self::CachewayProduction => {
                // Between them these cover every key, and each is the longest match for some.
                let ends = (0..10).flat_map(|digit| ["", "0", "5"].map(|next| (digit, next)));
                let prefixes = ends.map(|(digit, next)| format!("key:00{digit}{next}"));
                let spare = Server::start_many(protocol, 1);
                let config = routing(&prefix_route(prefixes, "guarded"))
                    .route("guarded", "{gutter: {primary: main, spare: spare}}")
                    .pool("spare", pool(protocol, &spare));
                let running = Running::binary(binary, config, core);
                return Running { _processes: Box::new((running._processes, spare)), ..running };
            }
            Self::CachewayNoDelay => {
                let mut config = routing("main");
                config.set("batch_delay", "0s");
                config
            }
            Self::CachewayNoFences => config(protocol, "main")
                .pool("main", pool(protocol, servers).with("fences", "false")),
            Self::Cacheway1000Rules => {
                let keys = (0..10_000).step_by(10).map(crate::traffic::key);
                routing(&prefix_route(keys.map(|key| key[..key.len() - 1].to_owned()), "main"))
            }
            Self::Cacheway10000Rules => {
                routing(&prefix_route((0..10_000).map(crate::traffic::key), "main"))
            }
            Self::CachewayReplicate => routing("{replicate: {pool: main, copies: 2}}"),
            // The workloads read all keys alike, so none is hot.
            Self::CachewayLocalCache => routing("{local_cache: {route: main, keys: all}}"),
            Self::CachewayRareSampling => {
                // Detection has no off switch, but a higher threshold needs fewer samples.
                let mut config = routing("main");
                config.set("hot_keys", "{promote: 400000, demote: 1000}");
                config
            }
            Self::Twemproxy => return Running::twemproxy(protocol, servers, core),
        };
        Running::binary(binary, config, core)
    }
}

impl Running {
    /// `config` must have the listener that [`config`] gives it.
    pub fn cacheway(config: Config, core: usize) -> Self {
        Self::binary(cacheway_binary(), config, core)
    }

    fn binary(binary: &Path, config: Config, core: usize) -> Self {
        let proxy = Proxy::start_binary(binary, config);
        Self::on(core, proxy.process.id(), proxy.address(LISTENER).clone(), proxy)
    }

    fn twemproxy(protocol: Protocol, servers: &[Server], core: usize) -> Self {
        let servers: Vec<String> =
            servers.iter().map(|server| format!("{}:1", server.address())).collect();
        // The timeout is the one that Cacheway is given. Keys here differ only in their
        // last digits, which twemproxy's default hash spreads badly over a ketama ring.
        let settings = ["distribution: ketama", "hash: murmur", "timeout: 10000"];
        let proxy = Twemproxy::start(protocol, &servers, &settings.map(String::from));
        Self::on(core, proxy.process.id(), proxy.address().clone(), proxy)
    }

    fn on(core: usize, process: u32, address: Address, proxy: impl Any) -> Self {
        cores::pin(process, core);
        Self { address, usage: Usage::of(process), _processes: Box::new(proxy) }
    }
}

pub const LISTENER: &str = "app";

/// One listener, and no pools yet.
pub fn config(protocol: Protocol, route: &str) -> Config {
    Config::default().listener(LISTENER, Listener::new(protocol, route))
}

/// The servers have names, so that keys land alike in every run, whatever the ports.
pub fn pool(protocol: Protocol, servers: &[Server]) -> Pool {
    let entry = |(index, server): (usize, &Server)| {
        format!(r#"{{address: "{}", name: server{index}}}"#, server.address())
    };
    let entries: Vec<String> = servers.iter().enumerate().map(entry).collect();
    Pool::new(protocol).with("servers", &format!("[{}]", entries.join(", ")))
}

/// A key that matches no rule is refused, which fails the run.
fn prefix_route(prefixes: impl Iterator<Item = String>, route: &str) -> String {
    let rules: Vec<String> = prefixes.map(|prefix| format!("{prefix:?}: {route}")).collect();
    format!("{{prefix: {{rules: {{{}}}, default: {{reject: unmatched}}}}}}", rules.join(", "))
}
