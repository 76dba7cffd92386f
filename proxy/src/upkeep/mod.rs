//! Work on all of a server's keys, in the background. The control thread lists them, and workers act
//! on them through the route tree.

mod chore;
mod refill;
mod retry;
mod sweep;
mod walk;

use std::sync::Arc;

use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

pub use self::sweep::{OrderError, order as order_sweep, stop as stop_sweep};
pub use self::walk::{Pace, Walk};
use crate::state::Shared;

/// The tasks that the current config needs, which may be none.
#[derive(Default)]
pub struct Tasks {
    refill: refill::Tasks,
    sweeps: Option<AbortOnDropHandle<()>>,
}

impl Tasks {
    /// Call once every worker follows the config.
    pub fn follow_config(&mut self, shared: &Arc<Shared>) {
        self.refill.follow_config(shared);
        let start = || AbortOnDropHandle::new(spawn_local(sweep::keep_sweeping(shared.clone())));
        self.sweeps.get_or_insert_with(start);
    }

    /// Sends nothing further, so that a drain can end.
    pub fn stop(&mut self) {
        self.refill.stop();
        self.sweeps = None;
    }
}
