//! The commands on keys, whatever their values.

use cacheway_protocol::resp::{self, Value, is};

use super::database::{Database, database_number, stored_key};
use super::{Answer, count, operand, syntax_error};
use crate::memory::items::Item;

/// Redis keeps a string up to this long inside its object.
const MAX_EMBEDDED: usize = 44;

/// What becomes of a value that the destination of a rename or a copy has already.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfTaken {
    Replace,
    Keep,
}

pub(super) fn count_if(args: &[&[u8]], mut finds: impl FnMut(&[u8]) -> Option<Item>) -> Answer {
    Ok(count(args[1..].iter().filter_map(|key| finds(key)).count()))
}

pub(super) fn rename(database: &mut Database, args: &[&[u8]], if_taken: IfTaken) -> Answer {
    let item = database.peek(args[1]).ok_or_else(|| resp::error("ERR no such key"))?;
    if args[1] == args[2] || (if_taken == IfTaken::Keep && database.peek(args[2]).is_some()) {
        return Ok(Value::Integer(0));
    }
    database.check_size(args[2], item.value.len())?;
    database.remove(args[1]);
    database.put(args[2], item).map(|()| Value::Integer(1))
}

pub(super) fn copy(database: &mut Database, args: &[&[u8]]) -> Answer {
    let mut number = database.number;
    let mut if_taken = IfTaken::Keep;
    let mut options = &args[3..];
    while let Some(option) = options.split_off_first() {
        if is(option, "replace") {
            if_taken = IfTaken::Replace;
        } else if is(option, "db") {
            number = database_number(operand(&mut options)?)?;
        } else {
            return Err(syntax_error());
        }
    }
    copy_to(database, args[1], (number, args[2]), if_taken)
}

pub(super) fn move_to_database(database: &mut Database, args: &[&[u8]]) -> Answer {
    let copied = copy_to(database, args[1], (database_number(args[2])?, args[1]), IfTaken::Keep)?;
    if copied == Value::Integer(1) {
        database.remove(args[1]);
    }
    Ok(copied)
}

fn copy_to(
    database: &mut Database,
    from: &[u8],
    (number, to): (u8, &[u8]),
    if_taken: IfTaken,
) -> Answer {
    if (number, to) == (database.number, from) {
        return Err(resp::error("ERR source and destination objects are the same"));
    }
    let item = database.peek(from);
    database.in_database(number, |target| match item {
        Some(item) if if_taken == IfTaken::Replace || target.peek(to).is_none() => {
            target.put(to, item).map(|()| Value::Integer(1))
        }
        _ => Ok(Value::Integer(0)),
    })
}

/// What Redis would say of the value if it had just been set.
pub(super) fn encoding(database: &mut Database, args: &[&[u8]]) -> Answer {
    Ok(match database.peek(args[2]) {
        None => Value::Nil,
        Some(item) if item.value.len() > MAX_EMBEDDED => Value::bulk("raw"),
        Some(item) => Value::bulk(resp::parse_integer(&item.value).map_or("embstr", |_| "int")),
    })
}

pub(super) fn idle_time(database: &mut Database, args: &[&[u8]]) -> Answer {
    let now = database.now();
    figure(database, args[2], |item| item.idle_seconds(now))
}

pub(super) fn usage(database: &mut Database, args: &[&[u8]]) -> Answer {
    let key = stored_key(database.number, args[2]);
    figure(database, args[2], |item| item.weight(&key) as i64)
}

/// A number about a key's item, or nil.
pub(super) fn figure(database: &mut Database, key: &[u8], of: impl Fn(&Item) -> i64) -> Answer {
    Ok(database.peek(key).map_or(Value::Nil, |item| Value::Integer(of(&item))))
}
