use std::time::{Duration, Instant};

use cacheway_protocol::{Key, Protocol};

use super::snapshot::Snapshot;
use super::state::Cursor;
use super::writer::COMPACTION_SLACK;
use super::*;

const SERVER: &str = "10.0.0.1:11211";
const FOR_EVER: Duration = Duration::MAX;
const TEN_SECONDS: Duration = Duration::from_secs(10);

fn keys(name: &str) -> StoredKeys {
    StoredKeys::of(&Key::new(Protocol::Redis, 0, name.as_bytes()).invalidation())
}

fn in_a_minute() -> Instant {
    Instant::now() + Duration::from_secs(60)
}

fn settings(lifetime: Duration) -> Settings {
    let lifetimes = [(SERVER.to_owned(), lifetime)].into();
    Settings {
        max_bytes: 1 << 30,
        patience: Duration::from_secs(60),
        lifetimes,
        live: [SERVER.to_owned()].into(),
        ..Settings::default()
    }
}

async fn try_open(folder: &Path) -> Result<Arc<Journal>, OpenError> {
    Journal::open(folder, settings(FOR_EVER), WhenDamaged::Refuse).await
}

async fn open(folder: &Path) -> (Arc<Journal>, Backlog) {
    open_for(folder, FOR_EVER).await
}

async fn open_for(folder: &Path, lifetime: Duration) -> (Arc<Journal>, Backlog) {
    let journal = Journal::open(folder, settings(lifetime), WhenDamaged::Refuse).await.unwrap();
    (journal.clone(), journal.backlog(SERVER))
}

fn obstacle(backlog: &Backlog, name: &str) -> Option<Obstacle> {
    backlog.obstacle(&keys(name), Access::Uses)
}

fn begin_replay(backlog: &Backlog) -> Vec<Replaying> {
    let mut cursor = Cursor::START;
    backlog.begin_replay(&mut cursor, usize::MAX, |_, _| true)
}

async fn replay(backlog: &Backlog) {
    backlog.finish_replay(&begin_replay(backlog)).await;
}

/// The folder that a crash would leave now.
fn crash(folder: &Path) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    std::fs::copy(folder.join("journal"), copy.path().join("journal")).unwrap();
    copy
}

#[tokio::test]
async fn pending_and_held_keys_outlast_a_restart_and_replayed_ones_do_not() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path()).await;
    backlog.add(&keys("replayed"));
    replay(&backlog).await;
    backlog.hold(keys("held"), in_a_minute(), true);
    backlog.hold(keys("answered"), in_a_minute(), true).answered(false);
    backlog.add(&keys("pending")).on_disk().await.unwrap();
    journal.close().await;

    let (_, backlog) = open(folder.path()).await;
    let obstacles =
        ["replayed", "held", "answered", "pending"].map(|name| obstacle(&backlog, name));
    assert_eq!(obstacles, [None, Some(Obstacle::Held), None, Some(Obstacle::Pending)]);
}

#[tokio::test]
async fn a_key_in_another_database_is_another_key() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path()).await;
    let elsewhere = Key::new(Protocol::Redis, 3, b"k");
    backlog.add(&StoredKeys::of(&elsewhere.invalidation()));
    assert_eq!(obstacle(&backlog, "k"), None);
    assert_eq!(key_of(Protocol::Redis, &begin_replay(&backlog)[0].key), elsewhere);
}

#[tokio::test]
async fn a_key_deleted_again_during_its_replay_stays_pending() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path()).await;
    backlog.add(&keys("k"));
    let batch = begin_replay(&backlog);
    backlog.add(&keys("k"));
    backlog.finish_replay(&batch).await;
    assert_eq!(obstacle(&backlog, "k"), Some(Obstacle::Pending));
    replay(&backlog).await;
    assert!(!backlog.is_busy());
}

#[tokio::test]
async fn a_held_key_is_replayed_only_after_its_late_write() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path()).await;
    let late = backlog.hold(keys("k"), in_a_minute(), true);
    backlog.add(&keys("k"));
    assert!(begin_replay(&backlog).is_empty());
    late.answered(true);
    assert_eq!(begin_replay(&backlog).len(), 1);
}

