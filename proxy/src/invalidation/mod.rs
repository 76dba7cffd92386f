//! Deletes that no client of this proxy sent: those of delete streams, of sources such as a
//! database's change log, and of operators. All are run from the control thread, as jobs for workers.

#[cfg(feature = "kafka")]
mod debezium;
mod job;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(feature = "kafka")]
mod messages;
mod prefix;
#[cfg(feature = "kafka")]
mod reading;
mod stream;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

pub use job::run;
pub use prefix::PrefixRemoval;

use crate::state::Shared;

/// The tasks that serve the current config's streams and sources.
pub struct Tasks {
    #[cfg_attr(
        not(feature = "kafka"),
        expect(dead_code, reason = "only sources keep anything there")
    )]
    state_dir: Option<PathBuf>,
    running: BTreeMap<String, AbortOnDropHandle<()>>,
}

impl Tasks {
    pub fn new(state_dir: Option<PathBuf>) -> Tasks {
        Tasks { state_dir, running: BTreeMap::new() }
    }

    /// Starts what the current config has, ends what it lacks, and leaves the rest running.
    pub fn follow_config(&mut self, shared: &Arc<Shared>) {
        let mut old = std::mem::take(&mut self.running);
        let generation = shared.current.load();
        let mut keep = |id: String, task: futures_util::future::LocalBoxFuture<'static, ()>| {
            let task = old.remove(&id).unwrap_or_else(|| AbortOnDropHandle::new(spawn_local(task)));
            self.running.insert(id, task);
        };
        for (stream, state) in generation.streams() {
            let task = stream::deliver(shared.clone(), stream.name.clone(), state.clone());
            keep(stream.name.clone(), Box::pin(task));
        }
        #[cfg(feature = "kafka")]
        for name in generation.config.sources.keys() {
            let task = kafka::consume(shared.clone(), name.clone(), self.state_dir.clone());
            keep(format!("source/{name}"), Box::pin(task));
        }
    }
}
