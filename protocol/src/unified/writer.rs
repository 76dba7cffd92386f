//! Writing replies to a client: hiding the quiet ones, and merging the parts of a split command.

use crate::codec::{Output, Place};
use crate::command::{Merge, Syntax};
use crate::memcached;
use crate::request::{Failure, Outcome, Quiet, Reply, Request, Shape, Status};

/// A merged reply is held back until it is whole, unless it grows past this.
const STAGING_LIMIT: usize = 4 * 1024 * 1024;

/// A part failed after the start of its command's reply was sent. Only closing can tell the client.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a server failed in the middle of a very large multi-key reply")]
pub struct BrokenReply;

/// Turns outcomes, given in the order of their requests, into the bytes that one server would send.
///
/// | State, within a split command | Fields | A part's reply | A part's error |
/// |---|---|---|---|
/// | Staging | None set | Is held back until the last part, or `STAGING_LIMIT` | Is kept as `error` |
/// | Failed | `error` | Is dropped. After the last part, the error is the whole reply | Is dropped |
/// | Streaming | `streaming` | Is written at once | Is a [`BrokenReply`] |
#[derive(Debug, Default)]
pub struct ReplyWriter {
    staged: Output,
    sum: i64,
    error: Option<Reply>,
    streaming: bool,
}

impl ReplyWriter {
    /// Whether the start of a reply has been written, and its end not yet.
    pub fn is_mid_reply(&self) -> bool {
        self.streaming
    }

    /// How much is held back of a merged reply.
    #[inline]
    pub fn staged_len(&self) -> usize {
        self.staged.len()
    }

    /// See [`Output::compact`].
    pub fn compact(&mut self) {
        self.staged.compact();
    }

    /// Stops holding a merged reply back, as if it had passed the limit.
    pub fn stream(&mut self, out: &mut Output) {
        if self.error.is_some() {
            self.staged = Output::default();
        } else {
            self.streaming = true;
            out.append(&mut self.staged);
        }
    }

    /// Writes what comes before `reply`, whose own bytes the caller then sends, followed by
    /// [`Self::end_value`]. Returns false, and does nothing, if the client isn't to get those bytes.
    pub fn begin_value(
        &mut self,
        request: &Request,
        place: Place,
        reply: &Reply,
        out: &mut Output,
    ) -> bool {
        if reply.status != Status::Done || self.error.is_some() || is_hidden(request, reply) {
            return false;
        }
        match place.merge {
            None => {}
            Some(Merge::Sum | Merge::Unanimous) => return false,
            Some(merge) => {
                if merge == Merge::Elements && place.index == 0 {
                    self.staged.put_header(b'*', place.count);
                }
                self.stream(out);
            }
        }
        true
    }

    /// Writes what comes after the bytes of a reply that was [begun](Self::begin_value).
    pub fn end_value(&mut self, request: &Request, place: Place, out: &mut Output) {
        if place.is_last() {
            self.streaming = false;
            if request.shape == Shape::Part && place.merge != Some(Merge::Elements) {
                out.put(memcached::END);
            }
        }
    }

    #[inline(always)]
    pub fn write(
        &mut self,
        request: &Request,
        place: Place,
        outcome: &Outcome,
        out: &mut Output,
    ) -> Result<(), BrokenReply> {
        match outcome {
            Ok(reply) => self.write_reply(request, place, reply, out),
            Err(failure) => self.write_failure(request, place, failure, out),
        }
    }

    #[cold]
    fn write_failure(
        &mut self,
        request: &Request,
        place: Place,
        failure: &Failure,
        out: &mut Output,
    ) -> Result<(), BrokenReply> {
        let error = || Reply::new(failure.frame.clone(), Status::Refused);
        let reply = request.miss_instead_of(failure).unwrap_or_else(error);
        self.write_reply(request, place, &reply, out)
    }

    #[inline(always)]
    fn write_reply(
        &mut self,
        request: &Request,
        place: Place,
        reply: &Reply,
        out: &mut Output,
    ) -> Result<(), BrokenReply> {
        match place.merge {
            Some(merge) => return self.merge(request, place, merge, reply, out),
            None if is_hidden(request, reply) => {}
            None => {
                out.put_frame(&reply.frame);
                // A one-key `get` is a part too, so that it can share a batch with others.
                if request.shape == Shape::Part && reply.status != Status::Refused {
                    out.put(memcached::END);
                }
            }
        }
        Ok(())
    }

    fn merge(
        &mut self,
        request: &Request,
        place: Place,
        merge: Merge,
        reply: &Reply,
        out: &mut Output,
    ) -> Result<(), BrokenReply> {
        if reply.status == Status::Refused && self.streaming {
            return Err(BrokenReply);
        } else if reply.status == Status::Refused {
            self.error.get_or_insert_with(|| reply.clone());
        } else if self.error.is_none() {
            self.stage(place, merge, reply);
        }
        if place.is_last() {
            let mut finished = std::mem::take(self);
            match finished.error {
                _ if request.is_silent() => {}
                Some(error) => out.put_frame(&error.frame),
                None => out.append(&mut finished.staged),
            }
        } else if self.error.is_none() && (self.streaming || self.staged.len() > STAGING_LIMIT) {
            self.streaming = true;
            out.append(&mut self.staged);
        }
        Ok(())
    }

    fn stage(&mut self, place: Place, merge: Merge, reply: &Reply) {
        match merge {
            Merge::Values | Merge::Elements => {
                if place.index == 0 {
                    self.staged.reserve((reply.frame.len().min(1024) + 8) * place.count as usize);
                    if merge == Merge::Elements {
                        self.staged.put_header(b'*', place.count);
                    }
                }
                self.staged.put_frame(&reply.frame);
                if merge == Merge::Values && place.is_last() {
                    self.staged.put(memcached::END);
                }
            }
            Merge::Sum => {
                self.sum = self.sum.saturating_add(reply.integer().unwrap_or(0));
                if place.is_last() {
                    self.staged.put_header(b':', self.sum);
                }
            }
            Merge::Unanimous if place.is_last() => self.staged.put_frame(&reply.frame),
            Merge::Unanimous => {}
        }
    }
}

#[inline(always)]
fn is_hidden(request: &Request, reply: &Reply) -> bool {
    match request.quiet {
        Quiet::No => false,
        Quiet::Silent => true,
        Quiet::Meta if request.command.syntax == Syntax::MetaGet => reply.status == Status::Miss,
        Quiet::Meta => reply.status == Status::Done,
    }
}
