//! The sweeps that operators have ordered, and the notes that keep them across a restart.
//!
//! One that `handoff.sweep` wants needs no note: the history says which servers are left.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::targets;
use crate::journal::{Commit, read_note};
use crate::state::{Shared, SweepOrder, SweepStage, SweepState};

const PREFIX: &str = "sweep/";
const VERSION: u32 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Note {
    version: u32,
    order: SweepOrder,
    epoch: u64,
    done: BTreeSet<String>,
}

impl Note {
    fn read(content: &[u8]) -> Option<Note> {
        read_note(content, VERSION)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OrderError {
    #[error("there is no such pool; /status lists them")]
    UnknownPool,
    #[error("no listener keeps keys on any server of this pool, so a sweep would remove them all")]
    NotServed,
    #[error("this pool is not being swept")]
    NotRunning,
}

/// Starts a sweep of all the pool's servers, or widens the one that is running to them.
pub fn order(
    shared: &Shared,
    pool: &str,
    order: SweepOrder,
) -> Result<(Arc<SweepState>, Commit), OrderError> {
    let generation = shared.current.load();
    if targets::of(&generation).iter().all(|target| target.pool != pool) {
        let is_known = generation.config.pools.contains_key(pool);
        return Err(if is_known { OrderError::NotServed } else { OrderError::UnknownPool });
    }
    let mut pools = shared.sweeps.pools();
    let state = pools.entry(pool.to_owned()).or_default();
    if state.has_ended() {
        *state = Arc::default();
    }
    let mut progress = state.progress();
    progress.order = Some(order);
    progress.report.pool = pool.to_owned();
    // The servers that have failed are tried again before the caller hears of them.
    progress.report.errors.clear();
    if progress.report.state == SweepStage::Stuck {
        progress.report.state = SweepStage::Waiting;
    }
    drop(progress);
    shared.sweeps.ordered.notify_waiters();
    Ok((state.clone(), save(shared, state)))
}

/// One that `handoff.sweep` wants starts again with the next change of servers, or restart.
pub fn stop(shared: &Shared, pool: &str) -> Result<(Arc<SweepState>, Commit), OrderError> {
    let state = shared.sweeps.pools().get(pool).filter(|state| !state.has_ended()).cloned();
    let state = state.ok_or(OrderError::NotRunning)?;
    state.progress().report.state = SweepStage::Stopped;
    shared.sweeps.ordered.notify_waiters();
    let commit = save(shared, &state);
    Ok((state, commit))
}

pub fn save(shared: &Shared, state: &SweepState) -> Commit {
    let progress = state.progress();
    let name = format!("{PREFIX}{}", progress.report.pool);
    let (Some(order), false) = (progress.order, progress.report.state.has_ended()) else {
        return shared.journal.remove_note(&name);
    };
    let note = Note { version: VERSION, order, epoch: progress.epoch, done: progress.done.clone() };
    shared.journal.keep_json_note(&name, &note)
}

pub fn resume(shared: &Shared) {
    for pool in shared.journal.notes_under(PREFIX) {
        let name = format!("{PREFIX}{pool}");
        let Some(note) = shared.journal.note(&name).and_then(|content| Note::read(&content)) else {
            tracing::warn!(pool, "can't read the order for a sweep; order it again");
            shared.journal.remove_note(&name);
            continue;
        };
        let state = SweepState::default();
        let mut progress = state.progress();
        progress.order = Some(note.order);
        progress.epoch = note.epoch;
        progress.done = note.done;
        progress.report.pool.clone_from(&pool);
        drop(progress);
        shared.sweeps.pools().entry(pool).or_insert(Arc::new(state));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_version_is_read_and_a_later_one_is_not() {
        let sample = include_str!("../../../../tests/fixtures/notes/sweep-v1.json");
        let order = SweepOrder { per_second: Some(500) };
        let expected =
            Note { version: 1, order, epoch: 3, done: ["10.0.0.1:6379/2".into()].into() };
        assert_eq!(Note::read(sample.as_bytes()), Some(expected));
        assert_eq!(Note::read(sample.replace(r#""version":1"#, r#""version":2"#).as_bytes()), None);
    }
}
