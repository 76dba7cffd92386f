//! Routes for hot keys and stampedes.

pub(super) mod coalesce;
pub(super) mod hot_copies;
pub(super) mod lease;
pub(super) mod local_cache;
