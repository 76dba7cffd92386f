//! Holding a history to the promise.
//!
//! A value names the writes that it consists of. A read is *old* if it lacks a change that worked,
//! that came after the oldest of those writes, and that came before the read. Operations that
//! overlap may take effect in either order, and a miss is always allowed.

mod excuses;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::time::Duration;

use self::excuses::{Case, EXCUSES};
use crate::counts::Counts;
use crate::history::{Action, Finding, History, Id, Kind, Operation, Value};
use crate::scenario::Scenario;

#[derive(Default)]
pub struct Verdict {
    pub findings: Vec<Finding>,
    /// The first finding that each documented limit has excused.
    pub excused: Vec<(&'static str, Finding)>,
    pub counts: Counts,
}

struct Checker<'a> {
    scenario: &'a Scenario,
    history: &'a History,
    /// The operations on the key that is being checked, and the flushes.
    on_key: &'a [Id],
    /// Those of them that can change its value.
    changes: &'a [Id],
    verdict: &'a mut Verdict,
}

pub fn check(scenario: &Scenario, history: &History) -> Verdict {
    let mut by_key = vec![Vec::new(); scenario.keys.len()];
    for (id, operation) in history.operations.iter().enumerate() {
        if let Some(key) = operation.key {
            by_key[key].push(id);
        } else if operation.is_flush() {
            for on_key in &mut by_key {
                on_key.push(id);
            }
        }
    }
    let mut verdict = Verdict::default();
    for (name, _) in EXCUSES {
        verdict.counts.add("excused", *name, 0);
    }
    for (key, on_key) in by_key.iter().enumerate() {
        let is_change = |id: &Id| history.operations[*id].changes_value();
        let changes: Vec<Id> = on_key.iter().copied().filter(is_change).collect();
        let mut checker =
            Checker { scenario, history, on_key, changes: &changes, verdict: &mut verdict };
        checker.check_reads();
        for (_, since) in history.left_in_remote.iter().filter(|(left, _)| *left == key) {
            checker.check_remote(since);
        }
    }
    verdict
}

impl<'a> Checker<'a> {
    fn check_reads(&mut self) {
        let mut hits = 0;
        let mut judged = 0;
        let mut misses = 0;
        let mut errors = 0;
        // Before the second change that worked, the key has no older value to return.
        let second_change = self.changes.iter().filter(|&&id| self.operation(id).worked).nth(1);
        for &id in self.on_key {
            let operation = self.operation(id);
            match &operation.found {
                Some(value) => {
                    hits += 1;
                    let could_be_old =
                        second_change.is_some_and(|&change| self.precedes(change, id));
                    judged += u64::from(self.check_hit(id, value) && could_be_old);
                }
                None if operation.error.is_some() => errors += 1,
                None => misses += u64::from(!operation.changes_value()),
            }
        }
        let counts = &mut self.verdict.counts;
        counts.add("keys", "hits", hits);
        counts.add("keys", "misses", misses);
        counts.add("keys", "errors", errors);
        let name = if self.scenario.proxies == 1 { "with one proxy" } else { "in fleets" };
        counts.add("hits judged", name, judged);
    }

    /// Returns whether the value could be judged.
    fn check_hit(&mut self, read: Id, value: &Value) -> bool {
        let writes = match value {
            Value::Tokens(tokens) => tokens.as_slice(),
            Value::Counter { base, .. } => base.as_slice(),
            Value::PartOf(write) => std::slice::from_ref(write),
        };
        if let Some(write) = writes.iter().find(|&&write| !self.could_see(read, write)) {
            let text = format!("#{read} found {write}, which no earlier write gave to this key");
            self.report(Kind::CrossedReply, text, vec![read]);
            return true;
        }
        if self.operation(read).action == Action::Scan && self.is_disturbed(read, value) {
            return false;
        }
        match value {
            Value::Tokens(tokens) => self.check_tokens(read, tokens),
            Value::Counter { base: Some(base), increments } => {
                self.check_counter(read, *base, *increments)
            }
            Value::Counter { base: None, increments } => self.check_new_counter(read, *increments),
            Value::PartOf(write) => {
                let text = format!("#{read} found only some of the members that #{write} added");
                self.report(Kind::LostMembers, text, vec![*write, read]);
            }
        }
        true
    }

