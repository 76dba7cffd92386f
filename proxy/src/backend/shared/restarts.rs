//! Noticing that a backend's server is another process than before, and whether that has older data.
//!
//! A restart breaks every connection, and each new one passes here before its first request. So it
//! is noticed however fast the server is back. A note carries the rest across the proxy's own restart.
//!
//! | A master is | A connection finds | It is then |
//! |---|---|---|
//! | Unknown | Any process | Trusted, unless it was promoted in a restored master's place |
//! | Trusted | A new process that has loaded keys | Restored |
//! | Restored | That it is empty, or has restarted so | Trusted |
//! | Restored | That a replica has taken over | Restored, since that has the same keys |
//!
//! `restored.rs` has what is done about a restored master.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use cacheway_routing::config::{Pool, WhenRestored};
use cacheway_routing::tree::Endpoint;
use serde::{Deserialize, Serialize};

use super::backend::Backend;
use super::duty::Duty;
use super::node::Node;
use super::process::{Databases, Process, Sighting, Succession};
use crate::clock;
use crate::journal::{Journal, read_note};
use crate::sync::lock;

const NOTE_PREFIX: &str = "process/";
const NOTE_VERSION: u32 = 1;

/// How many backends that no config has are remembered, in case they return.
const MAX_DEPARTED: usize = 256;

/// A server of the backend has become another process, or the proxy has flushed it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reset {
    /// When the proxy learnt of it.
    pub at: Instant,
    /// Whether the whole backend was left with none of its pools' earlier values.
    pub left_nothing: bool,
}

pub struct Restarts {
    journal: Arc<Journal>,
    note_name: String,
    state: Mutex<State>,
    /// Held while a restored master is flushed.
    pub(super) flush_turn: tokio::sync::Mutex<()>,
}

struct State {
    note: Note,
    databases: Databases,
    last_reset: Option<Reset>,
    restores: u64,
    has_warned_of_silence: bool,
}

#[derive(Deserialize, Serialize)]
struct Note {
    version: u32,
    /// A Cluster's masters by their ids. Any other backend has one, with an empty name.
    masters: BTreeMap<String, Master>,
}

#[derive(Default, Deserialize, Serialize)]
struct Master {
    process: Process,
    restored: bool,
    #[serde(skip)]
    changes: u64,
    /// The process before, whose answer to a connection may still be on its way.
    #[serde(skip)]
    former: Option<Process>,
}

/// What was known of a master before a connection asked, and so is older than its answer.
pub struct Asking {
    process: Option<Process>,
    changes: u64,
}

/// One restore of one master. A flush settles only the one that it was sent for.
#[derive(Clone, Copy)]
pub struct Restore {
    changes: u64,
}

impl Restarts {
    pub(super) fn load(journal: &Arc<Journal>, endpoint: &Endpoint) -> Restarts {
        // Pools that log in as different users have a backend each, and may have different databases.
        let note_name = match &endpoint.pool.user {
            Some(user) => format!("{NOTE_PREFIX}{} {user:.200}", endpoint.location),
            None => format!("{NOTE_PREFIX}{}", endpoint.location),
        };
        let mut note = Note { version: NOTE_VERSION, masters: BTreeMap::new() };
        match journal.note(&note_name).map(|bytes| Note::read(&bytes)) {
            Some(Some(read)) => note = read,
            Some(None) => {
                tracing::warn!(server = %endpoint.location, "can't read which process the server was");
                // Any process is another than this one, and so is judged by what it has loaded.
                note.masters.insert(String::new(), Master::default());
            }
            None => {}
        }
        let state = State {
            note,
            databases: Databases::of([&*endpoint.pool]),
            last_reset: None,
            restores: 0,
            has_warned_of_silence: false,
        };
        Restarts {
            journal: journal.clone(),
            note_name,
            state: Mutex::new(state),
            flush_turn: Default::default(),
        }
    }

    /// Nobody waits for the disk. Until the note is there, the one before shows the same restore.
    fn save(&self, note: &Note) {
        self.journal.keep_json_note(&self.note_name, note);
    }

