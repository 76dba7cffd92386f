//! From a config's bytes to all that serving it needs: its pools' members, and its certificates.

use std::sync::Arc;

use cacheway_routing::config::{Config, Discovery, Loaded, Members};
use cacheway_routing::tree::Lasting;
use futures_util::future::join_all;
use xxhash_rust::xxh3::Xxh3;

use super::ConfigFile;
use crate::net::{Dialer, Tls};
use crate::threads;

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
        let mut digest = Xxh3::new();
        for file in Tls::files(config) {
            digest.update(format!("{:?}", super::watch::stamp(file)).as_bytes());
        }
        Surroundings { members, certificates: digest.digest() }
    }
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
        let file = file.clone();
        let bytes = bytes.to_vec();
        let lasting = lasting.clone();
        threads::run_blocking(move || file.load(&bytes, &lasting, &members))
            .await
            .map_err(|error| error.to_string())?
    };
    let mut loaded = load(known.members.clone()).await?;
    // Lookups for a file that may yet be refused must leave the running config's name servers alone.
    let trial = Dialer::default();
    trial.names.configure(&loaded.config.dns);
    let dialer = if dialer.names.follows(&loaded.config.dns) { dialer } else { &trial };
    let surroundings = known.renewed(&loaded.config, dialer, Lookups::OnlyNew).await;
    if surroundings.members.keys().any(|discovery| !known.members.contains_key(discovery)) {
        loaded = load(surroundings.members.clone()).await?;
    }
    Ok(Prepared { tls: file.load_tls(&loaded.config)?, loaded, surroundings })
}
