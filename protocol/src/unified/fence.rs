//! Fences: cheap requests with known replies, which show that no reply before them was skipped or added.

use crate::codec::{Desync, Input, Output};
use crate::request::Cause;
use crate::resp::replies::trouble;

/// No reply to a fence comes near this length.
const MAX_LINE: usize = 512;

/// How many spellings the fence of a server with `mn` has.
const SPELLINGS: u32 = 4;

/// One fence. Those that await their replies at one time differ where the server allows it, so that
/// the loss of a whole group of replies shows too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fence(pub(super) Kind);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// `mn`, after this many of `version`. memcached repeats no token without counting a miss.
    NoOp(u32),
    Version,
    /// `ECHO` of this number.
    Echo(u32),
    Ping,
}

/// What a server has made of a fence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fenced {
    Answered,
    /// It says that it can serve nothing now, which proves nothing.
    Unavailable,
}

impl Fence {
    /// The fence after this one, while this one awaits its reply.
    #[inline]
    pub fn next(self) -> Fence {
        Fence(match self.0 {
            Kind::NoOp(versions) => Kind::NoOp((versions + 1) % SPELLINGS),
            Kind::Echo(number) => Kind::Echo(number.wrapping_add(1)),
            kind => kind,
        })
    }

    /// The fence after this one, once every fence has been answered.
    #[inline]
    pub fn next_alone(self) -> Fence {
        if let Kind::NoOp(_) = self.0 { Fence(Kind::NoOp(0)) } else { self.next() }
    }

    #[inline]
    pub fn write(self, out: &mut Output) {
        match self.0 {
            Kind::NoOp(versions) => {
                for _ in 0..versions {
                    out.put(b"version\r\n");
                }
                out.put(b"mn\r\n");
            }
            Kind::Version => out.put(b"version\r\n"),
            Kind::Echo(number) => {
                out.put(b"*2\r\n$4\r\nECHO\r\n");
                out.put(&echo(number));
            }
            Kind::Ping => out.put(b"*1\r\n$4\r\nPING\r\n"),
        }
    }

    /// Takes the fence's reply off `input`, which must start with it, once it is whole.
    #[inline]
    pub fn read(self, input: &mut Input) -> Result<Option<Fenced>, Desync> {
        let length = match self.0 {
            Kind::NoOp(versions) => match version_lines(input, versions)? {
                Some(length) => exactly(&input[length..], b"MN\r\n")?.map(|more| length + more),
                None => None,
            },
            Kind::Version => version_lines(input, 1)?,
            _ if input.starts_with(b"-") => return read_error(input),
            Kind::Echo(number) => exactly(input, &echo(number))?,
            Kind::Ping => exactly(input, b"+PONG\r\n")?,
        };
        input.advance(length.unwrap_or(0));
        Ok(length.map(|_| Fenced::Answered))
    }

    /// Whether `reply`, which was read as another request's, is this fence's.
    pub fn is_answered_by(self, reply: &[u8]) -> bool {
        matches!(self.0, Kind::Echo(number) if reply == echo(number))
    }
}

/// The number as a bulk string of eight letters, which is both `ECHO`'s argument and its reply.
#[inline]
fn echo(number: u32) -> [u8; 14] {
    let mut bulk = *b"$8\r\n........\r\n";
    for (index, letter) in bulk[4..12].iter_mut().enumerate() {
        *letter = b'a' + (number >> (28 - 4 * index) & 0xf) as u8;
    }
    bulk
}

/// The length of `expected`, once `input` has all of it.
#[inline]
fn exactly(input: &[u8], expected: &[u8]) -> Result<Option<usize>, Desync> {
    if input.starts_with(expected) {
        Ok(Some(expected.len()))
    } else if expected.starts_with(input) {
        Ok(None)
    } else {
        Err(Desync::Unexpected)
    }
}

#[inline]
fn version_lines(input: &[u8], count: u32) -> Result<Option<usize>, Desync> {
    let mut length = 0;
    for _ in 0..count {
        exactly(&input[length..], b"VERSION ")?;
        let Some(line) = line_len(&input[length..])? else { return Ok(None) };
        length += line;
    }
    Ok(Some(length))
}

fn line_len(input: &[u8]) -> Result<Option<usize>, Desync> {
    match memchr::memchr(b'\n', input) {
        None if input.len() > MAX_LINE => Err(Desync::Malformed),
        end => Ok(end.map(|end| end + 1)),
    }
}

#[cold]
fn read_error(input: &mut Input) -> Result<Option<Fenced>, Desync> {
    let Some(length) = line_len(input)? else { return Ok(None) };
    if trouble(&input[1..length]) != Some(Cause::Unavailable) {
        return Err(Desync::Unexpected);
    }
    input.advance(length);
    Ok(Some(Fenced::Unavailable))
}
