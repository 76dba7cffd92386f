//! Redis's protocol, RESP2 and RESP3.

pub(crate) mod absent;
pub(crate) mod args;
mod blocking;
mod contents;
mod cursor;
pub(crate) mod decode;
pub(crate) mod edit;
pub(crate) mod expiry;
mod inline;
pub(crate) mod keys;
pub(crate) mod make;
pub(crate) mod replies;
mod transaction;
mod value;

pub use args::Args;
pub use blocking::Blocking;
pub use contents::Contents;
pub use make::command;
pub use replies::FrameReader;
pub use transaction::{aborted, transaction, watched_transaction};
pub use value::Value;

use crate::codec::{Output, parse_length};
use crate::command::Protocol;
pub use crate::command::{EX, EXAT, PX, PXAT, Unit};
use crate::request::Reply;

pub const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";
pub const NO_SUCH_DATABASE: &str = "ERR DB index is out of range";
pub const SYNTAX_ERROR: &str = "ERR syntax error";

/// A memory pool's refusal of a value. Like memcached, the pool drops the value that it had.
pub const TOO_LARGE_FOR_POOL: &str =
    "ERR string exceeds maximum allowed size (for a pool with this `memory`)";

pub(crate) fn is_too_large_for_pool(error: &[u8]) -> bool {
    error.strip_prefix(b"-").is_some_and(|text| text.starts_with(TOO_LARGE_FOR_POOL.as_bytes()))
}

/// An error reply. `text` starts with its code, such as `ERR`.
pub fn error(text: impl AsRef<[u8]>) -> Reply {
    Reply::refused(Protocol::Redis, text)
}

pub fn wrong_arity(name: &str) -> Reply {
    error(format!("ERR wrong number of arguments for '{name}' command"))
}

/// Reads an integer as strictly as Redis does: no sign but a minus, and no leading zero.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}

impl Reply {
    /// The reply's value, if it is a RESP integer.
    pub fn integer(&self) -> Option<i64> {
        parse_integer(self.frame.strip_prefix(b":")?.strip_suffix(b"\r\n")?)
    }
}

/// The body of the bulk string at `at`, if it is whole, well formed and under ten million bytes.
#[inline(always)]
fn short_bulk(input: &[u8], at: usize) -> Option<std::ops::Range<usize>> {
    let digit = |byte: u8| usize::from(byte - b'0');
    let (length, body) = match *input.get(at..)? {
        [b'$', a @ b'1'..=b'9', b'\r', b'\n', ref body @ ..] => (digit(a), body),
        [b'$', a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ref body @ ..] => {
            (digit(a) * 10 + digit(b), body)
        }
        [b'$', a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b'\r', b'\n', ref body @ ..] => {
            (digit(a) * 100 + digit(b) * 10 + digit(c), body)
        }
        [b'$', b'1'..=b'9', ..] => longer_length(&input[at + 1..])?,
        _ => return None,
    };
    let start = input.len() - body.len();
    (body.get(length..length + 2)? == b"\r\n").then_some(start..start + length)
}

/// The length of up to seven digits that `text` starts with, and what follows its line.
#[inline(never)]
fn longer_length(text: &[u8]) -> Option<(usize, &[u8])> {
    let (digits, rest) = text.split_at(text.iter().take(8).position(|&byte| byte == b'\r')?);
    Some((parse_length(digits)?, rest.strip_prefix(b"\r\n")?))
}

#[inline]
fn put_header(out: &mut Vec<u8>, marker: u8, number: impl itoa::Integer) {
    let mut buffer = itoa::Buffer::new();
    // Copies of a known length need no call.
    match *buffer.format(number).as_bytes() {
        [only] => out.extend_from_slice(&[marker, only, b'\r', b'\n']),
        [tens, ones] => out.extend_from_slice(&[marker, tens, ones, b'\r', b'\n']),
        ref digits => {
            out.push(marker);
            out.extend_from_slice(digits);
            out.extend_from_slice(b"\r\n");
        }
    }
}

impl Output {
    /// Writes a header, such as `*3\r\n`.
    #[inline]
    pub(crate) fn put_header(&mut self, marker: u8, number: impl itoa::Integer) {
        put_header(self.tail(), marker, number);
    }
}

fn put_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    put_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// The frame of a command.
fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(args.iter().map(|arg| arg.as_ref().len() + 16).sum());
    put_header(&mut frame, b'*', args.len());
    for arg in args {
        put_bulk(&mut frame, arg.as_ref());
    }
    frame
}

/// Whether `arg` is the given option, in any case. Redis reads an option only up to a NUL, and
/// one that the proxy overlooked could name a key or block a shared connection.
pub fn is(arg: &[u8], option: &str) -> bool {
    matches!(
        arg.split_at_checked(option.len()),
        Some((name, [] | [0, ..])) if name.eq_ignore_ascii_case(option.as_bytes())
    )
}
