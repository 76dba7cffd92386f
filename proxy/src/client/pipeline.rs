//! A client's pipeline: a ring of reply slots, one for each request, in the order that they came.
//!
//! Replies arrive in any order, and leave from the oldest slot on. A slot starts `Pending`, or `Ready`
//! if the session has answered by itself, or `Invalidating` for a value that is too large.
//!
//! | From | To | When |
//! |---|---|---|
//! | `Pending` | `Ready` | The outcome arrives |
//! | `Pending` | `Invalidating` | The outcome leaves a delete owed, as when a `noreply` write fails |
//! | `Pending` | `Invalidating` | An earlier slot on its key does so. A read then misses, whatever it finds |
//! | `Invalidating` | `Ready` | That delete or request ends, in whatever way |
//! | `Pending` | `Dropped` | A read's reply arrives, and there is no room for it |
//! | `Ready` | `Dropped` | The client doesn't read, and others wait for memory; or an earlier read of its key is sent again |
//! | `Dropped` | `Pending` | Nothing is pending and there is room, so the read is sent again |
//! | `Ready` | Written out | All older slots have been written out |
//!
//! A request is *indirect* if it may take further steps, as on a failover. A later request on its key
//! could then overtake it, and so waits, unless both only read.
//!
//! `pacing.rs` decides what the ring may hold, `pieces.rs` writes large replies, and `messages.rs` adds pub/sub.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::rc::{Rc, Weak};
use std::task::Waker;
use std::time::Instant;

use cacheway_protocol::{
    BrokenReply, Cause, Class, Effect, Failure, Outcome, Output, Parts, Place, Protocol, Reply,
    ReplyWriter, Request,
};
use cacheway_routing::consistency::is_owed;
use cacheway_routing::tree::{ReplyTo, Sink, Verdict};
use xxhash_rust::xxh3::xxh3_64;

use super::account::Account;
use super::listener::{ListenerSettings, WorkerListener};
use super::pacing::{SLOT_COST, SMALL_REPLY};
use super::pieces::Progress;
use crate::clock;
use crate::counters::Stopwatch;

/// A session sends no more requests while it holds this much of requests and replies.
pub(super) const BUFFER_TARGET: usize = 4 << 20;

/// Past this, the reply to a read is dropped, and the read is sent again when there is room.
pub(super) const DROP_READS_FROM: usize = 8 * BUFFER_TARGET;

/// This much of finished replies is worth a write of its own.
pub(super) const WRITE_FROM: usize = 64 * 1024;

/// Requests in flight: before any reply has shown their size, and at most.
const FIRST_WINDOW: usize = 64;
const MAX_WINDOW: usize = 512;

/// Keys of one command in flight. Writes get more, so that each server's share stays one command.
const MAX_READ_PARTS: usize = 1024;
const MAX_WRITE_PARTS: usize = 65_536;

/// A write of this many keys goes together, however little room there is.
const MIN_WRITE_PARTS: usize = 256;

/// The key hash of a request that has several keys. It matches every other.
const ANY_KEY: NonZeroU32 = NonZeroU32::MAX;

pub struct Pipeline {
    pub(super) listener: Rc<WorkerListener>,
    itself: Weak<Pipeline>,
    pub(super) ring: RefCell<Ring>,
    /// Wakes the session, while it sleeps.
    waker: Cell<Option<Waker>>,
    /// When the session is to be woken, to see if it has been idle or anonymous for too long.
    pub deadline: Cell<Option<Instant>>,
    /// Whether the session waits for memory, and so is to look again at each tick.
    pub is_watched: Cell<bool>,
    pub account: Account,
}

