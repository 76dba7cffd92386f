//! What is carried when a key is copied from one server to another.

use super::{Expiry, Frame, Reply, Status};

/// A key's value and remaining time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub(crate) value: Frame,
    /// Memcached's client flags.
    pub(crate) flags: u32,
    pub expiry: Expiry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restore {
    IfAbsent,
    Overwrite,
}

impl Snapshot {
    /// Roughly how many bytes it holds.
    pub fn size(&self) -> usize {
        self.value.len()
    }
}

impl Reply {
    /// Whether this reply to a [`Restore::IfAbsent`] says that the key was there already.
    pub fn found_key_taken(&self) -> bool {
        self.status == Status::Unmet || self.frame.starts_with(b"-BUSYKEY")
    }
}
