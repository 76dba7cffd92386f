//! A session's ring of reply slots: one for each request, in the order that they came.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::rc::{Rc, Weak};
use std::task::Waker;
use std::time::Instant;

use cacheway_protocol::{BrokenReply, Class, Outcome, Output, Place, Reply, ReplyWriter, Request};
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

pub struct Pipeline {
    listener: Rc<WorkerListener>,
    itself: Weak<Pipeline>,
    ring: RefCell<Ring>,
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
    pending: usize,
    dropped: usize,
    invalidating: usize,
    /// Pending requests that a later one could overtake.
    indirect_reads: usize,
    indirect_writes: usize,
    /// One bit for the key of each of those writes, and perhaps more.
    written_keys: u64,
    request_bytes: usize,
    reply_bytes: usize,
    /// The size of the largest recent reply, and at least 1 once there has been any.
    typical_reply: usize,
    /// The length of the last batch, as a guess at the next.
    last_batch: usize,
    awaits_flush: bool,
    /// Whether the session waits for any reply at all, and not only for a whole batch.
    is_eager: bool,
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
    /// Whether it is pending, and a later request could overtake it.
    is_indirect: bool,
    /// The hash of its key, once another request has been compared with it.
    order: Cell<Option<NonZeroU32>>,
}

enum State {
    Pending,
    /// The key's invalidation is on its way. This is the outcome when that is done.
    Invalidating(Box<Outcome>),
    Dropped,
    Ready(Outcome),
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
    pub fn set_waker(&self, waker: &Waker, is_eager: bool) {
        self.waker.set(Some(self.waker.take().unwrap_or_else(|| waker.clone())));
        self.ring.borrow_mut().is_eager = is_eager;
    }

    /// Call when the session runs, so that it doesn't wake itself.
    #[inline]
    pub fn clear_waker(&self) {
        self.waker.take();
    }

    /// Whether every unanswered request is of a `kind`.
    pub fn holds_only(&self, kind: impl Fn(&Request) -> bool) -> bool {
        self.ring
            .borrow()
            .slots
            .iter()
            .filter(|slot| !matches!(slot.state, State::Ready(_)))
            .flat_map(|slot| &slot.request)
            .all(kind)
    }

    /// Adds a slot that is answered already.
    pub fn push_ready(&self, reply: Reply) {
        let mut ring = self.ring.borrow_mut();
        ring.reply_bytes += reply.bytes().len();
        ring.slots.push_back(Slot {
            request: None,
            place: Place::ONLY,
            state: State::Ready(Ok(reply)),
            started: clock::recent(),
            is_indirect: false,
            order: Cell::new(None),
        });
    }

    /// Adds a slot for `request`. Returns its number, and where its outcome goes.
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
        let tag = u64::from(ring.command) << 32 | u64::from(number);
        ring.command = ring.command.wrapping_add(place.is_last().into());
        ring.pending += 1;
        ring.request_bytes += request.size();
        ring.slots.push_back(Slot {
            request: Some(request),
            place,
            state: State::Pending,
            started,
            is_indirect: false,
            order: Cell::new(None),
        });
        (number, ReplyTo::new(self.clone(), tag))
    }

    /// Queues pub/sub messages.
    pub fn push_messages(&self, messages: &mut Output) {
        self.ring.borrow_mut().messages.append(messages);
        self.wake();
    }
}

impl Ring {
    #[inline]
    fn slot(&mut self, number: u32) -> &mut Slot {
        &mut self.slots[number.wrapping_sub(self.head) as usize]
    }

    #[inline]
    fn is_head_ready(&self) -> bool {
        self.slots.front().is_some_and(|slot| matches!(slot.state, State::Ready(_)))
    }
}

impl Slot {
    #[inline]
    fn writes(&self) -> bool {
        self.request.as_ref().is_some_and(|request| request.effect().writes())
    }
}

#[inline]
fn size_of(outcome: &Outcome) -> usize {
    outcome.as_ref().map_or(0, |reply| reply.bytes().len())
}

