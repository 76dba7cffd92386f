//! Routes that outlast a failure, or move to other servers.

pub(super) mod failover;
pub(super) mod gutter;
pub(super) mod replicate;
pub(super) mod shadow;
pub(super) mod warm_up;
