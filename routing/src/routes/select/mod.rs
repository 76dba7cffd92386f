//! Routes that choose among their children.

pub(super) mod by_command;
pub(super) mod hash;
pub(super) mod prefix;
pub(super) mod routing_prefix;
pub(super) mod split;
