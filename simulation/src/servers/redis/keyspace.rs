//! The keys of each database, their expiry, and the changes that `WATCH` looks for.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Generation;
use super::wire::Answer;

pub const DATABASES: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    String,
    Hash,
    Set,
    List,
}

#[derive(Clone)]
pub struct Entry {
    pub kind: Kind,
    /// A string's one value, a hash's fields and values in turn, a set's members in order, or a
    /// list's elements. An entry without any is removed.
    pub parts: Vec<Vec<u8>>,
    /// The last Unix millisecond in which the key exists.
    pub expires_at: Option<i64>,
}

impl Entry {
    pub fn string(value: &[u8], expires_at: Option<i64>) -> Entry {
        Entry { kind: Kind::String, parts: vec![value.to_vec()], expires_at }
    }

    fn is_live(&self, now: i64) -> bool {
        self.expires_at.is_none_or(|time| now <= time)
    }
}

#[derive(Clone, Default)]
pub struct Keyspace {
    databases: Box<[Database; DATABASES]>,
    now: i64,
    /// Decides the order in which a scan gives a set's members.
    pub scan_seed: u64,
    pub generation: Generation,
}

impl Keyspace {
    pub fn advance_to(&mut self, now: Duration) {
        self.now = now.as_millis() as i64;
    }

    pub fn database(&mut self, index: usize) -> &mut Database {
        let database = &mut self.databases[index];
        database.now = self.now;
        database.scan_seed = self.scan_seed;
        database.generation = self.generation;
        database
    }

    pub fn peek(&self, database: usize, key: &[u8], now: Duration) -> Option<&[u8]> {
        let entry = self.databases.get(database)?.entries.get(key)?;
        let is_visible = entry.kind == Kind::String && entry.is_live(now.as_millis() as i64);
        is_visible.then(|| &entry.parts[0][..])
    }

    pub fn evict(&mut self, database: usize, key: &[u8]) {
        self.database(database).remove(key);
    }
}

#[derive(Clone, Default)]
pub struct Database {
    entries: BTreeMap<Vec<u8>, Entry>,
    /// How often each key that was ever watched has changed since.
    changes: BTreeMap<Vec<u8>, u64>,
    /// In Unix milliseconds.
    pub now: i64,
    pub scan_seed: u64,
    pub generation: Generation,
}

impl Database {
    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.entries.get(key).filter(|entry| entry.is_live(self.now))
    }

    /// The parts of a key of this kind. An absent key has none.
    pub fn parts(&self, key: &[u8], kind: Kind) -> Answer<&[Vec<u8>]> {
        match self.get(key) {
            None => Ok(&[]),
            Some(entry) if entry.kind == kind => Ok(&entry.parts),
            Some(_) => Err("WRONGTYPE Operation against a key holding the wrong kind of value"),
        }
    }

    pub fn string(&self, key: &[u8]) -> Answer<Option<&Vec<u8>>> {
        Ok(self.parts(key, Kind::String)?.first())
    }

    pub fn keys(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.entries.keys().filter(|key| self.get(key).is_some())
    }

    pub fn insert(&mut self, key: &[u8], entry: Entry) {
        self.entries.insert(key.to_vec(), entry);
        self.note_change(key);
    }

    /// Replaces a key's contents, and keeps its expiry time.
    pub fn update(&mut self, key: &[u8], kind: Kind, parts: Vec<Vec<u8>>) {
        let expires_at = self.remove(key).and_then(|entry| entry.expires_at);
        if !parts.is_empty() {
            self.insert(key, Entry { kind, parts, expires_at });
        }
    }

    /// A time that has come removes the key.
    pub fn set_expiry(&mut self, key: &[u8], expires_at: Option<i64>) {
        if let Some(entry) = self.remove(key)
            && expires_at.is_none_or(|time| time > self.now)
        {
            self.insert(key, Entry { expires_at, ..entry });
        }
    }

    /// Returns the entry, unless it had expired.
    pub fn remove(&mut self, key: &[u8]) -> Option<Entry> {
        let entry = self.entries.remove(key)?;
        self.note_change(key);
        entry.is_live(self.now).then_some(entry)
    }

    pub fn clear(&mut self) {
        for key in std::mem::take(&mut self.entries).keys() {
            self.note_change(key);
        }
    }

    /// A number that grows whenever the key changes or expires.
    pub fn changes(&mut self, key: &[u8]) -> u64 {
        if self.get(key).is_none() {
            self.remove(key);
        }
        *self.changes.entry(key.to_vec()).or_default()
    }

    fn note_change(&mut self, key: &[u8]) {
        if let Some(changes) = self.changes.get_mut(key) {
            *changes += 1;
        }
    }
}
