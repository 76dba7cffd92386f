//! The config file: its model, and how it is loaded, checked and compared.

mod check;
mod diff;
mod discovery;
mod explain;
mod groups;
mod listener;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use diff::diff;
pub use listener::{Listener, ListenerProtocol};

use crate::routes::KINDS;
pub use crate::settings::{
    Address, Discovery, Dns, Format, Found, Health, Kafka, ListenerTls, Mechanism, Pool,
    PoolProtocol, ReadErrors, Secret, ServerTls, Source, Template, User, WhenBehind, WhenRestored,
};
use crate::settings::{Findings, forms};
use crate::tree::{self, Definitions, Lasting, RouteSpec, Tree};
use crate::yaml::Document;
pub use crate::yaml::{MAX_BYTES, Problem, Size, Span, suggest};

/// Cacheway's configuration.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// How many threads serve clients. `auto` follows the CPU quota.
    #[serde(default)]
    pub workers: forms::Count<forms::Auto>,
    /// The folder that holds the journal.
    pub state_dir: Option<PathBuf>,
    /// The HTTP port for metrics, status and reloads. There is none if this is left out.
    pub admin: Option<Admin>,
    #[serde(default)]
    pub journal: Journal,
    #[serde(default)]
    pub hot_keys: HotKeys,
    #[serde(default)]
    pub dns: Dns,
    /// What all clients' requests and replies may hold together. Past it, the greediest are dropped.
    #[serde(default = "default_max_buffered")]
    pub max_buffered: Size,
    /// While many clients keep a worker busy, how long its writes to servers wait for more requests.
    #[serde(default = "default_batch_delay")]
    pub batch_delay: Span,
    /// Names the proxies that share servers, in the messages of Kafka targets and in sources' groups.
    pub region: Option<String>,
    /// How long SIGTERM waits for requests in flight.
    #[serde(default = "Span::milliseconds::<10_000>")]
    pub drain_timeout: Span,
    /// Where clients connect.
    pub listeners: IndexMap<String, Listener>,
    /// Groups of servers that share keys out among them.
    #[serde(default, serialize_with = "discovery::show_pools")]
    pub pools: IndexMap<String, Pool>,
    /// Routes that listeners and other routes refer to by name.
    #[serde(default)]
    pub(crate) routes: IndexMap<String, RouteSpec>,
    /// Topics whose messages name keys to delete.
    #[serde(default)]
    pub sources: IndexMap<String, Source>,
}

impl Config {
    /// The settings that a reload can't change, with their values.
    pub fn fixed_settings(&self) -> Vec<(&'static str, String)> {
        vec![
            ("workers", format!("{:?}", self.workers)),
            ("state_dir", format!("{:?}", self.state_dir)),
            ("admin.address", format!("{:?}", self.admin.as_ref().map(|admin| &admin.address))),
        ]
    }

    /// Which of those differ from the ones that are `running`.
    pub fn needs_restart(&self, running: &[(&'static str, String)]) -> Vec<&'static str> {
        let changed = self.fixed_settings().into_iter().filter(|it| !running.contains(it));
        changed.map(|(name, _)| name).collect()
    }

    pub(crate) fn definitions(&self) -> Definitions<'_> {
        let listeners = self.listeners.iter();
        Definitions {
            listeners: listeners.map(|(name, it)| (&**name, it.protocol(), &it.route)).collect(),
            pools: &self.pools,
            routes: &self.routes,
            sources: &self.sources,
            has_region: self.region.is_some(),
            kinds: KINDS,
        }
    }
}

fn default_batch_delay() -> Span {
    Span(std::time::Duration::from_micros(50))
}

fn default_max_buffered() -> Size {
    Size(2 << 30)
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Admin {
    pub address: Address,
    /// Guards the calls that change things or show keys. They need it beyond loopback.
    pub token: Option<Secret>,
}

/// The record of the invalidations that servers have missed.
#[derive(Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Journal {
    /// The memory that all backlogs may take. Past it, the largest overflows.
    pub max_size: Size,
}

impl Default for Journal {
    fn default() -> Journal {
        Journal { max_size: Size(512 << 20) }
    }
}

/// When a key counts as hot, in requests a second through this proxy.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HotKeys {
    pub promote: u32,
    /// A hot key stays so until it is below this.
    pub demote: u32,
}

impl Default for HotKeys {
    fn default() -> HotKeys {
        HotKeys { promote: 5000, demote: 1000 }
    }
}

/// A config that passed every check, compiled.
pub struct Loaded {
    pub config: Config,
    pub tree: Tree,
    pub warnings: Vec<Problem>,
}

/// Reads, checks and compiles a config file's bytes. `env` supplies the values for `${VAR}`.
pub fn load(
    bytes: &[u8],
    env: &dyn Fn(&str) -> Option<String>,
    lasting: &Lasting,
) -> Result<Loaded, Vec<Problem>> {
    load_with_members(bytes, env, lasting, &Members::new())
}

/// The servers that discovery has found.
pub type Members = std::collections::HashMap<Discovery, Vec<Address>>;

/// Like [`load`], with servers for the pools that discover theirs.
pub fn load_with_members(
    bytes: &[u8],
    env: &dyn Fn(&str) -> Option<String>,
    lasting: &Lasting,
    members: &Members,
) -> Result<Loaded, Vec<Problem>> {
    let found = |address: &Address| Found::new(address.clone(), 0, 0);
    let lists = members.iter().map(|(it, all)| (it.clone(), all.iter().map(found).collect()));
    load_with_discovered(bytes, env, lasting, &lists.collect())
}

/// [`Members`], with the priorities and weights of their SRV records.
pub type Discovered = std::collections::HashMap<Discovery, Vec<Found>>;

/// Like [`load_with_members`], for pools that may have `discover.weighted`.
pub fn load_with_discovered(
    bytes: &[u8],
    env: &dyn Fn(&str) -> Option<String>,
    lasting: &Lasting,
    discovered: &Discovered,
) -> Result<Loaded, Vec<Problem>> {
    let document = Document::parse(bytes, env).map_err(|problem| vec![problem])?;
    let mut config: Config = document.read().map_err(|problem| vec![problem])?;
    discovery::read_weighted(&document, &mut config.pools).map_err(|problem| vec![problem])?;
    let mut findings = Findings { document: &document, errors: Vec::new(), warnings: Vec::new() };
    check::settings(&config, &mut findings);
    for pool in config.pools.values_mut() {
        if let Some(found) = pool.discover.as_ref().and_then(|it| discovered.get(it)) {
            pool.servers.extend(discovery::servers_of(found, pool.is_weighted));
        }
    }
    let tree = tree::build(&config.definitions(), lasting, &mut findings);
    check::shared_servers(tree.endpoints(), &mut findings);
    let Findings { mut errors, mut warnings, .. } = findings;
    for problems in [&mut errors, &mut warnings] {
        problems.sort_by_key(|problem| (problem.line, problem.column));
        problems.dedup();
    }
    if errors.is_empty() { Ok(Loaded { config, tree, warnings }) } else { Err(errors) }
}

/// The config's JSON Schema, for editors.
pub fn schema() -> serde_json::Value {
    schemars::schema_for!(Config).to_value()
}
