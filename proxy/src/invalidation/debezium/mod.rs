//! The keys that Debezium's messages call for: the source's templates, filled from each change.

mod change;
mod encoding;
mod message_key;
mod row;
mod spelling;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use cacheway_routing::config::{Source, Template};
use serde_json::Value;

use self::change::{Change, Side};
use self::encoding::Encoding;
use self::message_key::MessageKey;
use self::row::unwrap;
use super::reading::{Malformed, Obstacle, Reading, Unresolved};
use crate::journal::stored_key;
use crate::state::Mode;

/// The most keys that one template gives for one row.
const MAX_SPELLINGS: usize = 256;

pub struct Debezium<'a> {
    source: &'a Source,
    /// Whether the last record was flattened. A tombstone then stands for a delete, where it
    /// otherwise only follows one.
    is_flattened: bool,
    /// Whether a template leaves a column's type to the schema, until the log has said that there is none.
    expects_schema: bool,
}

impl<'a> Debezium<'a> {
    pub fn new(source: &'a Source) -> Debezium<'a> {
        let templates = source.keys.iter().chain(source.tables.values().flatten());
        let mut pieces = templates.flat_map(|template| template.pieces().0);
        let expects_schema =
            pieces.any(|(_, placeholder)| Encoding::split(placeholder).1.is_none());
        Debezium { source, is_flattened: false, expects_schema }
    }

    pub fn read(&mut self, key: Option<&[u8]>, value: Option<&[u8]>) -> Result<Reading, Malformed> {
        let message = value.map_or(Ok(Value::Null), serde_json::from_slice)?;
        let (payload, schema) = unwrap(message);
        let key = MessageKey::parse(key);
        let record = match payload {
            Value::Object(record) => record,
            Value::Null => return Ok(self.tombstone(key)),
            _ => return Err(Malformed::NoChangeEvent),
        };
        if schema.is_null() && std::mem::take(&mut self.expects_schema) {
            tracing::warn!(
                topic = self.source.kafka.topic,
                "change events have no schema, so a decimal, binary or time column can give a wrong key \
                 unnoticed; state each column's type, as in `{{id:text}}` or `{{day:date}}`"
            );
        }
        let op = record.get("op").and_then(Value::as_str);
        let is_event = op.is_some()
            && (record.contains_key("before")
                || record.contains_key("after")
                || record.get("source").is_some_and(Value::is_object)
                || record.len() == 1);
        if !is_event {
            let reading = self.flattened(&Change::flattened(record, &schema, key))?;
            self.is_flattened = true;
            return Ok(reading);
        }
        self.is_flattened = false;
        let origin = record.get("source").unwrap_or(&Value::Null);
        let table = origin["table"].as_str().or(origin["collection"].as_str()).map(str::to_owned);
        let table = table.as_deref();
        match op {
            Some("c" | "u" | "d" | "r") => self.fill(&Change::event(record, &schema, key)?, table),
            Some("t") => Ok(self.truncation(table)),
            // A message that an application wrote to PostgreSQL's log changes no row.
            Some("m") => Ok(Reading::of(Mode::Plain, Vec::new())),
            _ => Err(Malformed::NoChangeEvent),
        }
    }

    fn templates_of(&self, table: Option<&str>) -> &'a [Template] {
        table.and_then(|table| self.source.tables.get(table)).map_or(&[], Vec::as_slice)
    }

    fn truncation(&self, table: Option<&str>) -> Reading {
        let mut reading = Reading::of(Mode::Plain, Vec::new());
        for template in self.source.keys.iter().chain(self.templates_of(table)) {
            match template.pieces() {
                ([(prefix, _), ..], _) => reading.prefixes.push(prefix.clone()),
                ([], key) => reading.keys.push(stored_key(self.source.database, key.as_bytes())),
            }
        }
        reading
    }

    fn flattened(&self, change: &Change) -> Result<Reading, Malformed> {
        // A topic's name ends in that of its table, unless the connector reroutes its events.
        let of_topic = self.source.kafka.topic.rsplit('.').next();
        let of_topic = of_topic.filter(|table| self.source.tables.contains_key(*table));
        let table = change.table.as_deref().or(of_topic);
        let mut reading = self.fill(change, table)?;
        if table.is_none() && !self.source.tables.is_empty() {
            reading.unresolved.push(Unresolved::NoTable);
        }
        Ok(reading)
    }

    fn tombstone(&self, key: MessageKey) -> Reading {
        let reading = self.flattened(&Change::tombstone(key));
        let mut reading = reading.unwrap_or_else(|_| Reading::of(Mode::Plain, Vec::new()));
        if !self.is_flattened {
            reading.unresolved.clear();
        }
        reading
    }

    fn fill(&self, change: &Change, table: Option<&str>) -> Result<Reading, Malformed> {
        let mut keys = BTreeSet::new();
        let mut unresolved = Vec::new();
        let templates = self.source.keys.iter().chain(self.templates_of(table));
        for (index, template) in templates.enumerate() {
            // The new row comes last, since it tells best whether the table has a column.
            let mut obstacle = None;
            for side in [Side::Old, Side::New] {
                obstacle = fill_from(template, change, side, &mut keys).err().or(obstacle);
            }
            let is_for_all_tables = index < self.source.keys.len();
            unresolved.extend(obstacle.map(|obstacle| match obstacle {
                Obstacle::NoSuchColumn if is_for_all_tables => {
                    Unresolved::OtherTable(template.to_string())
                }
                _ => Unresolved::Unfilled(template.to_string(), obstacle),
            }));
        }
        if let [Unresolved::OtherTable(template), ..] = &unresolved[..]
            && keys.is_empty()
            && !unresolved.iter().any(Unresolved::leaves_old_value)
        {
            return Err(Malformed::MissingColumn(template.clone()));
        }
        let keys = keys.iter().map(|key| stored_key(self.source.database, key)).collect();
        Ok(Reading { unresolved, ..Reading::of(Mode::Plain, keys) })
    }
}

/// Adds the keys of one side of the change, with each column in each of its spellings.
fn fill_from(
    template: &Template,
    change: &Change,
    side: Side,
    keys: &mut BTreeSet<Vec<u8>>,
) -> Result<(), Obstacle> {
    if !change.has(side) {
        return Ok(());
    }
    let (pieces, end) = template.pieces();
    let mut starts = vec![Vec::new()];
    let mut doubt = None;
    for (text, placeholder) in pieces {
        let (column, stated) = Encoding::split(placeholder);
        let cell = change.cell(side, column)?;
        let encoding = stated.unwrap_or(cell.encoding);
        let spellings = spelling::all(&cell.value, encoding)?;
        if spellings.is_empty() {
            return Ok(());
        }
        if starts.len() * spellings.len() > MAX_SPELLINGS {
            return Err(Obstacle::TooManySpellings);
        }
        // The keys may be right after all, so they still go.
        doubt = doubt.or(spelling::doubt(&cell.value, encoding));
        let mut longer = Vec::new();
        for start in &starts {
            longer.extend(spellings.iter().map(|it| [start, text.as_bytes(), it].concat()));
        }
        starts = longer;
    }
    keys.extend(starts.iter().map(|start| [start, end.as_bytes()].concat()));
    doubt.map_or(Ok(()), Err)
}
