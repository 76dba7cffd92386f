//! From a config's bytes to all that serving it needs: its pools' members, and its certificates.

use std::sync::Arc;
use std::time::Duration;

use cacheway_routing::config::{Config, Discovery, Loaded, Members};
use cacheway_routing::tree::Lasting;
use futures_util::future::join_all;
use xxhash_rust::xxh3::Xxh3;

use super::config_file::{ConfigFile, READ_LIMIT};
use crate::net::{Dialer, Tls};

/// How long compiling a config may take, with reading its secrets.
const LOAD_LIMIT: Duration = Duration::from_secs(60);

/// What a config takes from outside its file, which can change while the file doesn't.
#[derive(Clone, Default, PartialEq)]
pub struct Surroundings {
    members: Members,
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
    surroundings: Surroundings,
}

impl Prepared {
    /// Puts the name servers and certificates into effect, so the config can't be refused after this.
    pub fn install(self, dialer: &Dialer) -> (Loaded, Surroundings) {
        dialer.names.configure(&self.loaded.config.dns);
        dialer.tls.store(Arc::new(self.tls));
        (self.loaded, self.surroundings)
    }
}

impl Surroundings {
    /// Looks again. A lookup that fails or comes back empty keeps the last good list.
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
                Some(known) if lookups == Lookups::OnlyNew => Ok(known.clone()),
                _ => dialer.names.members(discovery).await,
            };
            if let Err(cause) = &found {
                tracing::warn!(
                    ?discovery,
                    cause,
                    "can't discover a pool's servers; the last good list stays"
                );
            }
            Some((discovery.clone(), found.ok().or(known)?))
        };
        let discoveries = config.pools.values().flat_map(|pool| &pool.discover);
        let members = join_all(discoveries.map(look_up)).await.into_iter().flatten().collect();
        let certificates = stamp_certificates(file, config).await.unwrap_or(self.certificates);
        Surroundings { members, certificates }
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

pub async fn prepare(
    file: &ConfigFile,
    bytes: &[u8],
    lasting: &Arc<Lasting>,
    dialer: &Dialer,
    known: &Surroundings,
) -> Result<Prepared, String> {
    // A large file takes long enough to hold up new clients and probes.
    let load = async |members: Members| {
        let bytes = bytes.to_vec();
        let lasting = lasting.clone();
        file.in_time(LOAD_LIMIT, move |file| file.load(&bytes, &lasting, &members)).await
    };
    let mut loaded = load(known.members.clone()).await?;
    // Lookups for a file that may yet be refused must leave the running config's name servers alone.
    let trial = Dialer::default();
    trial.names.configure(&loaded.config.dns);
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
