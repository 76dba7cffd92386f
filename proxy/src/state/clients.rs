//! What all workers share of one listening socket: who is connected to it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use cacheway_protocol::{Dialect, Protocol};
use cacheway_routing::config::{Address, Listener};

use crate::clock;
use crate::sync::lock;

/// A registry outlasts reloads for as long as some listener has its address and protocol.
pub struct ClientRegistry {
    pub address: Address,
    pub protocol: Protocol,
    pub accepted: AtomicU64,
    pub rejected: AtomicU64,
    /// The id of the newest client of any listener.
    last_id: Arc<AtomicU64>,
    clients: Mutex<BTreeMap<u64, Arc<Client>>>,
}

pub struct Client {
    pub id: u64,
    pub peer: Option<SocketAddr>,
    pub since: Instant,
    pub details: Mutex<Details>,
}

/// What a Redis client has said of itself.
#[derive(Clone, Default)]
pub struct Details {
    pub name: Box<str>,
    pub library: Box<str>,
    pub library_version: Box<str>,
    pub dialect: Dialect,
    /// Who the client has logged in as, in either protocol.
    pub user: Option<Box<str>>,
}

/// One client's place among a listener's clients, given up when this is dropped.
pub struct ClientPermit {
    pub registry: Arc<ClientRegistry>,
    pub client: Arc<Client>,
    /// How many clients the client's worker has.
    worker_load: Arc<AtomicU64>,
}

impl ClientRegistry {
    pub fn new(listener: &Listener, last_id: Arc<AtomicU64>) -> Arc<ClientRegistry> {
        Arc::new(ClientRegistry {
            address: listener.address.clone(),
            protocol: listener.protocol(),
            accepted: AtomicU64::new(0),
            rejected: AtomicU64::new(0),
            last_id,
            clients: Mutex::default(),
        })
    }

    /// `None` if there are `limit` clients already.
    pub fn admit(
        self: &Arc<Self>,
        peer: Option<SocketAddr>,
        limit: usize,
        worker_load: &Arc<AtomicU64>,
    ) -> Option<ClientPermit> {
        let mut clients = lock(&self.clients);
        if clients.len() >= limit {
            self.rejected.fetch_add(1, Relaxed);
            return None;
        }
        let id = self.last_id.fetch_add(1, Relaxed) + 1;
        let client = Arc::new(Client { id, peer, since: clock::now(), details: Mutex::default() });
        clients.insert(id, client.clone());
        self.accepted.fetch_add(1, Relaxed);
        worker_load.fetch_add(1, Relaxed);
        Some(ClientPermit { registry: self.clone(), client, worker_load: worker_load.clone() })
    }

    pub fn client_count(&self) -> usize {
        lock(&self.clients).len()
    }

    pub fn clients(&self) -> Vec<Arc<Client>> {
        lock(&self.clients).values().cloned().collect()
    }
}

impl Client {
    pub fn peer_text(&self) -> String {
        self.peer.map_or_else(|| "unix".to_owned(), |peer| peer.to_string())
    }
}

impl Drop for ClientPermit {
    fn drop(&mut self) {
        lock(&self.registry.clients).remove(&self.client.id);
        self.worker_load.fetch_sub(1, Relaxed);
    }
}