#[derive(Default)]
pub(super) struct Ring {
    pub slots: VecDeque<Slot>,
    /// The number of the oldest slot.
    pub head: u32,
    /// The number of the command that is being sent.
    command: u32,
    /// How many slots await an outcome. Those that are `invalidating` count too.
    pub pending: usize,
    pub dropped: usize,
    invalidating: usize,
    indirect_reads: usize,
    indirect_writes: usize,
    /// A filter with a bit set for the key of each indirect write, and perhaps more.
    written_keys: u64,
    pub request_bytes: usize,
    pub reply_bytes: usize,
    /// The size of the largest recent reply, and at least 1 once there has been any.
    pub typical_reply: usize,
    /// The length of the last batch, as a guess at the next.
    last_batch: usize,
    /// Whether the flush timer knows that finished replies wait here.
    awaits_flush: bool,
    wake_on: WakeOn,
    /// Why the session must end. Replies are let go from then on.
    pub overrun: Option<Overrun>,
    /// Pub/sub messages, which have no slots.
    pub messages: Output,
    /// The size of the buffers of the client's subscriptions, and the tasks that wait to fill them.
    pub message_buffers: usize,
    pub message_readers: Vec<Waker>,
    /// What the session holds outside the ring, with the requests.
    pub session_bytes: usize,
    /// What has been set aside for the replies that are pending.
    pub reserved: usize,
    pub last_reply: usize,
    pub pace: Pace,
    /// Whether finished replies have had to wait. They are then compacted, until one leaves.
    pub is_backed_up: bool,
    /// Set while the oldest slot's reply is written in pieces.
    pub progress: Option<Box<Progress>>,
}

/// How far the session may run ahead of its client. It is set anew for each round.
#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    pub is_tight: bool,
    pub floor: usize,
    /// Whether the client has yet to take what was written.
    pub is_behind: bool,
    /// No request is sent while this much is held.
    pub buffer_target: usize,
    /// No reply joins the output while that holds this much.
    pub output_target: usize,
    /// The most slots that the account has room for, and what the reply to each is expected to take.
    pub slots: usize,
    pub expected_reply: usize,
    /// What is reserved for each reply, as far as there is room.
    pub set_aside: usize,
    /// The room that those were reckoned from, and how many requests were pending then.
    pub room: usize,
    pub pending: usize,
}

pub(super) struct Slot {
    /// `None` for what the session has answered itself.
    pub request: Option<Request>,
    pub place: Place,
    pub state: State,
    pub started: Instant,
    /// Whether the request is indirect, and has no outcome yet.
    is_indirect: bool,
    /// Whether the session runs the request itself, so that the routes can't run it again.
    pub is_own: bool,
    pub is_compact: bool,
    /// Set once another request has been compared with this one.
    key_hash: Cell<Option<NonZeroU32>>,
}

pub(super) enum State {
    Pending,
    /// Holds the outcome that the client gets once the key is deleted.
    Invalidating(Box<Outcome>),
    /// With the size of the reply that was let go.
    Dropped(usize),
    Ready(Outcome),
}

/// What a sleeping session waits for.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum WakeOn {
    #[default]
    WholeBatch,
    AnyReply,
}

/// Why the proxy gives a client up.
#[derive(Debug, thiserror::Error)]
pub enum Overrun {
    #[error("it isn't reading its replies, and they have outgrown limits.unread_replies")]
    UnreadReplies,
    #[error("it sends without reading its replies, and has outgrown limits.unread_requests")]
    UnreadRequests,
    #[error("max_buffered is used up, and its reply can neither be kept nor read again")]
    Buffers,
    #[error("it holds a part of max_buffered that is needed, and has stopped reading or sending")]
    Stalled,
    #[error(
        "it stopped half way through a reply, which was let go for max_buffered, and has changed"
    )]
    Changed,
    #[error("its messages were held back for max_buffered, until a server gave up on it")]
    MessagesLost,
    #[error("it has left")]
    Gone,
    #[error("it didn't log in within limits.handshake")]
    Login,
    #[error("it was idle for limits.idle")]
    Idle,
    #[error(transparent)]
    Broken(#[from] BrokenReply),
}

impl Overrun {
    /// Whether `max_buffered` is the reason.
    pub fn is_for_memory(&self) -> bool {
        matches!(self, Self::Buffers | Self::Stalled | Self::Changed | Self::MessagesLost)
    }
}

impl Pipeline {
    pub fn new(listener: Rc<WorkerListener>) -> Rc<Pipeline> {
        Rc::new_cyclic(|itself| Pipeline {
            account: Account::new(listener.ledger.clone()),
            is_watched: Cell::new(false),
            listener,
            itself: itself.clone(),
            ring: RefCell::default(),
            waker: Cell::new(None),
            deadline: Cell::new(None),
        })
    }

