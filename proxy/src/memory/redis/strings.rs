//! The string commands.

use cacheway_protocol::resp::{self, Unit, Value, is};
use cacheway_protocol::{Operation, Reply};

use super::database::{Database, value_of};
use super::expiry::positive_time;
use super::{Answer, count, integer, operand, syntax_error};
use crate::memory::items::{Item, NEVER};

/// Redis prints a float with no more places than this.
const MAX_PLACES: usize = 17;

/// The options of `SET` and `GETEX`.
#[derive(Default)]
struct Options<'a> {
    /// `XX` or `NX`.
    must_exist: Option<bool>,
    returns_old: bool,
    /// `KEEPTTL` for `SET`, and `PERSIST` for `GETEX`.
    is_untimed: bool,
    time: Option<(Unit, &'a [u8])>,
}

impl<'a> Options<'a> {
    /// An option may be repeated, but not contradicted.
    fn read(mut args: &[&'a [u8]], operation: Operation) -> Result<Options<'a>, Reply> {
        let is_set = operation == Operation::Set;
        let mut options = Options::default();
        while let Some(&arg) = args.split_off_first() {
            let Options { must_exist, is_untimed, time, .. } = options;
            if is_set && (is(arg, "xx") || is(arg, "nx")) && must_exist != Some(is(arg, "nx")) {
                options.must_exist = Some(is(arg, "xx"));
            } else if is_set && is(arg, "get") {
                options.returns_old = true;
            } else if is(arg, if is_set { "keepttl" } else { "persist" }) && time.is_none() {
                options.is_untimed = true;
            } else if let Some(unit) = Unit::of(arg)
                && !is_untimed
                && time.is_none_or(|(earlier, _)| earlier == unit)
            {
                options.time = Some((unit, operand(&mut args)?));
            } else {
                return Err(syntax_error());
            }
        }
        Ok(options)
    }

    fn expires_at(&self, now: i64, command: &[u8]) -> Result<Option<i64>, Reply> {
        self.time.map(|(unit, time)| positive_time(unit, time, now, command)).transpose()
    }
}

pub(super) fn get_many(database: &mut Database, args: &[&[u8]]) -> Answer {
    Ok(Value::Array(args[1..].iter().map(|key| database.value(key)).collect()))
}

pub(super) fn length(database: &mut Database, args: &[&[u8]]) -> Answer {
    Ok(count(database.read(args[1]).map_or(0, |item| item.value.len())))
}

pub(super) fn get_range(database: &mut Database, args: &[&[u8]]) -> Answer {
    let start = integer(args[2])?;
    let end = integer(args[3])?;
    let value = database.read(args[1]).map(|item| item.value).unwrap_or_default();
    let offset = |at: i64| if at < 0 { (value.len() as i64 + at).max(0) } else { at } as usize;
    let range = offset(start)..offset(end).saturating_add(1).min(value.len());
    let is_empty = range.is_empty() || (end < start && start < 0);
    Ok(Value::Bulk(if is_empty { Default::default() } else { value.slice(range).into() }))
}

pub(super) fn get_and_retime(database: &mut Database, args: &[&[u8]]) -> Answer {
    let options = Options::read(&args[2..], Operation::GetAndRetime)?;
    let Some(item) = database.read(args[1]) else { return Ok(Value::Nil) };
    let expires_at = options.expires_at(database.now(), args[0])?;
    let expires_at = expires_at.or(options.is_untimed.then_some(NEVER));
    if let Some(expires_at) = expires_at.filter(|&time| time != item.expires_at) {
        database.put(args[1], Item { expires_at, ..item.clone() })?;
    }
    Ok(value_of(Some(item)))
}

pub(super) fn set(database: &mut Database, args: &[&[u8]]) -> Answer {
    let options = Options::read(&args[3..], Operation::Set)?;
    let expires_at = options.expires_at(database.now(), args[0])?;
    let old = if args.len() > 3 { database.peek(args[1]) } else { None };
    let is_wanted = options.must_exist.is_none_or(|must_exist| must_exist == old.is_some());
    if is_wanted {
        let kept = if options.is_untimed { old.as_ref().map(|old| old.expires_at) } else { None };
        database.put(args[1], Item::new(args[2], expires_at.or(kept).unwrap_or(NEVER)))?;
    }
    Ok(match (options.returns_old, is_wanted) {
        (true, _) => value_of(old),
        (_, true) => Value::ok(),
        _ => Value::Nil,
    })
}

pub(super) fn set_expiring(database: &mut Database, args: &[&[u8]], unit: Unit) -> Answer {
    let expires_at = positive_time(unit, args[2], database.now(), args[0])?;
    database.put(args[1], Item::new(args[3], expires_at)).map(|()| Value::ok())
}

pub(super) fn set_many(database: &mut Database, args: &[&[u8]]) -> Answer {
    let pairs = args[1..].as_chunks().0;
    for &[key, value] in pairs {
        if let Err(refusal) = database.put(key, Item::new(value, NEVER)) {
            // Half of the command must not stay, nor a value that it meant to replace.
            for [key, _] in pairs {
                database.remove(key);
            }
            return Err(refusal);
        }
    }
    Ok(Value::ok())
}

pub(super) fn set_if_all_absent(database: &mut Database, args: &[&[u8]]) -> Answer {
    if args.len().is_multiple_of(2) {
        return Err(resp::wrong_arity("msetnx"));
    }
    if args[1..].iter().step_by(2).any(|key| database.peek(key).is_some()) {
        return Ok(Value::Integer(0));
    }
    set_many(database, args).map(|_| Value::Integer(1))
}

pub(super) fn append(database: &mut Database, args: &[&[u8]]) -> Answer {
    let old = database.peek(args[1]);
    write_at(database, args[1], old.as_ref().map_or(0, |old| old.value.len()), args[2], old)
}

pub(super) fn set_range(database: &mut Database, args: &[&[u8]]) -> Answer {
    let offset = usize::try_from(integer(args[2])?);
    let offset = offset.map_err(|_| resp::error("ERR offset is out of range"))?;
    if args[3].is_empty() {
        return length(database, args);
    }
    let old = database.peek(args[1]);
    write_at(database, args[1], offset, args[3], old)
}

fn write_at(
    database: &mut Database,
    key: &[u8],
    offset: usize,
    bytes: &[u8],
    old: Option<Item>,
) -> Answer {
    let old_value = old.as_ref().map_or(&[][..], |old| &old.value);
    let end = offset.saturating_add(bytes.len());
    let length = end.max(old_value.len());
    database.check_size(key, length)?;
    let mut value = vec![0; length];
    value[..old_value.len()].copy_from_slice(old_value);
    value[offset..end].copy_from_slice(bytes);
    rewrite(database, key, value, old).map(|()| count(length))
}

pub(super) fn increment(database: &mut Database, args: &[&[u8]]) -> Answer {
    add(database, args[1], step(args)?)
}

pub(super) fn decrement(database: &mut Database, args: &[&[u8]]) -> Answer {
    let delta = step(args)?.checked_neg();
    add(database, args[1], delta.ok_or_else(|| resp::error("ERR decrement would overflow"))?)
}

fn step(args: &[&[u8]]) -> Result<i64, Reply> {
    args.get(2).map_or(Ok(1), |step| integer(step))
}

fn add(database: &mut Database, key: &[u8], delta: i64) -> Answer {
    let old = database.peek(key);
    let sum = old.as_ref().map_or(Ok(0), |old| integer(&old.value))?.checked_add(delta);
    let sum = sum.ok_or_else(|| resp::error("ERR increment or decrement would overflow"))?;
    rewrite(database, key, sum.to_string().into_bytes(), old).map(|()| Value::Integer(sum))
}

pub(super) fn add_float(database: &mut Database, args: &[&[u8]]) -> Answer {
    let old = database.peek(args[1]);
    let terms = [old.as_ref().map_or(Ok(0.0), |old| float(&old.value))?, float(args[2])?];
    let sum = terms[0] + terms[1];
    if !sum.is_finite() {
        return Err(resp::error("ERR increment would produce NaN or Infinity"));
    }
    // Redis adds with more bits than it prints, so 0.1 and 0.2 make 0.3. Here, a sum is rounded to
    // the places of its terms. Adding 0 turns -0 into 0.
    let places = |term: f64| term.to_string().split_once('.').map_or(0, |(_, after)| after.len());
    let places = places(terms[0]).max(places(terms[1])).min(MAX_PLACES);
    let text = (format!("{sum:.places$}").parse().unwrap_or(sum) + 0.0).to_string();
    rewrite(database, args[1], text.clone().into_bytes(), old).map(|()| Value::bulk(text))
}

fn float(text: &[u8]) -> Result<f64, Reply> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse::<f64>().ok());
    number.filter(|it| !it.is_nan()).ok_or_else(|| resp::error("ERR value is not a valid float"))
}

/// Stores a value that was made from the `old` one, and so keeps its expiry time.
fn rewrite(
    database: &mut Database,
    key: &[u8],
    value: Vec<u8>,
    old: Option<Item>,
) -> Result<(), Reply> {
    database.put(key, Item::new(value, old.map_or(NEVER, |old| old.expires_at)))
}
