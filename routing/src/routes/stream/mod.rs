//! Routes that invalidate other regions.

pub(super) mod delete_stream;
mod kafka;
