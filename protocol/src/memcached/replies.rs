//! Reading a server's replies, and checking that each fits its request.

use super::line::{self, Fields};
use super::{BAD_FORMAT, END, fence, key, meta, raw_key, tokens};
use crate::codec::{Desync, Input, ReplyLimits, parse_length};
use crate::command::Syntax;
use crate::request::{Cause, Failure, Frame, Outcome, Reply, Request, Shape, Status};

/// No reply line comes near this length.
const MAX_LINE: usize = 8192;

const TOO_LARGE: &[u8] = b"too large for cache";

/// memcached spells it with both "out" and "Out".
const NO_MEMORY: &[u8] = b"ut of memory";

/// The ends of the errors with which memcached replaces every reply that it hasn't sent yet, or after
/// which it reads no more.
const REPLIES_LOST: [&[u8]; 4] =
    [b"writing get response", b"making CAS suffix", b"preparing response", b"reading request"];

/// Nothing is taken off the input until a request's whole reply is there, so the state is what the
/// oldest unanswered request is, and what the input starts with.
///
/// | Request | The input starts with | Outcome | Taken off the input |
/// |---|---|---|---|
/// | A part of a batch | Its key's `VALUE` | A hit | The block, and `END` if it is the last part |
/// | | Another key's `VALUE` | A miss, or a desync if it is the last part | Nothing |
/// | | `END` | A miss | `END` if it is the last part |
/// | | An error | That error | The line if it is the last part |
/// | Whole | `VA`, or a line that its command can get | As `judge` says | The line and any block |
/// | Whole, with a value | An error that leaves the value unread | That error; the decoder is poisoned | The line |
/// | Any | An error that stands for lost replies | A failure; the decoder is poisoned | |
/// | Any, once poisoned | Anything | A desync | Nothing |
#[derive(Debug, Default)]
pub(crate) struct Decoder {
    /// Set when the server may have lost replies, or be reading a value as commands: what it says
    /// next is for nobody.
    pub poisoned: bool,
}

impl Decoder {
    /// The `VALUE` block of one key of a `get`, in one pass.
    #[inline(always)]
    pub fn decode_value(
        &self,
        input: &mut Input,
        request: &Request,
        remaining: usize,
        limits: &ReplyLimits,
    ) -> Option<Frame> {
        if self.poisoned || request.shape != Shape::Part {
            return None;
        }
        let fields = input.strip_prefix(b"VALUE ")?.strip_prefix(request.key())?;
        let (length, rest) = next_number(next_number(fields)?.1)?;
        let block = rest.strip_prefix(b"\r\n")?;
        if length > limits.size {
            return None;
        }
        let frame_len = input.len() - block.len() + length + 2;
        take_frame(input, frame_len, if remaining == 1 { END } else { b"" }).ok()?
    }

    /// `remaining` counts the unanswered requests of the batch, this one included.
    pub fn decode(
        &mut self,
        input: &mut Input,
        request: &Request,
        remaining: usize,
        limits: &ReplyLimits,
    ) -> Result<Option<Outcome>, Desync> {
        if self.poisoned {
            return Err(Desync::ValueNotRead);
        }
        if request.shape != Shape::Part
            && (fence::follows(request) || raw_key::is_possible(request))
        {
            let outcome = decode_irregular(input, request, limits)?;
            self.poisoned = outcome.as_ref().is_some_and(has_lost_replies);
            return Ok(outcome);
        }
        let Some(line) = first_line(input, 0)? else { return Ok(None) };
        let line_len = line.len() + 2;
        let is_last = remaining == 1;

        if request.shape == Shape::Part {
            // Values come in the order of the keys, so anything but this key's value is its miss.
            match line.strip_prefix(b"VALUE ").map(|rest| rest.strip_prefix(request.key())) {
                Some(Some([b' ', fields @ ..])) => {
                    let length = fields.split(|&byte| byte == b' ').nth(1);
                    let frame_len = frame_len(line_len, length, limits)?;
                    let frame = take_frame(input, frame_len, if is_last { END } else { b"" })?;
                    return Ok(frame.map(|frame| Ok(Reply::done(frame))));
                }
                Some(_) if is_last => return Err(Desync::Unexpected),
                None if line != b"END" => {}
                _ => {
                    input.advance(if is_last { line_len } else { 0 });
                    return Ok(Some(Ok(Reply::new(Frame::default(), Status::Miss))));
                }
            }
        } else if request.command.syntax.is_meta() && names_another_request(request, line) {
            return Err(Desync::Unexpected);
        } else if let Some(frame_len) = meta_value_len(request, line, limits)? {
            return Ok(take_frame(input, frame_len, b"")?.map(|frame| Ok(Reply::done(frame))));
        }

        let verdict = judge(request, line)?;
        let is_value_unread = leaves_value_unread(request, line);
        // An error ends the whole batch, so each of its requests gets a copy.
        let frame =
            if is_last { input.take(line_len) } else { Frame::copy_from_slice(&input[..line_len]) };
        let outcome = outcome(verdict, frame);
        self.poisoned = is_value_unread || has_lost_replies(&outcome);
        Ok(Some(outcome))
    }
}

