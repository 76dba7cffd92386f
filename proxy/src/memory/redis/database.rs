//! Numbered databases in one store: a stored key is the database's number, then the client's key.

use cacheway_protocol::Reply;
use cacheway_protocol::resp::{self, Value};
use smallvec::{SmallVec, smallvec};

use super::integer;
use crate::memory::items::{Item, Items};

/// A pool has as many databases as Redis has by default.
const DATABASES: u8 = 16;

pub(super) type StoredKey = SmallVec<[u8; 128]>;

pub(super) fn stored_key(database: u8, key: &[u8]) -> StoredKey {
    let mut stored: StoredKey = smallvec![database];
    stored.extend_from_slice(key);
    stored
}

pub(super) fn database_number(arg: &[u8]) -> Result<u8, Reply> {
    let number = u8::try_from(integer(arg)?).ok().filter(|&number| number < DATABASES);
    number.ok_or_else(|| resp::error(resp::NO_SUCH_DATABASE))
}

/// The locked keys, as a client that has selected one database sees them.
pub(super) struct Database<'a> {
    pub items: Items<'a>,
    pub number: u8,
}

impl Database<'_> {
    pub fn now(&self) -> i64 {
        self.items.now
    }

    /// The key's item. Counts as a use of the key.
    pub fn read(&mut self, key: &[u8]) -> Option<Item> {
        self.items.read(&stored_key(self.number, key)).cloned()
    }

    /// What `GET` answers.
    pub fn value(&mut self, key: &[u8]) -> Value {
        value_of(self.read(key))
    }

    pub fn peek(&mut self, key: &[u8]) -> Option<Item> {
        self.items.peek(&stored_key(self.number, key)).cloned()
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Item> {
        self.items.remove(&stored_key(self.number, key))
    }

    pub fn check_size(&self, key: &[u8], value_len: usize) -> Result<(), Reply> {
        let fits = self.items.fits(&stored_key(self.number, key), value_len);
        if fits { Ok(()) } else { Err(resp::error(resp::TOO_LARGE_FOR_POOL)) }
    }

    /// If the item is too large, the one that it was to replace goes too.
    pub fn put(&mut self, key: &[u8], item: Item) -> Result<(), Reply> {
        self.check_size(key, item.value.len()).inspect_err(|_| drop(self.remove(key)))?;
        self.items.put(&stored_key(self.number, key), item);
        Ok(())
    }

    /// Runs `act` with another database selected. Needs every key locked.
    pub fn in_database<T>(&mut self, number: u8, act: impl FnOnce(&mut Self) -> T) -> T {
        let own = std::mem::replace(&mut self.number, number);
        let result = act(self);
        self.number = own;
        result
    }
}

pub(super) fn value_of(item: Option<Item>) -> Value {
    item.map_or(Value::Nil, |item| Value::Bulk(item.value.into()))
}
