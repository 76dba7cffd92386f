//! Replies that hold a binary key as it is, line ends and all.
//!
//! `mg` and `me` spell a key in base64 only if an `ms` with `b` stored the item. After `N`, an
//! append or a counter's growth, they write its raw bytes, which must not be read as replies.

use super::key;
use crate::command::Syntax;
use crate::request::{Frame, Request};

#[inline]
pub(super) fn is_possible(request: &Request) -> bool {
    matches!(request.command.syntax, Syntax::MetaGet | Syntax::MetaDebug)
        && super::line::has_binary_key(request)
        && !key::is_plain(request.key())
}

/// Where the key starts, in a reply that names it. No spelling is shorter than the key itself.
pub(super) fn start(reply: &[u8]) -> Option<usize> {
    match reply.first_chunk()? {
        b"ME " => Some(3),
        b"HD " | b"OK " | b"VA " => {
            let line = &reply[..memchr::memchr(b'\n', reply)?];
            memchr::memmem::find(line, b" k").map(|flag| flag + 2)
        }
        _ => None,
    }
}

/// The reply with the key at `start` in base64, as the client asked for it.
pub(super) fn encoded(reply: Frame, start: usize, key: &[u8]) -> Frame {
    let (before, from_key) = reply.split_at(start);
    let Some(after) = from_key.strip_prefix(key) else { return reply };
    let mark: &[u8] = if before == b"ME " { b"" } else { b" b" };
    [before, &key::encode(key), mark, after].concat().into()
}