impl Sink for Pipeline {
    fn complete(&self, tag: u64, mut outcome: Outcome) {
        let mut ring = self.ring.borrow_mut();
        if outcome.is_err() || ring.invalidating > 0 {
            drop(ring);
            let Some(settled) = self.settle(tag as u32, outcome) else { return };
            (outcome, ring) = (settled, self.ring.borrow_mut());
        }
        let (ring, size) = (&mut *ring, size_of(&outcome));
        let index = (tag as u32).wrapping_sub(ring.head) as usize;
        ring.pending -= 1;
        ring.typical_reply = (ring.typical_reply - ring.typical_reply / 8).max(size | 1);
        let state = if size > 1024
            && ring.reply_bytes + size > DROP_READS_FROM
            && self.sheds(ring, index)
        {
            ring.dropped += 1;
            State::Dropped
        } else {
            ring.reply_bytes += size;
            State::Ready(outcome)
        };
        let slot = &mut ring.slots[index];
        slot.state = state;
        if std::mem::take(&mut slot.is_indirect) {
            *if slot.writes() { &mut ring.indirect_writes } else { &mut ring.indirect_reads } -= 1;
        }

        if ring.pending == 0
            || ring.is_eager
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

impl Pipeline {
    /// Removes a key's old value, and then answers with `outcome`.
    pub fn push_invalidation(
        self: &Rc<Self>,
        invalidation: Request,
        outcome: Outcome,
        settings: &ListenerSettings,
    ) {
        let (number, reply_to) = self.push(invalidation.clone(), Place::ONLY, clock::recent());
        self.invalidate(number, invalidation, reply_to, outcome, settings);
    }

    fn invalidate(
        &self,
        number: u32,
        invalidation: Request,
        reply_to: ReplyTo,
        outcome: Outcome,
        settings: &ListenerSettings,
    ) {
        let mut ring = self.ring.borrow_mut();
        ring.slot(number).state = State::Invalidating(Box::new(outcome));
        ring.invalidating += 1;
        drop(ring);
        self.mark_indirect(number);
        settings.router.dispatch(settings.root, invalidation, reply_to);
    }

    /// The outcome of a slot that invalidates, or of one that has failed. `None` if there is more to do.
    #[cold]
    fn settle(&self, number: u32, outcome: Outcome) -> Option<Outcome> {
        let mut ring = self.ring.borrow_mut();
        let slot = ring.slot(number);
        let key = match (&slot.state, &slot.request) {
            (State::Invalidating(final_outcome), _) => {
                let outcome = (**final_outcome).clone();
                ring.invalidating -= 1;
                return Some(outcome);
            }
            // The client must assume that a `noreply` write worked, so the old value has to go.
            (_, Some(request)) if request.is_silent() && outcome.is_err() => {
                request.subjects().pop()
            }
            _ => None,
        };
        let (Some(key), Some(itself)) = (key, self.itself.upgrade()) else { return Some(outcome) };
        drop(ring);
        let reply_to = ReplyTo::new(itself, number.into());
        self.invalidate(number, key.invalidation(), reply_to, outcome, &self.listener.settings());
        None
    }
}

/// Stands for the keys of a request that has several.
const ANY_KEY: NonZeroU32 = NonZeroU32::MAX;

#[inline(always)]
fn order_of(request: &Request) -> NonZeroU32 {
    if request.is_multi_key() {
        ANY_KEY
    } else {
        // `/*/*/key` and `key` can be one stored key.
        let key = cacheway_routing::without_routing_prefix(request.key());
        NonZeroU32::new(xxh3_64(key) as u32).unwrap_or(ANY_KEY)
    }
}

/// An order's share of [`Ring::written_keys`].
fn bits_of(order: NonZeroU32) -> u64 {
    if order == ANY_KEY { u64::MAX } else { 1 << (order.get() % u64::BITS) }
}

impl Pipeline {
    /// Whether `request` could overtake an earlier one on its key, where their order matters.
    #[inline(always)]
    pub fn would_overtake(&self, request: &Request) -> bool {
        let ring = self.ring.borrow();
        (ring.indirect_writes > 0 || (ring.indirect_reads > 0 && request.effect().writes()))
            && ring.has_rival(request)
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
            let bits = bits_of(slot.order());
            ring.written_keys = bits | if ring.indirect_writes > 0 { ring.written_keys } else { 0 };
            ring.indirect_writes += 1;
        } else {
            ring.indirect_reads += 1;
        }
    }
}

impl Ring {
    #[inline(never)]
    fn has_rival(&self, request: &Request) -> bool {
        let (order, writes) = (order_of(request), request.effect().writes());
        let is_rival = |slot: &Slot| {
            slot.is_indirect && (writes || slot.writes()) && slot.may_share_a_key(order)
        };
        (writes || self.written_keys & bits_of(order) != 0) && self.slots.iter().any(is_rival)
    }
}

impl Slot {
    #[inline]
    fn order(&self) -> NonZeroU32 {
        #[inline(never)]
        fn hash(slot: &Slot) -> NonZeroU32 {
            slot.request.as_ref().map_or(ANY_KEY, order_of)
        }
        let order = self.order.get().unwrap_or_else(|| hash(self));
        self.order.set(Some(order));
        order
    }