    pub fn head(&self) -> u32 {
        self.ring.borrow().head
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ring.borrow().slots.is_empty()
    }

    /// Whether the session waits for any server.
    #[inline]
    pub fn has_pending(&self) -> bool {
        self.ring.borrow().pending > 0
    }

    /// Whether there is a reply to write.
    #[inline]
    pub fn is_head_ready(&self) -> bool {
        self.ring.borrow().is_head_ready()
    }

    #[inline]
    pub fn request_bytes(&self) -> usize {
        self.ring.borrow().request_bytes
    }

    /// Wakes a session whose finished replies have waited for a tick.
    pub fn wake_overdue(&self) {
        let ring = &mut *self.ring.borrow_mut();
        ring.is_backed_up |= !ring.slots.is_empty() && !ring.is_head_ready();
        self.wake();
    }

    #[inline]
    pub fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// Call before the session sleeps.
    #[inline]
    pub fn set_waker(&self, waker: &Waker, wake_on: WakeOn) {
        self.waker.set(Some(self.waker.take().unwrap_or_else(|| waker.clone())));
        self.ring.borrow_mut().wake_on = wake_on;
    }

    /// Call when the session runs, so that it doesn't wake itself.
    #[inline]
    pub fn clear_waker(&self) {
        self.waker.take();
    }

    /// Whether every unanswered request is of a `kind`.
    pub fn holds_only(&self, kind: impl Fn(&Request) -> bool) -> bool {
        let ring = self.ring.borrow();
        let unanswered = ring.slots.iter().filter(|slot| !matches!(slot.state, State::Ready(_)));
        unanswered.flat_map(|slot| &slot.request).all(kind)
    }

    /// How many requests may be in flight, so that their replies are likely to fit the buffer.
    #[inline]
    pub fn window(&self) -> usize {
        let ring = self.ring.borrow();
        let most = if ring.typical_reply == 0 { FIRST_WINDOW } else { MAX_WINDOW };
        let fitting = BUFFER_TARGET / ring.pace.expected_reply.max(1);
        fitting.clamp(1, most).min(ring.pace.slots)
    }

    /// Whether another command may start, with `unwritten` bytes waiting for the client already.
    #[inline]
    pub fn has_room(&self, window: usize, unwritten: usize) -> bool {
        let ring = self.ring.borrow();
        ring.slots.len() < window
            && ring.request_bytes + ring.reply_bytes + unwritten < ring.pace.buffer_target
            && ring.dropped == 0
    }

    /// How many more keys of a command that has started may be sent now.
    #[inline]
    pub fn room_for_parts(&self, parts: &Parts, unwritten: usize) -> usize {
        let ring = self.ring.borrow();
        if ring.dropped > 0 || ring.reply_bytes + unwritten >= ring.pace.buffer_target {
            return 0;
        }
        if !parts.writes() {
            let fitting = DROP_READS_FROM / ring.pace.expected_reply.max(1);
            let window = fitting.clamp(1, MAX_READ_PARTS).min(ring.pace.slots);
            return window.saturating_sub(ring.slots.len());
        }
        let window = if ring.pending == 0 {
            // The first part shows whether the parts are indirect.
            return 1;
        } else if ring.indirect_reads + ring.indirect_writes == 0 {
            MAX_WRITE_PARTS
        } else {
            // Each indirect request is compared with all the others, so there can't be as many.
            MAX_READ_PARTS
        };
        window
            .min((ring.pace.room / SLOT_COST).max(MIN_WRITE_PARTS))
            .saturating_sub(ring.slots.len())
    }

    /// Whether `request` could overtake an earlier one on its key, where their order matters.
    #[inline(always)]
    pub fn would_overtake(&self, request: &Request) -> bool {
        let ring = self.ring.borrow();
        (ring.indirect_writes > 0 || (ring.indirect_reads > 0 && request.effect().writes()))
            && ring.has_rival(request)
    }

