//! A backend's housekeeping, on the control thread: probes, replay and discovery.

mod cluster;
mod drains;
mod emptiness;
mod names;
mod probes;
mod replay;
mod replicas;
mod sentinel;
mod sentinel_claim;

use std::sync::Arc;

use cacheway_routing::tree::{Location, Writes};

pub use self::emptiness::last_empty;
use super::shared::Backend;

/// Runs until the future is dropped.
pub async fn supervise(backend: Arc<Backend>, writes: Arc<Writes>) {
    let discover = async || match backend.location() {
        Location::Server(_) => {}
        Location::Cluster(_) => cluster::discover(&backend).await,
        Location::Master { name, .. } => sentinel::follow(&backend, name).await,
    };
    tokio::join!(
        probes::watch_health(&backend),
        replay::keep_replaying(&backend, writes),
        names::follow_names(&backend),
        replicas::watch_replicas(&backend),
        drains::follow_drains(&backend, discover)
    );
}
