//! Reading a server's replies: finding where each ends, without building it.

use smallvec::SmallVec;

use super::{args, short_bulk};
use crate::codec::{Desync, Input, ReplyLimits, parse_length};
use crate::command::{Effect, Merge, Operation};
use crate::request::{Cause, Failure, Frame, Outcome, Reply, Request, Shape, Status};

/// Splits a server's bytes into frames, and resumes where it stopped when a frame is incomplete.
#[derive(Debug, Default)]
pub struct FrameReader {
    /// Where the next element starts.
    cursor: usize,
    /// How much of that element is known to hold no line end.
    searched: usize,
    /// How many elements each open aggregate still lacks.
    open: SmallVec<[usize; 4]>,
}

impl FrameReader {
    /// Takes the next whole frame off `input`.
    pub fn next(
        &mut self,
        input: &mut Input,
        limits: &ReplyLimits,
    ) -> Result<Option<Reply>, Desync> {
        Ok(self.measure(input, limits)?.map(|length| reply(input.take(length))))
    }

    /// The length of the frame at the start of `input`, once it is whole.
    #[inline]
    fn measure(
        &mut self,
        input: &mut Input,
        limits: &ReplyLimits,
    ) -> Result<Option<usize>, Desync> {
        match self.measure_bulk(input, limits) {
            None => self.measure_any(input, limits),
            length => Ok(length),
        }
    }

    #[inline(always)]
    fn measure_bulk(&mut self, input: &[u8], limits: &ReplyLimits) -> Option<usize> {
        let length = short_bulk(input, 0)?.end + 2;
        self.searched = 0;
        (length <= limits.size).then_some(length)
    }

    #[inline(never)]
    fn measure_any(
        &mut self,
        input: &mut Input,
        limits: &ReplyLimits,
    ) -> Result<Option<usize>, Desync> {
        loop {
            let rest = &input[self.cursor..];
            let Some(newline) = find_newline(rest, self.searched) else {
                self.searched = rest.len();
                return if input.len() > limits.size { Err(Desync::TooLarge) } else { Ok(None) };
            };
            self.searched = 0;
            let [marker, text @ .., b'\r'] = &rest[..newline] else {
                return Err(Desync::Malformed);
            };
            let number = || parse_length(text).ok_or(Desync::Malformed);
            let (body, elements) = match marker {
                b'$' | b'*' if text == b"-1" => (0, 0),
                b'$' | b'=' | b'!' => (number()? + 2, 0),
                b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => (0, 0),
                b'*' | b'~' => (0, number()?),
                // Nothing that would bring a push is ever asked for, and it is nobody's reply.
                b'>' => return Err(Desync::Unexpected),
                b'%' => (0, number()? * 2),
                // Attributes come before the value that they describe.
                b'|' => (0, number()? * 2 + 1),
                _ => return Err(Desync::Malformed),
            };
            let end = self.cursor + newline + 1 + body;
            match input.get(end - 2..end) {
                _ if end > limits.size => return Err(Desync::TooLarge),
                None => {
                    input.await_len(end);
                    return Ok(None);
                }
                Some(b"\r\n") => self.cursor = end,
                Some(_) => return Err(Desync::Malformed),
            }
            if elements > 0 && self.open.len() == limits.nesting {
                return Err(Desync::TooDeep);
            } else if elements > 0 {
                self.open.push(elements);
            } else if self.close_element() {
                return Ok(Some(std::mem::take(&mut self.cursor)));
            }
        }
    }

    /// Counts an element as read, and says whether that completes the frame.
    #[inline]
    fn close_element(&mut self) -> bool {
        while let Some(lacking) = self.open.last_mut() {
            *lacking -= 1;
            if *lacking > 0 {
                return false;
            }
            self.open.pop();
        }
        true
    }
}

/// Most lines are a few bytes long, too short for a vectorised search to pay.
#[inline]
fn find_newline(bytes: &[u8], searched: usize) -> Option<usize> {
    let near = bytes.iter().take(8).position(|&byte| byte == b'\n');
    near.or_else(|| Some(searched + memchr::memchr(b'\n', &bytes[searched..])?))
}