    #[inline]
    fn may_share_a_key(&self, other: NonZeroU32) -> bool {
        let own = self.order();
        own == other || own == ANY_KEY || other == ANY_KEY
    }
}

/// Requests in flight: before any reply has shown their size, and at most.
const FIRST_WINDOW: usize = 64;
const MAX_WINDOW: usize = 512;

/// Keys of one command in flight. Writes get more, so that each server's share stays one command.
const MAX_READ_PARTS: usize = 1024;
const MAX_WRITE_PARTS: usize = 65_536;

impl Pipeline {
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
    pub fn room_for_parts(&self, writes: bool, unwritten: usize) -> usize {
        let ring = self.ring.borrow();
        let window = match ring.typical_reply {
            _ if ring.dropped > 0 || ring.reply_bytes + unwritten >= BUFFER_TARGET => 0,
            // Each indirect request is compared with all the others.
            _ if writes && ring.indirect_reads + ring.indirect_writes == 0 && ring.pending > 0 => {
                MAX_WRITE_PARTS
            }
            _ if writes && ring.pending == 0 => return 1,
            size @ 1.. if !writes => (DROP_READS_FROM / size).clamp(1, MAX_READ_PARTS),
            _ => MAX_READ_PARTS,
        };
        window.saturating_sub(ring.slots.len())
    }

    /// Sends dropped reads again, once all before them are written. Returns whether there are any.
    pub fn resend_dropped(self: &Rc<Self>, settings: &ListenerSettings, unwritten: usize) -> bool {
        let mut ring = self.ring.borrow_mut();
        if ring.dropped == 0 || ring.pending > 0 || unwritten >= BUFFER_TARGET {
            return ring.dropped > 0;
        }
        let (head, window) = (ring.head, BUFFER_TARGET / ring.typical_reply.max(1) + 1);
        let dropped = ring
            .slots
            .iter_mut()
            .enumerate()
            .take(window)
            .filter(|(_, slot)| matches!(slot.state, State::Dropped));
        let resend = |(index, slot): (usize, &mut Slot)| {
            slot.state = State::Pending;
            Some((head.wrapping_add(index as u32), slot.request.clone()?))
        };
        let requests: Vec<_> = dropped.filter_map(resend).collect();
        (ring.dropped, ring.pending) = (ring.dropped - requests.len(), requests.len());
        drop(ring);
        for (number, request) in requests {
            settings.router.dispatch(
                settings.root,
                request,
                ReplyTo::new(self.clone(), u64::from(number) << 32 | u64::from(number)),
            );
            self.mark_indirect(number);
        }
        true
    }