/// Whether a meta reply has a key or an opaque token that isn't its request's.
#[inline]
fn names_another_request(request: &Request, line: &[u8]) -> bool {
    let mut words = line.split(|&byte| byte == b' ');
    // An item that was stored with `b` is named in base64, however it is asked for.
    let is_other_key = |name: &[u8]| {
        !line::has_binary_key(request)
            && name != request.key()
            && name != key::encode(request.key())
    };
    match words.next() {
        Some(b"ME") => words.next().is_none_or(is_other_key),
        Some([_, _]) => words.any(|word| match word {
            [b'k', key @ ..] => is_other_key(key),
            [b'O', token @ ..] => Fields::of(request).flag(b'O') != Some(token),
            _ => false,
        }),
        _ => false,
    }
}

#[inline]
fn has_lost_replies(outcome: &Outcome) -> bool {
    outcome.as_ref().is_err_and(|failure| says_replies_are_lost(failure.frame.trim_ascii_end()))
}

fn says_replies_are_lost(line: &[u8]) -> bool {
    REPLIES_LOST.iter().any(|end| line.ends_with(end))
}

/// The number after a space, and what follows them.
#[inline(always)]
fn next_number(text: &[u8]) -> Option<(usize, &[u8])> {
    let [b' ', first @ b'0'..=b'9', rest @ ..] = text else { return None };
    let mut number = u32::from(first - b'0');
    let mut rest = rest;
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        number = number.checked_mul(10)?.checked_add(u32::from(digit - b'0'))?;
        rest = after;
    }
    Some((number as usize, rest))
}

/// A reply that ends in a [`fence`], or may hold a [`raw_key`].
#[cold]
fn decode_irregular(
    input: &mut Input,
    request: &Request,
    limits: &ReplyLimits,
) -> Result<Option<Outcome>, Desync> {
    let is_fenced = fence::follows(request);
    if is_fenced && input.starts_with(fence::REPLY) {
        input.advance(fence::REPLY.len());
        return Ok(Some(Ok(Reply::done(Frame::default()))));
    }
    let trailer = if is_fenced { fence::REPLY } else { b"" };
    let key_start = if is_fenced { None } else { raw_key::start(input) };
    let key_end = key_start.map_or(0, |start| start + request.key().len());
    let Some(line) = first_line(input, key_end)? else { return Ok(None) };
    let (frame_len, verdict) = match meta_value_len(request, line, limits)? {
        Some(frame_len) => (frame_len, Ok(Status::Done)),
        None => (line.len() + 2, judge(request, line)?),
    };
    let Some(frame) = take_frame(input, frame_len, trailer)? else { return Ok(None) };
    let frame = match key_start {
        Some(start) => raw_key::encoded(frame, start, request.key()),
        None => frame,
    };
    Ok(Some(outcome(verdict, frame)))
}

/// The first line without its end, which is looked for from `from` on.
#[inline(always)]
fn first_line(input: &[u8], from: usize) -> Result<Option<&[u8]>, Desync> {
    let searched = input.get(from..input.len().min(MAX_LINE)).unwrap_or_default();
    match memchr::memchr(b'\n', searched) {
        Some(at) => input[..from + at].strip_suffix(b"\r").map(Some).ok_or(Desync::Malformed),
        None if input.len() < MAX_LINE => Ok(None),
        None => Err(Desync::Malformed),
    }
}

/// The length of the whole reply, if `line` is a `VA` that `request` can get.
#[inline(always)]
fn meta_value_len(
    request: &Request,
    line: &[u8],
    limits: &ReplyLimits,
) -> Result<Option<usize>, Desync> {
    let Some(fields) = line.strip_prefix(b"VA ") else { return Ok(None) };
    if !matches!(request.command.syntax, Syntax::MetaGet | Syntax::MetaCounter) {
        return Ok(None);
    }
    frame_len(line.len() + 2, fields.split(|&byte| byte == b' ').next(), limits).map(Some)
}

