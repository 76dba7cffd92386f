//! From a config's bytes to all that serving it needs: its pools' members, and its certificates.

use std::sync::Arc;
use std::time::Duration;

use cacheway_routing::config::{Config, Discovered, Discovery, Loaded};
use cacheway_routing::tree::Lasting;
use futures_util::future::join_all;
use xxhash_rust::xxh3::Xxh3;

use super::config_file::{ConfigFile, READ_LIMIT};
use super::last_members;
use crate::journal::Journal;
use crate::net::{Dialer, Tls};
use crate::state::{Generation, Shared};

/// How long compiling a config may take, with reading its secrets.
pub const LOAD_LIMIT: Duration = Duration::from_secs(60);

/// How often a `discover` pool's members are looked up while it has none, or one is out.
const LOOK_IN_TROUBLE: Duration = Duration::from_secs(1);

/// What a config takes from outside its file, which can change while the file doesn't.
#[derive(Clone, Default, PartialEq)]
pub struct Surroundings {
    members: Discovered,
    /// A digest of the certificate files' sizes and times.
    certificates: u64,
}

/// Which `discover` pools' members are looked up.
#[derive(Clone, Copy, PartialEq)]
pub enum Lookups {
    All,
    OnlyNew,
}

pub struct Prepared {
    pub loaded: Loaded,
    tls: Tls,
    pub surroundings: Surroundings,
}

impl Prepared {
    /// Lets the running config reach this one's servers, as upcoming owners.
    pub fn lend_connectors(&self, dialer: &Dialer) {
        let running = dialer.tls.load();
        let mut connectors = self.tls.connectors.clone();
        connectors.extend(running.connectors.clone());
        dialer.tls.store(Arc::new(Tls { acceptors: running.acceptors.clone(), connectors }));
    }

    /// Puts the name servers and certificates into effect, so the config can't be refused after this.
    pub fn install(
        mut self,
        dialer: &Dialer,
        previous: Option<&Generation>,
    ) -> (Loaded, Surroundings) {
        dialer.names.configure(&self.loaded.config.dns);
        // Its servers may go on as former owners.
        let known = dialer.tls.load();
        for settings in
            previous.iter().flat_map(|it| it.tree.endpoints()).flat_map(|it| &it.pool.tls)
        {
            if let Some(connector) = known.connectors.get(settings) {
                self.tls.connectors.entry(settings.clone()).or_insert_with(|| connector.clone());
            }
        }
        dialer.tls.store(Arc::new(self.tls));
        (self.loaded, self.surroundings)
    }
}

impl Surroundings {
    /// Looks again. A lookup that fails, or is partial or empty, keeps the last good list.
    pub async fn renewed(
        &self,
        file: &ConfigFile,
        config: &Config,
        dialer: &Dialer,
        lookups: Lookups,
    ) -> Surroundings {
        let look_up = async |discovery: &Discovery| {
            let known = self.members.get(discovery).cloned();
            let found = match &known {
                Some(_) if lookups == Lookups::OnlyNew => None,
                _ => dialer.names.members(discovery, known.as_deref()).await,
            };
            Some((discovery.clone(), found.or(known)?))
        };
        let discoveries = config.pools.values().flat_map(|pool| &pool.discover);
        let members = join_all(discoveries.map(look_up)).await.into_iter().flatten().collect();
        let certificates = stamp_certificates(file, config).await.unwrap_or(self.certificates);
        Surroundings { members, certificates }
    }

    /// For a start, whose first lookups come before the journal is open. Returns the surroundings with
    /// the last run's list in place of each that has failed or is partial, if there is any such.
    pub async fn recalled(
        &self,
        journal: &Journal,
        config: &Config,
        dialer: &Dialer,
    ) -> Option<Surroundings> {
        let mut recalled = self.clone();
        for discovery in config.pools.values().flat_map(|pool| &pool.discover) {
            let Some(last) = last_members::read(journal, discovery) else { continue };
            if let Some(found) = self.members.get(discovery) {
                let Err(cause) = dialer.names.check_newcomers(found, &last).await else { continue };
                dialer.names.report_on(discovery, Some(&cause));
            }
            tracing::warn!(name = %discovery, servers = last.len(), "starting with the last good list of servers");
            recalled.members.insert(discovery.clone(), last);
        }
        (recalled != *self).then_some(recalled)
    }

    pub fn remember(&self, journal: &Arc<Journal>) {
        last_members::keep(journal, &self.members);
    }
}

async fn stamp_certificates(file: &ConfigFile, config: &Config) -> Result<u64, String> {
    let paths: Vec<_> = Tls::files(config).map(ToOwned::to_owned).collect();
    if paths.is_empty() {
        return Ok(0);
    }
    let stamp = move |_: &ConfigFile| {
        let mut digest = Xxh3::new();
        for path in paths {
            digest.update(format!("{:?}", super::watch::stamp(&path)).as_bytes());
        }
        Ok(digest.digest())
    };
    file.in_time(READ_LIMIT, stamp).await
}

/// Completes when the surroundings are due to be looked at again.
pub async fn next_look(shared: &Shared) {
    let mut left = shared.dialer.names.refresh_every();
    loop {
        let pause = left.min(LOOK_IN_TROUBLE);
        tokio::time::sleep(pause).await;
        left -= pause;
        if left.is_zero() || lacks_discovered_server(&shared.current.load()) {
            return;
        }
    }
}

fn lacks_discovered_server(generation: &Generation) -> bool {
    let mut pools = generation.config.pools.values();
    let mut discovered =
        generation.distinct_endpoints().filter(|(it, _)| it.pool.discover.is_some());
    pools.any(|pool| pool.discover.is_some() && pool.servers.is_empty())
        || discovered.any(|(_, state)| {
            let topology = state.backend.topology();
            let is_out =
                !topology.is_complete() || topology.nodes().iter().any(|node| !node.is_up());
            is_out && !state.backend.context.drain.is_on()
        })
}

pub async fn prepare(
    file: &ConfigFile,
    bytes: &[u8],
    lasting: &Arc<Lasting>,
    dialer: &Dialer,
    known: &Surroundings,
) -> Result<Prepared, String> {
    // A large file takes long enough to hold up new clients and probes.
    let load = async |members: Discovered| {
        let bytes = bytes.to_vec();
        let lasting = lasting.clone();
        file.in_time(LOAD_LIMIT, move |file| file.load(&bytes, &lasting, &members)).await
    };
    let mut loaded = load(known.members.clone()).await?;
    // Lookups for a file that may yet be refused must leave the running config's name servers alone.
    let trial =
        Dialer { names: Arc::new(dialer.names.trial(&loaded.config.dns)), ..Dialer::default() };
    let dialer = if dialer.names.follows(&loaded.config.dns) { dialer } else { &trial };
    let surroundings = known.renewed(file, &loaded.config, dialer, Lookups::OnlyNew).await;
    if surroundings.members.keys().any(|discovery| !known.members.contains_key(discovery)) {
        loaded = load(surroundings.members.clone()).await?;
    }
    let finish = |file: &ConfigFile| {
        Ok(Prepared { tls: file.load_tls(&loaded.config)?, loaded, surroundings })
    };
    file.in_time(READ_LIMIT, finish).await
}
