//! Host names. Connections use the last good answer, while a timer or a failure asks for a newer one.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cacheway_routing::config::{Address, Discovery, Dns};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use hickory_resolver::{Resolver, TokioResolver};

use super::Destination;
use crate::clock;
use crate::sync::lock;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// However many connections fail, a name is looked up no more often than this.
const MIN_PAUSE: Duration = Duration::from_millis(200);

/// Past this, names are forgotten and looked up again when they are next needed.
const MAX_NAMES: usize = 65_536;

/// How many of a name's addresses one connection tries.
const MAX_CANDIDATES: usize = 32;

/// It runs whether or not anybody waits for it, since a connection may have less time than it takes.
pub type Lookup = Shared<BoxFuture<'static, Result<Vec<IpAddr>, String>>>;

#[derive(Default)]
pub struct Names {
    /// Made on first use, since most configs have no names.
    resolver: Mutex<(Dns, Option<TokioResolver>)>,
    known: Mutex<HashMap<String, Known>>,
    /// The names whose last lookup has failed.
    failing: Mutex<HashSet<String>>,
}

#[derive(Default)]
struct Known {
    /// The last good answer.
    addresses: Vec<IpAddr>,
    /// For each port, the address to try first. Connections keep to one for as long as it works.
    first: HashMap<u16, IpAddr>,
    /// The last lookup, and when it began.
    latest: Option<(Lookup, Instant)>,
    is_being_looked_up: bool,
    /// Whether an address has failed since the last lookup began.
    is_doubted: bool,
}

impl Names {
    pub fn configure(&self, settings: &Dns) {
        if !self.follows(settings) {
            *lock(&self.resolver) = (settings.clone(), None);
            for known in lock(&self.known).values_mut() {
                known.latest = None;
            }
        }
    }

    pub fn follows(&self, settings: &Dns) -> bool {
        lock(&self.resolver).0 == *settings
    }

    pub fn refresh_every(&self) -> Duration {
        lock(&self.resolver).0.refresh.0
    }

    /// The addresses to try, in order. Without a name there are none.
    pub(super) fn candidates(&self, destination: &Destination) -> Vec<IpAddr> {
        let Some((name, port)) = destination.name() else { return Vec::new() };
        let mut candidates = Vec::from_iter(destination.address.ip());
        let all = lock(&self.known);
        let Some(known) = all.get(name) else { return candidates };
        candidates
            .extend(known.addresses.iter().filter(|&&ip| Some(ip) != destination.address.ip()));
        let first = candidates.iter().position(|ip| Some(ip) == known.first.get(&port));
        candidates.rotate_left(first.unwrap_or(0));
        candidates.truncate(MAX_CANDIDATES);
        candidates
    }

    /// Begins a lookup if the name's last use has failed.
    pub(super) fn renew_if_doubted(self: &Arc<Self>, name: &str) {
        if self.with(name, |known| known.is_doubted) {
            drop(self.look_up(name));
        }
    }

    pub(super) fn put_first(&self, name: &str, port: u16, ip: IpAddr) {
        self.with(name, |known| known.first.insert(port, ip));
    }

    /// Casts doubt on the last answer, and puts `ip` last unless another failure has done so already.
    pub(super) fn pass_over(&self, destination: &Destination, ip: IpAddr) {
        let Some((name, port)) = destination.name() else { return };
        if let [first, next, ..] = self.candidates(destination)[..]
            && first == ip
        {
            self.put_first(name, port, next);
        }
        self.with(name, |known| known.is_doubted = true);
    }

    /// Asks again, unless that is under way or has just been done. A failed or empty answer leaves the
    /// last good one in place.
    pub fn look_up(self: &Arc<Self>, name: &str) -> Lookup {
        let pause = self.refresh_every().min(MIN_PAUSE);
        let now = clock::now();
        self.with(name, |known| {
            if let Some((lookup, began)) = &known.latest
                && (known.is_being_looked_up || now - *began < pause)
            {
                return lookup.clone();
            }
            let task = tokio::task::spawn_local(self.clone().renew(name.to_owned()));
            let lookup =
                task.map(|ended| ended.map_err(|error| error.to_string())?).boxed().shared();
            known.latest = Some((lookup.clone(), now));
            known.is_being_looked_up = true;
            known.is_doubted = false;
            lookup
        })
    }

