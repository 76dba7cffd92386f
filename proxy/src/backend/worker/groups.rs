//! Proving whose each reply is. Requests go out in *groups*, each followed by a fence, and a group's
//! replies are held until the fence's reply has come in its right place.
//!
//! | A group is | While | Then |
//! |---|---|---|
//! | Open | Requests are being encoded | It is closed when it is full, or the queue has no more |
//! | Closed | It has fewer replies than requests | Each reply is held |
//! | Complete | It has as many | The fence's reply must be next. If it is, the replies are delivered |
//!
//! A server that answers no fence has no groups, and its replies are delivered as they come.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;

use cacheway_protocol::{Cause, Desync, Fence, Fenced, Input, Outcome, Output};

/// A group is closed once it has this many requests. The batch that fills it is never cut.
const MAX_REQUESTS: usize = 128;

/// Groups shrink while their replies would come to more than this, since those are held together.
const REPLY_BYTES: usize = 256 * 1024;

/// The most that [`HeldReplies`] allows, and the part of `max_buffered` that all workers' may take.
const MAX_HELD: usize = 16 << 20;
const SHARE_OF_BUFFERS: usize = 16;

/// What all of a thread's connections hold in groups that have turned out large. Past the limit, such a
/// group's large values are let go, and read again in smaller groups.
pub struct HeldReplies {
    bytes: Cell<usize>,
    limit: Cell<usize>,
}

/// One group's part of that.
struct Share {
    of: Rc<HeldReplies>,
    bytes: usize,
}

impl Default for HeldReplies {
    fn default() -> HeldReplies {
        HeldReplies { bytes: Cell::new(0), limit: Cell::new(MAX_HELD) }
    }
}

impl HeldReplies {
    pub fn set_limit(&self, max_buffered: usize, workers: usize) {
        self.limit.set((max_buffered / SHARE_OF_BUFFERS / workers).min(MAX_HELD));
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.of.bytes.update(|bytes| bytes - self.bytes);
    }
}

pub struct Groups {
    /// The last fence that was written.
    fence: Option<Fence>,
    /// The requests of each closed group, oldest first, and its fence.
    closed: VecDeque<(usize, Fence)>,
    open: usize,
    limit: usize,
    /// The outcomes of the oldest requests.
    pub held: Vec<Outcome>,
    /// The bytes that have been read since a group was last complete.
    bytes_read: usize,
    share: Option<Share>,
}

impl Groups {
    pub fn new(fence: Option<Fence>) -> Groups {
        Groups {
            fence,
            closed: VecDeque::new(),
            open: 0,
            limit: MAX_REQUESTS,
            held: Vec::new(),
            bytes_read: 0,
            share: None,
        }
    }

    pub fn has_fences(&self) -> bool {
        self.fence.is_some()
    }

    /// The most keys of different commands that should share a batch.
    pub fn batch_limit(&self) -> usize {
        if self.limit < MAX_REQUESTS { self.limit } else { usize::MAX }
    }

    /// Counts requests that have been encoded, and returns whether their group is full.
    #[inline]
    pub fn add(&mut self, requests: usize) -> bool {
        self.open += requests;
        self.open >= self.limit
    }

    /// Ends the open group, if there is one, with a fence.
    #[inline]
    pub fn close(&mut self, output: &mut Output) {
        let requests = std::mem::take(&mut self.open);
        if let Some(fence) = &mut self.fence
            && requests > 0
        {
            *fence = if self.closed.is_empty() { fence.next_alone() } else { fence.next() };
            fence.write(output);
            self.closed.push_back((requests, *fence));
        }
    }

    /// Whether the held replies have grown too large, with `unread` bytes left in the input. Groups
    /// then start again from the smallest size.
    #[inline]
    pub fn shrink_if_overfull(&mut self, unread: usize, all: &Rc<HeldReplies>) -> bool {
        let bytes = self.bytes_read.saturating_sub(unread);
        if bytes <= 2 * REPLY_BYTES {
            return false;
        }
        let share = self.share.get_or_insert_with(|| Share { of: all.clone(), bytes: 0 });
        let total = all.bytes.get() - share.bytes + bytes;
        if total > all.limit.get() {
            self.limit = 1;
            return true;
        }
        all.bytes.set(total);
        share.bytes = bytes;
        false
    }

    pub fn count_bytes(&mut self, count: usize) {
        self.bytes_read += count;
    }

    /// How many of the `unanswered` requests get their replies before the next fence does.
    #[inline]
    pub fn due(&self, unanswered: usize) -> usize {
        self.closed.front().map_or(unanswered, |(requests, _)| *requests)
    }

    /// Reads the oldest fence's reply if its turn has come, and returns whether the held replies may
    /// be delivered.
    #[inline]
    pub fn prove(&mut self, input: &mut Input) -> Result<bool, Desync> {
        let Some(&(requests, fence)) = self.closed.front() else {
            return Ok(!self.held.is_empty());
        };
        let fenced = if self.held.len() == requests { fence.read(input)? } else { None };
        let is_unavailable = |outcome: &Outcome| {
            outcome.as_ref().is_err_and(|failure| failure.cause == Cause::Unavailable)
        };
        match (fenced, self.held.last()) {
            (Some(Fenced::Answered), _) => {}
            // It doesn't matter whose each of these is.
            (Some(Fenced::Unavailable), _) if self.held.iter().all(is_unavailable) => {}
            (Some(Fenced::Unavailable), _) => return Err(Desync::Unexpected),
            // A reply was skipped, and no more will come.
            (None, Some(Ok(reply))) if fence.is_answered_by(reply.bytes()) => {
                return Err(Desync::Unexpected);
            }
            (None, _) => return Ok(false),
        }
        self.closed.pop_front();
        self.share = None;
        let bytes = self.bytes_read.saturating_sub(input.len());
        self.bytes_read = input.len();
        self.limit = if bytes * MAX_REQUESTS <= REPLY_BYTES * requests {
            MAX_REQUESTS.min(self.limit * 2)
        } else {
            (REPLY_BYTES * requests / bytes).max(1)
        };
        Ok(true)
    }
}
