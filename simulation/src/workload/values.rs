//! Values that name the writes that made them, so that a read shows which writes it has seen.
//!
//! A token is a write's [`Id`] and a comma, and dots are padding. A counter is set to a multiple of
//! [`COUNTER_STEP`] that stands for the write, and counts up from there.

use std::io::Write;

use crate::history::{Id, Value};
use crate::scenario::Content;

const COUNTER_STEP: usize = 100_000;

/// How many members one write adds to a set.
pub const MEMBERS: usize = 6;

pub fn write(id: Id, content: Content, padding: usize, value: &mut Vec<u8>) {
    let _ = match content {
        Content::Counter => write!(value, "{}", (id + 1) * COUNTER_STEP),
        _ => write!(value, "{id},"),
    };
    value.resize(value.len() + padding, b'.');
}

pub fn counter(number: usize) -> Value {
    Value::Counter {
        base: (number / COUNTER_STEP).checked_sub(1),
        increments: number % COUNTER_STEP,
    }
}

/// `None` if no writes could have made a value of these parts.
pub fn read(content: Content, parts: &[&[u8]]) -> Option<Value> {
    if let (Content::Counter, [digits]) = (content, parts) {
        return number(digits).map(counter);
    }
    let mut tokens = Vec::new();
    for piece in parts.iter().flat_map(|part| part.split_inclusive(|&byte| byte == b',')) {
        let padding = piece.iter().take_while(|&&byte| byte == b'.').count();
        if padding < piece.len() {
            tokens.push(number(piece[padding..].strip_suffix(b",")?)?);
        }
    }
    tokens.sort_unstable();
    if content == Content::Set {
        if let Some(members) = tokens.chunk_by(Id::eq).find(|members| members.len() < MEMBERS) {
            return Some(Value::PartOf(members[0]));
        }
        tokens.dedup();
    }
    Some(Value::Tokens(tokens))
}

pub fn number(digits: &[u8]) -> Option<usize> {
    str::from_utf8(digits).ok()?.parse().ok()
}