    /// Adds a slot for `request`. Returns the slot's number, and where the outcome goes.
    #[inline(always)]
    pub fn push(
        self: &Rc<Self>,
        request: Request,
        place: Place,
        started: Instant,
    ) -> (u32, ReplyTo) {
        let mut ring = self.ring.borrow_mut();
        if ring.slots.capacity() == 0 {
            ring.slots = VecDeque::with_capacity(ring.last_batch);
        }
        let number = ring.head.wrapping_add(ring.slots.len() as u32);
        let tag = tag_of(ring.command, number);
        ring.command = ring.command.wrapping_add(place.is_last().into());
        ring.pending += 1;
        ring.request_bytes += request.size();
        ring.slots.push_back(Slot::new(Some(request), place, State::Pending, started));
        (number, ReplyTo::new(self.clone(), tag))
    }

    /// Adds a slot for a request that the session runs itself.
    pub fn push_own(self: &Rc<Self>, request: Request, started: Instant) -> ReplyTo {
        let blocks = request.command().blocks;
        let (number, reply_to) = self.push(request, Place::ONLY, started);
        let mut ring = self.ring.borrow_mut();
        ring.slot(number).is_own = true;
        // It may wait for ever.
        if blocks {
            ring.pace.set_aside = 0;
            ring.pace.pending += 1;
            ring.reserved = 0;
        }
        reply_to
    }

    /// Adds a slot that is answered already.
    pub fn push_ready(&self, reply: Reply) {
        let mut ring = self.ring.borrow_mut();
        ring.reply_bytes += reply.bytes().len();
        let state = State::Ready(Ok(reply));
        ring.slots.push_back(Slot::new(None, Place::ONLY, state, clock::recent()));
    }

    /// Adds a slot that removes a key's old value, and then answers with `outcome`.
    pub fn push_invalidation(self: &Rc<Self>, delete: Request, outcome: Outcome) {
        let (number, reply_to) = self.push(delete.clone(), Place::ONLY, clock::recent());
        self.invalidate(number, delete, reply_to, outcome);
    }

    /// Makes later requests on the slot's key wait for it.
    #[inline(always)]
    pub fn mark_indirect(&self, number: u32) {
        let ring = &mut *self.ring.borrow_mut();
        let slot = ring.slot(number);
        if slot.is_indirect || !matches!(slot.state, State::Pending | State::Invalidating(_)) {
            return;
        }
        slot.is_indirect = true;
        if slot.writes() {
            let bits = filter_bits(slot.key_hash());
            ring.written_keys = bits | if ring.indirect_writes > 0 { ring.written_keys } else { 0 };
            ring.indirect_writes += 1;
        } else {
            ring.indirect_reads += 1;
        }
    }

    /// Moves finished replies to `output`, oldest first. Returns whether there were any.
    #[inline]
    pub fn collect(
        &self,
        writer: &mut ReplyWriter,
        output: &mut Output,
        settings: &ListenerSettings,
    ) -> Result<bool, Overrun> {
        let ring = &mut *self.ring.borrow_mut();
        if ring.overrun.is_some() {
            return Err(ring.overrun.replace(Overrun::Gone).unwrap_or(Overrun::Gone));
        }
        let first = ring.head;
        let batch = ring.slots.len();
        if ring.is_head_ready() && ring.progress.is_none() {
            output.reserve(ring.reply_bytes.min(WRITE_FROM / 4) + batch * 8);
            ring.write_ready(writer, output, settings)?;
        }
        ring.awaits_flush = false;
        if ring.slots.is_empty() && batch > 0 {
            ring.slots = VecDeque::new();
            ring.last_batch = batch.min(MAX_WINDOW);
        }
        let has_messages = !ring.messages.is_empty();
        if has_messages && !writer.is_mid_reply() && ring.progress.is_none() {
            output.append(&mut ring.messages);
        }
        let limit = &settings.listener.config.limits.unread_replies;
        if has_messages && output.len() + ring.messages.len() > limit.0 {
            return Err(Overrun::UnreadReplies);
        }
        ring.is_backed_up &= ring.head == first;
        Ok(ring.head != first)
    }

    fn invalidate(&self, number: u32, delete: Request, reply_to: ReplyTo, outcome: Outcome) {
        let mut ring = self.ring.borrow_mut();
        ring.slot(number).state = State::Invalidating(Box::new(outcome));
        ring.invalidating += 1;
        drop(ring);
        self.mark_indirect(number);
        let settings = self.listener.settings();
        settings.router.dispatch(settings.root, delete, reply_to);
    }

