//! What a source's message calls for, and what can be wrong with it. No reason quotes the message,
//! which may be private.

use crate::journal::StoredKey;
use crate::state::Mode;

#[derive(Debug)]
pub struct Reading {
    pub mode: Mode,
    pub keys: Vec<StoredKey>,
    /// Every key that starts with one of these is to go.
    pub prefixes: Vec<String>,
    pub unresolved: Vec<Unresolved>,
}

impl Reading {
    pub fn of(mode: Mode, keys: Vec<StoredKey>) -> Reading {
        Reading { mode, keys, prefixes: Vec::new(), unresolved: Vec::new() }
    }
}

/// Why a message is not one of its source's format.
#[derive(Debug, thiserror::Error)]
pub enum Malformed {
    #[error("it is not the JSON expected, at line {} and column {}", .0.line(), .0.column())]
    Json(#[from] serde_json::Error),
    #[error("it is empty")]
    Empty,
    #[error("it has no key")]
    NoKey,
    #[error("it is not a change event")]
    NoChangeEvent,
    #[error("its rows lack a column of `{0}`")]
    MissingColumn(String),
}

/// Why a message that reports a change doesn't give all its keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Unresolved {
    #[error("the message is of a later version of Cacheway")]
    LaterVersion,
    #[error("a flattened record doesn't name its table; set `add.fields=table` on the transform")]
    NoTable,
    #[error("`{0}` can't be filled, because {1}")]
    Unfilled(String, Obstacle),
    #[error(
        "a change event lacks a column of `{0}`; if that is meant for another table, move it to `tables`"
    )]
    OtherTable(String),
}

impl Unresolved {
    pub fn leaves_old_value(&self) -> bool {
        !matches!(self, Unresolved::OtherTable(_))
    }
}

/// What keeps a column from being part of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Obstacle {
    #[error("the table lacks one of its columns")]
    NoSuchColumn,
    #[error(
        "the event lacks a column's old or new value; set REPLICA IDENTITY FULL on PostgreSQL, \
         capture pre-images on MongoDB, and don't flatten events"
    )]
    NotSent,
    #[error(
        "a column looks like a decimal in base64, and the event has no schema; \
         write `{{column:decimal(SCALE)}}`, or `{{column:text}}` if it is text"
    )]
    MaybeDecimal,
    #[error("a number has too many digits for JSON; set `decimal.handling.mode=string`")]
    Imprecise,
    #[error("a column's value is not of its type, or is of one that has no text, such as an array")]
    NoText,
    #[error("its columns can be spelled in too many ways; mark some with `:text`")]
    TooManySpellings,
}
