//! Keeping memory pools across a clean stop.
//!
//! A snapshot has nothing old only if no proxy has served from this `state_dir` since it was written.
//! So a stop puts one random token in three places, and a start needs all of them:
//!
//! | The token is in | Which shows that |
//! |---|---|
//! | The file | It is this stop's, and not an earlier one's or another proxy's |
//! | A note in a journal that was closed | The stop was clean, and its owed deletes are there. Every start removes the note |
//! | `lock` | No release that knows no snapshots has started since. Those empty that file, and keep the note |

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::disk::LOCK;
use crate::journal::{Journal, read_note};
use crate::memory::Memory;
use crate::memory::snapshot::{Moved, Snapshot};
use crate::state::Generation;
use crate::timed_files::TimedFiles;
use crate::{clock, systemd};

/// The longest that all pools together are saved for, or loaded for.
const TIME_LIMIT: Duration = Duration::from_secs(60);

const FILE_PREFIX: &str = "snapshot-";
const NOTE: &str = "snapshots";
const NOTE_VERSION: u32 = 1;

#[derive(Debug, PartialEq, Deserialize, Serialize)]
struct Note {
    version: u32,
    token: u64,
    pools: Vec<String>,
}

impl Note {
    fn read(bytes: &[u8]) -> Option<Note> {
        read_note(bytes, NOTE_VERSION)
    }
}

fn pools(generation: &Generation) -> Vec<(&str, &Memory)> {
    let endpoints = generation.distinct_endpoints().filter(|(endpoint, _)| endpoint.pool.snapshot);
    endpoints
        .filter_map(|(endpoint, state)| {
            Some((&*endpoint.pool_name, state.backend.context.memory.as_deref()?))
        })
        .collect()
}

fn file_of(pool: &str) -> String {
    format!("{FILE_PREFIX}{:016x}", xxh3_64(pool.as_bytes()))
}

fn stamp(token: u64) -> Vec<u8> {
    format!("{token:016x}\n").into()
}

/// Fills the pools that have a snapshot, and removes every snapshot. Call before anything uses a pool:
/// one that is found empty would be spared its owed deletes.
pub async fn load(folder: &Path, journal: &Arc<Journal>, generation: &Generation) {
    let files = TimedFiles::new(folder, journal.progress().patience);
    let note = vouching_note(&files, journal).await;
    journal.remove_note(NOTE);
    let mut names = files.names().await.unwrap_or_default();
    names.retain(|name| name.starts_with(FILE_PREFIX));
    let deadline = clock::now() + TIME_LIMIT;
    for (pool, memory) in pools(generation) {
        let file = &file_of(pool);
        let started = clock::now();
        let loaded = match &note {
            Some(note) if note.pools.iter().any(|saved| saved == pool) => {
                let snapshot = Snapshot { files: &files, file, pool, token: note.token, deadline };
                snapshot.load(memory).await.map_err(|error| error.to_string())
            }
            _ if names.contains(file) => Err("it is not from a clean stop just before".into()),
            _ => continue,
        };
        let seconds = (clock::now() - started).as_secs_f64();
        match loaded {
            Ok(Moved { keys, is_whole: true }) => {
                tracing::info!(pool, keys, seconds, "loaded the snapshot");
            }
            Ok(Moved { keys, .. }) => {
                tracing::warn!(pool, keys, "there was time to load only a part of the snapshot");
            }
            Err(cause) => {
                tracing::warn!(pool, cause, "can't use the snapshot; the pool starts empty")
            }
        }
    }
    for file in names {
        if let Err(error) = files.remove(&file).await {
            tracing::warn!(file, %error, "can't remove a snapshot, which is never used again");
        }
    }
}

async fn vouching_note(files: &TimedFiles, journal: &Journal) -> Option<Note> {
    let note = Note::read(&journal.note(NOTE)?)?;
    let expected = stamp(note.token);
    let found = files.read(LOCK, 0, expected.len()).await.ok()?;
    (journal.progress().follows_clean_stop && found == expected).then_some(note)
}

/// For a stop that leaves clients behind. A `noreply` delete of theirs may be neither applied nor
/// journaled.
pub fn skip(generation: &Generation) {
    for (pool, _) in pools(generation) {
        tracing::warn!(pool, "no snapshot is saved, since the stop was cut short");
    }
}

/// Call after a whole drain, and before the journal is closed. The pools serve no more, so a delete that
/// still comes, as from a source, is journaled. If this is dropped early, nothing is used.
pub async fn save(folder: &Path, journal: &Arc<Journal>, generation: &Generation) {
    let pools = pools(generation);
    if pools.is_empty() {
        return;
    }
    systemd::notify_stopping(TIME_LIMIT + super::LAST_SYNC);
    journal.sync_soon();
    let files = TimedFiles::new(folder, journal.progress().patience);
    let token = fastrand::u64(..);
    if let Err(error) = files.write(LOCK, 0, stamp(token)).await {
        return tracing::warn!(%error, "can't save snapshots; the memory pools will start empty");
    }
    let mut note = Note { version: NOTE_VERSION, token, pools: Vec::new() };
    let deadline = clock::now() + TIME_LIMIT;
    for (pool, memory) in pools {
        let file = &file_of(pool);
        let started = clock::now();
        memory.close();
        let snapshot = Snapshot { files: &files, file, pool, token, deadline };
        let saved = match files.remove(file).await {
            Ok(()) => snapshot.save(memory).await,
            Err(error) => Err(error),
        };
        let seconds = (clock::now() - started).as_secs_f64();
        match saved {
            Ok(Moved { keys, is_whole: true }) => {
                tracing::info!(pool, keys, seconds, "saved the snapshot");
            }
            Ok(Moved { keys, .. }) => {
                tracing::warn!(pool, keys, "there was time to save only a part of the snapshot");
            }
            Err(error) => {
                tracing::warn!(pool, %error, "can't save the snapshot; the pool will start empty");
                // The journal may need the room.
                let _ = files.remove(file).await;
                continue;
            }
        }
        note.pools.push(pool.to_owned());
    }
    journal.keep_json_note(NOTE, &note);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_version_of_the_note_opens() {
        let note = Note::read(include_bytes!("../../../tests/fixtures/notes/snapshots-v1.json"));
        assert_eq!(note, Some(Note { version: 1, token: 7, pools: vec!["spare".into()] }));
        assert_eq!(file_of("spare").len(), "snapshot-".len() + 16);
    }
}
