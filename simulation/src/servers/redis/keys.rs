//! The commands for keys of any kind.

use super::keyspace::{Database, Kind};
use super::wire::{Answer, OK, Reply, SYNTAX_ERROR, integer};

/// How a command states a time.
#[derive(Clone, Copy, PartialEq)]
pub struct Unit {
    milliseconds: i64,
    is_absolute: bool,
}

pub const EX: Unit = Unit { milliseconds: 1000, is_absolute: false };
pub const PX: Unit = Unit { milliseconds: 1, is_absolute: false };
pub const EXAT: Unit = Unit { milliseconds: 1000, is_absolute: true };
pub const PXAT: Unit = Unit { milliseconds: 1, is_absolute: true };

impl Unit {
    /// `time` in Unix milliseconds, unless that overflows.
    pub fn deadline(self, time: i64, now: i64) -> Option<i64> {
        time.checked_mul(self.milliseconds)?.checked_add(self.origin(now))
    }

    fn origin(self, now: i64) -> i64 {
        if self.is_absolute { 0 } else { now }
    }
}

pub fn delete(database: &mut Database, keys: &[&[u8]]) -> Answer {
    Ok(Reply::count(keys.iter().filter_map(|key| database.remove(key)).count()))
}

pub fn count_existing(database: &mut Database, keys: &[&[u8]]) -> Answer {
    Ok(Reply::count(keys.iter().filter_map(|key| database.get(key)).count()))
}

pub fn kind(database: &mut Database, args: &[&[u8]]) -> Answer {
    Ok(Reply::Status(match database.get(args[0]).map(|entry| entry.kind) {
        None => "none",
        Some(Kind::String) => "string",
        Some(Kind::Hash) => "hash",
        Some(Kind::Set) => "set",
        Some(Kind::List) => "list",
    }))
}

pub fn rename(database: &mut Database, args: &[&[u8]]) -> Answer {
    let entry = database.get(args[0]).ok_or("ERR no such key")?.clone();
    if args[0] != args[1] {
        database.remove(args[0]);
        database.insert(args[1], entry);
    }
    Ok(OK)
}

pub fn rename_if_absent(database: &mut Database, args: &[&[u8]]) -> Answer {
    database.get(args[0]).ok_or("ERR no such key")?;
    let is_free = database.get(args[1]).is_none();
    if is_free {
        rename(database, args)?;
    }
    Ok(Reply::count(is_free))
}

pub fn time_left(database: &mut Database, args: &[&[u8]], unit: Unit) -> Answer {
    let Some(entry) = database.get(args[0]) else { return Ok(Reply::Integer(-2)) };
    let Some(time) = entry.expires_at else { return Ok(Reply::Integer(-1)) };
    let left = time - unit.origin(database.now);
    Ok(Reply::Integer(left.saturating_add(unit.milliseconds / 2) / unit.milliseconds))
}

/// `EXPIRE` and its like, with one condition at most.
pub fn expire(database: &mut Database, args: &[&[u8]], unit: Unit) -> Answer {
    let new = unit.deadline(integer(args[1])?, database.now).ok_or("ERR invalid expire time")?;
    let Some(entry) = database.get(args[0]) else { return Ok(Reply::Integer(0)) };
    let old = entry.expires_at;
    let is_allowed = match &args[2..].concat().to_ascii_lowercase()[..] {
        b"" => true,
        b"nx" => old.is_none(),
        b"xx" => old.is_some(),
        b"gt" => old.is_some_and(|old| new > old),
        b"lt" => old.is_none_or(|old| new < old),
        _ => return Err(SYNTAX_ERROR),
    };
    if is_allowed {
        database.set_expiry(args[0], Some(new));
    }
    Ok(Reply::count(is_allowed))
}

pub fn persist(database: &mut Database, args: &[&[u8]]) -> Answer {
    let has_expiry = database.get(args[0]).is_some_and(|entry| entry.expires_at.is_some());
    if has_expiry {
        database.set_expiry(args[0], None);
    }
    Ok(Reply::count(has_expiry))
}

pub fn flush(database: &mut Database, args: &[&[u8]]) -> Answer {
    if !matches!(&args.concat().to_ascii_lowercase()[..], b"" | b"sync" | b"async") {
        return Err(SYNTAX_ERROR);
    }
    database.clear();
    Ok(OK)
}

/// Gives every key in one page, as Redis may whatever the `COUNT`.
pub fn scan(database: &mut Database, args: &[&[u8]]) -> Answer {
    let mut pattern: &[u8] = b"*";
    for option in args[1..].chunks(2) {
        match option {
            [name, value] if name.eq_ignore_ascii_case(b"match") => pattern = value,
            [name, _] if name.eq_ignore_ascii_case(b"count") => {}
            _ => return Err(SYNTAX_ERROR),
        }
    }
    let keys = database.keys().filter(|key| is_match(pattern, key)).map(Reply::bulk).collect();
    Ok(Reply::Array(vec![Reply::bulk("0"), Reply::Array(keys)]))
}

/// Matches a glob with `*`, `?` and `\`, but no classes.
fn is_match(pattern: &[u8], text: &[u8]) -> bool {
    match pattern {
        [] => text.is_empty(),
        [b'*', rest @ ..] => (0..=text.len()).any(|skipped| is_match(rest, &text[skipped..])),
        [b'?', rest @ ..] => !text.is_empty() && is_match(rest, &text[1..]),
        [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
            text.first() == Some(byte) && is_match(rest, &text[1..])
        }
    }
}