    fn could_see(&self, read: Id, write: Id) -> bool {
        let Some(written) = self.history.operations.get(write) else { return false };
        written.key == self.operation(read).key
            && matches!(written.action, Action::Replace | Action::Append)
            && !self.precedes(read, write)
    }

    /// Whether the set may have changed during the scan, as by a write that failed and landed late.
    fn is_disturbed(&self, read: Id, value: &Value) -> bool {
        // After a write that failed, two places can hold different sets, and a scan can see both.
        let has_failed = |&change: &Id| !self.operation(change).worked;
        if let Value::PartOf(write) = value
            && (has_failed(write)
                || self
                    .changes_before(read)
                    .iter()
                    .any(|change| change > write && has_failed(change)))
        {
            return true;
        }
        // A cursor means nothing at the key's new owner.
        let scan = self.operation(read);
        let may_take_effect =
            self.scenario.facts.moves.map(|moves| moves.longest_change(self.scenario));
        let is_during = |at: &Duration| {
            *at <= scan.ended() && Some(scan.started.saturating_sub(*at)) <= may_take_effect
        };
        if matches!(value, Value::PartOf(_)) && self.history.moves.iter().any(is_during) {
            return true;
        }
        let overlaps = |&change: &Id| !self.precedes(change, read) && !self.precedes(read, change);
        self.changes.iter().any(overlaps)
    }

    fn check_tokens(&mut self, read: Id, tokens: &[Id]) {
        if let Some(pair) = tokens.windows(2).find(|pair| pair[0] == pair[1]) {
            let text = format!("#{read} found #{} twice", pair[0]);
            return self.report(Kind::AppliedTwice, text, vec![pair[0], read]);
        }
        let Some(&oldest) = tokens.first() else { return };
        let mut missed = self.due_between(oldest, read);
        missed.retain(|change| tokens.binary_search(change).is_err());
        self.report_old(read, Some(oldest), &missed, 0);
    }

    fn check_counter(&mut self, read: Id, base: Id, increments: usize) {
        let (counted, resets): (Vec<Id>, Vec<Id>) = self
            .due_between(base, read)
            .into_iter()
            .partition(|&change| self.operation(change).action == Action::Increment);
        self.report_old(read, Some(base), &resets, 0);
        let own = usize::from(self.operation(read).action == Action::Increment);
        self.report_old(read, Some(base), &counted, increments.saturating_sub(own));
        // Only its own proxy holds a key for a write that failed.
        let is_overwritten = |increment: Id| {
            let operation = self.operation(increment);
            let has_landed = operation.worked && !operation.is_assumed;
            self.precedes(increment, base) && (has_landed || self.scenario.proxies == 1)
        };
        if !self.has_increments(read, increments, is_overwritten) {
            let text = format!("#{read} counts {increments} since #{base}, and fewer were sent");
            self.report(Kind::AppliedTwice, text, vec![base, read]);
        }
    }

    /// A counter that started from nothing has done so since the last time that it was reset.
    fn check_new_counter(&mut self, read: Id, increments: usize) {
        if !self.has_increments(read, increments, |_| false) {
            let text = format!("#{read} counts {increments}, and fewer were sent");
            return self.report(Kind::AppliedTwice, text, vec![read]);
        }
        let is_reset = |&&change: &&Id| {
            let operation = self.operation(change);
            operation.worked && operation.action != Action::Increment && self.precedes(change, read)
        };
        if let Some(&reset) = self.changes_before(read).iter().rfind(is_reset)
            && !self.has_increments(read, increments, |increment| self.precedes(increment, reset))
        {
            self.report_old(read, None, &[reset], 0);
        }
    }

