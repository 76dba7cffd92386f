//! What is carried when a key is copied from one server to another.

use crate::expiry::Expiry;
use crate::frame::Frame;
use crate::reply::{Reply, Status};
use crate::{memcached, resp};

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

    /// `None` if there is nothing to copy: the key is absent, about to expire, or marked stale.
    pub fn from_replies(replies: &[Reply]) -> Option<Snapshot> {
        match replies {
            [item] => memcached::make::read_snapshot(item),
            [dump, time] => resp::make::read_snapshot(dump, time),
            _ => None,
        }
    }
}

impl Reply {
    /// Whether this reply to a [`Restore::IfAbsent`] says that the key was there already.
    pub fn found_key_taken(&self) -> bool {
        self.status == Status::Unmet || self.frame.starts_with(b"-BUSYKEY")
    }
}
