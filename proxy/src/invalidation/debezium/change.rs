//! What a message tells of a row before and after one change.
//!
//! | Message | Old row | New row |
//! |---|---|---|
//! | Insert, or a snapshot's read | None | Whole |
//! | Update | Whole, partial or not sent | Whole, or not sent by MongoDB |
//! | Delete | Whole, partial or not sent | None |
//! | Flattened record | Not sent, unless it is marked as an insert or a delete | Whole |
//! | Tombstone | Not sent | None |
//!
//! A column that one row doesn't tell is known all the same if the change left it alone.

use serde_json::{Map, Value};

use super::message_key::MessageKey;
use super::row::{Cell, Row, Schema, field};
use crate::invalidation::reading::{Malformed, Obstacle};

#[derive(Clone, Copy)]
pub(super) enum Side {
    Old,
    New,
}

enum Image<'a> {
    /// There is no row on this side of the change.
    None,
    NotSent,
    /// Its blank columns stand for values that weren't sent.
    Partial(Row<'a>),
    Whole(Row<'a>),
}

impl<'a> Image<'a> {
    fn row(&self) -> Option<&Row<'a>> {
        match self {
            Image::None | Image::NotSent => None,
            Image::Partial(row) | Image::Whole(row) => Some(row),
        }
    }

    /// With its default replica identity, PostgreSQL sends only an old row's primary key.
    fn of_old(row: Row<'a>, key: &MessageKey) -> Image<'a> {
        let is_own = |name: &&String| !key.has(name) && !name.starts_with("__");
        let filled = row.columns.keys().filter(is_own).filter(|name| !row.is_blank(name)).count();
        let unnamed_key_columns = usize::from(!key.names_columns());
        if filled > unnamed_key_columns { Image::Whole(row) } else { Image::Partial(row) }
    }
}

pub(super) struct Change<'a> {
    old: Image<'a>,
    new: Image<'a>,
    key: MessageKey,
    is_document: bool,
    /// The fields that an update of a document has changed, if it says.
    changed: Option<Vec<String>>,
    /// The table that a flattened record names.
    pub table: Option<String>,
}

