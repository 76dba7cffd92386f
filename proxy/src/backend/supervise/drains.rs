//! Taking a drained backend's nodes out, and pausing what would talk to them.
//!
//! The way back is a down server's: a [probe](super::probes), and then the [replay](super::replay).

use cacheway_routing::tree::Location;

use crate::backend::shared::{Backend, Topology};

/// Runs `discover` for as long as the backend isn't drained, and anew after each drain.
pub async fn follow_drains(backend: &Backend, discover: impl AsyncFn()) {
    let drain = &backend.context.drain;
    loop {
        tokio::select! {
            biased;
            () = drain.until_on() => {}
            () = discover() => drain.until_on().await,
        }
        tokio::select! {
            biased;
            () = drain.until_off() => {}
            () = keep_nodes_drained(backend) => {}
        }
        // The sentinels may have replaced the master, and the old one needn't know it.
        if matches!(backend.location(), Location::Master { .. }) {
            backend.set_topology(Topology::Unknown);
        }
        backend.context.health_changed.notify_waiters();
    }
}

/// A worker may add a Cluster's node that it made just before the drain.
async fn keep_nodes_drained(backend: &Backend) {
    loop {
        let changed = backend.context.health_changed.notified();
        for node in backend.topology().nodes() {
            node.drain();
        }
        changed.await;
    }
}
