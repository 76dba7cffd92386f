//! A snapshot's bytes, as `docs/memory-pools.md` describes them.
//!
//! A snapshot written by one release must open in every later one: add versions, and never change
//! what exists.

use bytes::{Buf, BufMut};
use cacheway_protocol::Protocol;

use super::moment::Moment;
use crate::memory::items::Item;

pub const PREAMBLE: &[u8; 12] = b"CWMEMORY\x01\0\0\0";
const MAGIC_LEN: usize = 8;

pub const BLOCK_HEADER_LEN: usize = 12;

#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("it is not a Cacheway snapshot")]
    NotASnapshot,
    #[error("it has a format version that this release doesn't know")]
    OtherVersion,
    #[error("it is damaged or cut short")]
    Damaged,
    #[error("it is not the one that the last stop wrote for this pool")]
    Foreign,
    #[error("the pool had another protocol")]
    OtherProtocol,
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl From<bytes::TryGetError> for Unusable {
    fn from(_: bytes::TryGetError) -> Unusable {
        Unusable::Damaged
    }
}

/// The first block.
pub struct Header {
    pub token: u64,
    pub protocol: Protocol,
    pub saved: Moment,
    pub last_version: u64,
    pub flush_at: i64,
    pub pool: Vec<u8>,
}

/// Seals or checks a file's blocks in turn. Each checksum goes on from the one before, so a block
/// that is missing, moved or of another file shows.
#[derive(Default)]
pub struct Chain(u32);

pub fn check_preamble(bytes: &[u8]) -> Result<(), Unusable> {
    if !bytes.starts_with(&PREAMBLE[..MAGIC_LEN]) {
        return Err(Unusable::NotASnapshot);
    }
    if bytes == PREAMBLE { Ok(()) } else { Err(Unusable::OtherVersion) }
}

/// A block's body is appended to this, and then it is [sealed](Chain::seal).
pub fn begin_block() -> Vec<u8> {
    vec![0; BLOCK_HEADER_LEN]
}

/// The length has a checksum of its own, so that a damaged one claims no memory.
pub fn body_len(mut header: &[u8]) -> Result<usize, Unusable> {
    let length = header.try_get_u32_le()?;
    let is_whole = header.try_get_u32_le()? == crc32fast::hash(&length.to_le_bytes());
    if is_whole { Ok(length as usize) } else { Err(Unusable::Damaged) }
}

impl Chain {
    pub fn seal(&mut self, block: &mut [u8]) {
        let (mut header, body) = block.split_at_mut(BLOCK_HEADER_LEN);
        let length = body.len() as u32;
        header.put_u32_le(length);
        header.put_u32_le(crc32fast::hash(&length.to_le_bytes()));
        header.put_u32_le(self.add(body));
    }

    pub fn check(&mut self, header: &[u8], body: &[u8]) -> Result<(), Unusable> {
        let is_whole = body.len() == body_len(header)?
            && header.get(8..) == Some(&self.add(body).to_le_bytes());
        if is_whole { Ok(()) } else { Err(Unusable::Damaged) }
    }

    fn add(&mut self, body: &[u8]) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.0);
        hasher.update(body);
        self.0 = hasher.finalize();
        self.0
    }
}

impl Header {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.token);
        out.put_u8(u8::from(self.protocol == Protocol::Redis));
        out.put_i64_le(self.saved.unix);
        out.put_u64_le(self.saved.boot);
        out.put_i64_le(self.saved.since_boot);
        out.put_u64_le(self.last_version);
        out.put_i64_le(self.flush_at);
        out.put_slice(&self.pool);
    }

    pub fn read(mut body: &[u8]) -> Result<Header, Unusable> {
        Ok(Header {
            token: body.try_get_u64_le()?,
            protocol: if body.try_get_u8()? == 0 { Protocol::Memcached } else { Protocol::Redis },
            saved: Moment {
                unix: body.try_get_i64_le()?,
                boot: body.try_get_u64_le()?,
                since_boot: body.try_get_i64_le()?,
            },
            last_version: body.try_get_u64_le()?,
            flush_at: body.try_get_i64_le()?,
            pool: body.to_vec(),
        })
    }
}

pub(super) fn write_item(out: &mut Vec<u8>, key: &[u8], item: &Item, expires_at: i64) {
    out.put_u32_le(key.len() as u32);
    out.put_u32_le(item.value.len() as u32);
    out.put_i64_le(expires_at);
    out.put_i64_le(item.used_at);
    out.put_u64_le(item.version);
    out.put_u32_le(item.flags);
    out.put_u8(
        u8::from(item.was_read) | u8::from(item.is_stale) << 1 | u8::from(item.has_refiller) << 2,
    );
    out.put_slice(key);
    out.put_slice(&item.value);
}

/// Takes one item off the start of `body`.
pub(super) fn read_item<'a>(body: &mut &'a [u8]) -> Result<(&'a [u8], Item), Unusable> {
    let key_len = body.try_get_u32_le()? as usize;
    let value_len = body.try_get_u32_le()? as usize;
    let expires_at = body.try_get_i64_le()?;
    let used_at = body.try_get_i64_le()?;
    let version = body.try_get_u64_le()?;
    let flags = body.try_get_u32_le()?;
    let marks = body.try_get_u8()?;
    let key = body.split_off(..key_len).ok_or(Unusable::Damaged)?;
    let value = body.split_off(..value_len).ok_or(Unusable::Damaged)?;
    let item = Item {
        used_at: used_at.max(0),
        version,
        flags,
        was_read: marks & 1 != 0,
        is_stale: marks & 2 != 0,
        has_refiller: marks & 4 != 0,
        ..Item::new(value, expires_at)
    };
    Ok((key, item))
}
