//! `DUMP` and `RESTORE`, in Redis's own format, so that strings can be copied either way.
//!
//! A payload is a type byte, the value as an RDB file holds it, a version and a checksum.

use cacheway_protocol::Reply;
use cacheway_protocol::resp::{self, PX, PXAT, Value, is};
use crc::{CRC_64_REDIS, Crc};

use super::database::Database;

use super::{Answer, expiry, integer, needs_real_redis, operand, syntax_error};
use crate::memory::items::{Item, NEVER};

static CHECKSUM: Crc<u64> = Crc::<u64>::new(&CRC_64_REDIS);

/// The RDB version of Redis 7.0. Strings are the same in every version, so any is read.
const RDB_VERSION: u16 = 10;

const STRING: u8 = 0;

/// First bytes of a length. One below `LENGTH_14` is the whole length.
const LENGTH_14: u8 = 0x40;
const LENGTH_32: u8 = 0x80;

/// First bytes of a string that isn't a length and its bytes.
const INTEGER_8: u8 = 0xC0;
const INTEGER_16: u8 = 0xC1;
const INTEGER_32: u8 = 0xC2;
const COMPRESSED: u8 = 0xC3;

pub(super) fn dump(database: &mut Database, args: &[&[u8]]) -> Answer {
    let Some(Item { value, .. }) = database.read(args[1]) else { return Ok(Value::Nil) };
    let mut payload = vec![STRING];
    match value.len() as u32 {
        length @ ..0x40 => payload.push(length as u8),
        length @ ..0x4000 => payload.extend([LENGTH_14 | (length >> 8) as u8, length as u8]),
        length => payload.extend([LENGTH_32].into_iter().chain(length.to_be_bytes())),
    }
    payload.extend_from_slice(&value);
    payload.extend(RDB_VERSION.to_le_bytes());
    payload.extend(CHECKSUM.checksum(&payload).to_le_bytes());
    Ok(Value::Bulk(payload.into()))
}

pub(super) fn restore(database: &mut Database, args: &[&[u8]]) -> Answer {
    let key = args[1];
    let mut replaces = false;
    let mut unit = PX;
    let mut options = &args[4..];
    while let Some(option) = options.split_off_first() {
        match option {
            _ if is(option, "replace") => replaces = true,
            _ if is(option, "absttl") => unit = PXAT,
            // Hints for Redis's eviction, which the store has no use for.
            _ if is(option, "idletime") || is(option, "freq") => {
                integer(operand(&mut options)?)?;
            }
            _ => return Err(syntax_error()),
        }
    }
    if !replaces && database.peek(key).is_some() {
        return Err(resp::error("BUSYKEY Target key name already exists."));
    }
    let expires_at = match integer(args[2])? {
        ..0 => return Err(resp::error("ERR Invalid TTL value, must be >= 0")),
        0 => NEVER,
        time => expiry::time(time, unit, database.now(), args[0])?,
    };
    let [STRING, encoded @ ..] = verified(args[3])? else {
        return Err(needs_real_redis("RESTORE of anything but a string"));
    };
    let value = decode(encoded, |length| database.check_size(key, length))?;
    database.put(key, Item::new(value, expires_at)).map(|()| Value::ok())
}

/// The payload without its version and checksum.
fn verified(payload: &[u8]) -> Result<&[u8], Reply> {
    let is_sound = |(body, sum): &(&[u8], &[u8; 8])| CHECKSUM.checksum(body).to_le_bytes() == **sum;
    match payload.split_last_chunk().filter(is_sound) {
        Some(([body @ .., _, _], _)) => Ok(body),
        _ => Err(resp::error("ERR DUMP payload version or checksum are wrong")),
    }
}

/// `check_size` is asked before a compressed value is given the memory that it claims to need.
fn decode(
    encoded: &[u8],
    check_size: impl Fn(usize) -> Result<(), Reply>,
) -> Result<Vec<u8>, Reply> {
    let malformed = || resp::error("ERR Bad data format");
    let digits = |number: i32| Some(number.to_string().into_bytes());
    let value = match *encoded {
        [INTEGER_8, byte] => digits(byte.cast_signed().into()),
        [INTEGER_16, a, b] => digits(i16::from_le_bytes([a, b]).into()),
        [INTEGER_32, a, b, c, d] => digits(i32::from_le_bytes([a, b, c, d])),
        [COMPRESSED, ref rest @ ..] => {
            let (packed_len, rest) = split_length(rest).ok_or_else(malformed)?;
            let (length, packed) = split_length(rest).ok_or_else(malformed)?;
            check_size(length)?;
            let value = lzf::decompress(packed, length).ok();
            value.filter(|value| (value.len(), packed.len()) == (length, packed_len))
        }
        _ => split_length(encoded)
            .filter(|(length, value)| *length == value.len())
            .map(|(_, value)| value.to_vec()),
    };
    value.ok_or_else(malformed)
}

fn split_length(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let (length, rest) = match *bytes {
        [length @ ..LENGTH_14, ref rest @ ..] => ([0, 0, 0, length], rest),
        [high @ LENGTH_14..LENGTH_32, low, ref rest @ ..] => ([0, 0, high - LENGTH_14, low], rest),
        [LENGTH_32, a, b, c, d, ref rest @ ..] => ([a, b, c, d], rest),
        _ => return None,
    };
    Some((u32::from_be_bytes(length) as usize, rest))
}