    pub(super) fn databases(&self) -> Databases {
        lock(&self.state).databases.clone()
    }

    pub(super) fn set_pools(&self, pools: &[&Pool]) {
        lock(&self.state).databases = Databases::of(pools.iter().copied());
    }

    /// Removes the oldest notes of backends other than `kept`, past [`MAX_DEPARTED`].
    pub(super) fn forget_departed<'a>(&self, kept: impl Iterator<Item = &'a Restarts>) {
        let kept: HashSet<&str> = kept.map(|restarts| &*restarts.note_name).collect();
        let names = self.journal.notes_under(NOTE_PREFIX);
        let names = names.iter().rev().map(|name| format!("{NOTE_PREFIX}{name}"));
        for name in names.filter(|name| !kept.contains(&**name)).skip(MAX_DEPARTED) {
            self.journal.remove_note(&name);
        }
    }

    pub(super) fn begin_asking(&self, node: &Node) -> Asking {
        let state = lock(&self.state);
        let master = name_of(node).and_then(|name| state.note.masters.get(name));
        Asking {
            process: master.map(|master| master.process.clone()),
            changes: master.map_or(0, |master| master.changes),
        }
    }

    pub(super) fn restore_of(&self, node: &Node) -> Option<Restore> {
        let state = lock(&self.state);
        let master = state.note.masters.get(name_of(node)?)?;
        master.restored.then_some(Restore { changes: master.changes })
    }

    /// Call once the master has been emptied.
    pub(super) fn settle(&self, node: &Node, restore: Restore) {
        let note = &mut lock(&self.state).note;
        if let Some(master) = name_of(node).and_then(|name| note.masters.get_mut(name))
            && master.changes == restore.changes
        {
            master.restored = false;
            self.save(note);
        }
    }
}

impl Note {
    fn read(bytes: &[u8]) -> Option<Note> {
        read_note(bytes, NOTE_VERSION)
    }
}

impl Master {
    /// Takes in what a connection has found, and says how that came about if it is a new process.
    fn observe(
        &mut self,
        asking: &Asking,
        found: &Sighting,
        databases: &Databases,
    ) -> Option<Succession> {
        let is_found = |process: &Process| process.has_id_of(&found.process);
        let has_changed_since = self.changes != asking.changes;
        if has_changed_since
            && (is_found(&self.process) || self.former.as_ref().is_some_and(is_found))
        {
            return None;
        }
        let is_new = !is_found(&self.process)
            || asking.process.as_ref().is_some_and(|earlier| found.follows(earlier));
        let earlier = std::mem::replace(&mut self.process, found.process.clone());
        if !is_new {
            self.restored &= !found.is_empty(databases);
            return None;
        }
        let succession = found.succession(&earlier, databases);
        match succession {
            Succession::StartedEmpty => self.restored = false,
            Succession::Restored => self.restored = true,
            Succession::TookOver => {}
        }
        self.changes += 1;
        self.former = Some(earlier);
        Some(succession)
    }
}

impl Backend {
    /// The latest restart or flush. Each is announced by `context.health_changed`.
    pub fn last_reset(&self) -> Option<Reset> {
        lock(&self.restarts.state).last_reset
    }

    /// Call once every master has been emptied.
    pub fn note_flush(&self) {
        self.note_reset(true);
    }

    pub(super) fn note_reset(&self, left_nothing: bool) {
        lock(&self.restarts.state).last_reset = Some(Reset { at: clock::now(), left_nothing });
        self.context.health_changed.notify_waiters();
    }

    /// Whether a master has restarted with older data, and may still have that.
    pub fn is_restored(&self) -> bool {
        lock(&self.restarts.state).note.masters.values().any(|master| master.restored)
    }

    /// How often that has been noticed.
    pub fn restores(&self) -> u64 {
        lock(&self.restarts.state).restores
    }

    /// Takes the operator's word that no master has older data.
    pub fn trust_restored(&self) {
        let note = &mut lock(&self.restarts.state).note;
        for master in note.masters.values_mut() {
            master.restored = false;
        }
        self.restarts.save(note);
    }