/// Deals a server's frames out to the requests, oldest first.
///
/// | State | Fields | The next frame | Then |
/// |---|---|---|---|
/// | Between replies | None set | Is a whole request's reply. For a part or a transaction, it starts a state below | |
/// | In an array | `is_mid_batch`, `has_elements` | Is this part's element | The last part ends the state |
/// | Sharing one reply | `is_mid_batch` | Is copied to each part, and a total goes to the first alone | The last part takes it off the input |
/// | In a transaction | `queueing` over 0 | Answers `MULTI` or a queued command, and is dropped | The first trouble is kept |
/// | At `EXEC` | `queueing` is 0 | Is the transaction's reply, unless it is a refusal that the trouble explains | Between replies |
#[derive(Debug, Default)]
pub(crate) struct Decoder {
    frames: FrameReader,
    /// Whether an earlier request has had its share of this batch's reply.
    is_mid_batch: bool,
    /// Whether the batch's reply is an array, with an element for each request.
    has_elements: bool,
    /// Replies still to be dropped before that of `EXEC`.
    queueing: Option<usize>,
    /// The server's trouble with a queued command, which explains the `EXECABORT` to come.
    queueing_trouble: Option<Failure>,
    /// Set when the server has lost track of the requests: it says no more, and closes.
    pub poisoned: bool,
}

impl Decoder {
    /// `remaining` counts the unanswered requests of the batch, this one included.
    #[inline(always)]
    pub fn decode_value(
        &mut self,
        input: &mut Input,
        request: &Request,
        remaining: usize,
        limits: &ReplyLimits,
    ) -> Option<Frame> {
        let is_due = match request.shape {
            Shape::Part => self.is_mid_batch && self.has_elements,
            // A transaction's reply comes after others, and few writes can get a value.
            _ => !request.is_exec() && !request.effect.writes(),
        };
        if !is_due {
            return None;
        }
        let length = self.frames.measure_bulk(input, limits)?;
        self.is_mid_batch = remaining > 1;
        Some(input.take(length))
    }

    pub fn decode(
        &mut self,
        input: &mut Input,
        request: &Request,
        remaining: usize,
        limits: &ReplyLimits,
    ) -> Result<Option<Outcome>, Desync> {
        let outcome = if request.shape == Shape::Part {
            self.decode_part(input, request, remaining, limits)?
        } else if request.is_exec() {
            self.decode_transaction(input, request, limits)?
        } else {
            self.frames.measure(input, limits)?.map(|length| outcome(request, input.take(length)))
        };
        match &outcome {
            Some(Ok(reply)) if reply.status == Status::Refused => {
                // A script can answer with any error that it likes.
                self.poisoned =
                    reply.frame.starts_with(b"-ERR Protocol error") && !request.runs_code();
            }
            Some(Ok(reply)) if !fits(request, &reply.frame) => return Err(Desync::Unexpected),
            _ => {}
        }
        Ok(outcome)
    }

    #[inline]
    fn decode_part(
        &mut self,
        input: &mut Input,
        request: &Request,
        remaining: usize,
        limits: &ReplyLimits,
    ) -> Result<Option<Outcome>, Desync> {
        let Some(&marker) = input.first() else { return Ok(None) };
        if !self.is_mid_batch {
            self.has_elements = request.command.merge == Some(Merge::Elements) && marker != b'-';
        }
        let has_elements = self.has_elements;
        if has_elements && !self.is_mid_batch {
            let Some(newline) = input.iter().take(24).position(|&byte| byte == b'\n') else {
                return if input.len() < 24 { Ok(None) } else { Err(Desync::Malformed) };
            };
            match &input[..newline] {
                [b'*', count @ .., b'\r'] if parse_length(count) == Some(remaining) => {
                    input.advance(newline + 1)
                }
                _ => return Err(Desync::Unexpected),
            }
            self.is_mid_batch = true;
        }
        let Some(length) = self.frames.measure(input, limits)? else { return Ok(None) };
        let mut frame = if has_elements || remaining == 1 {
            input.take(length)
        } else {
            Frame::copy_from_slice(&input[..length])
        };
        // The batch's first part has had the total.
        if self.is_mid_batch && !has_elements && frame[0] == b':' {
            frame = Frame::from(":0\r\n");
        }
        self.is_mid_batch = remaining > 1;
        Ok(Some(outcome(request, frame)))
    }

