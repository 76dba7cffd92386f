//! Framing a client's bytes into lines and data blocks.

use super::line::Line;
use super::tokens::{self, Words};
use super::{BAD_EXPTIME, BAD_FORMAT, UNKNOWN, classic, fence, key, make, meta, refused};
use crate::codec::{Incoming, Input, Parts, RequestLimits};
use crate::command::memcached::{self as table, Local};
use crate::command::{Command, OnRefusal, Syntax, find_memcached};
use crate::request::{Origin, Quiet, Reply, Request, Shape, Span};

const BINARY_MAGIC: u8 = 0x80;
const BINARY_HEADER_LEN: usize = 24;

/// What a line turned out to be.
pub(super) enum Parsed {
    /// A request, and the length of the value that follows its line, if one does.
    Request(Line, Option<usize>),
    /// An error, after which memcached skips this many bytes.
    Refused(Reply, usize),
    Other(Incoming),
}

impl Parsed {
    pub fn error(text: &str) -> Parsed {
        Parsed::Refused(refused(text), 0)
    }
}

/// The input always starts at a line, unless a value is being skipped.
///
/// | State | Fields | What ends it |
/// |---|---|---|
/// | First byte | `!is_text` | A binary header closes the connection; anything else is text |
/// | In a line | `searched` | A line end: the line is answered, or its value is awaited or skipped. A line over `limits.line` closes the connection |
/// | Awaiting a value | `needed > 0` | The whole frame has arrived. Its line is then parsed again |
/// | Skipping a value | `to_skip > 0` | That many bytes are dropped. The refusal has been given already |
#[derive(Debug, Default)]
pub(crate) struct Decoder {
    /// How much of the input is known to hold no line end.
    searched: usize,
    /// The length of the frame whose data block is still arriving.
    needed: usize,
    /// Bytes of a refused value that are still to be dropped.
    to_skip: usize,
    is_text: bool,
}

impl Decoder {
    #[inline(always)]
    pub fn decode_get(&mut self, input: &mut Input, limits: &RequestLimits) -> Option<Request> {
        const NAME: &[u8] = b"get ";
        let rest = input.strip_prefix(NAME)?;
        if self.to_skip > 0 {
            return None;
        }
        let rest = &rest[..rest.len().min(key::MAX_LEN + 2)];
        let newline = memchr::memchr3(b'\n', b' ', 0, rest).filter(|&at| rest[at] == b'\n')?;
        let key_len = newline - usize::from(rest[..newline].ends_with(b"\r"));
        if !(1..=limits.key.min(key::MAX_LEN)).contains(&key_len)
            || NAME.len() + newline > limits.line
        {
            return None;
        }
        *self = Decoder { is_text: true, ..Decoder::default() };
        let key = (NAME.len()..NAME.len() + key_len).into();
        let get = Request::whole(&table::GET, input.take(NAME.len() + newline + 1), key);
        Some(Request { shape: Shape::Part, payload: Span::default(), ..get })
    }

    pub fn decode(&mut self, input: &mut Input, limits: &RequestLimits) -> Option<Incoming> {
        if self.to_skip > 0 {
            let skipped = self.to_skip.min(input.len());
            input.advance(skipped);
            self.to_skip -= skipped;
        }
        if input.len() < self.needed.max(1) {
            input.await_len(self.needed);
            return None;
        }
        if !self.is_text && input[0] == BINARY_MAGIC {
            return input.first_chunk().map(refuse_binary);
        }
        self.is_text = true;

        let found = memchr::memchr(b'\n', &input[self.searched..]).map(|at| self.searched + at);
        if found.unwrap_or(input.len()) > limits.line {
            // Reading on could run the rest of an HTTP request with a very long address.
            let reply = refused("CLIENT_ERROR line is longer than the listener's limits.line");
            return Some(Incoming::close(reply, "it sent a line longer than limits.line"));
        }
        let Some(newline) = found else {
            self.searched = input.len();
            return None;
        };
        self.searched = 0;
        self.needed = 0;
        let line = input[..newline].strip_suffix(b"\r").unwrap_or(&input[..newline]);
        // memcached treats a line as a C string.
        let text_len = memchr::memchr(0, line).unwrap_or(line.len());
        self.decode_line(input, text_len, newline + 1, limits)
    }

