//! A backend's housekeeping, on the control thread: probes, replay and discovery.

mod cluster;
mod probes;
mod replay;
mod sentinel;

use std::sync::Arc;

use cacheway_routing::config::Address;
use cacheway_routing::tree::{Location, Writes};

use super::shared::Backend;

/// Runs until the future is dropped.
pub async fn supervise(backend: Arc<Backend>, writes: Arc<Writes>) {
    let discover = async {
        match backend.location() {
            Location::Server(address @ Address::Tcp { host, .. }) if address.ip().is_none() => {
                follow_name(&backend, address, host).await
            }
            Location::Server(_) => {}
            Location::Cluster(_) => cluster::discover(&backend).await,
            Location::Master { name, .. } => sentinel::follow(&backend, name).await,
        }
    };
    tokio::join!(
        probes::watch_health(&backend),
        replay::keep_replaying(&backend, writes),
        discover
    );
}

/// When a name loses an address, the server behind it counts as a new one: workers drain their
/// connections and open others. Its keys and its backlog go by the name, and stay.
async fn follow_name(backend: &Backend, address: &Address, host: &str) {
    let names = &backend.context.dialer.names;
    let mut moves = names.moves(host);
    loop {
        match names.refresh(host).await {
            Ok(found) => {
                if std::mem::replace(&mut moves, names.moves(host)) != moves {
                    tracing::info!(server = %address, addresses = ?found, "the server's name has moved");
                    backend.set_master(address.clone());
                }
            }
            Err(cause) => {
                tracing::warn!(server = %address, cause, "can't look up the server's name; its last address stays")
            }
        }
        tokio::time::sleep(names.refresh_every()).await;
    }
}