    #[cold]
    fn decode_transaction(
        &mut self,
        input: &mut Input,
        request: &Request,
        limits: &ReplyLimits,
    ) -> Result<Option<Outcome>, Desync> {
        let queueing =
            self.queueing.get_or_insert_with(|| args::commands(&request.frame).count() - 1);
        while let Some(length) = self.frames.measure(input, limits)? {
            let outcome = outcome(request, input.take(length));
            if *queueing == 0 {
                self.queueing = None;
                return Ok(Some(match (self.queueing_trouble.take(), outcome) {
                    (Some(trouble), Ok(reply)) if reply.status == Status::Refused => Err(trouble),
                    (_, outcome) => outcome,
                }));
            }
            *queueing -= 1;
            self.queueing_trouble = self.queueing_trouble.take().or(outcome.err());
        }
        Ok(None)
    }
}

/// Whether a reply that is no error has a type that the request can get. It knows the commonest.
#[inline]
fn fits(request: &Request, frame: &[u8]) -> bool {
    match (request.command.operation, frame[0]) {
        // Attributes hide the type.
        (_, b'|') => true,
        (Some(Operation::Get | Operation::GetMany), marker) => matches!(marker, b'$' | b'_'),
        (Some(Operation::Set | Operation::SetMany), marker) => {
            marker == b'+' || request.effect != Effect::Replace
        }
        (Some(Operation::Delete | Operation::Exists | Operation::Increment), marker) => {
            marker == b':'
        }
        _ => true,
    }
}

#[inline]
pub(super) fn reply(frame: Frame) -> Reply {
    let status = match frame[..] {
        [b'-' | b'!', ..] => Status::Refused,
        [b'_', ..] | [b'$' | b'*', b'-', ..] => Status::Miss,
        _ => Status::Done,
    };
    Reply::new(frame, status)
}

#[inline(always)]
fn outcome(request: &Request, frame: Frame) -> Outcome {
    match frame.strip_prefix(b"-").and_then(trouble) {
        None if frame[0] == b'-' && is_upstream(&frame[1..]) => {
            Err(Failure::upstream(frame).applied_if(request.runs_code() || request.is_part()))
        }
        None => Ok(reply(frame)),
        // A script can fail midway, and can answer with any error that it likes.
        Some(_) if request.runs_code() => {
            Err(Failure::from_server(Cause::Error, frame).applied_if(true))
        }
        Some(cause) => Err(Failure::from_server(cause, frame)),
    }
}

/// Tells the server's own trouble from errors that the request deserves.
#[cold]
pub(crate) fn trouble(text: &[u8]) -> Option<Cause> {
    match text.split(u8::is_ascii_whitespace).next()? {
        b"LOADING" | b"BUSY" | b"MASTERDOWN" | b"NOAUTH" | b"DENIED" => Some(Cause::Unavailable),
        b"ERR" if text.starts_with(b"ERR max number of clients") => Some(Cause::Unavailable),
        b"OOM" | b"READONLY" | b"MISCONF" | b"NOREPLICAS" => Some(Cause::Error),
        b"MOVED" | b"ASK" | b"TRYAGAIN" | b"CLUSTERDOWN" => Some(Cause::Error),
        _ => None,
    }
}

/// Whether an error is a proxy's report of a server behind it.
#[cold]
fn is_upstream(text: &[u8]) -> bool {
    const STARTS: &[&str] = &[
        // twemproxy gives the system's text for the error.
        "ERR Connection ",
        "ERR Broken pipe",
        "ERR Invalid argument\r",
        "ERR No route to host",
        "ERR Network is ",
        "ERR Host is down",
        "ERR Cannot allocate memory",
        "ERR unknown\r",
        // Envoy
        "no upstream host",
        "upstream failure",
        "upstream protocol error",
        "finished with ",
        // Cacheway
        "ERR server ",
    ];
    STARTS.iter().any(|start| text.starts_with(start.as_bytes()))
}
