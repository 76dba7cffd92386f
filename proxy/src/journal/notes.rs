//! Notes: small named documents that must outlast a restart, such as a pool's former placements.
//!
//! They share the journal's file, and so its safety against crashes. Each is JSON with a `version`
//! of its own, which its owner checks.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::format::Record;
use super::{Commit, Journal};

/// `None` if the note is damaged, or has another version.
pub fn read_note<T: DeserializeOwned>(content: &[u8], version: u32) -> Option<T> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }
    serde_json::from_slice(content).ok().filter(|header: &Header| header.version == version)?;
    serde_json::from_slice(content).ok()
}

impl Journal {
    pub fn note(&self, name: &str) -> Option<Arc<[u8]>> {
        self.state().notes.get(name).cloned()
    }

    /// What follows `prefix` in the name of each note that starts with it.
    pub fn notes_under(&self, prefix: &str) -> Vec<String> {
        let state = self.state();
        state.notes.keys().filter_map(|name| Some(name.strip_prefix(prefix)?.to_owned())).collect()
    }

    /// Replaces the note. It can be read at once, and is written even if nobody waits for that.
    pub fn keep_note(self: &Arc<Self>, name: &str, content: &[u8]) -> Commit {
        let mut state = self.state();
        if state.notes.get(name).map_or(&[][..], |note| note) != content {
            state.log(name, Record::Note(content));
            state.restore(name, Record::Note(content));
        }
        self.commit(&mut state)
    }

    pub fn keep_json_note(self: &Arc<Self>, name: &str, note: &impl Serialize) -> Commit {
        self.keep_note(name, &serde_json::to_vec(note).unwrap_or_default())
    }

    pub fn remove_note(self: &Arc<Self>, name: &str) -> Commit {
        self.keep_note(name, &[])
    }
}