    /// Takes in what a new connection has found. `None` is a server that doesn't tell.
    pub(super) fn take_in(&self, node: &Node, asking: &Asking, found: Option<&Sighting>) {
        let Some(name) = name_of(node) else { return };
        let Some(found) = found else { return self.warn_of_silence(node) };
        let topology = self.topology();
        let mut guard = lock(&self.restarts.state);
        let State { note, databases, restores, .. } = &mut *guard;
        let was_restored = note.masters.get(name).map(|master| master.restored);
        let first = || Master { process: found.process.clone(), ..Master::default() };
        let master = note.masters.entry(name.to_owned()).or_insert_with(first);
        let succession = master.observe(asking, found, databases);
        if succession.is_none() && was_restored == Some(master.restored) {
            return;
        }
        let mut is_news = succession == Some(Succession::Restored);
        if self.is_cluster() && topology.is_complete() {
            let masters = topology.masters();
            let names: HashSet<_> = masters.iter().filter_map(|node| name_of(node)).collect();
            let gone = note.masters.extract_if(.., |id, _| id != name && !names.contains(&**id));
            let has_restored_gone = gone.filter(|(_, master)| master.restored).count() > 0;
            is_news |= has_restored_gone && found.was_replica();
        }
        if is_news && let Some(master) = note.masters.get_mut(name) {
            master.restored = true;
            *restores += 1;
        }
        self.restarts.save(note);
        drop(guard);

        if let Some(succession) = succession {
            self.note_reset(succession == Succession::StartedEmpty && !self.is_cluster());
        }
        if is_news {
            self.report_restore(node);
        } else if succession.is_some() {
            tracing::info!(server = %node.address, "the server is a new process");
        } else if was_restored.is_some() {
            tracing::info!(server = %node.address, "the server is empty, and needs no flush");
        }
    }

    fn warn_of_silence(&self, node: &Node) {
        if self.pool().when_restored != WhenRestored::Warn
            && !std::mem::replace(&mut lock(&self.restarts.state).has_warned_of_silence, true)
        {
            tracing::warn!(
                server = %node.address,
                "`when_restored` has no effect on this server: it is another proxy or a replica, or refuses `INFO` or `stats`"
            );
        }
    }
}

/// A Cluster's node keeps its id when it moves, and a Sentinel's master is whichever server has the role.
fn name_of(node: &Node) -> Option<&str> {
    match &node.duty {
        Duty::Listed | Duty::SentinelMaster => Some(""),
        Duty::ClusterMaster { id } => Some(id),
        Duty::ClusterReplica { .. } => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn redis(run_id: &str, loaded: u32) -> Sighting {
        let keys = if loaded > 0 { "db0:keys=9,expires=0" } else { "" };
        let info =
            format!("role:master\nrun_id:{run_id}\nrdb_last_load_keys_loaded:{loaded}\n{keys}");
        Sighting::of_redis(&info).unwrap()
    }

    fn asking(master: &Master) -> Asking {
        Asking { process: Some(master.process.clone()), changes: master.changes }
    }

    #[test]
    fn the_late_answer_of_the_process_before_changes_nothing() {
        let mut master = Master { process: redis("a", 0).process, ..Master::default() };
        let before = asking(&master);
        let mut observe = |found| master.observe(&before, &found, &Databases::All);
        assert_eq!(observe(redis("b", 9)), Some(Succession::Restored));
        assert_eq!(observe(redis("a", 0)), None);
        assert_eq!(observe(redis("b", 9)), None);
        assert!(master.restored);
    }

    #[test]
    fn the_first_version_of_the_note_opens() {
        let sample = include_str!("../../../../tests/fixtures/notes/process-v1.json");
        let mut master = Note::read(sample.as_bytes()).unwrap().masters.remove("").unwrap();
        let same = redis("8f2c1d6e0b7a49358c0de1f2a3b4c5d6e7f80912", 9);
        assert_eq!(master.observe(&asking(&master), &same, &Databases::All), None);
        assert!(master.restored);
        assert!(Note::read(sample.replace("\"version\":1", "\"version\":2").as_bytes()).is_none());
    }
}
