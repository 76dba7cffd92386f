//! The commands on a whole database.

use cacheway_protocol::Reply;
use cacheway_protocol::resp::{Value, is};

use super::glob::Glob;
use super::{Answer, count, integer, syntax_error};
use crate::clock;
use crate::memory::Memory;

const DEFAULT_COUNT: usize = 10;

/// Empties one database, or all of them.
pub(super) fn flush(memory: &Memory, database: Option<u8>, args: &[&[u8]]) -> Result<(), Reply> {
    match args {
        [_] => {}
        [_, mode] if is(mode, "sync") || is(mode, "async") => {}
        _ => return Err(syntax_error()),
    }
    let mut items = memory.lock_all();
    match database {
        Some(number) => items.retain(|key| key.first() != Some(&number)),
        None => items.flush_at(items.now),
    }
    Ok(())
}

pub(super) fn size(memory: &Memory, database: u8) -> Value {
    count(memory.store.count_starting_with(database, clock::now()))
}

pub(super) fn random_key(memory: &Memory, database: u8) -> Value {
    let key = memory.store.random_key(clock::now(), |key| key.first() == Some(&database));
    key.map_or(Value::Nil, |key| Value::bulk(&key[1..]))
}

pub(super) fn list(memory: &Memory, database: u8, pattern: &[u8]) -> Answer {
    Ok(Value::Array(page(memory, database, 0, usize::MAX, Glob::new(pattern)?).1))
}

pub(super) fn scan(memory: &Memory, database: u8, args: &[&[u8]]) -> Answer {
    let cursor = integer(args[1])? as u64;
    let mut pattern = &b"*"[..];
    let mut count = DEFAULT_COUNT;
    let mut wants_strings = true;
    for option in args[2..].chunks(2) {
        match *option {
            [name, arg] if is(name, "match") => pattern = arg,
            [name, arg] if is(name, "type") => wants_strings = is(arg, "string"),
            [name, arg] if is(name, "count") && integer(arg)? > 0 => count = integer(arg)? as usize,
            _ => return Err(syntax_error()),
        }
    }
    let (next, keys) = if wants_strings {
        page(memory, database, cursor, count, Glob::new(pattern)?)
    } else {
        (0, Vec::new())
    };
    Ok(Value::Array(vec![Value::bulk(next.to_string()), Value::Array(keys)]))
}

fn page(memory: &Memory, database: u8, cursor: u64, count: usize, glob: Glob) -> (u64, Vec<Value>) {
    let mut keys = Vec::new();
    let next = memory.store.scan(cursor, count, clock::now(), |stored| {
        let key = stored.strip_prefix(&[database]).filter(|key| glob.matches(key));
        keys.extend(key.map(Value::bulk));
    });
    (next, keys)
}
