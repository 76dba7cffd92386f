//! Each check can fail, and each excuse is no wider than its limit.

use std::time::Duration;

use fastrand::Rng;

use super::check;
use crate::history::Action::{Append, Delete, Increment, Read, Replace, Scan};
use crate::history::{Action, End, Exit, History, Id, Kind, Operation, StoredCopy, Value};
use crate::scenario::{Facts, Remote, Scenario};

/// A history on key 0 through one proxy, in which each operation ends long before the next begins.
struct Script {
    scenario: Scenario,
    history: History,
}

fn seconds(count: usize) -> Duration {
    Duration::from_secs(count as u64)
}

impl Script {
    /// All of the `changes` have worked.
    fn of(changes: &[Action]) -> Script {
        let mut scenario = Scenario::draw(&mut Rng::with_seed(0));
        scenario.proxies = 1;
        scenario.facts = Facts::default();
        let mut script = Script { scenario, history: History::default() };
        for &action in changes {
            script.push(action, None);
        }
        script
    }

    fn push(&mut self, action: Action, found: Option<Value>) {
        let id = self.history.operations.len();
        self.history.operations.push(Operation {
            action,
            key: Some(0),
            connection: id,
            started: seconds(10 * id),
            end: Some(End { at: seconds(10 * id + 1), next: id + 1 }),
            worked: true,
            found,
            ..Operation::default()
        });
    }

    fn finds(mut self, value: Value) -> Script {
        self.push(Read, Some(value));
        self
    }

    fn reads(self, tokens: &[Id]) -> Script {
        self.finds(Value::Tokens(tokens.into()))
    }

    fn counts(self, base: Option<Id>, increments: usize) -> Script {
        self.finds(Value::Counter { base, increments })
    }

    fn with(mut self, id: Id, change: impl FnOnce(&mut Operation)) -> Script {
        change(&mut self.history.operations[id]);
        self
    }

    /// Has it end only after the next one has begun.
    fn slow(self, id: Id) -> Script {
        self.with(id, |operation| {
            operation.end = Some(End { at: seconds(10 * id + 11), next: id + 2 })
        })
    }

    fn given(mut self, change: impl FnOnce(&mut Facts)) -> Script {
        change(&mut self.scenario.facts);
        self
    }

    fn through_another_proxy(mut self, id: Id) -> Script {
        self.scenario.proxies = 2;
        self.with(id, |operation| operation.proxy = 1)
    }

    fn after_a_fault(mut self) -> Script {
        self.history.first_fault = Some(Duration::ZERO);
        self
    }

    fn with_exit(mut self, exit: Exit) -> Script {
        self.history.exits.push(exit);
        self
    }

    /// The stream's target got the key before operation `id` was sent, and still has it.
    fn left_in_remote(mut self, id: Id, remote: Remote) -> Script {
        self.history.left_in_remote.push((0, id..Id::MAX));
        self.given(|facts| facts.remote = Some(remote))
    }

    #[track_caller]
    fn gives(self, kinds: &[Kind], limits: &[&str]) {
        let verdict = check(&self.scenario, &self.history);
        assert_eq!(Vec::from_iter(verdict.findings.iter().map(|finding| finding.kind)), kinds);
        assert_eq!(Vec::from_iter(verdict.excused.iter().map(|(limit, _)| *limit)), limits);
    }

    #[track_caller]
    fn passes(self) {
        self.gives(&[], &[]);
    }

    #[track_caller]
    fn fails(self, kind: Kind) {
        self.gives(&[kind], &[]);
    }

    #[track_caller]
    fn meets_limit(self, limit: &str) {
        self.gives(&[], &[limit]);
    }
}

/// The read, operation 2, finds what operation 1 has deleted.
fn old_read() -> Script {
    Script::of(&[Replace, Delete]).reads(&[0])
}

fn exit(at: usize, was_disk_failing: bool) -> Exit {
    Exit { at: seconds(at), proxy: 0, was_disk_failing }
}

const REMOTE: Remote = Remote { server: 0, deletes_only: false, syncs_on_timer: false };

#[test]
fn a_value_that_was_replaced_deleted_or_flushed_is_old() {
    Script::of(&[Replace, Replace]).reads(&[1]).passes();
    Script::of(&[Replace, Replace]).reads(&[0]).fails(Kind::OldRead);
    old_read().fails(Kind::OldRead);
    old_read().with(1, |flush| flush.key = None).fails(Kind::OldRead);
}

#[test]
fn a_change_that_failed_or_overlaps_need_not_be_seen() {
    old_read().with(1, |delete| delete.worked = false).passes();
    old_read().slow(0).passes();
    old_read().slow(1).passes();
    old_read().with(0, |set| set.end = None).passes();
}

#[test]
fn a_write_that_failed_must_not_land_over_a_later_one() {
    old_read().with(0, |set| set.worked = false).fails(Kind::OldRead);
}

#[test]
fn a_pipeline_keeps_its_order() {
    old_read().slow(1).with(2, |read| read.connection = 1).fails(Kind::OldRead);
}

#[test]
fn a_value_without_an_append_is_old() {
    Script::of(&[Replace, Append, Append]).reads(&[0, 1, 2]).passes();
    Script::of(&[Replace, Append, Append]).reads(&[0, 2]).fails(Kind::OldRead);
    Script::of(&[Replace, Delete, Append]).reads(&[0, 2]).fails(Kind::OldRead);
}

