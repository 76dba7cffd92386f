//! One stored key, apart from any request on it.

use xxhash_rust::xxh3::xxh3_128;

use super::{Dialect, Frame};
use crate::command::Protocol::{self, Memcached};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub(crate) protocol: Protocol,
    pub(crate) dialect: Dialect,
    pub(crate) name: Frame,
    /// It came in a delete from another proxy's stream, so no delete that follows from that may be
    /// streamed back.
    pub(crate) is_relayed: bool,
}

impl Key {
    pub fn new(protocol: Protocol, database: u16, name: &[u8]) -> Key {
        Key {
            protocol,
            dialect: Dialect { database, resp3: false },
            name: Frame::copy_from_slice(name),
            is_relayed: false,
        }
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn database(&self) -> u16 {
        self.dialect.database
    }

    /// The same key, whose deletes are marked as coming from a delete stream, so that another
    /// Cacheway doesn't stream them on. Servers take no notice of the mark.
    pub fn relayed(self) -> Key {
        Key { is_relayed: true, ..self }
    }

    /// The same key, as a route that renames keys passes it on.
    pub fn renamed(&self, name: &[u8]) -> Key {
        Key { name: Frame::copy_from_slice(name), ..*self }
    }

    /// A key that goes with this one. It starts alike, so prefixes and hash tags treat it alike.
    pub fn beside(&self, suffix: &str) -> Key {
        /// Leaves a Memcached key room for a rewrite, and for base64.
        const MAX_STEM: usize = 120;
        let stem = match self.name.split_at_checked(MAX_STEM) {
            Some((start, _)) if self.protocol == Memcached => {
                [start, format!("{:032x}", xxh3_128(&self.name)).as_bytes()].concat()
            }
            _ => self.name.to_vec(),
        };
        Key { name: [&stem, suffix.as_bytes()].concat().into(), ..*self }
    }
}
