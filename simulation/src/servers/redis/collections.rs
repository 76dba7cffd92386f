//! The commands for hashes, sets and lists. A change copies the whole collection, which is small.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::keyspace::{Database, Kind};
use super::strings::OVERFLOW;
use super::wire::{Answer, Reply, SYNTAX_ERROR, integer};
use crate::servers::common::number;

#[derive(Clone, Copy)]
pub enum End {
    Head,
    Tail,
}

/// Where a field's value is among a hash's parts.
fn value_index(parts: &[Vec<u8>], field: &[u8]) -> Option<usize> {
    let pair = parts.chunks(2).position(|pair| pair[0] == field)?;
    Some(pair * 2 + 1)
}

pub fn set_fields(database: &mut Database, args: &[&[u8]]) -> Answer {
    let (pairs, []) = args[1..].as_chunks() else {
        return Err("ERR wrong number of arguments for 'hset' command");
    };
    let mut parts = database.parts(args[0], Kind::Hash)?.to_vec();
    let before = parts.len();
    for [field, value] in pairs {
        match value_index(&parts, field) {
            Some(index) => parts[index] = value.to_vec(),
            None => parts.extend([field.to_vec(), value.to_vec()]),
        }
    }
    let added = (parts.len() - before) / 2;
    database.update(args[0], Kind::Hash, parts);
    Ok(Reply::count(added))
}

pub fn get_field(database: &mut Database, args: &[&[u8]]) -> Answer {
    let parts = database.parts(args[0], Kind::Hash)?;
    Ok(Reply::bulk_or_nil(value_index(parts, args[1]).map(|index| &parts[index])))
}

pub fn get_fields(database: &mut Database, args: &[&[u8]]) -> Answer {
    let pairs = database.parts(args[0], Kind::Hash)?.chunks(2);
    Ok(Reply::Map(pairs.map(|pair| (Reply::bulk(&pair[0]), Reply::bulk(&pair[1]))).collect()))
}

pub fn delete_fields(database: &mut Database, args: &[&[u8]]) -> Answer {
    let mut parts = database.parts(args[0], Kind::Hash)?.to_vec();
    let mut removed: usize = 0;
    for field in &args[1..] {
        if let Some(index) = value_index(&parts, field) {
            parts.drain(index - 1..=index);
            removed += 1;
        }
    }
    if removed > 0 {
        database.update(args[0], Kind::Hash, parts);
    }
    Ok(Reply::count(removed))
}

pub fn increment_field(database: &mut Database, args: &[&[u8]]) -> Answer {
    let delta = integer(args[2])?;
    let parts = database.parts(args[0], Kind::Hash)?;
    let old = match value_index(parts, args[1]) {
        Some(index) => integer(&parts[index]).map_err(|_| "ERR hash value is not an integer")?,
        None => 0,
    };
    let new = old.checked_add(delta).ok_or(OVERFLOW)?;
    set_fields(database, &[args[0], args[1], new.to_string().as_bytes()])?;
    Ok(Reply::Integer(new))
}

pub fn add_members(database: &mut Database, args: &[&[u8]]) -> Answer {
    let old = database.parts(args[0], Kind::Set)?;
    let mut members = old.to_vec();
    members.extend(args[1..].iter().map(|member| member.to_vec()));
    members.sort();
    members.dedup();
    let added = members.len() - old.len();
    if added > 0 {
        database.update(args[0], Kind::Set, members);
    }
    Ok(Reply::count(added))
}

pub fn remove_members(database: &mut Database, args: &[&[u8]]) -> Answer {
    let old = database.parts(args[0], Kind::Set)?;
    let mut members = old.to_vec();
    members.retain(|member| !args[1..].contains(&&member[..]));
    let removed = old.len() - members.len();
    if removed > 0 {
        database.update(args[0], Kind::Set, members);
    }
    Ok(Reply::count(removed))
}

pub fn members(database: &mut Database, args: &[&[u8]]) -> Answer {
    Ok(Reply::Set(database.parts(args[0], Kind::Set)?.iter().map(Reply::bulk).collect()))
}

/// Gives `COUNT` members, in the order of their seeded hashes. The cursor is the next member's hash,
/// so a scan skips none that stays in the set. It knows no `MATCH`.
pub fn scan_members(database: &mut Database, args: &[&[u8]]) -> Answer {
    let cursor: u64 = number(args[1]).ok_or("ERR invalid cursor")?;
    let members = database.parts(args[0], Kind::Set)?;
    let count = match args[2..] {
        [name, count] if !members.is_empty() && name.eq_ignore_ascii_case(b"count") => {
            integer(count)?
        }
        // Redis doesn't read the options for an absent key.
        [_, ..] if !members.is_empty() => return Err(SYNTAX_ERROR),
        _ => 10,
    };
    let Ok(count @ 1..) = usize::try_from(count) else { return Err(SYNTAX_ERROR) };
    let mut rest = Vec::new();
    for member in members {
        let mut hasher = DefaultHasher::new();
        (database.scan_seed, member).hash(&mut hasher);
        // Redis's cursors are smaller than its table, and 0 ends a scan.
        let position = (hasher.finish() >> 34) + 1;
        if position >= cursor {
            rest.push((position, member));
        }
    }
    rest.sort();
    let next = rest.get(count).map_or(0, |&(position, _)| position);
    let page = rest.iter().take(count).map(|(_, member)| Reply::bulk(member)).collect();
    Ok(Reply::Array(vec![Reply::bulk(next.to_string()), Reply::Array(page)]))
}

pub fn is_member(database: &mut Database, args: &[&[u8]]) -> Answer {
    Ok(Reply::count(database.parts(args[0], Kind::Set)?.iter().any(|member| member == args[1])))
}

pub fn push(database: &mut Database, args: &[&[u8]], end: End) -> Answer {
    let mut elements = database.parts(args[0], Kind::List)?.to_vec();
    for element in &args[1..] {
        match end {
            End::Head => elements.insert(0, element.to_vec()),
            End::Tail => elements.push(element.to_vec()),
        }
    }
    let length = elements.len();
    database.update(args[0], Kind::List, elements);
    Ok(Reply::count(length))
}

pub fn pop(database: &mut Database, args: &[&[u8]], end: End) -> Answer {
    let elements = database.parts(args[0], Kind::List)?;
    let split = match end {
        End::Head => elements.split_first(),
        End::Tail => elements.split_last(),
    };
    let Some((element, rest)) = split else { return Ok(Reply::Nil) };
    let reply = Reply::bulk(element);
    let rest = rest.to_vec();
    database.update(args[0], Kind::List, rest);
    Ok(reply)
}

pub fn range(database: &mut Database, args: &[&[u8]]) -> Answer {
    let first = integer(args[1])?;
    let last = integer(args[2])?;
    let elements = database.parts(args[0], Kind::List)?;
    let length = elements.len() as i64;
    let from_head = |index: i64| if index < 0 { index + length } else { index };
    let indexes = from_head(first).max(0)..=from_head(last).min(length - 1);
    Ok(Reply::Array(indexes.map(|index| Reply::bulk(&elements[index as usize])).collect()))
}
