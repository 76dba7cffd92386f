//! Finding the server that an operator names, and waiting until a drained one is left alone.

use std::sync::Arc;
use std::time::Duration;

use cacheway_routing::config::Address;
use cacheway_routing::tree::{Endpoint, Location};
use indexmap::IndexSet;
use tokio::time::sleep;

use super::{Generation, Message, Shared};
use crate::backend::shared::{Backend, NodeStatus};
use crate::counters::sum;

const LOOK_EVERY: Duration = Duration::from_millis(5);

#[derive(Debug, thiserror::Error)]
pub enum NoServer {
    #[error("no route leads to a server with this address or name; /status lists them")]
    Unknown,
    #[error("several servers have this name; give one of their addresses: {}", .0.join(", "))]
    Ambiguous(Vec<String>),
    #[error(
        "this server is part of `{0}`, which can be drained only as a whole; to take one master out, fail it over to a replica"
    )]
    PartOf(String),
}

/// The server was undrained before its requests had finished.
pub struct Undrained;

impl Generation {
    /// The backlog's name for `wanted`, which is that name, a server's `name`, or a Sentinel master's.
    pub fn find_server(&self, wanted: &str) -> Result<String, NoServer> {
        let mut named = IndexSet::new();
        for (endpoint, _) in self.distinct_endpoints() {
            let location = endpoint.location.to_string();
            if location == wanted {
                return Ok(location);
            } else if has_name(endpoint, wanted) {
                named.insert(location);
            }
        }
        if named.len() > 1 {
            return Err(NoServer::Ambiguous(named.into_iter().collect()));
        } else if let Some(location) = named.pop() {
            return Ok(location);
        }
        let address: Address = wanted.parse().map_err(|_| NoServer::Unknown)?;
        let whole = self.distinct_endpoints().find(|(_, state)| {
            state.backend.topology().nodes().iter().any(|node| node.address == address)
        });
        Err(whole.map_or(NoServer::Unknown, |(it, _)| NoServer::PartOf(it.location.to_string())))
    }

    /// There are several if pools log in to the server in different ways.
    pub fn backends_of(&self, server: &str) -> Vec<Arc<Backend>> {
        let backends = self.endpoints.iter().map(|state| &state.backend);
        backends.filter(|backend| backend.location().to_string() == server).cloned().collect()
    }

    pub fn in_flight_at(&self, server: &str) -> u64 {
        let states = self.endpoints.iter();
        let of_server = states.filter(|state| state.backend.location().to_string() == server);
        of_server.map(|state| sum(&state.counters, |worker| worker.in_flight.get())).sum()
    }
}

fn has_name(Endpoint { location, pool, .. }: &Endpoint, wanted: &str) -> bool {
    match location {
        Location::Server(address) => pool.address_named(wanted) == Some(address),
        Location::Master { name, .. } => name == wanted,
        Location::Cluster(_) => false,
    }
}

impl Shared {
    /// Completes when a server that is drained has nothing in flight, and nothing more can be sent.
    pub async fn until_left_alone(&self, server: &str) -> Result<(), Undrained> {
        let backlog = self.journal.backlog(server);
        let drain = backlog.drain();
        let wait = async {
            self.until(|generation| generation.backends_of(server).iter().all(is_out)).await;
            // A worker may have seen the server up just before. Its answer shows that it is past that.
            self.tell_workers(Message::ServerDrained).await;
            drop(backlog.replay_turn().await);
            self.until(|generation| generation.in_flight_at(server) == 0).await;
            self.until(|_| !drain.is_in_use()).await;
        };
        tokio::select! {
            biased;
            () = drain.until_off() => Err(Undrained),
            () = wait => Ok(()),
        }
    }

    async fn until(&self, condition: impl Fn(&Generation) -> bool) {
        while !condition(&self.current.load()) {
            sleep(LOOK_EVERY).await;
        }
    }
}

fn is_out(backend: &Arc<Backend>) -> bool {
    backend.topology().nodes().iter().all(|node| node.status() == NodeStatus::Drained)
}