impl<'a> Change<'a> {
    fn new(old: Image<'a>, new: Image<'a>, key: MessageKey) -> Change<'a> {
        Change { old, new, key, is_document: false, changed: None, table: None }
    }

    pub fn tombstone(key: MessageKey) -> Change<'a> {
        Change::new(Image::NotSent, Image::None, key)
    }

    pub fn event(
        event: Map<String, Value>,
        schema: &'a Value,
        mut key: MessageKey,
    ) -> Result<Change<'a>, Malformed> {
        let mut event = Value::Object(event);
        let is_document = event["source"]["connector"] == "mongodb"
            || event["before"].is_string()
            || event["after"].is_string();
        let mut row = |name: &str| match event[name].take() {
            Value::Null => Ok(None),
            Value::Object(columns) => {
                Ok(Some(Row { columns, schema: Schema::Connect(field(schema, name)) }))
            }
            Value::String(text) => {
                Ok(Some(Row { columns: serde_json::from_str(&text)?, schema: Schema::Document }))
            }
            _ => Err(Malformed::NoChangeEvent),
        };
        let before = row("before")?;
        let after = row("after")?;
        if let Some(row) = after.as_ref().or(before.as_ref()) {
            key.name_from(row);
        }
        let connector = event["source"]["connector"].as_str();
        let may_be_partial = !is_document && connector.is_none_or(|name| name == "postgresql");
        let old = match before {
            Some(row) if may_be_partial => Image::of_old(row, &key),
            Some(row) => Image::Whole(row),
            None if event["op"] == "c" || event["op"] == "r" => Image::None,
            None => Image::NotSent,
        };
        let new = match after {
            Some(row) => Image::Whole(row),
            None if event["op"] == "d" => Image::None,
            None => Image::NotSent,
        };
        let changed = changed_fields(&event["updateDescription"]);
        Ok(Change { is_document, changed, ..Change::new(old, new, key) })
    }

    /// A record of `ExtractNewRecordState` or `ExtractNewDocumentState`.
    pub fn flattened(
        columns: Map<String, Value>,
        schema: &'a Value,
        mut key: MessageKey,
    ) -> Change<'a> {
        let text = |name: &str| columns.get(name).and_then(Value::as_str);
        let names = ["__table", "__source_table", "__collection", "__source_collection"];
        let table = names.into_iter().find_map(text).map(str::to_owned);
        let is_insert = matches!(text("__op"), Some("c" | "r"));
        let is_delete = text("__op") == Some("d")
            || columns.get("__deleted").is_some_and(|mark| mark == true || mark == "true");
        let row = Row { columns, schema: Schema::Connect(schema) };
        key.name_from(&row);
        let (old, new) = if is_delete {
            (Image::of_old(row, &key), Image::None)
        } else if is_insert {
            (Image::None, Image::Whole(row))
        } else {
            (Image::NotSent, Image::Whole(row))
        };
        Change { table, ..Change::new(old, new, key) }
    }

    /// The image of `side`, and the other one.
    fn images(&self, side: Side) -> (&Image<'a>, &Image<'a>) {
        match side {
            Side::Old => (&self.old, &self.new),
            Side::New => (&self.new, &self.old),
        }
    }

    pub fn has(&self, side: Side) -> bool {
        !matches!(self.images(side).0, Image::None)
    }

    pub fn cell(&self, side: Side, column: &str) -> Result<Cell, Obstacle> {
        let (own, other) = self.images(side);
        let own_cell = own.row().and_then(|row| row.cell(column));
        let other_cell = other.row().and_then(|row| row.cell(column));
        let is_sent = match own {
            Image::Whole(row) => !row.is_unavailable(column),
            Image::Partial(row) => !row.is_blank(column),
            Image::None | Image::NotSent => false,
        };
        if is_sent && let Some(cell) = own_cell {
            return Ok(cell);
        }
        if self.is_unchanged(column) {
            let cell = other_cell.or(own_cell).or_else(|| self.key_cell(column));
            return cell.ok_or(Obstacle::NotSent);
        }
        let lists_all_columns = match own {
            Image::Partial(row) => row.columns.keys().any(|name| !self.key.has(name)),
            _ => matches!(own, Image::Whole(_)),
        };
        if lists_all_columns && own_cell.is_none() && other_cell.is_none() {
            return Err(Obstacle::NoSuchColumn);
        }
        match (side, own) {
            // A new row lacks a value only if the change left it alone.
            (Side::New, Image::Whole(_)) => self.cell(Side::Old, column),
            _ => Err(Obstacle::NotSent),
        }
    }

    fn is_unchanged(&self, column: &str) -> bool {
        let is_within = |inner: &str, outer: &str| {
            inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        let touches = |name: &String| is_within(column, name) || is_within(name, column);
        if self.is_document {
            is_within(column, "_id")
                || self.changed.as_ref().is_some_and(|changed| !changed.iter().any(touches))
        } else {
            self.key_cell(column).is_some()
        }
    }

    fn key_cell(&self, column: &str) -> Option<Cell> {
        match column {
            "_id" if !self.key.has("_id") => self.key.document_id(),
            _ if self.is_document => None,
            _ => self.key.cell(column),
        }
    }
}

/// The paths in the `updateDescription` of MongoDB's connector. A replacement has none.
fn changed_fields(description: &Value) -> Option<Vec<String>> {
    description.as_object()?;
    let updated = description["updatedFields"].as_str().unwrap_or("{}");
    let updated: Map<String, Value> = serde_json::from_str(updated).ok()?;
    let list = |name: &str| description[name].as_array().into_iter().flatten();
    let shortened = list("truncatedArrays").map(|array| &array["field"]);
    let others = list("removedFields").chain(shortened).filter_map(Value::as_str);
    Some(updated.keys().cloned().chain(others.map(str::to_owned)).collect())
}
