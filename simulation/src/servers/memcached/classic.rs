//! The classic text commands.

use super::items::{Counted, Direction, Item, Items, Mode, Stored};
use super::request::{Answered, BAD_FORMAT, MAX_KEY, Request, Stop, UNKNOWN};
use crate::servers::common::{number, put};

const BAD_TIME: Stop = Stop::Error("CLIENT_ERROR invalid exptime argument");

/// `get`, `gets`, `gat` and `gats`.
pub fn get(items: &mut Items, request: &mut Request) -> Answered {
    let (first, rest) = request.operands.split_first().ok_or(UNKNOWN)?;
    let mut keys = request.operands;
    let mut new_expiry = None;
    if request.name.starts_with(b"gat") {
        new_expiry = Some(items.expiry(number(first).ok_or(BAD_TIME)?));
        keys = rest;
    }
    if keys.iter().any(|key| key.len() > MAX_KEY) {
        return Err(BAD_FORMAT);
    }
    for key in keys {
        let Some(item) = items.get(key) else { continue };
        item.was_fetched = true;
        item.expires_at = new_expiry.unwrap_or(item.expires_at);
        request.output.extend_from_slice(b"VALUE ");
        request.output.extend_from_slice(key);
        put(request.output, format_args!(" {} {}", item.flags, item.value.len()));
        if request.name.ends_with(b"s") {
            put(request.output, format_args!(" {}", item.cas));
        }
        request.output.extend_from_slice(b"\r\n");
        request.answer(&item.value)?;
    }
    request.answer("END")
}

pub fn store(items: &mut Items, request: &mut Request, mode: Mode) -> Answered {
    request.expect_operands(if mode == Mode::Swap { 5 } else { 4 }, 1)?;
    let key = request.key()?;
    let flags = number(request.operands[1]).ok_or(BAD_FORMAT)?;
    let expires_at = items.expiry(number(request.operands[2]).ok_or(BAD_FORMAT)?);
    let length = number::<u32>(request.operands[3]).ok_or(BAD_FORMAT)? as usize;
    let cas = if mode == Mode::Swap { number(request.operands[4]).ok_or(BAD_FORMAT)? } else { 0 };
    request.expect_value(length);
    if let Some(line) = items.refusal(key, flags, length) {
        if mode == Mode::Set {
            items.remove(key);
        }
        return Err(Stop::Error(line));
    }
    let value = request.value()?.to_vec();
    let item = Item { value, flags, expires_at, cas, ..Item::default() };
    request.answer(match items.store(key, item, mode) {
        Stored::Yes(_) => "STORED",
        Stored::No => "NOT_STORED",
        Stored::TokenDiffers => "EXISTS",
        Stored::NotFound => "NOT_FOUND",
    })
}

pub fn count(items: &mut Items, request: &mut Request, direction: Direction) -> Answered {
    const BAD_DELTA: Stop = Stop::Error("CLIENT_ERROR invalid numeric delta argument");
    request.expect_operands(2, 1)?;
    let key = request.key()?;
    let delta = number(request.operands[1]).ok_or(BAD_DELTA)?;
    match items.count(key, direction, delta, 0).map_err(Stop::Error)? {
        Counted::To(number) => request.answer(number.to_string()),
        Counted::NotFound | Counted::TokenDiffers => request.answer("NOT_FOUND"),
    }
}

pub fn delete(items: &mut Items, request: &mut Request) -> Answered {
    const USAGE: &str = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]";
    request.expect_operands(1, 2)?;
    if !matches!(request.operands[1..], [] | [b"0" | b"noreply"] | [b"0", b"noreply"]) {
        return Err(Stop::Error(USAGE));
    }
    let key = request.key()?;
    let was_there = items.get(key).is_some();
    items.remove(key);
    request.answer(if was_there { "DELETED" } else { "NOT_FOUND" })
}

pub fn touch(items: &mut Items, request: &mut Request) -> Answered {
    request.expect_operands(2, 1)?;
    let key = request.key()?;
    let expires_at = items.expiry(number(request.operands[1]).ok_or(BAD_TIME)?);
    let Some(item) = items.get(key) else { return request.answer("NOT_FOUND") };
    item.expires_at = expires_at;
    item.was_fetched = true;
    request.answer("TOUCHED")
}

pub fn flush_all(items: &mut Items, request: &mut Request) -> Answered {
    request.expect_operands(0, 2)?;
    let has_delay = request.operands.len() > usize::from(request.is_silent());
    items.flush(if has_delay { number(request.operands[0]).ok_or(BAD_TIME)? } else { 0 });
    request.answer("OK")
}

/// `lru_crawler metadump`, with only the first two fields of each line.
pub fn list_keys(items: &mut Items, request: &mut Request) -> Answered {
    if !matches!(request.operands, [b"metadump", b"all" | b"hash"]) {
        return Err(UNKNOWN);
    }
    for (key, item) in items.iter() {
        request.output.extend_from_slice(b"key=");
        for &byte in key {
            if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
                request.output.push(byte);
            } else {
                put(request.output, format_args!("%{byte:02X}"));
            }
        }
        let expires_at = item.expires_at.map_or(-1, |time| time as i64);
        put(request.output, format_args!(" exp={expires_at}\n"));
    }
    request.answer("END")
}