    async fn renew(self: Arc<Self>, name: String) -> Result<Vec<IpAddr>, String> {
        let answer = self.ask(&name).await.and_then(|mut addresses| {
            addresses.sort();
            addresses.dedup();
            if addresses.is_empty() { Err("the name has no address".into()) } else { Ok(addresses) }
        });
        self.with(&name, |known| {
            known.is_being_looked_up = false;
            if let Ok(addresses) = &answer {
                known.addresses.clone_from(addresses);
            }
        });
        self.report(&name, answer.as_ref().err());
        answer
    }

    async fn ask(&self, name: &str) -> Result<Vec<IpAddr>, String> {
        #[cfg(feature = "simulation")]
        if let Some(machine) = crate::machine::current() {
            return bounded(machine.look_up(name)).await;
        }
        Ok(bounded(self.resolver()?.lookup_ip(name)).await?.iter().collect())
    }

    /// Logs when a name stops resolving and when it resolves again, and nothing in between.
    fn report(&self, name: &str, failure: Option<&String>) {
        let mut failing = lock(&self.failing);
        if failing.len() >= MAX_NAMES {
            failing.clear();
        }
        match failure {
            Some(cause) if failing.insert(name.to_owned()) => {
                tracing::warn!(name, cause, "can't look up the name; its last good answer stays");
            }
            None if failing.remove(name) => tracing::info!(name, "the name resolves again"),
            _ => {}
        }
    }

    fn with<T>(&self, name: &str, change: impl FnOnce(&mut Known) -> T) -> T {
        let mut known = lock(&self.known);
        if known.len() >= MAX_NAMES {
            known.clear();
        }
        change(known.entry(name.to_owned()).or_default())
    }

    /// A pool's members, in a fixed order. A failure is logged here.
    pub async fn members(self: &Arc<Self>, discovery: &Discovery) -> Option<Vec<Address>> {
        let mut members: Vec<(String, u16)> = match discovery {
            Discovery::Dns(Address::Tcp { host, port }) => {
                // A server with an address of each family would count as two.
                let addresses = self.look_up(host).await.ok()?;
                let of_one_family =
                    addresses.iter().filter(|ip| ip.is_ipv4() == addresses[0].is_ipv4());
                of_one_family.map(|ip| (ip.to_string(), *port)).collect()
            }
            Discovery::Dns(_) => return None,
            Discovery::Srv(name) => {
                let services = self.services(name).await;
                self.report(name, services.as_ref().err());
                services.ok()?
            }
        };
        members.sort();
        members.dedup();
        Some(members.into_iter().map(|(host, port)| Address::Tcp { host, port }).collect())
    }

    async fn services(&self, name: &str) -> Result<Vec<(String, u16)>, String> {
        let service = |data: &RData| match data {
            RData::SRV(record) if !record.target.is_root() && record.port > 0 => {
                Some((record.target.to_lowercase().to_ascii(), record.port))
            }
            _ => None,
        };
        let lookup = bounded(self.resolver()?.srv_lookup(name)).await?;
        let services: Vec<_> = lookup.answers().iter().filter_map(|it| service(&it.data)).collect();
        if services.is_empty() { Err("the answer is empty".into()) } else { Ok(services) }
    }

    fn resolver(&self) -> Result<TokioResolver, String> {
        let (settings, resolver) = &mut *lock(&self.resolver);
        if let Some(resolver) = resolver {
            return Ok(resolver.clone());
        }
        let name_server = |address: &Address| {
            let Address::Tcp { port, .. } = address else { return None };
            let mut server = NameServerConfig::udp_and_tcp(address.ip()?);
            for connection in &mut server.connections {
                connection.port = *port;
            }
            Some(server)
        };
        let listed = || {
            let servers = settings.servers.iter().filter_map(name_server).collect();
            let config = ResolverConfig::from_name_servers(servers);
            Resolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        // Without a system configuration, the hosts file still works.
        let mut builder = if settings.servers.is_empty() {
            Resolver::builder_tokio().unwrap_or_else(|_| listed())
        } else {
            listed()
        };
        let options = builder.options_mut();
        options.ip_strategy = LookupIpStrategy::Ipv4thenIpv6;
        options.cache_size = 0;
        Ok(resolver.insert(builder.build().map_err(|error| error.to_string())?).clone())
    }
}

async fn bounded<T>(lookup: impl Future<Output = Result<T, impl ToString>>) -> Result<T, String> {
    tokio::time::timeout(LOOKUP_TIMEOUT, lookup)
        .await
        .map_err(|_| "no name server answered".to_owned())?
        .map_err(|error| error.to_string())
}
