//! Work on all of a server's keys, in the background. The control thread lists them, and workers act
//! on them through the route tree.

mod chore;
mod refill;
mod retry;
mod walk;

use std::sync::Arc;

pub use self::walk::{Pace, Walk};
use crate::state::Shared;

/// The tasks that the current config needs, which may be none.
#[derive(Default)]
pub struct Tasks {
    refill: refill::Tasks,
}

impl Tasks {
    /// Call once every worker follows the config.
    pub fn follow_config(&mut self, shared: &Arc<Shared>) {
        self.refill.follow_config(shared);
    }

    /// Sends nothing further, so that a drain can end.
    pub fn stop(&mut self) {
        self.refill.stop();
    }
}
