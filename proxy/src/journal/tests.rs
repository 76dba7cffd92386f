use std::time::{Duration, Instant};

use cacheway_protocol::{Key, Protocol};

use super::writer::COMPACTION_SLACK;
use super::*;

const SERVER: &str = "10.0.0.1:11211";

fn keys(name: &str) -> StoredKeys {
    StoredKeys::of(&Key::new(Protocol::Redis, 0, name.as_bytes()).invalidation())
}

fn in_a_minute() -> Instant {
    Instant::now() + Duration::from_secs(60)
}

fn open(folder: &Path) -> (Arc<Journal>, Backlog) {
    let journal = Journal::open(folder, 1 << 30).unwrap();
    (journal.clone(), journal.backlog(SERVER))
}

async fn replay(backlog: &Backlog) {
    backlog.finish_replay(&backlog.begin_replay(&backlog.pending_keys())).await;
}

#[tokio::test]
async fn pending_and_held_keys_outlast_a_restart_and_replayed_ones_do_not() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path());
    backlog.add(&keys("replayed"));
    replay(&backlog).await;
    backlog.hold(keys("held"), in_a_minute(), true);
    backlog.hold(keys("answered"), in_a_minute(), true).answered(false);
    backlog.add(&keys("pending")).on_disk().await.unwrap();
    journal.close().await;

    let (_, backlog) = open(folder.path());
    let obstacles =
        ["replayed", "held", "answered", "pending"].map(|name| backlog.obstacle(&keys(name)));
    assert_eq!(obstacles, [None, Some(Obstacle::Held), None, Some(Obstacle::Pending)]);
}

#[tokio::test]
async fn a_key_in_another_database_is_another_key() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path());
    let elsewhere = Key::new(Protocol::Redis, 3, b"k");
    backlog.add(&StoredKeys::of(&elsewhere.invalidation()));
    assert_eq!(backlog.obstacle(&keys("k")), None);
    assert_eq!(key_of(Protocol::Redis, &backlog.pending_keys()[0]), elsewhere);
}

#[tokio::test]
async fn a_key_deleted_again_during_its_replay_stays_pending() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path());
    backlog.add(&keys("k"));
    let batch = backlog.begin_replay(&backlog.pending_keys());
    backlog.add(&keys("k"));
    backlog.finish_replay(&batch).await;
    assert_eq!(backlog.obstacle(&keys("k")), Some(Obstacle::Pending));
    replay(&backlog).await;
    assert!(!backlog.is_busy());
}

#[tokio::test]
async fn a_held_key_is_replayed_only_after_its_late_write() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path());
    let late = backlog.hold(keys("k"), in_a_minute(), true);
    backlog.add(&keys("k"));
    assert!(backlog.begin_replay(&backlog.pending_keys()).is_empty());
    late.answered(true);
    assert_eq!(backlog.begin_replay(&backlog.pending_keys()).len(), 1);
}

#[test]
fn a_delete_that_is_confirmed_late_clears_only_itself() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path());
    backlog.add(&keys("twice"));
    for name in ["once", "twice"] {
        let mut late = backlog.hold(keys(name), in_a_minute(), true);
        late.journaled = Some(backlog.add(&keys(name)));
        late.answered(true);
    }
    let obstacles = ["once", "twice"].map(|name| backlog.obstacle(&keys(name)));
    assert_eq!(obstacles, [None, Some(Obstacle::Pending)]);
}

#[tokio::test]
async fn the_file_stays_small_however_many_keys_have_passed() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path());
    journal.backlog("other").add(&keys("kept"));
    for round in 0..30 {
        for index in 0..1000 {
            backlog.add(&keys(&format!("{round}:{index:0200}")));
        }
        replay(&backlog).await;
        assert!(journal.progress().file_size < COMPACTION_SLACK + (1 << 20));
    }
    journal.close().await;
    let (journal, backlog) = open(folder.path());
    assert!(!backlog.is_busy());
    assert_eq!(journal.backlog("other").summary().pending, 1);
}

#[tokio::test]
async fn overflow_costs_the_largest_backlog_and_outlasts_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path());
    journal.reconfigure(1000);
    for (backlog, count) in [(backlog, 8), (journal.backlog("small"), 2)] {
        for index in 0..count {
            backlog.add(&keys(&index.to_string()));
        }
    }
    journal.close().await;

    let (journal, backlog) = open(folder.path());
    assert_eq!(backlog.obstacle(&keys("any")), Some(Obstacle::NeedsFlush));
    assert_eq!(journal.backlog("small").summary().pending, 2);
    backlog.finish_flush(backlog.begin_flush());
    assert!(!backlog.is_busy());
}

#[tokio::test]
async fn a_journal_has_one_owner_at_a_time() {
    let folder = tempfile::tempdir().unwrap();
    let (first, _) = open(folder.path());
    assert!(matches!(Journal::open(folder.path(), 1), Err(OpenError::Taken(_))));
    first.close().await;
    assert!(Journal::open(folder.path(), 1).is_ok());
}

#[tokio::test]
async fn a_flush_does_not_cover_a_write_that_may_land_after_it() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path());
    let hold = |name| backlog.hold(keys(name), in_a_minute(), true);
    let [before, during, _after] = ["before", "during", "after"].map(hold);
    before.answered(false);
    backlog.owe_flush();
    during.answered(false);
    backlog.finish_flush(backlog.begin_flush());
    journal.close().await;

    let (_, backlog) = open(folder.path());
    let obstacles = ["before", "during", "after"].map(|name| backlog.obstacle(&keys(name)));
    assert_eq!(obstacles, [None, Some(Obstacle::Pending), Some(Obstacle::Pending)]);
}

#[test]
fn a_flush_stays_owed_if_a_late_writes_key_was_dropped_while_it_ran() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path());
    let late = backlog.hold(keys("late"), in_a_minute(), true);
    backlog.owe_flush();
    let flushing = backlog.begin_flush();
    late.answered(false);
    backlog.owe_flush();
    backlog.finish_flush(flushing);
    assert_eq!(backlog.obstacle(&keys("late")), Some(Obstacle::NeedsFlush));
    backlog.finish_flush(backlog.begin_flush());
    assert!(!backlog.is_busy());
}

#[tokio::test]
async fn records_do_not_pile_up_until_a_timer() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path());
    // After this the writer is asleep.
    backlog.add(&keys("first")).on_disk().await.unwrap();
    for _ in 0..2000 {
        backlog.add_lazily(&keys(&"k".repeat(1000)));
    }
    let written = journal.wait_for(|progress| progress.file_size > 1 << 20);
    assert!(tokio::time::timeout(Duration::from_secs(30), written).await.is_ok());
}

#[tokio::test]
async fn a_writer_that_is_held_up_gets_a_bounded_queue_and_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, _) = open(folder.path());
    let long = stored_key(0, &[b'k'; 1 << 20]);
    {
        let mut state = journal.state();
        state.owe_delete(SERVER, &stored_key(0, b"first"));
        for _ in 0..=state::MAX_UNWRITTEN >> 20 {
            state.owe_delete(SERVER, &long);
        }
        assert!(state.unwritten.len() < state::MAX_UNWRITTEN);
    }
    journal.close().await;
    assert_eq!(open(folder.path()).1.summary().pending, 2);
}
