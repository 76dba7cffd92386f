//! The limits of the promise that the manual documents. Nothing else excuses an old read.
//!
//! `docs/simulation.md` lists each, with the page that documents it. A fault of the product gets a
//! fix, and never a row here.

use std::time::Duration;

use crate::history::{Exit, History, Id, Operation, StoredCopy};
use crate::scenario::Scenario;

/// A change that worked, and that a read or a stream's target has missed.
pub struct Case<'a> {
    pub scenario: &'a Scenario,
    pub history: &'a History,
    /// The operations on its key, and the flushes.
    pub on_key: &'a [Id],
    /// `None` for a stream's target.
    pub read: Option<&'a Operation>,
    /// The oldest write in the value that was read.
    pub source: Option<&'a Operation>,
    pub missed: &'a Operation,
}

type Excuse = fn(&Case) -> bool;

pub const EXCUSES: &[(&str, Excuse)] = &[
    ("a local tier in a fleet", local_tier_in_fleet),
    ("several proxies", several_proxies),
    ("key locks in a fleet", key_locks_in_fleet),
    ("background writes", background_writes),
    ("noreply at a crash", noreply_at_crash),
    ("a stream's timer at a crash", stream_timer_at_crash),
    ("a flush in a fleet while keys move", flush_during_move_in_fleet),
    ("a return that was warned of", warned_return),
    ("a restored server with warn", restored_with_warn),
];

impl Case<'_> {
    pub fn excuse(&self) -> Option<&'static str> {
        EXCUSES.iter().find(|(_, applies)| applies(self)).map(|(name, _)| *name)
    }

    /// Whether a proxy other than the change's has read the value, written it, or may have copied it.
    fn involves_another_proxy(&self) -> bool {
        let is_other = |operation: &Operation| operation.proxy != self.missed.proxy;
        let may_be_copied = self.scenario.facts.copies_values || self.source.is_none();
        self.read.is_some_and(|read| {
            let has_passed = |other: &Operation| {
                is_other(other)
                    && other.started <= read.ended()
                    && (other.changes_value() || may_be_copied)
            };
            // A counter that started from nothing may have done so by another proxy's late write.
            let late = self.missed.started.saturating_sub(self.scenario.timing.late_write_window);
            let since = self.source.map_or(late, |source| source.started);
            is_other(read) || self.around(since, Duration::MAX).any(has_passed)
        })
    }

    /// The other operations on the key that were under way at some time from `start` to `end`.
    fn around(&self, start: Duration, end: Duration) -> impl Iterator<Item = &Operation> {
        self.on_key
            .iter()
            .map(|&id| &self.history.operations[id])
            .take_while(move |other| other.started <= end)
            .filter(move |other| other.ended() >= start && other.key.is_some())
            .filter(|other| !std::ptr::eq(*other, self.missed))
    }

    /// The copies of the key that were stored during the change, or just after it.
    fn crossing_copies(&self) -> impl Iterator<Item = &StoredCopy> {
        let copies = &self.history.copies;
        let end = self.missed.ended().saturating_add(self.afterwork());
        copies[copies.partition_point(|copy| copy.at < self.missed.started)..]
            .iter()
            .take_while(move |copy| copy.at <= end)
            .filter(|copy| {
                self.read.is_some_and(|read| read.key == Some(copy.key) && copy.at <= read.ended())
            })
    }

    /// How long a route may go on working after its answer: a few timeouts, for each of a few steps.
    fn afterwork(&self) -> Duration {
        self.scenario.timing.timeout * 10
    }

    /// The ends of the change's proxy since the change began.
    fn exits(&self) -> impl Iterator<Item = &Exit> {
        let is_later =
            |exit: &&Exit| exit.proxy == self.missed.proxy && exit.at >= self.missed.started;
        self.history.exits.iter().filter(is_later)
    }
}

/// `local_cache`, `coalesce` and `hot_copies` don't hear of another proxy's write.
fn local_tier_in_fleet(case: &Case) -> bool {
    case.scenario.facts.has_local_tier && case.involves_another_proxy()
}

/// A journal and its holds bind only their own proxy. They are empty until something fails.
fn several_proxies(case: &Case) -> bool {
    let has_failed =
        |read: &Operation| case.history.first_fault.is_some_and(|at| at <= read.ended());
    case.read.is_some_and(has_failed) && case.involves_another_proxy()
}

/// Another proxy's copy can cross the change, since it doesn't see the key's lock.
fn key_locks_in_fleet(case: &Case) -> bool {
    case.crossing_copies().any(|copy| copy.proxy != case.missed.proxy)
}

/// The slower copies are old until they have the write, and stay so if the proxy ends before that
/// or a journaled delete.
fn background_writes(case: &Case) -> bool {
    let facts = &case.scenario.facts;
    let Some(read) = case.read else { return false };
    let done = case.missed.ended().saturating_add(case.afterwork());
    // What another route reads in that time, it may keep.
    let may_be_kept =
        || facts.keeps_background_reads && case.around(case.missed.started, done).next().is_some();
    let is_cut_short =
        case.exits().next().is_some_and(|exit| exit.at <= done || exit.was_disk_failing);
    if case.missed.is_flush() {
        // A flush waits only for its own proxy's writes.
        let may_land_later = |source: &Operation| {
            source.proxy != case.missed.proxy
                && case.missed.started <= source.ended().saturating_add(case.afterwork())
        };
        return facts.writes_in_background && case.source.is_some_and(may_land_later);
    }
    facts.writes_in_background && (read.started <= done || is_cut_short || may_be_kept())
}

/// The command's delete was not yet journaled, because the disk had refused it.
fn noreply_at_crash(case: &Case) -> bool {
    case.missed.is_assumed && case.exits().next().is_some_and(|exit| exit.was_disk_failing)
}

/// With `sync` on a timer, a crash loses the deletes since the last sync.
fn stream_timer_at_crash(case: &Case) -> bool {
    let syncs_on_timer = case.scenario.facts.remote.is_some_and(|remote| remote.syncs_on_timer);
    case.read.is_none() && syncs_on_timer && case.exits().next().is_some()
}

/// A former owner misses a flush. Only the flush's own proxy knows that, and it stops clearing the server.
fn flush_during_move_in_fleet(case: &Case) -> bool {
    let Some(first_move) = case.history.moves.first() else { return false };
    let is_own_flush = |it: &Operation| {
        it.is_flush()
            && it.proxy == case.missed.proxy
            && it.started <= case.missed.ended()
            && it.ended() >= *first_move
    };
    // Another proxy's sweep can copy the value without any request of a client.
    case.scenario.proxies > 1 && case.history.operations.iter().any(is_own_flush)
}

/// Keys have moved back after their hand-off was over, and the proxy has said so.
fn warned_return(case: &Case) -> bool {
    let is_warned =
        |read: &Operation| case.history.first_warning.is_some_and(|at| at <= read.ended());
    case.scenario.facts.moves.is_some() && case.read.is_some_and(is_warned)
}

/// With `when_restored: warn`, a server's older data is served.
fn restored_with_warn(case: &Case) -> bool {
    let has_restored =
        |read: &Operation| case.history.first_restore.is_some_and(|at| at <= read.ended());
    case.scenario.facts.when_restored == "warn" && case.read.is_some_and(has_restored)
}
