//! The config that is being written, and where in the imported file each part comes from.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use serde_json::{Value, json};

use super::{Fallible, Imported, Warnings};
use crate::config;
use crate::tree::Lasting;
use crate::yaml::{Position, Problem, Span, quoted};

/// Leaves room for a suffix within the limit on names.
const MAX_NAME: usize = 150;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Section {
    Listeners,
    Pools,
    Routes,
}

impl Section {
    fn title(self) -> &'static str {
        match self {
            Section::Listeners => "listeners",
            Section::Pools => "pools",
            Section::Routes => "routes",
        }
    }
}

struct Entry {
    section: Section,
    name: String,
    value: Value,
    origin: Position,
}

#[derive(Default)]
pub(super) struct Draft {
    pub warnings: Warnings,
    entries: Vec<Entry>,
    /// Pools and routes share their names, and listeners have their own.
    names: HashSet<(bool, String)>,
    /// How many entries have asked for each name.
    requests: HashMap<(bool, String), usize>,
}

impl Draft {
    /// Returns the entry's name: `wanted`, unless that is taken or unusable.
    pub fn add(&mut self, section: Section, wanted: &str, value: Value, origin: Position) -> Value {
        let is_listener = section == Section::Listeners;
        let usable = |character: char| !character.is_control() && !"$<".contains(character);
        let stem = wanted[..wanted.floor_char_boundary(MAX_NAME)].replace(|it| !usable(it), "_");
        let count = self.requests.entry((is_listener, stem.clone())).or_default();
        let name = loop {
            *count += 1;
            let name = if *count == 1 { stem.clone() } else { format!("{stem}-{count}") };
            if !name.is_empty() && self.names.insert((is_listener, name.clone())) {
                break name;
            }
        };
        self.entries.push(Entry { section, name: name.clone(), value, origin });
        name.into()
    }

    pub fn finish(mut self, source: &str) -> Fallible<Imported> {
        self.entries.sort_by_key(|entry| entry.section);
        for entry in &mut self.entries {
            escape_variables(&mut entry.value);
        }
        let (body, _) = self.render()?;
        self.check()?;
        let yaml = format!(
            "# Imported from {source}. Changing a pool's servers or placement moves its keys.\n\
             # Set `state_dir`, so that the journal stays in place if this file moves.\n{body}"
        );
        Ok(Imported { yaml, warnings: self.warnings.into_problems() })
    }

    /// The text, and the line on which each entry starts.
    fn render(&self) -> Fallible<(String, Vec<usize>)> {
        let mut lines = Vec::new();
        let mut starts = Vec::new();
        let mut section = None;
        for entry in &self.entries {
            if section.replace(entry.section) != Some(entry.section) {
                lines.extend([String::new(), format!("{}:", entry.section.title())]);
            }
            starts.push(lines.len() + 1);
            let text = serde_yaml::to_string(&json!({&entry.name: entry.value}))
                .map_err(|error| Problem::new(entry.origin, error.to_string()))?;
            lines.extend(text.lines().map(|line| format!("  {line}")));
        }
        Ok((lines.join("\n") + "\n", starts))
    }

    /// Reports what `check` would, at the places in the imported file that cause it.
    fn check(&mut self) -> Fallible<()> {
        // Certificates are a matter for the machine that will serve the config.
        for settings in self.entries.iter_mut().filter_map(|entry| entry.value.as_object_mut()) {
            settings.shift_remove("tls");
        }
        let (text, starts) = self.render()?;
        let trace = |problem: Problem| {
            let index = starts.partition_point(|&start| start <= problem.line).checked_sub(1);
            let (at, subject) = match index.map(|index| &self.entries[index]) {
                Some(entry) => {
                    (entry.origin, quoted(&format!("{}.{}", entry.section.title(), entry.name)))
                }
                None => (Position::START, "config".to_owned()),
            };
            (at, format!("in the imported {subject}: {}", problem.message), problem.hint)
        };
        match config::load(text.as_bytes(), &|_| None, &Lasting::default()) {
            Ok(loaded) => {
                for (at, message, hint) in loaded.warnings.into_iter().map(trace) {
                    self.warnings.add(at, message, hint.unwrap_or_default());
                }
            }
            Err(errors) => {
                if let Some((at, message, hint)) = errors.into_iter().next().map(trace) {
                    return Err(Problem { hint, ..Problem::new(at, message) });
                }
            }
        }
        Ok(())
    }
}

/// Neither of the other proxies expands `${VAR}`, so ours must not.
pub(super) fn literal(text: &str) -> String {
    text.replace("${", "$${")
}

fn escape_variables(value: &mut Value) {
    match value {
        Value::String(text) => *text = literal(text),
        Value::Array(items) => {
            for item in items {
                escape_variables(item);
            }
        }
        Value::Object(entries) => {
            for entry in entries.values_mut() {
                escape_variables(entry);
            }
        }
        _ => {}
    }
}

/// A duration as the config spells it.
pub(super) fn milliseconds(count: impl Into<u64>) -> Value {
    Span(Duration::from_millis(count.into())).to_string().into()
}