    /// Whether `read` could have seen this many increments.
    fn has_increments(&self, read: Id, count: usize, is_ruled_out: impl Fn(Id) -> bool) -> bool {
        let sent = self.changes_before(self.operation(read).end.map_or(Id::MAX, |end| end.next));
        let is_possible = |&&change: &&Id| {
            self.operation(change).action == Action::Increment
                && !self.precedes(read, change)
                && !is_ruled_out(change)
        };
        sent.iter().rev().filter(is_possible).take(count).count() == count
    }

    /// A stream's target still holds the key, which it had while these operations were sent.
    fn check_remote(&mut self, since: &Range<Id>) {
        let Some(remote) = self.scenario.facts.remote else { return };
        for &change in self.changes.iter().filter(|change| since.contains(change)) {
            let operation = self.operation(change);
            let is_streamed = operation.action == Action::Delete || !remote.deletes_only;
            if !operation.worked || operation.is_flush() || !is_streamed {
                continue;
            }
            let finding = Finding {
                kind: Kind::LostDelete,
                text: format!("the stream's target never heard of #{change}"),
                at: operation.ended(),
                witnesses: vec![change],
            };
            match self.case(None, None, change).excuse() {
                Some(limit) => self.excuse(limit, finding),
                None => self.verdict.findings.push(finding),
            }
        }
    }

    /// The changes that worked, after `write` and before `read`.
    fn due_between(&self, write: Id, read: Id) -> Vec<Id> {
        let before_read = self.changes_before(read);
        let later = &before_read[before_read.partition_point(|&change| change <= write)..];
        let is_due = |&change: &Id| {
            self.operation(change).worked
                && self.precedes(write, change)
                && self.precedes(change, read)
        };
        later.iter().copied().filter(is_due).collect()
    }

    /// `read` has seen at most `seen` of the changes that were `due`.
    fn report_old(&mut self, read: Id, source: Option<Id>, due: &[Id], seen: usize) {
        if due.len() <= seen {
            return;
        }
        let excuse = |&change: &Id| self.case(Some(read), source, change).excuse();
        let unexcused = due.iter().filter(|change| excuse(change).is_none()).nth(seen);
        let excused = due.iter().find_map(|change| Some((excuse(change)?, *change)));
        let finding = |missed: Id| Finding {
            kind: Kind::OldRead,
            text: format!("#{read} found a value from before #{missed}"),
            at: self.operation(read).ended(),
            witnesses: source.into_iter().chain([missed, read]).collect(),
        };
        match (unexcused, excused) {
            (Some(&missed), _) => {
                let finding = finding(missed);
                self.verdict.findings.push(finding);
            }
            (None, Some((limit, missed))) => self.excuse(limit, finding(missed)),
            (None, None) => unreachable!("more were due than were seen"),
        }
    }

    fn case(&self, read: Option<Id>, source: Option<Id>, missed: Id) -> Case<'a> {
        Case {
            scenario: self.scenario,
            history: self.history,
            on_key: self.on_key,
            read: read.map(|id| self.operation(id)),
            source: source.map(|id| self.operation(id)),
            missed: self.operation(missed),
        }
    }

    fn excuse(&mut self, limit: &'static str, finding: Finding) {
        self.verdict.counts.add("excused", limit, 1);
        if self.verdict.excused.iter().all(|(known, _)| *known != limit) {
            self.verdict.excused.push((limit, finding));
        }
    }

    fn report(&mut self, kind: Kind, text: String, witnesses: Vec<Id>) {
        let at = witnesses.last().map(|&id| self.operation(id).ended()).unwrap_or_default();
        self.verdict.findings.push(Finding { kind, text, at, witnesses });
    }

    fn changes_before(&self, id: Id) -> &'a [Id] {
        &self.changes[..self.changes.partition_point(|&change| change < id)]
    }

    fn operation(&self, id: Id) -> &'a Operation {
        &self.history.operations[id]
    }

    fn precedes(&self, first: Id, second: Id) -> bool {
        self.history.precedes(first, second)
    }
}
