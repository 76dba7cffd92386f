//! A finding as text: the config, and what happened to its key.

use std::fmt::Write;
use std::time::Duration;

use crate::history::{Finding, History, Id, Operation, Value};
use crate::scenario::Scenario;

/// A short story has this many lines before and after each operation that shows the finding.
const BEFORE: usize = 6;
const AFTER: usize = 9;

/// And this many before a finding that no operation shows.
const LAST: usize = 30;

/// How much of a finding's history a report tells. The run itself is the same.
#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    None,
    /// The lines around the operations that show it.
    Short,
    /// All that happened to its key.
    Full,
}

struct Line {
    /// Events come before the operation that was sent next.
    order: (Id, bool),
    at: Duration,
    is_witness: bool,
    is_fault: bool,
    text: String,
}

pub fn tell(scenario: &Scenario, history: &History, finding: &Finding, detail: Detail) -> String {
    let mut story = format!("{:?}: {}\n", finding.kind, finding.text);
    if detail == Detail::None {
        return story;
    }
    let _ = writeln!(story, "\nProxies: {}\n{}", scenario.proxies, scenario.config(0, 0));
    let lines = lines(scenario, history, finding, detail);
    let mut is_shown = vec![detail == Detail::Full; lines.len()];
    for (index, line) in lines.iter().enumerate() {
        if line.is_witness {
            is_shown[index.saturating_sub(BEFORE)..lines.len().min(index + 1 + AFTER)].fill(true);
            let faults = (0..index).rev().filter(|&earlier| lines[earlier].is_fault);
            for fault in faults.take(2) {
                is_shown[fault] = true;
            }
        }
    }
    if finding.witnesses.is_empty() {
        is_shown[lines.len().saturating_sub(LAST)..].fill(true);
    }
    story += "      ms\n";
    for (index, line) in lines.iter().enumerate() {
        if is_shown[index] {
            let mark = if line.is_witness { '>' } else { ' ' };
            let _ = writeln!(story, "{mark} {:6}  {}", line.at.as_millis(), line.text);
        } else if index > 0 && is_shown[index - 1] {
            story += "     ...\n";
        }
    }
    story
}

/// All that concerns the finding's key, up to the time of the finding.
fn lines(scenario: &Scenario, history: &History, finding: &Finding, detail: Detail) -> Vec<Line> {
    let key = finding.witnesses.iter().find_map(|&id| history.operations[id].key);
    let mut lines = Vec::new();
    for (id, operation) in history.operations.iter().enumerate() {
        let is_witness = finding.witnesses.contains(&id);
        let is_on_key = key.is_none() || operation.key == key || operation.is_flush();
        let matters = operation.changes_value() || key.is_none() || detail == Detail::Full;
        if is_witness || (is_on_key && matters) {
            let text = describe(scenario, id, operation);
            lines.push(Line {
                order: (id, true),
                at: operation.started,
                is_witness,
                is_fault: false,
                text,
            });
        }
    }
    for event in history.events.iter().filter(|event| event.key.is_none() || event.key == key) {
        let mut text = event.text.as_str();
        if detail == Detail::Short {
            text = text.lines().next().unwrap_or_default();
        }
        let is_fault = event.key.is_none();
        let text = format!("{}{text}", if is_fault { "* " } else { "    " });
        lines.push(Line {
            order: (event.next, false),
            at: event.at,
            is_witness: false,
            is_fault,
            text,
        });
    }
    lines.retain(|line| line.at <= finding.at);
    lines.sort_by_key(|line| line.order);
    lines
}

fn describe(scenario: &Scenario, id: Id, operation: &Operation) -> String {
    let key = operation.key.map_or("", |key| &scenario.keys[key].name);
    let command =
        operation.command.replace("$keys", "$key ...").replace("$pairs", "$key $value ...");
    let outcome = match (&operation.found, &operation.error) {
        _ if operation.end.is_none() => "the client has left".into(),
        (_, Some(error)) => error.clone(),
        (Some(Value::Tokens(tokens)), _) => format!("found {tokens:?}"),
        (Some(Value::Counter { base: Some(base), increments }), _) => {
            format!("found #{base} + {increments}")
        }
        (Some(Value::Counter { base: None, increments }), _) => format!("found {increments}"),
        (Some(Value::PartOf(write)), _) => format!("found part of #{write}"),
        (None, None) if operation.worked => "worked".into(),
        (None, None) => "no".into(),
    };
    let end = operation.end.map(|end| format!(" at {}", end.at.as_millis())).unwrap_or_default();
    let Operation { proxy, connection, .. } = operation;
    format!(
        "#{id} (proxy {proxy}, connection {connection}) {} -> {outcome}{end}",
        command.replace("$key", key)
    )
}
