//! Framing a client's bytes into commands, with Redis's own errors.

use std::ops::Range;

use super::{args, encode, error, inline, is, keys, make, parse_integer, short_bulk, wrong_arity};
use crate::codec::{Incoming, Input, MAX_NAME, Parts, RequestLimits, parse_length};
use crate::command::{
    Command, Keys, Merge, Scope, Verb, find_redis, find_subcommand, redis as table,
};
use crate::request::{Dialect, Frame, Reply, Request, Span};

/// No valid `*` or `$` header is longer.
const MAX_HEADER: usize = 24;

/// How far the frame at the start of the input has been read. Nothing is taken until it is whole.
///
/// | State | `cursor` | `pending` | What ends it |
/// |---|---|---|---|
/// | Between frames | 0 | 0 | A whole `*` header starts an array, and any other byte an inline command |
/// | In an array | At the next `$` header | Over 0 | The last argument: the frame is taken and classified |
/// | In an inline command | Past what has no line end | 0 | A line end: the words are made an array, and classified |
///
/// In any state, bad framing or a size over the limits closes the connection.
#[derive(Debug, Default)]
pub(crate) struct Decoder {
    /// Where the next argument starts; for an inline command, how much has been searched.
    cursor: usize,
    /// Arguments still to come. Zero between frames.
    pending: usize,
    /// Redis skips line ends unread. Other servers don't, so such a frame is written anew.
    is_irregular: bool,
}

/// Why a frame can't be taken yet, or ever.
enum Stop {
    Incomplete,
    Fault(Vec<u8>),
}

fn fault(text: &str) -> Stop {
    Stop::Fault(text.into())
}

impl Decoder {
    #[inline(always)]
    pub fn decode_get(
        &self,
        input: &mut Input,
        limits: &RequestLimits,
        dialect: Dialect,
    ) -> Option<Request> {
        let start: &[u8; 13] = input.first_chunk()?;
        if self.cursor != 0 {
            return None;
        }
        if start != b"*2\r\n$3\r\nGET\r\n" && start != b"*2\r\n$3\r\nget\r\n" {
            return None;
        }
        let key = short_bulk(input, start.len())?;
        let length = key.end + 2;
        if key.len() > limits.key || limits.arguments < 2 || length > limits.request {
            return None;
        }
        Some(Request { dialect, ..Request::whole(table::GET, input.take(length), key.into()) })
    }

    pub fn decode(
        &mut self,
        input: &mut Input,
        limits: &RequestLimits,
        dialect: Dialect,
    ) -> Option<Incoming> {
        if self.cursor == 0
            && let Some((command, key, length)) = plain_command(input, limits)
        {
            let request = Request::whole(command, input.take(length), key.into());
            return Some(Incoming::Keyed(Request { dialect, ..request }));
        }
        self.decode_any(input, limits, dialect)
    }

    #[inline(never)]
    fn decode_any(
        &mut self,
        input: &mut Input,
        limits: &RequestLimits,
        dialect: Dialect,
    ) -> Option<Incoming> {
        loop {
            let frame = if *input.first()? == b'*' {
                self.array(input, limits)
            } else {
                self.inline(input, limits)
            };
            match frame {
                Ok(Some(frame)) => return classify(frame, limits, dialect),
                // An empty command gets no reply.
                Ok(None) => {}
                Err(Stop::Incomplete) => return None,
                Err(Stop::Fault(text)) => {
                    let reply = error([b"ERR Protocol error: ", &text[..]].concat());
                    return Some(Incoming::close(
                        reply,
                        "it sent a malformed command, or one over the listener's limits",
                    ));
                }
            }
        }
    }

    #[inline]
    fn array(&mut self, input: &mut Input, limits: &RequestLimits) -> Result<Option<Frame>, Stop> {
        if self.pending == 0 {
            let (text, end) = self.header(input, 0)?;
            match length(&input[text.clone()]) {
                Some(count @ 1..) if count <= limits.arguments => {
                    self.pending = count;
                    self.cursor = end;
                }
                _ if parse_integer(&input[text]).is_some_and(|count| count <= 0) => {
                    input.advance(end);
                    return Ok(None);
                }
                _ => return Err(fault("invalid multibulk length")),
            }
        }
        while self.pending > 0 {
            let (text, start) = self.header(input, self.cursor)?;
            if input[self.cursor] != b'$' {
                return Err(Stop::Fault(
                    [b"expected '$', got '", &[input[self.cursor]][..], b"'"].concat(),
                ));
            }
            let size = length(&input[text]).filter(|&size| size <= limits.value.max(MAX_NAME));
            let end = start + size.ok_or_else(|| fault("invalid bulk length"))? + 2;
            if end > limits.request {
                return Err(fault("command is larger than the listener's limits.unread_requests"));
            }
            let Some(line_end) = input.get(end - 2..end) else {
                input.await_len(end);
                return Err(Stop::Incomplete);
            };
            self.is_irregular |= line_end != b"\r\n";
            self.pending -= 1;
            self.cursor = end;
        }
        let frame = input.take(std::mem::take(&mut self.cursor));
        Ok(Some(if std::mem::take(&mut self.is_irregular) {
            encode(&args::of(&frame)).into()
        } else {
            frame
        }))
    }

    /// The text of the header at `start`, and where the header ends. One that is too long to be
    /// valid has no text.
    #[inline]
    fn header(&mut self, input: &[u8], start: usize) -> Result<(Range<usize>, usize), Stop> {
        let Some(length) = input[start..].iter().take(MAX_HEADER).position(|&byte| byte == b'\r')
        else {
            return if input.len() - start < MAX_HEADER {
                Err(Stop::Incomplete)
            } else {
                Ok((0..0, start))
            };
        };
        let end = start + length;
        self.is_irregular |= *input.get(end + 1).ok_or(Stop::Incomplete)? != b'\n';
        Ok(((start + 1).min(end)..end, end + 2))
    }

