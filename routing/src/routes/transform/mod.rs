//! Routes that change or refuse requests.

pub(super) mod discard;
pub(super) mod rate_limit;
pub(super) mod reject;
pub(super) mod rewrite;
pub(super) mod ttl;