    fn decode_line(
        &mut self,
        input: &mut Input,
        text_len: usize,
        line_len: usize,
        limits: &RequestLimits,
    ) -> Option<Incoming> {
        let mut cursor = 0;
        let name = tokens::next(&input[..text_len], &mut cursor).unwrap_or_default();
        let command = find_memcached(&input[name]);
        if let Some(command) = command
            && command.syntax == Syntax::Retrieval
        {
            let frame = input.take(line_len).slice(0..text_len);
            let request = Request::whole(command, frame, Span::default());
            return Some(retrieval(request, cursor, limits));
        }
        let parsed = parse(command, &tokens::words(&input[..text_len]), limits);
        let incoming = match parsed {
            Parsed::Request(line, Some(length)) if length > limits.value => {
                self.to_skip = length + 2;
                oversized(&line)
            }
            Parsed::Request(line, length) => {
                let frame_len = line_len + length.map_or(0, |length| length + 2);
                if input.len() < frame_len {
                    self.needed = frame_len;
                    input.await_len(frame_len);
                    return None;
                }
                let frame = input.take(frame_len);
                return Some(if length.is_none() || frame.ends_with(b"\r\n") {
                    Incoming::Keyed(line.adopt(frame, line_len))
                } else {
                    Incoming::Answered(refusal(&line, "CLIENT_ERROR bad data chunk"))
                });
            }
            Parsed::Refused(reply, to_skip) => {
                self.to_skip = to_skip;
                Incoming::Answered(reply)
            }
            Parsed::Other(incoming) => incoming,
        };
        input.advance(line_len);
        Some(incoming)
    }
}

fn parse(command: Option<&'static Command>, words: &Words, limits: &RequestLimits) -> Parsed {
    match command {
        Some(command) if command.syntax.is_meta() => meta::parse(command, words, limits),
        Some(command) => classic::parse(command, words, limits),
        None => match table::find_local(words.first().copied().unwrap_or_default()) {
            Some(Local::NoOp) => Parsed::Other(Incoming::Answered(Reply::done(fence::REPLY))),
            Some(Local::Quit) => {
                Parsed::Other(Incoming::Close { reply: Reply::done(""), reason: None })
            }
            Some(Local::Verbosity) => classic::verbosity(words),
            Some(Local::Administration) if classic::quiet_of(words) == Quiet::Silent => {
                Parsed::Refused(Reply::done(""), 0)
            }
            _ if words.last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
                Parsed::Other(Incoming::http())
            }
            _ => Parsed::error(UNKNOWN),
        },
    }
}

/// `get`, `gets`, `gat` or `gats`, whose name ends at `cursor`.
fn retrieval(mut request: Request, mut cursor: usize, limits: &RequestLimits) -> Incoming {
    let line = &request.frame[..];
    let Some(first) = tokens::next(line, &mut cursor.clone()) else {
        return Incoming::Answered(refused(UNKNOWN));
    };
    let mut time = None;
    if request.effect.writes() {
        cursor = first.end;
        time = tokens::signed(&line[first]);
        if time.is_none() {
            return Incoming::Answered(refused(BAD_EXPTIME));
        }
    }
    let mut count = 0;
    let mut end = cursor;
    while let Some(key) = tokens::next(line, &mut end) {
        if key.len() > limits.key {
            return Incoming::Answered(refused(BAD_FORMAT));
        }
        count += 1;
    }
    if count == 0 {
        return Incoming::Answered(Reply::done(super::END));
    }
    if count > limits.arguments {
        return Incoming::Answered(refused(
            "CLIENT_ERROR more keys than the listener's limits.arguments",
        ));
    }
    request.payload = Span::default();
    if let Some(time) = time {
        let time = time.to_string();
        request.frame = [time.as_bytes(), &request.frame[cursor..]].concat().into();
        request.payload = (0..time.len()).into();
        cursor = time.len();
    }
    Incoming::Split(Parts::new(request, cursor, count))
}

fn refusal(line: &Line, text: &str) -> Reply {
    classic::shown(line.quiet, refused(text))
}

/// As in memcached, the value that `set` or `ms` meant to replace must not live on.
fn oversized(line: &Line) -> Incoming {
    let refusal = refusal(line, "SERVER_ERROR object too large for cache");
    if line.command.on_refusal == OnRefusal::DroppedIfNoRoom {
        let invalidation = Request { origin: Origin::Invalidation, ..make::delete(line.key()) };
        Incoming::Oversized { invalidation, refusal }
    } else {
        Incoming::Answered(refusal)
    }
}

/// A binary client can only read a binary reply, with its own opcode and opaque value.
fn refuse_binary(header: &[u8; BINARY_HEADER_LEN]) -> Incoming {
    const NOT_SUPPORTED: u16 = 0x83;
    let text = b"Cacheway speaks only the text protocol: turn off the client's binary mode";
    let mut reply = vec![BINARY_MAGIC + 1, header[1], 0, 0, 0, 0];
    reply.extend(NOT_SUPPORTED.to_be_bytes());
    reply.extend((text.len() as u32).to_be_bytes());
    reply.extend(&header[12..16]);
    reply.resize(BINARY_HEADER_LEN, 0);
    reply.extend(text);
    let reason = "it uses Memcached's binary protocol, which is not supported; set the client to the text protocol";
    Incoming::close(Reply::done(reply), reason)
}
