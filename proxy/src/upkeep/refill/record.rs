//! A server's progress, and the note that keeps it across a restart of the proxy.

use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, Mutex};

use cacheway_routing::tree::Location;
use serde::{Deserialize, Serialize};

use super::shape::Plan;
use crate::journal::{Journal, read_note};
use crate::state::{CopyProgress, CopyState, Life};

const PREFIX: &str = "refill/";
const VERSION: u32 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Note {
    version: u32,
    shape: u64,
    life: Life,
    /// Gaps aren't kept, so while there are any this has every source.
    left: BTreeSet<usize>,
}

impl Note {
    fn read(content: &[u8]) -> Option<Note> {
        read_note(content, VERSION)
    }
}

/// Goes on from the server's note, if that is still true. `before` is its state under the last config.
pub fn open(journal: &Journal, plan: Plan, before: Option<&Arc<CopyState>>) -> Arc<CopyState> {
    let server = plan.backend.location();
    let backlog = &plan.backend.backlog;
    let mut progress = CopyProgress {
        left: (0..plan.sources.len()).collect(),
        losses: backlog.losses(),
        ..CopyProgress::default()
    };
    if let Some(before) = before {
        let before = before.progress();
        progress.checked = before.checked;
        progress.copied = before.copied;
    } else if let Some(content) = journal.note(&format!("{PREFIX}{server}")) {
        match Note::read(&content) {
            Some(note) if note.shape == plan.shape && !backlog.is_busy() => {
                progress.left.retain(|source| note.left.contains(source));
                progress.life = note.life;
            }
            Some(_) => {}
            None => {
                tracing::warn!(%server, "can't read how far the refill had come; starting over")
            }
        }
    }
    Arc::new(CopyState {
        shape: plan.shape,
        sources: plan.sources.into_iter().collect(),
        backend: plan.backend,
        gaps: Arc::default(),
        progress: Mutex::new(progress),
        doubted: Default::default(),
        looked: Default::default(),
    })
}

/// Nobody waits for the disk: a note that is lost leaves an earlier life, or more sources to go through.
pub fn save(journal: &Arc<Journal>, copy: &CopyState) {
    let progress = copy.progress();
    let mut note = Note {
        version: VERSION,
        shape: copy.shape,
        life: progress.life.clone(),
        left: progress.left.clone(),
    };
    if progress.is_mending || !copy.gaps.is_empty() {
        note.left = (0..copy.sources.len()).collect();
    }
    drop(progress);
    let name = format!("{PREFIX}{}", copy.backend.location());
    journal.keep_json_note(&name, &note);
}

pub fn start_over(journal: &Arc<Journal>, copy: &CopyState, why: &str) {
    let mut progress = copy.progress();
    if progress.left.is_empty() {
        tracing::info!(server = %copy.backend.location(), why, "the server's copies need a refill");
    }
    progress.left = (0..copy.sources.len()).collect();
    progress.round += 1;
    drop(progress);
    save(journal, copy);
}

/// A backlog that has lost deletes ends in a flush, or in the expiry of every value.
pub fn notice_losses(journal: &Arc<Journal>, copy: &CopyState) {
    let losses = copy.backend.backlog.losses();
    if copy.progress().losses != losses {
        start_over(journal, copy, "its backlog has lost deletes");
        copy.progress().losses = losses;
    }
}

pub fn keep_only<'a>(journal: &Arc<Journal>, servers: impl Iterator<Item = &'a Location>) {
    let kept: HashSet<String> = servers.map(Location::to_string).collect();
    for server in journal.notes_under(PREFIX).into_iter().filter(|it| !kept.contains(it)) {
        journal.remove_note(&format!("{PREFIX}{server}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_version_is_read_and_a_later_one_is_not() {
        let sample = include_str!("../../../../tests/fixtures/notes/refill-v1.json");
        let note = Note::read(sample.as_bytes()).unwrap();
        assert_eq!(note.shape, 12345678901234567890);
        assert_eq!((note.life.processes.len(), note.life.flushes), (1, 2));
        assert_eq!(note.left, [0, 2].into());
        assert_eq!(Note::read(sample.replace(r#""version":1"#, r#""version":2"#).as_bytes()), None);
    }
}
