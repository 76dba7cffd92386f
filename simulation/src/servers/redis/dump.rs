//! `DUMP` and `RESTORE`. The payload is the model's own: a mark, a version, the kind, and each part
//! after its length. Like Redis's, it holds bytes that aren't text.

use super::keys::{PX, PXAT};
use super::keyspace::{Database, Entry, Kind};
use super::wire::{Answer, OK, Reply, SYNTAX_ERROR, integer};

const MARK: &[u8] = b"\0\r\n\xff";
const KINDS: [Kind; 4] = [Kind::String, Kind::Hash, Kind::Set, Kind::List];

pub fn dump(database: &mut Database, args: &[&[u8]]) -> Answer {
    let Some(entry) = database.get(args[0]) else { return Ok(Reply::Nil) };
    let mut payload = MARK.to_vec();
    payload.extend([database.generation.dump_version(), entry.kind as u8]);
    for part in &entry.parts {
        payload.extend_from_slice(&(part.len() as u32).to_le_bytes());
        payload.extend_from_slice(part);
    }
    Ok(Reply::Bulk(payload))
}

pub fn restore(database: &mut Database, args: &[&[u8]]) -> Answer {
    let mut may_replace = false;
    let mut unit = PX;
    for option in &args[3..] {
        match &option.to_ascii_lowercase()[..] {
            b"replace" => may_replace = true,
            b"absttl" => unit = PXAT,
            _ => return Err(SYNTAX_ERROR),
        }
    }
    if !may_replace && database.get(args[0]).is_some() {
        return Err("BUSYKEY Target key name already exists.");
    }
    let expires_at = match integer(args[1])? {
        ..0 => return Err("ERR Invalid TTL value, must be >= 0"),
        0 => None,
        time => unit.deadline(time, database.now),
    };
    let entry = decode(args[2], database.generation.dump_version())
        .ok_or("ERR DUMP payload version or checksum are wrong")?;
    if expires_at.is_some_and(|time| time <= database.now) {
        database.remove(args[0]);
    } else {
        database.insert(args[0], Entry { expires_at, ..entry });
    }
    Ok(OK)
}

fn decode(payload: &[u8], newest_version: u8) -> Option<Entry> {
    let (&[version, kind], mut rest) = payload.strip_prefix(MARK)?.split_first_chunk()?;
    if version > newest_version {
        return None;
    }
    let kind = *KINDS.get(usize::from(kind))?;
    let mut parts = Vec::new();
    while !rest.is_empty() {
        let length = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?);
        parts.push(rest.split_off(..length as usize)?.to_vec());
    }
    let is_whole = !parts.is_empty() && (kind != Kind::Hash || parts.len() % 2 == 0);
    is_whole.then_some(Entry { kind, parts, expires_at: None })
}