#[tokio::test]
async fn a_delete_that_is_confirmed_late_clears_only_itself() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path()).await;
    backlog.add(&keys("twice"));
    for name in ["once", "twice"] {
        let mut late = backlog.hold(keys(name), in_a_minute(), true);
        late.journaled = Some(backlog.add(&keys(name)));
        late.answered(true);
    }
    let obstacles = ["once", "twice"].map(|name| obstacle(&backlog, name));
    assert_eq!(obstacles, [None, Some(Obstacle::Pending)]);
}

#[tokio::test]
async fn the_file_stays_small_however_many_keys_have_passed() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path()).await;
    journal.backlog("other").add(&keys("kept"));
    for round in 0..30 {
        for index in 0..1000 {
            backlog.add(&keys(&format!("{round}:{index:0200}")));
        }
        replay(&backlog).await;
        assert!(journal.progress().file_size < COMPACTION_SLACK + (1 << 20));
    }
    journal.close().await;
    let (journal, backlog) = open(folder.path()).await;
    assert!(!backlog.is_busy());
    assert_eq!(journal.backlog("other").summary().pending, 1);
}

#[tokio::test]
async fn overflow_costs_the_largest_backlog_and_outlasts_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path()).await;
    let live = [SERVER, "small"].map(String::from).into();
    journal.configure(&Settings { max_bytes: 1000, live, ..settings(FOR_EVER) });
    for (backlog, count) in [(backlog, 8), (journal.backlog("small"), 2)] {
        for index in 0..count {
            backlog.add(&keys(&index.to_string()));
        }
    }
    journal.close().await;

    let (journal, backlog) = open(folder.path()).await;
    assert_eq!(obstacle(&backlog, "any"), Some(Obstacle::NeedsFlush));
    assert_eq!(journal.backlog("small").summary().pending, 2);
    backlog.finish_flush(backlog.begin_flush());
    assert!(!backlog.is_busy());
}

#[tokio::test]
async fn a_forgotten_backlog_is_gone_with_its_holds_and_its_drain_after_a_crash() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, _) = open(folder.path()).await;
    journal.backlog("gone").add(&keys("pending"));
    journal.backlog("gone").hold(keys("held"), in_a_minute(), true);
    journal.drain("gone").on_disk().await.unwrap();
    let before = crash(folder.path());
    assert_eq!(journal.forget(SERVER).err(), Some(CannotForget::Live));
    journal.forget("gone").unwrap().1.on_disk().await.unwrap();

    for (folder, count) in [(before, 1), (crash(folder.path()), 0)] {
        let summary = open(folder.path()).await.0.backlog("gone").summary();
        assert_eq!((summary.pending, summary.held, summary.flush), (count, count, None));
        assert_eq!(summary.is_drained, count == 1);
    }
}

#[tokio::test]
async fn under_churn_only_the_servers_that_left_last_keep_their_backlogs() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, _) = open(folder.path()).await;
    let count = departed::MAX_DEPARTED + 10;
    for number in 0..=count {
        let lifetimes = [(number.to_string(), FOR_EVER)].into();
        journal.configure(&Settings { lifetimes, ..settings(FOR_EVER) });
        journal.backlog(&number.to_string()).add(&keys("key"));
        journal.forget_unused();
    }
    journal.close().await;
    let owed = |journal: &Journal| -> Vec<usize> {
        let backlogs = journal.summaries().into_iter().filter(|(_, it)| !it.is_empty());
        backlogs.map(|(name, _)| name.parse().unwrap()).collect()
    };
    assert_eq!(owed(&journal), Vec::from_iter(10..=count));
    // The last one leaves with this start.
    assert_eq!(owed(&open(folder.path()).await.0), Vec::from_iter(11..=count));
}

#[tokio::test]
async fn a_drain_is_noted_as_in_the_sample_and_stays_if_its_note_is_unreadable() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, _) = open(folder.path()).await;
    journal.drain(SERVER);
    let sample = include_bytes!("../../../tests/fixtures/notes/drained-v1.json");
    assert_eq!(journal.note("drained/10.0.0.1:11211").as_deref(), Some(sample.trim_ascii_end()));
    journal.keep_note("drained/other", b"?");
    journal.close().await;
    let (journal, backlog) = open(folder.path()).await;
    assert!(backlog.drain().is_on() && journal.backlog("other").drain().is_on());
}

