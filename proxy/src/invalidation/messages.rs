//! What Kafka messages say: plain keys, Cacheway's own messages, and Debezium's change events.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use cacheway_routing::config::{Format, Source};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::journal::{StoredKey, stored_key};
use crate::state::Mode;

/// Later versions may add fields, and raise `cacheway` only for what this one would misread.
#[derive(Deserialize, Serialize)]
struct Own {
    cacheway: u32,
    region: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    database: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
}

pub fn write(region: &str, database: u16, key: &[u8]) -> Vec<u8> {
    let text = str::from_utf8(key).ok().map(str::to_owned);
    let key_base64 = text.is_none().then(|| STANDARD.encode(key));
    let region = region.to_owned();
    let own = Own { cacheway: 1, region, database: Some(database), key: text, key_base64 };
    serde_json::to_vec(&own).unwrap_or_default()
}

/// What is wrong with a message. None of these quotes the message, which may be private.
#[derive(Debug, thiserror::Error)]
pub enum Malformed {
    #[error("it is not the JSON expected, at line {} and column {}", .0.line(), .0.column())]
    Json(#[from] serde_json::Error),
    #[error("it is empty")]
    Empty,
    #[error("it has no key, or is of a later version")]
    NoKey,
    #[error("a table was truncated, which names no keys: invalidate its prefix")]
    Truncation,
    #[error("it is not a change event")]
    NoChangeEvent,
    #[error("its rows lack a column of `{0}`")]
    MissingColumn(String),
}

/// The keys that a message names.
pub fn read(
    source: &Source,
    region: Option<&str>,
    message: &[u8],
) -> Result<(Mode, Vec<StoredKey>), Malformed> {
    let here = |key: &[u8]| stored_key(source.database, key);
    match source.format {
        Format::Keys => {
            let key = message
                .strip_suffix(b"\n")
                .map_or(message, |line| line.strip_suffix(b"\r").unwrap_or(line));
            if key.is_empty() { Err(Malformed::Empty) } else { Ok((Mode::Plain, vec![here(key)])) }
        }
        Format::Cacheway => {
            let own: Own = serde_json::from_slice(message)?;
            let key =
                own.key.map(String::into_bytes).or_else(|| STANDARD.decode(own.key_base64?).ok());
            let (Some(key), 1) = (key, own.cacheway) else { return Err(Malformed::NoKey) };
            let mode = if region == Some(&own.region) { Mode::LocalOnly } else { Mode::Relayed };
            Ok((mode, vec![stored_key(own.database.unwrap_or(source.database), &key)]))
        }
        Format::Debezium => {
            let keys = change_event(source, &serde_json::from_slice(message)?)?;
            Ok((Mode::Plain, keys.iter().map(|key| here(key.as_bytes())).collect()))
        }
    }
}

fn change_event(source: &Source, message: &Value) -> Result<Vec<String>, Malformed> {
    let event = match message.get("payload") {
        Some(payload) if message.get("op").is_none() => payload,
        _ => message,
    };
    match event.get("op").and_then(Value::as_str) {
        // A tombstone follows each delete, for the sake of log compaction.
        _ if event.is_null() => return Ok(Vec::new()),
        Some("c" | "u" | "d" | "r") => {}
        Some("m") => return Ok(Vec::new()),
        Some("t") => return Err(Malformed::Truncation),
        _ => return Err(Malformed::NoChangeEvent),
    }
    let table = event.pointer("/source/table").and_then(Value::as_str);
    let of_table = table.and_then(|table| source.tables.get(table));
    let mut keys = Vec::new();
    let mut unfilled = None;
    for template in source.keys.iter().chain(of_table.into_iter().flatten()) {
        // The old row may have only its primary key, so one of the two is enough.
        let fill = |row: &str| template.fill(|column| text_of(event.get(row)?.get(column)?));
        let has_columns = |row: &str| {
            template.fill(|column| event.get(row)?.get(column).map(|_| String::new())).is_some()
        };
        keys.extend(["before", "after"].into_iter().filter_map(fill));
        if !has_columns("before") && !has_columns("after") {
            unfilled.get_or_insert(template);
        }
    }
    if let Some(template) = unfilled {
        if keys.is_empty() {
            return Err(Malformed::MissingColumn(template.to_string()));
        }
        tracing::warn!(
            "a change event lacks a column of `{template}`, so that key was not deleted"
        );
    }
    keys.sort();
    keys.dedup();
    Ok(keys)
}

fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}