    /// The client's outcome, for a slot that may have failed or be invalidating. `None` if the slot
    /// has now begun to invalidate.
    #[cold]
    fn settle(&self, number: u32, outcome: Outcome) -> Option<Outcome> {
        let mut ring = self.ring.borrow_mut();
        let slot = ring.slot(number);
        if let State::Invalidating(final_outcome) = &slot.state {
            let outcome = (**final_outcome).clone();
            ring.invalidating -= 1;
            return Some(outcome);
        }
        if let Some(request) = &slot.request
            && is_owed(request, &outcome)
            && let Some(key) = request.subjects().pop()
            && let Some(itself) = self.itself.upgrade()
        {
            ring.void_later_reads(number, key.protocol());
            drop(ring);
            let reply_to = ReplyTo::new(itself, number.into());
            self.invalidate(number, key.invalidation(), reply_to, outcome);
            return None;
        }
        Some(outcome)
    }
}

impl Sink for Pipeline {
    fn complete(&self, tag: u64, mut outcome: Outcome) {
        let mut ring = self.ring.borrow_mut();
        if outcome.is_err() || ring.invalidating > 0 {
            drop(ring);
            let Some(settled) = self.settle(tag as u32, outcome) else { return };
            outcome = settled;
            ring = self.ring.borrow_mut();
        }
        let ring = &mut *ring;
        let size = reply_size(&outcome);
        let index = (tag as u32).wrapping_sub(ring.head) as usize;
        ring.pending -= 1;
        ring.typical_reply = (ring.typical_reply - ring.typical_reply / 8).max(size | 1);
        ring.last_reply = size;
        let state = if size > SMALL_REPLY || ring.is_backed_up {
            self.keep_or_drop(ring, index, outcome)
        } else {
            ring.reply_bytes += size;
            State::Ready(outcome)
        };
        let slot = &mut ring.slots[index];
        slot.state = state;
        if std::mem::take(&mut slot.is_indirect) {
            if slot.writes() { ring.indirect_writes -= 1 } else { ring.indirect_reads -= 1 }
        }

        if ring.pending == 0
            || ring.wake_on == WakeOn::AnyReply
            || ring.overrun.is_some()
            || (ring.reply_bytes >= WRITE_FROM && ring.is_head_ready())
        {
            self.wake();
        } else if !ring.awaits_flush && (!ring.is_backed_up || ring.is_head_ready()) {
            ring.awaits_flush = true;
            self.listener.flush_timer.add(self.itself.clone(), ring.head);
        }
    }

    fn request(&self, tag: u64) -> Option<Request> {
        self.ring.borrow_mut().slot(tag as u32).request.clone()
    }
}

impl Ring {
    /// The requests behind a write that has failed unseen may find the value that it was to replace.
    #[cold]
    fn void_later_reads(&mut self, number: u32, protocol: Protocol) {
        let hash = self.slot(number).key_hash();
        let finds_value = |request: &Request| {
            !request.is_silent() && !matches!(request.effect(), Effect::Replace | Effect::Remove)
        };
        for slot in self.slots.range_mut(number.wrapping_sub(self.head) as usize + 1..) {
            if matches!(slot.state, State::Pending)
                && slot.request.as_ref().is_some_and(finds_value)
                && slot.may_share_a_key(hash)
            {
                let why = "an earlier noreply write of the key has failed";
                let failure = Failure::new(protocol, Cause::Stale, why);
                slot.state = State::Invalidating(Box::new(Err(failure)));
                self.invalidating += 1;
            }
        }
    }

    #[inline]
    pub fn slot(&mut self, number: u32) -> &mut Slot {
        &mut self.slots[number.wrapping_sub(self.head) as usize]
    }

    #[inline]
    pub fn is_head_ready(&self) -> bool {
        self.slots.front().is_some_and(|slot| matches!(slot.state, State::Ready(_)))
    }

    /// Whether an indirect request may share a key with `request`, and one of the two writes.
    #[inline(never)]
    fn has_rival(&self, request: &Request) -> bool {
        let hash = key_hash(request);
        let writes = request.effect().writes();
        let is_rival = |slot: &Slot| {
            slot.is_indirect && (writes || slot.writes()) && slot.may_share_a_key(hash)
        };
        (writes || self.written_keys & filter_bits(hash) != 0) && self.slots.iter().any(is_rival)
    }

