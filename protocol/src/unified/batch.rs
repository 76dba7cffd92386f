//! Speaking to a server: neighbouring parts go out as one command, and its reply is dealt back out.

use crate::codec::{Desync, Input, Output, ReplyLimits};
use crate::command::{Merge, Protocol};
use crate::request::{Outcome, Reply, Request, Shape};
use crate::{memcached, resp};

/// The most keys of different commands that one batch takes.
const SHARED_BATCH_KEYS: usize = 256;

/// The most bytes of keys and values of different commands that one batch takes.
const SHARED_BATCH_BYTES: usize = 64 * 1024;

/// How many of these requests, from the first, can go to the server as one command. With each
/// comes whether it is a part of the same client command as the first.
#[inline]
pub fn batch_len<'a>(mut requests: impl Iterator<Item = (&'a Request, bool)>) -> usize {
    let Some((first, _)) = requests.next() else { return 0 };
    if first.shape != Shape::Part {
        return 1;
    }
    let mut count = 1;
    let mut bytes = first.size();
    for (next, same_command) in requests {
        bytes += next.size() + 1;
        let has_room = count < SHARED_BATCH_KEYS && bytes < SHARED_BATCH_BYTES;
        let joins = next.shape == Shape::Part
            && next.command.is(first.command)
            && match first.command.merge {
                Some(Merge::Values) if first.effect.writes() => {
                    next.payload() == first.payload() && bytes < memcached::LINE_LIMIT
                }
                Some(Merge::Values) => has_room,
                // A total can't be dealt out by key. A refused write can't be tried again alone,
                // since its client's next request may have followed it.
                Some(Merge::Sum | Merge::Unanimous) => same_command,
                _ => same_command || has_room,
            };
        if !joins {
            break;
        }
        count += 1;
    }
    count
}

/// Writes the requests that [`batch_len`] counted.
#[inline(always)]
pub fn encode_batch<'a>(
    mut requests: impl ExactSizeIterator<Item = &'a Request>,
    out: &mut Output,
) {
    let count = requests.len();
    let Some(first) = requests.next() else { return };
    if first.shape != Shape::Part {
        return out.put_span(&first.frame, first.payload);
    }
    let name = first.command.name.as_bytes();
    let parts = std::iter::once(first).chain(requests);
    match first.protocol() {
        Protocol::Memcached => {
            out.put(name);
            if first.effect.writes() {
                out.put(b" ");
                out.put(first.payload());
            }
            for part in parts {
                out.put(b" ");
                out.put(part.key());
            }
            out.put(b"\r\n");
        }
        Protocol::Redis => {
            let has_values = first.command.merge == Some(Merge::Unanimous);
            out.put_header(b'*', 1 + count * (1 + usize::from(has_values)));
            out.put_header(b'$', name.len());
            out.put(name);
            out.put(b"\r\n");
            for part in parts {
                for span in [part.key, part.payload].iter().take(1 + usize::from(has_values)) {
                    out.put_header(b'$', span.len());
                    out.put_span(&part.frame, *span);
                    out.put(b"\r\n");
                }
            }
        }
    }
}

/// Reads a server's bytes as one outcome for each request, batched or not.
#[derive(Debug, Default)]
pub struct ReplyDecoder {
    /// Requests of the current batch that still await their outcome.
    remaining: usize,
    memcached: memcached::replies::Decoder,
    resp: resp::replies::Decoder,
}

impl ReplyDecoder {
    /// Whether the last reply showed that nothing more from this connection can be trusted.
    #[inline]
    pub fn is_poisoned(&self) -> bool {
        self.memcached.poisoned || self.resp.poisoned
    }

    /// [`Self::decode`] for the commonest reply by far: a value that has arrived whole. With any
    /// other, it returns `None` and changes nothing.
    #[inline(always)]
    pub fn decode_value(
        &mut self,
        input: &mut Input,
        request: &Request,
        batch: usize,
        limits: &ReplyLimits,
    ) -> Option<Reply> {
        let remaining = if self.remaining == 0 { batch.max(1) } else { self.remaining };
        let frame = match request.protocol() {
            Protocol::Memcached => {
                self.memcached.decode_value(input, request, remaining, limits)?
            }
            Protocol::Redis => self.resp.decode_value(input, request, remaining, limits)?,
        };
        self.remaining = remaining - 1;
        Some(Reply::done(frame))
    }

    /// Takes the outcome of `request`, the oldest unanswered one, off `input`. `batch` is the
    /// length of the batch that it starts, and is ignored for the other requests of a batch.
    pub fn decode(
        &mut self,
        input: &mut Input,
        request: &Request,
        batch: usize,
        limits: &ReplyLimits,
    ) -> Result<Option<Outcome>, Desync> {
        if let Some(value) = self.decode_value(input, request, batch, limits) {
            return Ok(Some(Ok(value)));
        }
        if self.remaining == 0 {
            self.remaining = batch.max(1);
        }
        let outcome = match request.protocol() {
            Protocol::Memcached => self.memcached.decode(input, request, self.remaining, limits)?,
            Protocol::Redis => self.resp.decode(input, request, self.remaining, limits)?,
        };
        self.remaining -= usize::from(outcome.is_some());
        Ok(outcome)
    }
}