#[tokio::test]
async fn a_journal_has_one_owner_at_a_time() {
    let folder = tempfile::tempdir().unwrap();
    let (first, _) = open(folder.path()).await;
    assert!(matches!(try_open(folder.path()).await, Err(OpenError::Taken(_))));
    first.close().await;
    assert!(try_open(folder.path()).await.is_ok());
}

#[tokio::test]
async fn a_flush_does_not_cover_a_write_that_may_land_after_it() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path()).await;
    let hold = |name| backlog.hold(keys(name), in_a_minute(), true);
    let [before, during, _after] = ["before", "during", "after"].map(hold);
    before.answered(false);
    backlog.owe_flush();
    during.answered(false);
    backlog.finish_flush(backlog.begin_flush());
    journal.close().await;

    let (_, backlog) = open(folder.path()).await;
    let obstacles = ["before", "during", "after"].map(|name| obstacle(&backlog, name));
    assert_eq!(obstacles, [None, Some(Obstacle::Pending), Some(Obstacle::Pending)]);
}

#[tokio::test]
async fn a_flush_stays_owed_if_a_late_writes_key_was_dropped_while_it_ran() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path()).await;
    let late = backlog.hold(keys("late"), in_a_minute(), true);
    backlog.owe_flush();
    let flushing = backlog.begin_flush();
    late.answered(false);
    backlog.owe_flush();
    backlog.finish_flush(flushing);
    assert_eq!(obstacle(&backlog, "late"), Some(Obstacle::NeedsFlush));
    backlog.finish_flush(backlog.begin_flush());
    assert!(!backlog.is_busy());
}

#[tokio::test]
async fn records_do_not_pile_up_until_a_timer() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path()).await;
    // After this the writer is asleep.
    backlog.add(&keys("first")).on_disk().await.unwrap();
    for _ in 0..2000 {
        backlog.add_lazily(&keys(&"k".repeat(1000)));
    }
    assert!(journal.wait_for(|progress| progress.file_size > 1 << 20).await);
}

#[tokio::test]
async fn a_writer_that_is_held_up_gets_a_bounded_queue_and_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, _) = open(folder.path()).await;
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
    assert_eq!(open(folder.path()).await.1.summary().pending, 2);
}

#[test]
fn a_snapshot_is_true_at_its_end_however_the_state_changes_meanwhile() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let mut state = State { max_bytes: 6000, ..State::default() };
        let mut change = |state: &mut State| {
            let name = ["a", "b"][random.usize(..2)];
            let key = stored_key(0, &[random.u8(..40)]);
            if random.u8(..3) == 0 {
                state.log(name, format::Record::Done(&key));
                state.ledger(name).remove(&key);
            } else {
                state.owe_delete(name, &key);
                state.enforce_limit();
            }
        };
        for _ in 0..150 {
            change(&mut state);
        }
        state.unwritten.clear();
        let mut file = format::file_header();
        let mut snapshot = Snapshot::begin(&state, &mut file);
        while !snapshot.go_on(&state, 30, &mut file) {
            for _ in 0..3 {
                change(&mut state);
            }
            file.append(&mut state.unwritten);
        }
        let mut loaded = State::default();
        format::read(&file[..], |name, record| loaded.restore(name, record)).unwrap();
        let content = |state: &mut State, name| {
            let ledger = state.ledger(name);
            (
                ledger.flush,
                ledger.pending.keys().cloned().collect::<std::collections::BTreeSet<_>>(),
            )
        };
        for name in ["a", "b"] {
            assert_eq!(content(&mut loaded, name), content(&mut state, name));
        }
    }
}

