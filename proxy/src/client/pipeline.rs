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
//! | `Pending` | `Dropped` | A read's reply arrives while the ring holds too much |
//! | `Dropped` | `Pending` | Nothing is pending and there is room, so the read is sent again |
//! | `Ready` | Written out | All older slots have been written out |
//!
//! A request is *indirect* if it may take further steps, as on a failover. A later request on its key
//! could then overtake it, and so waits, unless both only read.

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

use super::listener::{ListenerSettings, WorkerListener};
use crate::clock;
use crate::counters::Stopwatch;

/// A session sends no more requests while it holds this much of requests and replies.
pub const BUFFER_TARGET: usize = 4 << 20;

/// Past this, the reply to a read is dropped, and the read is sent again when there is room.
const DROP_READS_FROM: usize = 8 * BUFFER_TARGET;

/// This much of finished replies is worth a write of its own.
const WRITE_FROM: usize = 64 * 1024;

/// Requests in flight: before any reply has shown their size, and at most.
const FIRST_WINDOW: usize = 64;
const MAX_WINDOW: usize = 512;

/// Keys of one command in flight. Writes get more, so that each server's share stays one command.
const MAX_READ_PARTS: usize = 1024;
const MAX_WRITE_PARTS: usize = 65_536;

/// The key hash of a request that has several keys. It matches every other.
const ANY_KEY: NonZeroU32 = NonZeroU32::MAX;

pub struct Pipeline {
    listener: Rc<WorkerListener>,
    itself: Weak<Pipeline>,
    ring: RefCell<Ring>,
    /// Wakes the session, while it sleeps.
    waker: Cell<Option<Waker>>,
    /// When the session is to be woken, to see if it has been idle or anonymous for too long.
    pub deadline: Cell<Option<Instant>>,
}

#[derive(Default)]
struct Ring {
    slots: VecDeque<Slot>,
    /// The number of the oldest slot.
    head: u32,
    /// The number of the command that is being sent.
    command: u32,
    /// How many slots await an outcome. Those that are `invalidating` count too.
    pending: usize,
    dropped: usize,
    invalidating: usize,
    indirect_reads: usize,
    indirect_writes: usize,
    /// A filter with a bit set for the key of each indirect write, and perhaps more.
    written_keys: u64,
    request_bytes: usize,
    reply_bytes: usize,
    /// The size of the largest recent reply, and at least 1 once there has been any.
    typical_reply: usize,
    /// The length of the last batch, as a guess at the next.
    last_batch: usize,
    /// Whether the flush timer knows that finished replies wait here.
    awaits_flush: bool,
    wake_on: WakeOn,
    /// Whether replies have outgrown `limits.unread_replies`, which ends the session.
    is_overfull: bool,
    /// Pub/sub messages, which have no slots.
    messages: Output,
}

struct Slot {
    /// `None` for what the session has answered itself.
    request: Option<Request>,
    place: Place,
    state: State,
    started: Instant,
    /// Whether the request is indirect, and has no outcome yet.
    is_indirect: bool,
    /// Set once another request has been compared with this one.
    key_hash: Cell<Option<NonZeroU32>>,
}

enum State {
    Pending,
    /// Holds the outcome that the client gets once the key is deleted.
    Invalidating(Box<Outcome>),
    Dropped,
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
    #[error(
        "all clients' buffers together have outgrown max_buffered, and its are among the largest"
    )]
    Buffers,
    #[error("it didn't log in within limits.handshake")]
    Login,
    #[error("it was idle for limits.idle")]
    Idle,
    #[error(transparent)]
    Broken(#[from] BrokenReply),
}