    /// Not inlined, so that its loop has the registers to itself.
    #[inline(never)]
    fn write_ready(
        &mut self,
        writer: &mut ReplyWriter,
        output: &mut Output,
        settings: &ListenerSettings,
    ) -> Result<(), BrokenReply> {
        let mut written = 0;
        let mut request_bytes = 0;
        let mut reply_bytes = 0;
        let mut stopwatch = Stopwatch::stopped_at(clock::now());
        for Slot { request, place, state, started, .. } in &self.slots {
            let State::Ready(outcome) = state else { break };
            if output.len() >= self.pace.output_target {
                break;
            }
            if self.pace.is_tight && reply_size(outcome) > self.pace.floor {
                if written > 0 {
                    break;
                }
                if let (Some(request), Ok(reply)) = (request, outcome)
                    && self.can_read_again(0)
                    && writer.begin_value(request, *place, reply, output)
                {
                    self.progress = Some(Box::default());
                    break;
                }
            }
            written += 1;
            reply_bytes += reply_size(outcome);
            if let Some(request) = request {
                request_bytes += request.size();
                count(settings, request, outcome);
                if place.is_last() && !request.command().blocks {
                    settings.counters.latency.observe(stopwatch.since(*started));
                }
                writer.write(request, *place, outcome, output)?;
            } else if let Ok(reply) = outcome {
                output.put_frame(reply.bytes());
            }
        }
        self.slots.drain(..written);
        self.head = self.head.wrapping_add(written as u32);
        self.request_bytes -= request_bytes;
        self.reply_bytes -= reply_bytes;
        if self.pace.is_tight && writer.staged_len() > self.pace.floor {
            writer.stream(output);
        }
        Ok(())
    }
}

impl Slot {
    #[inline(always)]
    fn new(request: Option<Request>, place: Place, state: State, started: Instant) -> Slot {
        Slot {
            request,
            place,
            state,
            started,
            is_indirect: false,
            is_own: false,
            is_compact: false,
            key_hash: Cell::new(None),
        }
    }

    #[inline]
    pub fn writes(&self) -> bool {
        self.request.as_ref().is_some_and(|request| request.effect().writes())
    }

    #[inline]
    pub fn key_hash(&self) -> NonZeroU32 {
        #[inline(never)]
        fn compute(slot: &Slot) -> NonZeroU32 {
            slot.request.as_ref().map_or(ANY_KEY, key_hash)
        }
        let hash = self.key_hash.get().unwrap_or_else(|| compute(self));
        self.key_hash.set(Some(hash));
        hash
    }

    #[inline]
    pub fn may_share_a_key(&self, other: NonZeroU32) -> bool {
        let own = self.key_hash();
        own == other || own == ANY_KEY || other == ANY_KEY
    }
}

/// A [`ReplyTo`]'s tag names the slot, and the command that the request is a part of.
#[inline(always)]
pub(super) fn tag_of(command: u32, slot: u32) -> u64 {
    u64::from(command) << 32 | u64::from(slot)
}

#[inline(always)]
fn key_hash(request: &Request) -> NonZeroU32 {
    if request.is_multi_key() {
        return ANY_KEY;
    }
    // `/*/*/key` and `key` can be one stored key.
    let key = cacheway_routing::without_routing_prefix(request.key());
    NonZeroU32::new(xxh3_64(key) as u32).unwrap_or(ANY_KEY)
}

/// The bits of [`Ring::written_keys`] that stand for a key.
fn filter_bits(hash: NonZeroU32) -> u64 {
    if hash == ANY_KEY { u64::MAX } else { 1 << (hash.get() % u64::BITS) }
}

#[inline]
pub(super) fn reply_size(outcome: &Outcome) -> usize {
    outcome.as_ref().map_or(0, |reply| reply.bytes().len())
}

#[inline]
pub(super) fn count(settings: &ListenerSettings, request: &Request, outcome: &Outcome) {
    settings.counters.results.add(Verdict::of(request.class() == Class::Read, outcome));
    if outcome.as_ref().is_err_and(|failure| request.miss_instead_of(failure).is_some()) {
        settings.counters.errors_as_misses.add(1);
    }
}
