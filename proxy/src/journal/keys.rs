//! How the journal names keys.

use std::sync::Arc;

use cacheway_protocol::{Key, Protocol, Request};
use smallvec::SmallVec;

/// A database number, as two bytes, and then the key.
pub type StoredKey = Arc<[u8]>;

/// The keys of a request, as the journal names them.
#[derive(Clone)]
pub struct StoredKeys(SmallVec<[StoredKey; 1]>);

impl StoredKeys {
    pub fn of(request: &Request) -> StoredKeys {
        request.subjects().into_iter().collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = &StoredKey> {
        self.0.iter()
    }
}

impl FromIterator<Key> for StoredKeys {
    fn from_iter<I: IntoIterator<Item = Key>>(keys: I) -> StoredKeys {
        StoredKeys(keys.into_iter().map(|key| stored_key(key.database(), key.name())).collect())
    }
}

pub fn stored_key(database: u16, name: &[u8]) -> StoredKey {
    database.to_le_bytes().iter().chain(name).copied().collect()
}

/// The key that the journal names so.
pub fn key_of(protocol: Protocol, stored: &[u8]) -> Key {
    let (database, name) = stored.split_first_chunk().unwrap_or((&[0; 2], &[]));
    Key::new(protocol, u16::from_le_bytes(*database), name)
}
