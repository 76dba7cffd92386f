//! Which servers an operator has taken out, in the config or by a command.
//!
//! A drain goes by the backlog's name, so it covers every pool that has the server. One by command
//! is a note, which counts whatever it holds: a server that may be stopped must not return unasked.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use tokio::sync::Notify;

use super::state::State;
use super::{Backlog, Commit, Journal};

const NOTE_PREFIX: &str = "drained/";
const NOTE: &[u8] = br#"{"version":1}"#;

/// Whether one server is drained, and who still talks to it.
#[derive(Default)]
pub struct Drain {
    is_on: AtomicBool,
    changed: Notify,
    users: AtomicUsize,
}

/// Keeps a drain from finishing. Requests on shared connections have their own counters, and need none.
pub struct InUse(Arc<Drain>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DrainedBy {
    Config,
    Command,
}

impl DrainedBy {
    pub fn name(self) -> &'static str {
        match self {
            DrainedBy::Config => "config",
            DrainedBy::Command => "command",
        }
    }
}

impl Drain {
    pub fn is_on(&self) -> bool {
        self.is_on.load(SeqCst)
    }

    pub fn is_in_use(&self) -> bool {
        self.users.load(SeqCst) > 0
    }

    /// `None` if the server is drained. The count comes first, so that a drain either stops the caller
    /// or waits for it.
    pub fn enter(self: &Arc<Self>) -> Option<InUse> {
        let in_use = self.keep_waiting();
        (!self.is_on()).then_some(in_use)
    }

    /// For a connection that is open already, and that closes by itself when the server is drained.
    pub fn keep_waiting(self: &Arc<Self>) -> InUse {
        self.users.fetch_add(1, SeqCst);
        InUse(self.clone())
    }

    pub async fn until_on(&self) {
        self.until(Drain::is_on).await;
    }

    pub async fn until_off(&self) {
        self.until(|drain| !drain.is_on()).await;
    }

    async fn until(&self, condition: fn(&Drain) -> bool) {
        loop {
            let changed = self.changed.notified();
            if condition(self) {
                return;
            }
            changed.await;
        }
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        self.0.users.fetch_sub(1, SeqCst);
    }
}

impl Backlog {
    pub fn drain(&self) -> &Arc<Drain> {
        &self.signals.drain
    }
}

impl Journal {
    /// Takes effect at once, and outlasts a restart when the commit is on disk.
    pub fn drain(self: &Arc<Self>, name: &str) -> Commit {
        let commit = self.keep_note(&note_name(name), NOTE);
        self.state().publish_drain(name);
        commit
    }

    /// Ends a drain by command. One by the config stays.
    pub fn undrain(self: &Arc<Self>, name: &str) -> Commit {
        let commit = self.remove_note(&note_name(name));
        self.state().publish_drain(name);
        commit
    }

    pub fn drained_by(&self, name: &str) -> Option<DrainedBy> {
        self.state().drained_by(name)
    }
}

impl State {
    fn drained_by(&self, name: &str) -> Option<DrainedBy> {
        if self.drained_by_config.contains(name) {
            return Some(DrainedBy::Config);
        }
        self.notes.contains_key(&note_name(name)).then_some(DrainedBy::Command)
    }

    /// Must follow a change of the config, and the loading of the notes.
    pub(super) fn publish_drains(&mut self) {
        let drained = self.ledgers.iter().filter(|(_, ledger)| ledger.signals.drain.is_on());
        let mut names: Vec<String> = drained.map(|(name, _)| name.clone()).collect();
        names.extend(self.drained_by_config.iter().cloned());
        let noted = self.notes.keys().filter_map(|name| name.strip_prefix(NOTE_PREFIX));
        names.extend(noted.map(String::from));
        for name in &names {
            self.publish_drain(name);
        }
    }

    pub(super) fn publish_drain(&mut self, name: &str) {
        let is_on = self.drained_by(name).is_some();
        let drain = &self.ledger(name).signals.drain;
        if drain.is_on.swap(is_on, SeqCst) != is_on {
            drain.changed.notify_waiters();
        }
    }
}

pub(super) fn note_name(server: &str) -> String {
    format!("{NOTE_PREFIX}{server}")
}
