//! Keeping a supervisor running for each shard of the current config.

use std::collections::HashMap;

use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use super::{EndpointState, Generation};
use crate::server::{ShardId, supervise};

#[derive(Default)]
pub struct Supervisors(HashMap<ShardId, AbortOnDropHandle<()>>);

impl Supervisors {
    /// Gives each shard its first pool's settings and a supervisor, and ends those of shards that
    /// are gone.
    pub fn follow(&mut self, generation: &Generation) {
        let mut old = std::mem::take(&mut self.0);
        for (endpoint, EndpointState { shard, .. }) in generation.endpoints() {
            self.0.entry(shard.id.clone()).or_insert_with(|| {
                shard.common.pool.store(endpoint.pool.clone());
                shard.common.health_changed.notify_waiters();
                old.remove(&shard.id).unwrap_or_else(|| {
                    let writes = generation.tree.writes().clone();
                    AbortOnDropHandle::new(spawn_local(supervise(shard.clone(), writes)))
                })
            });
        }
    }
}