    /// Whether the reply for the slot at `index` is to be dropped, because too much is held already.
    #[cold]
    fn sheds(&self, ring: &mut Ring, index: usize) -> bool {
        let slot = &ring.slots[index];
        let Some(request) = slot.request.as_ref().filter(|_| index > 0) else { return false };
        let overwrites = |later: &Slot| later.writes() && later.may_share_a_key(slot.order());
        let can_wait = !request.effect().writes()
            && !request.keys().is_empty()
            && !ring.slots.range(index + 1..).any(overwrites);
        ring.is_overfull |= !can_wait
            && ring.reply_bytes > self.listener.settings().listener.config.limits.unread_replies.0;
        can_wait || ring.is_overfull
    }
}

/// Why a session can't go on.
#[derive(Debug, thiserror::Error)]
pub enum Overrun {
    #[error("it isn't reading its replies, and they have outgrown limits.unread_replies")]
    UnreadReplies,
    #[error(transparent)]
    Broken(#[from] BrokenReply),
}

impl Pipeline {
    /// Moves finished replies to `output`, oldest first. Returns whether there were any.
    #[inline]
    pub fn collect(
        &self,
        writer: &mut ReplyWriter,
        output: &mut Output,
        settings: &ListenerSettings,
    ) -> Result<bool, Overrun> {
        let ring = &mut *self.ring.borrow_mut();
        let (first, batch) = (ring.head, ring.slots.len());
        if ring.is_head_ready() {
            output.reserve(ring.reply_bytes.min(WRITE_FROM / 4) + batch * 8);
            ring.write_ready(writer, output, settings)?;
        }
        ring.awaits_flush = false;
        if ring.slots.is_empty() && batch > 0 {
            (ring.slots, ring.last_batch) = (VecDeque::new(), batch.min(MAX_WINDOW));
        }
        let has_messages = !ring.messages.is_empty();
        if has_messages && !writer.is_mid_reply() {
            output.append(&mut ring.messages);
        }
        if ring.is_overfull
            || (has_messages
                && output.len() + ring.messages.len()
                    > settings.listener.config.limits.unread_replies.0)
        {
            return Err(Overrun::UnreadReplies);
        }
        Ok(ring.head != first)
    }
}

impl Ring {
    /// Not inlined, so that its loop has the registers to itself.
    #[inline(never)]
    fn write_ready(
        &mut self,
        writer: &mut ReplyWriter,
        output: &mut Output,
        settings: &ListenerSettings,
    ) -> Result<(), BrokenReply> {
        let (mut written, mut request_bytes, mut reply_bytes) = (0, 0, 0);
        let mut stopwatch = Stopwatch::stopped_at(clock::now());
        for Slot { request, place, state, started, .. } in &self.slots {
            let (State::Ready(outcome), true) = (state, output.len() < BUFFER_TARGET) else {
                break;
            };
            (written, reply_bytes) = (written + 1, reply_bytes + size_of(outcome));
            let Some(request) = request else {
                outcome.iter().for_each(|reply| output.put_frame(reply.bytes()));
                continue;
            };
            request_bytes += request.size();
            count(settings, request, outcome);
            if place.is_last() && !request.command().blocks {
                settings.counters.latency.observe(stopwatch.since(*started));
            }
            writer.write(request, *place, outcome, output)?;
        }
        self.slots.drain(..written);
        self.head = self.head.wrapping_add(written as u32);
        self.request_bytes -= request_bytes;
        self.reply_bytes -= reply_bytes;
        Ok(())
    }
}

#[inline]
fn count(settings: &ListenerSettings, request: &Request, outcome: &Outcome) {
    settings.counters.results.add(Verdict::of(request.class() == Class::Read, outcome));
    if outcome.as_ref().is_err_and(|failure| request.miss_instead_of(failure).is_some()) {
        settings.counters.errors_as_misses.add(1);
    }
}
