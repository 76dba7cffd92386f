//! Keeping a supervisor running for each backend of the current config.

use std::sync::atomic::Ordering::SeqCst;

use indexmap::IndexMap;
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use crate::backend::shared::{BackendId, follow_restores};
use crate::backend::supervise::supervise;
use crate::state::Generation;

#[derive(Default)]
pub struct Supervisors(IndexMap<BackendId, AbortOnDropHandle<()>>);

impl Supervisors {
    /// Gives each backend its first pool's settings and a supervisor, and ends those of backends that
    /// are gone.
    pub fn follow(&mut self, generation: &Generation) {
        let mut old = std::mem::take(&mut self.0);
        for (server, endpoint) in generation.tree.numbered_endpoints() {
            let backend = &generation.endpoints[server.index()].backend;
            self.0.entry(backend.id.clone()).or_insert_with(|| {
                backend.context.pool.store(endpoint.pool.clone());
                let has_departed = generation.ownership.has_departed(server);
                backend.standing.has_departed.store(has_departed, SeqCst);
                backend.context.health_changed.notify_waiters();
                old.swap_remove(&backend.id).unwrap_or_else(|| {
                    let writes = generation.tree.writes().clone();
                    AbortOnDropHandle::new(spawn_local(supervise(backend.clone(), writes)))
                })
            });
        }
        follow_restores(generation.endpoints().map(|(endpoint, state)| (endpoint, &state.backend)));
    }
}