    fn inline(&mut self, input: &mut Input, limits: &RequestLimits) -> Result<Option<Frame>, Stop> {
        let found = memchr::memchr(b'\n', &input[self.cursor..]).map(|at| self.cursor + at);
        self.cursor = found.unwrap_or(input.len());
        if self.cursor > limits.line {
            return Err(fault("too big inline request"));
        }
        let line = input.take(found.ok_or(Stop::Incomplete)? + 1);
        self.cursor = 0;
        let words = inline::split(&line).ok_or_else(|| fault("unbalanced quotes in request"))?;
        if words.len() > limits.arguments {
            return Err(fault("invalid multibulk length"));
        }
        if words.iter().any(|word| word.len() > limits.value.max(MAX_NAME)) {
            return Err(fault("invalid bulk length"));
        }
        Ok((!words.is_empty()).then(|| encode(&words).into()))
    }
}

/// Common commands in one pass: a key, and no option that could change the effect. Returns the
/// command, its key and the frame's length, if the frame is whole and within limits.
#[inline]
fn plain_command(
    input: &[u8],
    limits: &RequestLimits,
) -> Option<(&'static Command, Range<usize>, usize)> {
    let &[b'*', count @ (b'2' | b'3'), b'\r', b'\n'] = input.first_chunk()? else { return None };
    let count = usize::from(count - b'0');
    let name = short_bulk(input, 4)?;
    let key = short_bulk(input, name.end + 2).filter(|key| key.len() <= limits.key)?;
    let last = if count == 3 {
        short_bulk(input, key.end + 2).filter(|value| value.len() <= limits.value)?
    } else {
        key.clone()
    };
    let command = find_redis(&input[name])?;
    let length = last.end + 2;
    let is_within_limits = count <= limits.arguments && length <= limits.request;
    (command.is_plain && command.fits_arity(count) && is_within_limits)
        .then_some((command, key, length))
}

#[inline]
fn length(text: &[u8]) -> Option<usize> {
    if let [b'0', _, ..] = text { None } else { parse_length(text) }
}

#[inline]
fn classify(frame: Frame, limits: &RequestLimits, dialect: Dialect) -> Option<Incoming> {
    let mut cursor = 0;
    let count = args::header(&frame, &mut cursor)?;
    let name = &frame[args::next(&frame, &mut cursor)?];
    let Some(command) = find_redis(name) else {
        let is_http = is(name, "post") || is(name, "host:");
        return Some(if is_http {
            Incoming::http()
        } else {
            Incoming::Answered(unknown_command(&args::of(&frame)))
        });
    };
    if !command.fits_arity(count) {
        return Some(match command.verb {
            // Even a malformed one ends the transaction, which only the session can do.
            Some(Verb::Exec) => Incoming::Session(make::command(&args::of(&frame), dialect)),
            _ => Incoming::Answered(wrong_arity(command.name)),
        });
    }
    Some(check(command, frame, cursor, limits, dialect).unwrap_or_else(Incoming::Answered))
}

/// The first argument is at `cursor`.
fn check(
    mut command: &'static Command,
    frame: Frame,
    cursor: usize,
    limits: &RequestLimits,
    dialect: Dialect,
) -> Result<Incoming, Reply> {
    let args = args::of(&frame);
    if command.scope == Scope::Container {
        command =
            find_subcommand(command, args[1]).ok_or_else(|| make::unknown_subcommand(&args))?;
    }
    if !command.fits_arity(args.len())
        || (command.merge == Some(Merge::Unanimous) && args.len().is_multiple_of(2))
    {
        return Err(wrong_arity(command.name));
    }
    if command.scope == Scope::Refused {
        let name = command.title();
        return Err(error(format!(
            "ERR {name} is not available through Cacheway: it concerns a single server, so send it there"
        )));
    }
    let positions = keys::positions(command, &args);
    if positions.iter().any(|&at| args[at].len() > limits.key) {
        return Err(error("ERR key is longer than the listener's limits.key"));
    }
    if command.keys == Keys::Sort && keys::has_unplaceable_pattern(command, &args) {
        return Err(error(
            "CROSSSLOT BY and GET patterns of SORT need the sorted key's hash tag, before the '*'",
        ));
    }
    let is_split = match command.merge {
        Some(Merge::Sum) => positions.len() > 1,
        merge => merge.is_some(),
    };
    if is_split {
        let no_key = Span::from(cursor..cursor);
        let whole = Request { dialect, ..Request::whole(command, frame.clone(), no_key) };
        return Ok(Incoming::Split(Parts::new(whole, cursor, positions.len())));
    }
    let request = make::describe(command, &frame, &args, &positions, dialect);
    Ok(if command.scope == Scope::Keyed {
        Incoming::Keyed(request)
    } else {
        Incoming::Session(request)
    })
}

/// Redis quotes up to 128 bytes of the name and as many of the arguments.
fn unknown_command(args: &[&[u8]]) -> Reply {
    let mut quoted = Vec::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = make::MAX_QUOTED.checked_sub(quoted.len()) else { break };
        quoted.extend([b"'", make::quotable(arg, room), b"' "].concat());
    }
    let name = make::quotable(args[0], make::MAX_QUOTED);
    error([b"ERR unknown command '", name, b"', with args beginning with: ", &quoted].concat())
}
