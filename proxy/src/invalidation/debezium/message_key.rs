//! The key of a Kafka message, which holds the row's primary key. An update never changes those
//! columns: Debezium sends a delete and an insert instead.

use serde_json::{Map, Value};

use super::encoding::Encoding;
use super::row::{Cell, Row, Schema, unwrap};

#[derive(Default)]
pub(super) struct MessageKey {
    /// The columns by name, or one column's bare value, or null.
    payload: Value,
    schema: Value,
}

impl MessageKey {
    pub fn parse(bytes: Option<&[u8]>) -> MessageKey {
        let Some(Ok(text)) = bytes.map(str::from_utf8) else { return MessageKey::default() };
        let (payload, schema) = match serde_json::from_str(text) {
            Ok(message) => unwrap(message),
            Err(_) => (printed_columns(text).map_or(text.into(), Value::Object), Value::Null),
        };
        MessageKey { payload, schema }
    }

    /// Gives a bare value the name of its column, if only one of `row`'s has that value.
    pub fn name_from(&mut self, row: &Row) {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        if self.payload.is_string() || self.payload.is_number() {
            let own = text(&self.payload);
            let mut same = row.columns.iter().filter(|(_, value)| text(value) == own);
            if let (Some((name, value)), None) = (same.next(), same.next()) {
                self.payload = Map::from_iter([(name.clone(), value.clone())]).into();
            }
        }
    }

    pub fn names_columns(&self) -> bool {
        self.payload.is_object()
    }

    pub fn has(&self, column: &str) -> bool {
        self.payload.get(column).is_some()
    }

    pub fn cell(&self, column: &str) -> Option<Cell> {
        let columns = self.payload.as_object()?.clone();
        Row { columns, schema: Schema::Connect(&self.schema) }.cell(column)
    }

    /// MongoDB's connector calls a document's `_id` `id`, and writes it as JSON in a string.
    /// Flattening leaves the bare value there.
    pub fn document_id(&self) -> Option<Cell> {
        let id = self.payload.get("id")?;
        let parsed = id.as_str().and_then(|text| serde_json::from_str(text).ok());
        let value = match parsed {
            Some(value @ (Value::Object(_) | Value::String(_))) => value,
            _ => id.clone(),
        };
        Some(Cell { value, encoding: Encoding::Text })
    }
}

/// The columns of a key that `StringConverter` wrote, as in `Struct{id=7,shop=a}`.
fn printed_columns(text: &str) -> Option<Map<String, Value>> {
    let pairs = text.strip_prefix("Struct{")?.strip_suffix('}')?.split(',');
    pairs
        .map(|pair| pair.split_once('=').map(|(name, value)| (name.into(), value.into())))
        .collect()
}