#[inline]
fn frame_len(
    line_len: usize,
    length: Option<&[u8]>,
    limits: &ReplyLimits,
) -> Result<usize, Desync> {
    let length = length.and_then(parse_length).ok_or(Desync::Malformed)?;
    if length > limits.size { Err(Desync::TooLarge) } else { Ok(line_len + length + 2) }
}

/// Takes a line with any data block, and drops the `trailer` that must follow them.
#[inline(always)]
fn take_frame(
    input: &mut Input,
    frame_len: usize,
    trailer: &[u8],
) -> Result<Option<Frame>, Desync> {
    match input.get(frame_len - 2..frame_len + trailer.len()) {
        None => {
            input.await_len(frame_len + trailer.len());
            Ok(None)
        }
        Some([b'\r', b'\n', rest @ ..]) if rest.is_empty() || rest == trailer => {
            let frame = input.take(frame_len);
            input.advance(trailer.len());
            Ok(Some(frame))
        }
        Some(_) => Err(Desync::Malformed),
    }
}

/// What a reply means for its request: a status, or the server's trouble.
type Verdict = Result<Status, Trouble>;

enum Trouble {
    TooManyClients,
    NoMemory,
    /// The error may be another request's, and this one's reply among those that were lost.
    RepliesLost,
    /// Every other error of memcached's concerns one key, so the server is taken for a proxy.
    Upstream,
}

#[inline]
fn outcome(verdict: Verdict, frame: Frame) -> Outcome {
    match verdict {
        Ok(status) => Ok(Reply::new(frame, status)),
        Err(Trouble::TooManyClients) => Err(Failure::from_server(Cause::Unavailable, frame)),
        Err(Trouble::NoMemory) => Err(Failure::from_server(Cause::Error, frame)),
        Err(Trouble::RepliesLost) => {
            Err(Failure::from_server(Cause::Error, frame).applied_if(true))
        }
        Err(Trouble::Upstream) => Err(Failure::upstream(frame)),
    }
}

fn judge(request: &Request, line: &[u8]) -> Result<Verdict, Desync> {
    use Syntax::*;
    let code = &line[tokens::next(line, &mut 0).unwrap_or_default()];
    Ok(Ok(match (request.command.syntax, code) {
        (Storage | Cas, b"STORED") => Status::Done,
        (Storage | Cas, b"NOT_STORED" | b"EXISTS") => Status::Unmet,
        (Cas | Delete | Counter | Touch, b"NOT_FOUND") => Status::Miss,
        (Delete, b"DELETED") | (Touch, b"TOUCHED") | (Counter, [b'0'..=b'9', ..]) => Status::Done,
        (MetaGet | MetaSet | MetaDelete | MetaCounter, b"HD" | b"OK") => Status::Done,
        (MetaGet | MetaDebug, b"EN") | (MetaSet | MetaDelete | MetaCounter, b"NF") => Status::Miss,
        (MetaSet | MetaDelete | MetaCounter, b"NS" | b"EX") => Status::Unmet,
        (MetaDebug, b"ME") | (Version, b"VERSION") | (Flush, b"OK") => Status::Done,
        (_, b"ERROR") if line.starts_with(b"ERROR Too many") => {
            return Ok(Err(Trouble::TooManyClients));
        }
        (_, b"ERROR" | b"CLIENT_ERROR") => Status::Refused,
        (_, b"SERVER_ERROR") if line.ends_with(TOO_LARGE) => Status::Refused,
        (_, b"SERVER_ERROR") if says_replies_are_lost(line) => {
            return Ok(Err(Trouble::RepliesLost));
        }
        (_, b"SERVER_ERROR") if memchr::memmem::find(line, NO_MEMORY).is_some() => {
            return Ok(Err(Trouble::NoMemory));
        }
        (_, b"SERVER_ERROR") => return Ok(Err(Trouble::Upstream)),
        _ => return Err(Desync::Unexpected),
    }))
}

/// Whether an error says that the value is too large, or that there is no memory for it.
pub(crate) fn says_no_room(error: &[u8]) -> bool {
    [TOO_LARGE, NO_MEMORY].iter().any(|text| memchr::memmem::find(error, text).is_some())
}

/// memcached skips the value of a refused `ms`, but not that of a line which it can't read at all.
fn leaves_value_unread(request: &Request, line: &[u8]) -> bool {
    let is_unreadable_ms =
        || line == BAD_FORMAT.as_bytes() || line == meta::TOO_MANY_FLAGS.as_bytes();
    let is_unread = line.starts_with(b"ERROR")
        || (line.starts_with(b"CLIENT_ERROR")
            && (!request.command.syntax.is_meta() || is_unreadable_ms()));
    is_unread && request.command.syntax.has_value()
}