impl Pipeline {
    pub fn new(listener: Rc<WorkerListener>) -> Rc<Pipeline> {
        Rc::new_cyclic(|itself| Pipeline {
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

    #[inline]
    pub fn bytes(&self) -> usize {
        let ring = self.ring.borrow();
        ring.request_bytes + ring.reply_bytes + ring.messages.len()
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
        let fitting = BUFFER_TARGET.checked_div(self.ring.borrow().typical_reply);
        fitting.map_or(FIRST_WINDOW, |count| count.clamp(1, MAX_WINDOW))
    }

    /// Whether another command may start, with `unwritten` bytes waiting for the client already.
    #[inline]
    pub fn has_room(&self, window: usize, unwritten: usize) -> bool {
        let ring = self.ring.borrow();
        ring.slots.len() < window
            && ring.request_bytes + ring.reply_bytes + unwritten < BUFFER_TARGET
            && ring.dropped == 0
    }

    /// How many more keys of a command that has started may be sent now.
    #[inline]
    pub fn room_for_parts(&self, parts: &Parts, unwritten: usize) -> usize {
        let ring = self.ring.borrow();
        if ring.dropped > 0 || ring.reply_bytes + unwritten >= BUFFER_TARGET {
            return 0;
        }
        let window = if !parts.writes() {
            (DROP_READS_FROM / ring.typical_reply.max(1)).clamp(1, MAX_READ_PARTS)
        } else if ring.pending == 0 {
            // The first part shows whether the parts are indirect.
            return 1;
        } else if ring.indirect_reads + ring.indirect_writes == 0 {
            MAX_WRITE_PARTS
        } else {
            // Each indirect request is compared with all the others, so there can't be as many.
            MAX_READ_PARTS
        };
        window.saturating_sub(ring.slots.len())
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

    /// Queues pub/sub messages.
    pub fn push_messages(&self, messages: &mut Output) {
        self.ring.borrow_mut().messages.append(messages);
        self.wake();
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

    /// Sends dropped reads again, once all before them are written. Returns whether there are any.
    pub fn resend_dropped(self: &Rc<Self>, settings: &ListenerSettings, unwritten: usize) -> bool {
        let mut ring = self.ring.borrow_mut();
        if ring.dropped == 0 || ring.pending > 0 || unwritten >= BUFFER_TARGET {
            return ring.dropped > 0;
        }
        let head = ring.head;
        let window = BUFFER_TARGET / ring.typical_reply.max(1) + 1;
        let mut requests = Vec::new();
        for (index, slot) in ring.slots.iter_mut().enumerate().take(window) {
            if let (State::Dropped, Some(request)) = (&slot.state, &slot.request) {
                requests.push((head.wrapping_add(index as u32), request.clone()));
                slot.state = State::Pending;
            }
        }
        ring.dropped -= requests.len();
        ring.pending = requests.len();
        drop(ring);
        for (number, request) in requests {
            let reply_to = ReplyTo::new(self.clone(), tag_of(number, number));
            settings.router.dispatch(settings.root, request, reply_to);
            self.mark_indirect(number);
        }
        true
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
        let first = ring.head;
        let batch = ring.slots.len();
        if ring.is_head_ready() {
            output.reserve(ring.reply_bytes.min(WRITE_FROM / 4) + batch * 8);
            ring.write_ready(writer, output, settings)?;
        }
        ring.awaits_flush = false;
        if ring.slots.is_empty() && batch > 0 {
            ring.slots = VecDeque::new();
            ring.last_batch = batch.min(MAX_WINDOW);
        }
        let has_messages = !ring.messages.is_empty();
        if has_messages && !writer.is_mid_reply() {
            output.append(&mut ring.messages);
        }
        let limit = &settings.listener.config.limits.unread_replies;
        if ring.is_overfull || (has_messages && output.len() + ring.messages.len() > limit.0) {
            return Err(Overrun::UnreadReplies);
        }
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

    /// Whether the reply for the slot at `index` is to be dropped, because too much is held already.
    #[cold]
    fn sheds(&self, ring: &mut Ring, index: usize) -> bool {
        let slot = &ring.slots[index];
        let (Some(request), 1..) = (&slot.request, index) else { return false };
        let overwrites = |later: &Slot| later.writes() && later.may_share_a_key(slot.key_hash());
        let can_wait = !request.effect().writes()
            && !request.keys().is_empty()
            && !ring.slots.range(index + 1..).any(overwrites);
        ring.is_overfull |= !can_wait
            && ring.reply_bytes > self.listener.settings().listener.config.limits.unread_replies.0;
        can_wait || ring.is_overfull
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
        let is_too_much = size > 1024 && ring.reply_bytes + size > DROP_READS_FROM;
        let state = if is_too_much && self.sheds(ring, index) {
            ring.dropped += 1;
            State::Dropped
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
            || ring.is_overfull
            || (ring.reply_bytes >= WRITE_FROM && ring.is_head_ready())
        {
            self.wake();
        } else if !ring.awaits_flush && ring.is_head_ready() {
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
    fn slot(&mut self, number: u32) -> &mut Slot {
        &mut self.slots[number.wrapping_sub(self.head) as usize]
    }

    #[inline]
    fn is_head_ready(&self) -> bool {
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
            if output.len() >= BUFFER_TARGET {
                break;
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
        Ok(())
    }
}

impl Slot {
    #[inline(always)]
    fn new(request: Option<Request>, place: Place, state: State, started: Instant) -> Slot {
        Slot { request, place, state, started, is_indirect: false, key_hash: Cell::new(None) }
    }

    #[inline]
    fn writes(&self) -> bool {
        self.request.as_ref().is_some_and(|request| request.effect().writes())
    }

    #[inline]
    fn key_hash(&self) -> NonZeroU32 {
        #[inline(never)]
        fn compute(slot: &Slot) -> NonZeroU32 {
            slot.request.as_ref().map_or(ANY_KEY, key_hash)
        }
        let hash = self.key_hash.get().unwrap_or_else(|| compute(self));
        self.key_hash.set(Some(hash));
        hash
    }

    #[inline]
    fn may_share_a_key(&self, other: NonZeroU32) -> bool {
        let own = self.key_hash();
        own == other || own == ANY_KEY || other == ANY_KEY
    }
}

/// A [`ReplyTo`]'s tag names the slot, and the command that the request is a part of.
#[inline(always)]
fn tag_of(command: u32, slot: u32) -> u64 {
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
fn reply_size(outcome: &Outcome) -> usize {
    outcome.as_ref().map_or(0, |reply| reply.bytes().len())
}

#[inline]
fn count(settings: &ListenerSettings, request: &Request, outcome: &Outcome) {
    settings.counters.results.add(Verdict::of(request.class() == Class::Read, outcome));
    if outcome.as_ref().is_err_and(|failure| request.miss_instead_of(failure).is_some()) {
        settings.counters.errors_as_misses.add(1);
    }
}
