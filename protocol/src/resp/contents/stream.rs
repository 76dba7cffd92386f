//! The commands that rebuild a stream, from what `XINFO STREAM ... FULL` says of it.
//!
//! No command sets when a consumer was last seen, so that is the time of the copy.

use std::collections::BTreeMap;

use super::Step;
use crate::request::Frame;
use crate::resp::Value;

/// An entry's milliseconds and sequence number.
type Id = (u64, u64);

/// `None` if the report has a form that isn't known here.
pub(super) fn steps(report: &Value) -> Option<Vec<Step>> {
    let mut entries = BTreeMap::new();
    for entry in report.field("entries")?.items() {
        let [name, pairs] = entry.items() else { return None };
        entries.insert(id(name)?, Some(pairs.items()));
    }
    let length = entries.len();
    let first = entries.keys().next().copied();
    let groups = report.field("groups")?.items();

    // Only an entry that exists can be made pending, and only an entry makes a stream. So
    // placeholders stand for those that are gone, until the groups are in place.
    for group in groups {
        for pending in group.field("pending")?.items() {
            entries.entry(id(pending.items().first()?)?).or_insert(None);
        }
    }
    if entries.is_empty() {
        entries.insert((0, 1), None);
    }

    let mut steps = Vec::new();
    for (&id, pairs) in &entries {
        let mut operands = vec![spelled(id)];
        match pairs {
            Some(pairs) => operands.extend(pairs.iter().map(word).collect::<Option<Vec<_>>>()?),
            None => operands.extend([Frame::default(), Frame::default()]),
        }
        steps.push(Step::new("XADD", operands));
    }
    for group in groups {
        add_group(group, &mut steps)?;
    }
    for (&id, pairs) in &entries {
        if pairs.is_none() && first.is_some_and(|first| id > first) {
            steps.push(Step::new("XDEL", [spelled(id)]));
        }
    }
    // The other placeholders are trimmed, since a trim doesn't count as a deletion.
    if entries.len() > length {
        steps.push(Step::new("XTRIM", ["MAXLEN".into(), length.to_string().into()]));
    }
    steps.push(Step {
        counters: counters(
            report,
            &[("entries-added", "ENTRIESADDED"), ("max-deleted-entry-id", "MAXDELETEDID")],
        ),
        ..Step::new("XSETID", [word(report.field("last-generated-id")?)?])
    });
    Some(steps)
}

fn add_group(group: &Value, steps: &mut Vec<Step>) -> Option<()> {
    let name = word(group.field("name")?)?;
    steps.push(Step {
        counters: counters(group, &[("entries-read", "ENTRIESREAD")]),
        ..Step::new("XGROUP CREATE", [name.clone(), word(group.field("last-delivered-id")?)?])
    });
    for consumer in group.field("consumers")?.items() {
        let operands = [name.clone(), word(consumer.field("name")?)?];
        steps.push(Step::new("XGROUP CREATECONSUMER", operands));
    }
    for pending in group.field("pending")?.items() {
        let [id, consumer, delivered_at, deliveries, ..] = pending.items() else { return None };
        let mut operands = vec![name.clone(), word(consumer)?, "0".into(), word(id)?];
        operands.extend(["TIME".into(), word(delivered_at)?]);
        operands.extend(["RETRYCOUNT".into(), word(deliveries)?]);
        operands.extend(["FORCE".into(), "JUSTID".into()]);
        steps.push(Step::new("XCLAIM", operands));
    }
    Some(())
}

/// The option and the value of each of these counters that the report has.
fn counters(report: &Value, names_and_options: &[(&str, &'static str)]) -> Vec<Frame> {
    let mut operands = Vec::new();
    for &(name, option) in names_and_options {
        if let Some(value) = report.field(name).and_then(word) {
            operands.extend([option.into(), value]);
        }
    }
    operands
}

/// A string or a number, as an operand.
fn word(value: &Value) -> Option<Frame> {
    match value {
        Value::Bulk(bytes) => Some(bytes.clone()),
        Value::Integer(number) => Some(number.to_string().into()),
        _ => None,
    }
}

fn id(value: &Value) -> Option<Id> {
    let (milliseconds, sequence) = str::from_utf8(value.text()?).ok()?.split_once('-')?;
    Some((milliseconds.parse().ok()?, sequence.parse().ok()?))
}

fn spelled((milliseconds, sequence): Id) -> Frame {
    format!("{milliseconds}-{sequence}").into()
}
