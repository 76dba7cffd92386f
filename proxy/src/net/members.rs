//! Looking up a `discover` pool's servers. A change moves keys, so only a whole answer counts.
//!
//! | The answer | Is |
//! |---|---|
//! | Fails, is empty, takes too long, or is cut short and can't be had over TCP | Refused |
//! | Has AAAA records, while the question for A records fails | Refused: the servers would change their addresses |
//! | Has a new SRV target that doesn't resolve | Refused, unless there is no earlier list |
//! | Has a known SRV target that doesn't resolve | Taken: that server keeps its keys and its last addresses |

use std::collections::HashSet;
use std::sync::Arc;

use cacheway_routing::config::{Address, Discovery, Found};
use futures_util::{StreamExt, TryStreamExt, stream};
use hickory_resolver::proto::rr::RData;

use super::Destination;
use super::names::{Answer, Names, bounded};

/// How many SRV targets are looked up at once.
const MAX_LOOKUPS: usize = 32;

impl Names {
    /// A pool's members, in a fixed order, or `None` if the `last` list is to stay. A failure is logged here.
    pub async fn members(
        self: &Arc<Self>,
        discovery: &Discovery,
        last: Option<&[Found]>,
    ) -> Option<Vec<Found>> {
        let look_up = async {
            let found = match discovery {
                Discovery::Dns(address) => self.hosts(address).await?,
                Discovery::Srv(name) => self.services(name).await?,
            };
            if let Some(last) = last {
                self.check_newcomers(&found, last).await?;
            }
            Ok(found)
        };
        let found: Result<_, String> = look_up.await;
        self.report_on(discovery, found.as_ref().err());
        found.ok()
    }

    /// Fails if a server that the `last` list lacks has a name that doesn't resolve.
    pub async fn check_newcomers(
        self: &Arc<Self>,
        found: &[Found],
        last: &[Found],
    ) -> Result<(), String> {
        let known: HashSet<&Address> = last.iter().map(|it| &it.address).collect();
        let newcomers = found.iter().filter(|it| !known.contains(&it.address));
        let resolve = async |newcomer: &Found| {
            let destination = Destination::at(&newcomer.address);
            let Some((name, _)) = destination.name() else { return Ok(()) };
            let addresses = self.look_up(name).await;
            addresses
                .map(drop)
                .map_err(|cause| format!("its target {name} doesn't resolve: {cause}"))
        };
        stream::iter(newcomers).map(resolve).buffered(MAX_LOOKUPS).try_collect().await
    }

    pub fn report_on(&self, discovery: &Discovery, failure: Option<&String>) {
        self.report(&discovery.to_string(), failure);
    }

    async fn hosts(&self, address: &Address) -> Result<Vec<Found>, String> {
        let Address::Tcp { host, port } = address else { return Err("it is no name".into()) };
        let Answer { mut addresses, gap } = self.ask(host).await?;
        if let Some(cause) = gap {
            return Err(cause);
        }
        // A server with an address of each family would count as two.
        if addresses.iter().any(|ip| ip.is_ipv4()) {
            addresses.retain(|ip| ip.is_ipv4());
        }
        Ok(sorted(addresses.iter().map(|ip| (ip.to_string(), *port, 0, 0)).collect()))
    }

    async fn services(&self, name: &str) -> Result<Vec<Found>, String> {
        let service = |data: &RData| match data {
            RData::SRV(record) if !record.target.is_root() && record.port > 0 => {
                let target = record.target.to_lowercase().to_ascii();
                Some((target, record.port, record.priority, record.weight))
            }
            _ => None,
        };
        let lookup = bounded(self.resolver()?.srv_lookup(name)).await?;
        let services: Vec<_> = lookup.answers().iter().filter_map(|it| service(&it.data)).collect();
        if services.is_empty() { Err("the answer is empty".into()) } else { Ok(sorted(services)) }
    }
}

/// Each record is a host, a port, a priority and a weight.
fn sorted(mut records: Vec<(String, u16, u16, u16)>) -> Vec<Found> {
    records.sort();
    records.dedup();
    let found =
        |(host, port, priority, weight)| Found::new(Address::Tcp { host, port }, priority, weight);
    records.into_iter().map(found).collect()
}
