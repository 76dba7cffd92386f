//! A row or a document, with what its schema says of each column.

use serde_json::{Map, Value};

use super::encoding::Encoding;

/// What Debezium sends for a large value that PostgreSQL left out: as text, and as bytes.
const UNAVAILABLE: [&str; 2] =
    ["__debezium_unavailable_value", "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ=="];

/// The payload and the schema of a message that may or may not be wrapped with its schema.
pub(super) fn unwrap(mut message: Value) -> (Value, Value) {
    let is_wrapped = message.get("op").is_none()
        && message.get("payload").is_some_and(|payload| {
            let is_alone = message.as_object().is_some_and(|fields| fields.len() == 1);
            let has_schema = message.get("schema").is_some_and(|it| it.is_object() || it.is_null());
            is_alone || has_schema || payload["op"].is_string()
        });
    if is_wrapped {
        (message["payload"].take(), message["schema"].take())
    } else {
        (message, Value::Null)
    }
}

/// The schema of a structure's field, or null.
pub(super) fn field<'a>(schema: &'a Value, name: &str) -> &'a Value {
    let mut fields = schema["fields"].as_array().into_iter().flatten();
    fields.find(|field| field["field"] == name).unwrap_or(&Value::Null)
}

#[derive(Clone, Default)]
pub(super) struct Cell {
    pub value: Value,
    pub encoding: Encoding,
}

#[derive(Clone, Copy)]
pub(super) enum Schema<'a> {
    /// Kafka Connect's, or null.
    Connect(&'a Value),
    /// A document's values show their own types.
    Document,
}

pub(super) struct Row<'a> {
    pub columns: Map<String, Value>,
    pub schema: Schema<'a>,
}

impl Row<'_> {
    /// A document has a null in every field that it lacks.
    pub fn cell(&self, column: &str) -> Option<Cell> {
        let value = self.columns.get(column).or_else(|| {
            let mut path = column.split('.');
            let outermost = self.columns.get(path.next()?)?;
            // A path through an array has no one value, so it ends at the array.
            path.try_fold(outermost, |value, name| match value {
                Value::Array(_) => Some(value),
                _ => value.get(name),
            })
        });
        Some(match self.schema {
            Schema::Connect(schema) => {
                Cell { value: value?.clone(), encoding: Encoding::of(field(schema, column)) }
            }
            Schema::Document => {
                Cell { value: value.cloned().unwrap_or_default(), encoding: Encoding::Text }
            }
        })
    }

    pub fn is_unavailable(&self, column: &str) -> bool {
        let text = self.columns.get(column).and_then(Value::as_str);
        text.is_some_and(|text| UNAVAILABLE.contains(&text))
    }

    /// Whether the column has what Debezium puts in place of a value that it wasn't sent: null, or
    /// in a `NOT NULL` column, the column's default or its type's zero.
    pub fn is_blank(&self, column: &str) -> bool {
        let Some(value) = self.columns.get(column) else { return true };
        if let Schema::Connect(schema) = self.schema
            && field(schema, column)["default"] == *value
        {
            return true;
        }
        match value {
            Value::Null | Value::Bool(false) => true,
            Value::Bool(true) => false,
            Value::Number(number) => number.as_f64() == Some(0.0),
            Value::Array(items) => items.is_empty(),
            Value::Object(fields) => fields.get("value").is_none_or(|value| value == "AA=="),
            Value::String(text) => {
                text.bytes().all(|byte| b"0.-:Z".contains(&byte))
                    || ["AA==", "{}"].contains(&text.as_str())
                    || text.starts_with("1970-01-01")
                    || self.is_unavailable(column)
            }
        }
    }
}
