//! The commands for strings and counters.

use super::keys::{EX, EXAT, PX, PXAT, Unit, persist};
use super::keyspace::{Database, Entry, Kind};
use super::wire::{Answer, OK, Reply, SYNTAX_ERROR, integer};

pub const OVERFLOW: &str = "ERR increment or decrement would overflow";

/// The options of `SET` and `GETEX`.
#[derive(Default)]
struct Options<'a> {
    condition: Option<Condition>,
    lifetime: Option<Lifetime>,
    /// The operand of [`Lifetime::Given`].
    time: &'a [u8],
    returns_old_value: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    IfAbsent,
    IfPresent,
}

#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Given(Unit),
    Kept,
    Removed,
}

impl<'a> Options<'a> {
    fn parse(mut words: &[&'a [u8]]) -> Answer<Options<'a>> {
        let mut options = Options::default();
        while let Some(word) = words.split_off_first() {
            let name = word.to_ascii_lowercase();
            match &name[..] {
                b"get" => options.returns_old_value = true,
                b"nx" => choose(&mut options.condition, Condition::IfAbsent)?,
                b"xx" => choose(&mut options.condition, Condition::IfPresent)?,
                b"keepttl" => choose(&mut options.lifetime, Lifetime::Kept)?,
                b"persist" => choose(&mut options.lifetime, Lifetime::Removed)?,
                b"ex" => choose(&mut options.lifetime, Lifetime::Given(EX))?,
                b"px" => choose(&mut options.lifetime, Lifetime::Given(PX))?,
                b"exat" => choose(&mut options.lifetime, Lifetime::Given(EXAT))?,
                b"pxat" => choose(&mut options.lifetime, Lifetime::Given(PXAT))?,
                _ => return Err(SYNTAX_ERROR),
            }
            if matches!(&name[..], b"ex" | b"px" | b"exat" | b"pxat") {
                options.time = words.split_off_first().ok_or(SYNTAX_ERROR)?;
            }
        }
        Ok(options)
    }
}

/// An option may be repeated, but not contradicted.
fn choose<T: Copy + PartialEq>(slot: &mut Option<T>, choice: T) -> Answer<()> {
    if *slot.get_or_insert(choice) == choice { Ok(()) } else { Err(SYNTAX_ERROR) }
}

/// The Unix millisecond that `time` stands for. `invalid` is the error for one that isn't positive.
fn deadline(database: &Database, unit: Unit, time: &[u8], invalid: &'static str) -> Answer<i64> {
    match integer(time)? {
        time @ 1.. => unit.deadline(time, database.now).ok_or(invalid),
        _ => Err(invalid),
    }
}

pub fn get(database: &mut Database, args: &[&[u8]]) -> Answer {
    Ok(Reply::bulk_or_nil(database.string(args[0])?))
}

pub fn get_many(database: &mut Database, keys: &[&[u8]]) -> Answer {
    let value = |key: &&[u8]| Reply::bulk_or_nil(database.string(key).unwrap_or(None));
    Ok(Reply::Array(keys.iter().map(value).collect()))
}

pub fn get_and_delete(database: &mut Database, args: &[&[u8]]) -> Answer {
    let reply = get(database, args)?;
    database.remove(args[0]);
    Ok(reply)
}

pub fn get_and_expire(database: &mut Database, args: &[&[u8]]) -> Answer {
    const INVALID: &str = "ERR invalid expire time in 'getex' command";
    let options = Options::parse(&args[1..])?;
    let is_for_set = options.condition.is_some() || options.returns_old_value;
    if is_for_set || options.lifetime == Some(Lifetime::Kept) {
        return Err(SYNTAX_ERROR);
    }
    let Some(value) = database.string(args[0])?.cloned() else { return Ok(Reply::Nil) };
    if let Some(Lifetime::Given(unit)) = options.lifetime {
        database.set_expiry(args[0], Some(deadline(database, unit, options.time, INVALID)?));
    } else if options.lifetime == Some(Lifetime::Removed) {
        persist(database, args)?;
    }
    Ok(Reply::Bulk(value))
}

pub fn set(database: &mut Database, args: &[&[u8]]) -> Answer {
    const INVALID: &str = "ERR invalid expire time in 'set' command";
    let options = Options::parse(&args[2..])?;
    let old = database.get(args[0]);
    let expires_at = match options.lifetime {
        None => None,
        Some(Lifetime::Given(unit)) => Some(deadline(database, unit, options.time, INVALID)?),
        Some(Lifetime::Kept) => old.and_then(|entry| entry.expires_at),
        Some(Lifetime::Removed) => return Err(SYNTAX_ERROR),
    };
    let is_allowed = match options.condition {
        None => true,
        Some(Condition::IfAbsent) => old.is_none(),
        Some(Condition::IfPresent) => old.is_some(),
    };
    let reply = if options.returns_old_value {
        get(database, args)?
    } else if is_allowed {
        OK
    } else {
        Reply::Nil
    };
    if is_allowed {
        database.insert(args[0], Entry::string(args[1], expires_at));
    }
    Ok(reply)
}

pub fn set_many(database: &mut Database, args: &[&[u8]]) -> Answer {
    let (pairs, []) = args.as_chunks() else {
        return Err("ERR wrong number of arguments for 'mset' command");
    };
    for [key, value] in pairs {
        database.insert(key, Entry::string(value, None));
    }
    Ok(OK)
}

pub fn set_if_absent(database: &mut Database, args: &[&[u8]]) -> Answer {
    let is_absent = database.get(args[0]).is_none();
    if is_absent {
        database.insert(args[0], Entry::string(args[1], None));
    }
    Ok(Reply::count(is_absent))
}

pub fn set_for_seconds(database: &mut Database, args: &[&[u8]]) -> Answer {
    let time = deadline(database, EX, args[1], "ERR invalid expire time in 'setex' command")?;
    database.insert(args[0], Entry::string(args[2], Some(time)));
    Ok(OK)
}

pub fn set_for_milliseconds(database: &mut Database, args: &[&[u8]]) -> Answer {
    let time = deadline(database, PX, args[1], "ERR invalid expire time in 'psetex' command")?;
    database.insert(args[0], Entry::string(args[2], Some(time)));
    Ok(OK)
}

pub fn append(database: &mut Database, args: &[&[u8]]) -> Answer {
    let mut value = database.string(args[0])?.cloned().unwrap_or_default();
    value.extend_from_slice(args[1]);
    let length = value.len();
    database.update(args[0], Kind::String, vec![value]);
    Ok(Reply::count(length))
}

pub fn length(database: &mut Database, args: &[&[u8]]) -> Answer {
    Ok(Reply::count(database.string(args[0])?.map_or(0, Vec::len)))
}

pub fn increment_by(database: &mut Database, args: &[&[u8]]) -> Answer {
    add(database, args[0], integer(args[1])?)
}

pub fn decrement_by(database: &mut Database, args: &[&[u8]]) -> Answer {
    let delta = integer(args[1])?.checked_neg().ok_or("ERR decrement would overflow")?;
    add(database, args[0], delta)
}

pub fn add(database: &mut Database, key: &[u8], delta: i64) -> Answer {
    let old = database.string(key)?.map_or(Ok(0), |value| integer(value))?;
    let new = old.checked_add(delta).ok_or(OVERFLOW)?;
    database.update(key, Kind::String, vec![new.to_string().into_bytes()]);
    Ok(Reply::Integer(new))
}
