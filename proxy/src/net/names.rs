//! Host names. Connections use the last good answer, and a timer looks for a newer one.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use cacheway_routing::config::{Address, Discovery, Dns};
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use hickory_resolver::{Resolver, TokioResolver};

use crate::sync::lock;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// Past this, names are forgotten and looked up again when they are next needed.
const MAX_NAMES: usize = 65_536;

#[derive(Default)]
pub struct Names {
    /// Made on first use, since most configs have no names.
    resolver: Mutex<(Dns, Option<TokioResolver>)>,
    known: Mutex<HashMap<String, Known>>,
}

#[derive(Default)]
struct Known {
    addresses: Vec<IpAddr>,
    /// How many answers have lacked an address that the one before had.
    moves: u64,
}

impl Names {
    pub fn configure(&self, settings: &Dns) {
        let mut resolver = lock(&self.resolver);
        if resolver.0 != *settings {
            *resolver = (settings.clone(), None);
        }
    }

    pub fn follows(&self, settings: &Dns) -> bool {
        lock(&self.resolver).0 == *settings
    }

    pub fn refresh_every(&self) -> Duration {
        lock(&self.resolver).0.refresh.0
    }

    pub fn last_answer(&self, host: &str) -> Option<Vec<IpAddr>> {
        lock(&self.known).get(host).map(|known| known.addresses.clone())
    }

    /// Changes whenever the name loses an address, whoever's lookup showed it.
    pub fn moves(&self, host: &str) -> u64 {
        lock(&self.known).get(host).map_or(0, |known| known.moves)
    }

    /// Asks again. A failed or empty answer leaves the last good one in place.
    pub async fn refresh(&self, host: &str) -> Result<Vec<IpAddr>, String> {
        let mut addresses: Vec<IpAddr> =
            bounded(self.resolver()?.lookup_ip(host)).await?.iter().collect();
        addresses.sort();
        addresses.dedup();
        if addresses.is_empty() {
            return Err("the name has no address".into());
        }
        let mut known = lock(&self.known);
        if known.len() >= MAX_NAMES {
            known.clear();
        }
        let known = known.entry(host.to_owned()).or_default();
        known.moves += u64::from(known.addresses.iter().any(|ip| !addresses.contains(ip)));
        known.addresses.clone_from(&addresses);
        Ok(addresses)
    }

    /// A pool's members, in a fixed order.
    pub async fn members(&self, discovery: &Discovery) -> Result<Vec<Address>, String> {
        let mut members: Vec<(String, u16)> = match discovery {
            Discovery::Dns(Address::Tcp { host, port }) => {
                // A server with an address of each family would count as two.
                let addresses = self.refresh(host).await?;
                let of_one_family =
                    addresses.iter().filter(|ip| ip.is_ipv4() == addresses[0].is_ipv4());
                of_one_family.map(|ip| (ip.to_string(), *port)).collect()
            }
            Discovery::Dns(_) => Vec::new(),
            Discovery::Srv(name) => {
                let member = |data: &RData| match data {
                    RData::SRV(record) if !record.target.is_root() && record.port > 0 => {
                        Some((record.target.to_lowercase().to_ascii(), record.port))
                    }
                    _ => None,
                };
                let lookup = bounded(self.resolver()?.srv_lookup(name.as_str())).await?;
                lookup.answers().iter().filter_map(|record| member(&record.data)).collect()
            }
        };
        members.sort();
        members.dedup();
        if members.is_empty() {
            Err("the answer is empty".into())
        } else {
            Ok(members.into_iter().map(|(host, port)| Address::Tcp { host, port }).collect())
        }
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