#[tokio::test]
async fn only_a_crash_puts_a_spare_in_quarantine_and_that_outlasts_a_clean_stop() {
    let folder = tempfile::tempdir().unwrap();
    open_for(folder.path(), TEN_SECONDS).await.0.close().await;
    let (_, backlog) = open_for(folder.path(), TEN_SECONDS).await;
    assert!(!backlog.is_busy() && !backlog.add(&keys("k")).is_needed);

    // The next config may have made something else of the server.
    let folder = crash(folder.path());
    for _ in 0..2 {
        let (journal, backlog) = open(folder.path()).await;
        assert_eq!(obstacle(&backlog, "any"), Some(Obstacle::Quarantine));
        assert_eq!(backlog.obstacle(&keys("any"), Access::Discards), None);
        backlog.was_empty_at(Instant::now() - Duration::from_secs(5));
        assert!(backlog.summary().quarantine > Some(Duration::ZERO));
        journal.close().await;
    }
}

#[tokio::test]
async fn a_spare_that_was_something_else_needs_the_disk_until_it_is_found_empty() {
    let folder = tempfile::tempdir().unwrap();
    open(folder.path()).await.0.close().await;
    let (journal, backlog) = open_for(folder.path(), TEN_SECONDS).await;
    backlog.was_empty_at(Instant::now());
    assert!(backlog.add(&keys("k")).is_needed);
    backlog.was_empty_at(backlog.may_shorten_lifetime_from().unwrap());
    backlog.add(&keys("k")).on_disk().await.unwrap();
    assert!(!backlog.add(&keys("k")).is_needed);
    journal.close().await;
    assert!(backlog.add(&keys("after the last write")).is_needed);
}

#[tokio::test]
async fn a_restart_after_an_overflow_leaves_owed_only_the_deletes_since() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, backlog) = open(folder.path()).await;
    let before = Instant::now();
    journal.state().overflow(SERVER);
    backlog.was_empty_at(before);
    assert_eq!(obstacle(&backlog, "any"), Some(Obstacle::NeedsFlush));

    backlog.add(&keys("earlier"));
    sleep(Duration::from_millis(1)).await;
    let restart = Instant::now();
    backlog.add(&keys("later"));
    backlog.was_empty_at(restart);
    let obstacles = ["earlier", "later"].map(|name| obstacle(&backlog, name));
    assert_eq!(obstacles, [None, Some(Obstacle::Pending)]);

    // More deletes since the restart than are remembered.
    journal.state().overflow(SERVER);
    sleep(Duration::from_millis(1)).await;
    let restart = Instant::now();
    for _ in 0..5 {
        backlog.add(&keys(&"k".repeat(1 << 20)));
    }
    backlog.was_empty_at(restart);
    assert_eq!(obstacle(&backlog, "any"), Some(Obstacle::NeedsFlush));
}

#[tokio::test]
async fn an_empty_server_is_still_owed_what_may_land_late_or_came_after_the_question() {
    let folder = tempfile::tempdir().unwrap();
    let (_, backlog) = open(folder.path()).await;
    let late = backlog.hold(keys("late"), in_a_minute(), true);
    for name in ["plain", "late", "again"] {
        backlog.add(&keys(name));
    }
    let owed = backlog.owed();
    late.answered(false);
    backlog.add(&keys("again"));
    backlog.clear(owed).await;
    let obstacles = ["plain", "late", "again"].map(|name| obstacle(&backlog, name));
    assert_eq!(obstacles, [None, Some(Obstacle::Pending), Some(Obstacle::Pending)]);
}

#[tokio::test]
async fn notes_outlast_a_crash_and_a_compaction_and_make_no_backlog() {
    let folder = tempfile::tempdir().unwrap();
    let (journal, _) = open(folder.path()).await;
    journal.keep_note("of/kept", b"first");
    journal.keep_note("of/removed", b"something");
    journal.remove_note("of/removed");
    journal.keep_note("of/kept", b"second").on_disk().await.unwrap();

    let after_crash = crash(folder.path());
    let (journal, _) = open(after_crash.path()).await;
    assert_eq!(journal.notes_under("of/"), ["kept"]);
    assert_eq!(journal.note("of/kept").as_deref(), Some(&b"second"[..]));
    assert_eq!(journal.summaries().len(), 1);

    let mut file = format::file_header();
    Snapshot::begin(&journal.state(), &mut file);
    let mut compacted = State::default();
    format::read(&file[..], |name, record| compacted.restore(name, record)).unwrap();
    assert_eq!(compacted.notes, journal.state().notes);
}