#[test]
fn a_counter_lies_between_what_worked_and_what_was_sent() {
    let counter =
        || Script::of(&[Replace, Increment, Increment]).with(2, |last| last.worked = false);
    counter().counts(Some(0), 0).fails(Kind::OldRead);
    counter().counts(Some(0), 1).passes();
    counter().counts(Some(0), 2).passes();
    counter().counts(Some(0), 3).fails(Kind::AppliedTwice);
    Script::of(&[Replace, Delete]).counts(Some(0), 0).fails(Kind::OldRead);
}

#[test]
fn a_counter_that_started_from_nothing_has_done_so_since_its_delete() {
    let counter = || Script::of(&[Increment, Delete, Increment]);
    counter().counts(None, 1).passes();
    counter().counts(None, 2).fails(Kind::OldRead);
    counter().counts(None, 3).fails(Kind::AppliedTwice);
}

#[test]
fn a_token_that_shows_twice_was_applied_twice() {
    Script::of(&[Replace, Append]).reads(&[0, 1, 1]).fails(Kind::AppliedTwice);
}

#[test]
fn a_value_of_another_key_or_of_a_later_write_is_crossed() {
    Script::of(&[Replace]).with(0, |set| set.key = Some(1)).reads(&[0]).fails(Kind::CrossedReply);
    Script::of(&[Replace]).reads(&[9]).fails(Kind::CrossedReply);
    let early = Script::of(&[]).reads(&[1]).reads(&[1]).with(1, |set| set.action = Replace);
    early.fails(Kind::CrossedReply);
}

#[test]
fn a_scan_has_all_the_members_of_a_set_that_nobody_changes() {
    let scan = || Script::of(&[Append]).finds(Value::PartOf(0)).with(1, |read| read.action = Scan);
    scan().fails(Kind::LostMembers);
    scan().slow(0).passes();
    scan().with(0, |add| add.worked = false).passes();
    let after_second_add =
        || Script::of(&[Append, Append]).finds(Value::PartOf(0)).with(2, |read| read.action = Scan);
    after_second_add().fails(Kind::LostMembers);
    after_second_add().with(1, |add| add.worked = false).passes();
}

#[test]
fn a_streams_target_loses_each_key_that_is_changed() {
    Script::of(&[Replace]).left_in_remote(0, REMOTE).fails(Kind::LostDelete);
    Script::of(&[Replace]).left_in_remote(1, REMOTE).passes();
    let deletes_only = Remote { deletes_only: true, ..REMOTE };
    Script::of(&[Replace]).left_in_remote(0, deletes_only).passes();
    Script::of(&[Delete]).left_in_remote(0, deletes_only).fails(Kind::LostDelete);
}

#[test]
fn a_fleet_is_excused_only_with_a_cause_and_another_proxy() {
    let in_fleet = || old_read().through_another_proxy(2);
    in_fleet().fails(Kind::OldRead);
    in_fleet().after_a_fault().meets_limit("several proxies");
    in_fleet().given(|facts| facts.has_local_tier = true).meets_limit("a local tier in a fleet");
    old_read().after_a_fault().given(|facts| facts.has_local_tier = true).fails(Kind::OldRead);
}

#[test]
fn a_copy_is_excused_only_if_it_has_crossed_another_proxys_change() {
    let copied = |at, proxy, key| {
        let mut script = old_read();
        script.history.copies.push(StoredCopy { at: seconds(at), proxy, key });
        script
    };
    copied(11, 1, 0).meets_limit("key locks in a fleet");
    copied(11, 0, 0).fails(Kind::OldRead);
    copied(11, 1, 1).fails(Kind::OldRead);
    copied(9, 1, 0).fails(Kind::OldRead);
    copied(15, 1, 0).fails(Kind::OldRead);
    copied(11, 0, 0).with(1, |flush| flush.key = None).fails(Kind::OldRead);
}

#[test]
fn background_writes_are_excused_only_while_they_may_run() {
    let in_background = || old_read().given(|facts| facts.writes_in_background = true);
    in_background().fails(Kind::OldRead);
    in_background().with(2, |read| read.started = seconds(11)).meets_limit("background writes");
    in_background().with_exit(exit(11, false)).meets_limit("background writes");
    in_background().with_exit(exit(15, true)).meets_limit("background writes");
    in_background().with_exit(exit(15, false)).fails(Kind::OldRead);
}

#[test]
fn a_crash_excuses_only_what_could_not_be_on_disk() {
    let silent = || old_read().with(1, |delete| delete.is_assumed = true);
    silent().with_exit(exit(15, true)).meets_limit("noreply at a crash");
    silent().with_exit(exit(15, false)).fails(Kind::OldRead);
    old_read().with_exit(exit(15, true)).fails(Kind::OldRead);

    let lost = |remote| Script::of(&[Delete]).left_in_remote(0, remote);
    let on_timer = Remote { syncs_on_timer: true, ..REMOTE };
    lost(on_timer).with_exit(exit(1, false)).meets_limit("a stream's timer at a crash");
    lost(on_timer).fails(Kind::LostDelete);
    lost(REMOTE).with_exit(exit(1, false)).fails(Kind::LostDelete);
}
