//! What a pipeline may hold: its pace, its charge, and the replies that it lets go and reads again.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use cacheway_protocol::{Outcome, Request};
use cacheway_routing::tree::ReplyTo;

use super::account::{Allowance, Turn};
use super::pipeline::{
    BUFFER_TARGET, DROP_READS_FROM, Overrun, Pace, Pipeline, Ring, Slot, State, WRITE_FROM,
    reply_size, tag_of,
};

/// What a request in flight is taken to cost besides its bytes: its slot, its entry in a server's queue,
/// and a small reply.
pub const SLOT_COST: usize = 1024;

/// A reply up to this size is covered by [`SLOT_COST`], and is never let go.
pub const SMALL_REPLY: usize = 512;

/// What is set aside for each reply until a client has had one. A crowd of new clients then starts with one
/// request each, and doesn't have the servers send what there is no room for.
const FIRST_GUESS: usize = 128 * 1024;

/// While memory is tight, a client's small requests in flight may take this many floors.
const TIGHT_FLOORS: usize = 4;

impl Pipeline {
    /// Begins a round. `is_behind` says that the client has yet to take what was written.
    #[inline]
    pub fn set_pace(&self, allowance: Allowance, is_behind: bool) {
        let ring = &mut *self.ring.borrow_mut();
        let Allowance { is_tight, floor, room } = allowance;
        let expected_reply = match ring.typical_reply {
            0 => self.account.ledger().size_hint(),
            size => size,
        };
        let set_aside = match ring.typical_reply {
            0 => expected_reply.max(FIRST_GUESS),
            1..=SMALL_REPLY => 0,
            size => size,
        };
        ring.pace = Pace {
            is_tight,
            floor,
            is_behind,
            buffer_target: BUFFER_TARGET,
            output_target: BUFFER_TARGET,
            slots: usize::MAX,
            expected_reply,
            set_aside,
            room,
            pending: ring.pending,
        };
        if is_tight || room < 2 * DROP_READS_FROM {
            ring.ration();
        }
    }

    /// Ends a round, in which the session came to hold `session_bytes`, the requests included.
    #[inline]
    pub fn charge(&self, session_bytes: usize) {
        let ring = &mut *self.ring.borrow_mut();
        let Pace { set_aside, room, pending, .. } = ring.pace;
        let new = ring.pending.saturating_sub(pending) * set_aside;
        ring.reserved = (ring.reserved + new.min(room)).min(ring.pending * set_aside);
        ring.pace.pending = ring.pending;
        ring.session_bytes = session_bytes;
        self.account.set_charge(ring.footprint());
    }

    /// Whether the next reply is likely to be over the floor.
    pub fn expects_large_reply(&self, floor: usize) -> bool {
        self.ring.borrow().next_reply() > floor
    }

    /// Waits in line for room for the next reply, and returns whether that has been set aside. Only for a
    /// session that has nothing else to wait for.
    pub fn ask_for_reply(&self, turn: &mut Turn, waker: &Waker) -> bool {
        let ring = &mut *self.ring.borrow_mut();
        let size = ring.next_reply();
        let is_granted = ring.reserved < size && self.account.ask(size, turn, waker);
        if is_granted {
            ring.reserved += size;
        }
        is_granted
    }

    /// Whether a later write must wait for a read of its key, so that the read can be sent again.
    #[inline(always)]
    pub fn keeps_reads_repeatable(&self) -> bool {
        let pace = &self.ring.borrow().pace;
        pace.is_tight || pace.expected_reply >= WRITE_FROM
    }

    /// Makes later writes of the slot's key wait for it, if it is a read.
    #[cold]
    pub fn keep_repeatable(&self, number: u32) {
        if !self.ring.borrow_mut().slot(number).writes() {
            self.mark_indirect(number);
        }
    }

    #[inline]
    pub fn has_dropped(&self) -> bool {
        self.ring.borrow().dropped > 0
    }

    /// The dropped reads that are to be sent again now, each with its slot's number and its way back.
    #[cold]
    pub fn revive_dropped(self: &Rc<Self>, unwritten: usize) -> Vec<(u32, Request, ReplyTo)> {
        let ring = &mut *self.ring.borrow_mut();
        let mut reads = Vec::new();
        if ring.pending > 0 || unwritten >= ring.pace.buffer_target || ring.is_head_ready() {
            return reads;
        }
        let Pace { is_tight, floor, room, .. } = ring.pace;
        let most = if is_tight { ring.next_reply() } else { BUFFER_TARGET.max(ring.next_reply()) };
        let mut left = (ring.reserved + room).min(most).max(floor);
        let mut reserved = 0;
        for index in 0..ring.slots.len() {
            let slot = &mut ring.slots[index];
            let (&State::Dropped(size), Some(request)) = (&slot.state, &slot.request) else {
                continue;
            };
            if size > left {
                break;
            }
            left -= size;
            reserved += size;
            let number = ring.head.wrapping_add(index as u32);
            reads.push((
                number,
                request.clone(),
                ReplyTo::new(self.clone(), tag_of(number, number)),
            ));
            slot.state = State::Pending;
            ring.dropped -= 1;
            ring.pending += 1;
            ring.drop_later_reads(index);
            ring.pace.set_aside = ring.pace.set_aside.max(size);
            ring.typical_reply = ring.typical_reply.max(size);
            ring.reserved = reserved;
        }
        ring.pace.pending = ring.pending;
        self.account.ledger().budget().rereads.fetch_add(reads.len() as u64, Relaxed);
        reads
    }

    /// Lets go of every reply that can be read again, and returns whether there was any.
    pub fn let_go(&self, is_mid_reply: bool) -> bool {
        let ring = &mut *self.ring.borrow_mut();
        let dropped = ring.dropped;
        for index in 0..ring.slots.len() {
            if ring.slots[index].held_size() > SMALL_REPLY && ring.can_read_again(index) {
                if index == 0 {
                    ring.remember_progress(is_mid_reply);
                }
                ring.drop_reply(index);
            }
        }
        ring.dropped > dropped
    }

    /// Whether replies wait here for longer than a moment.
    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.ring.borrow().is_backed_up
    }

    /// Has the finished replies, and those to come, let go of the servers' read buffers.
    pub fn compact(&self) {
        let ring = &mut *self.ring.borrow_mut();
        ring.is_backed_up = !ring.slots.is_empty();
        ring.messages.compact();
        for slot in &mut ring.slots {
            if let State::Ready(Ok(reply)) = &mut slot.state
                && !std::mem::replace(&mut slot.is_compact, true)
            {
                reply.compact();
            }
        }
    }

    /// The client has gone. Its requests in flight stay charged until they end.
    pub fn abandon(&self) {
        let ring = &mut *self.ring.borrow_mut();
        ring.overrun = Some(Overrun::Gone);
        ring.is_backed_up = true;
        for index in 0..ring.slots.len() {
            if ring.slots[index].held_size() > 0 {
                ring.drop_reply(index);
            }
        }
        ring.messages = Default::default();
        ring.session_bytes = ring.request_bytes;
        self.account.set_charge(ring.footprint());
    }

    /// The state of the slot at `index`, whose outcome has arrived and may not fit.
    #[inline(never)]
    pub(super) fn keep_or_drop(
        &self,
        ring: &mut Ring,
        index: usize,
        mut outcome: Outcome,
    ) -> State {
        let size = reply_size(&outcome);
        let unreserved = size.saturating_sub(ring.reserved);
        ring.reserved = ring.reserved.saturating_sub(size);
        if size >= WRITE_FROM {
            self.account.ledger().note_large_reply(size);
        }
        let keeps = ring.overrun.is_none()
            && (size <= SMALL_REPLY || self.finds_room(ring, index, size, unreserved));
        let state = if keeps {
            if let (true, Ok(reply)) = (ring.is_backed_up, &mut outcome) {
                reply.compact();
            }
            ring.slots[index].is_compact = ring.is_backed_up;
            ring.reply_bytes += size;
            State::Ready(outcome)
        } else {
            ring.dropped += 1;
            State::Dropped(size)
        };
        self.account.set_charge(ring.footprint());
        state
    }

    /// Whether a reply is to be kept. If it can't be kept or read again, that ends the session.
    fn finds_room(&self, ring: &mut Ring, index: usize, size: usize, unreserved: usize) -> bool {
        let Allowance { is_tight, floor, room } = self.account.ledger().allowance();
        let held = ring.reply_bytes + size;
        let is_next = index == 0;
        let has_room = unreserved <= if is_tight && !is_next { 0 } else { room }
            || held <= floor
            || (is_next && (size <= floor || self.account.is_overdrawn()));
        if has_room && (is_next || held <= DROP_READS_FROM) {
            return true;
        }
        if ring.can_read_again(index) {
            return false;
        }
        if ring.reply_bytes > self.listener.settings().listener.config.limits.unread_replies.0 {
            ring.overrun = Some(Overrun::UnreadReplies);
        } else if !has_room && !self.account.can_bear(unreserved) {
            ring.overrun = Some(Overrun::Buffers);
        }
        ring.overrun.is_none()
    }
}

impl Ring {
    #[inline]
    pub(super) fn footprint(&self) -> usize {
        self.session_bytes
            + self.slots.len() * SLOT_COST
            + self.reply_bytes
            + self.reserved
            + self.messages.footprint()
            + self.message_buffers
    }

    /// Slows the pace to what the account has room for.
    #[inline(never)]
    fn ration(&mut self) {
        let Pace { is_tight, floor, is_behind, expected_reply, set_aside, mut room, .. } =
            self.pace;
        if is_tight {
            let in_use = self.slots.len() * SLOT_COST + self.reply_bytes + self.reserved;
            let share = room.min((TIGHT_FLOORS * floor).saturating_sub(in_use));
            room = share.max(floor.saturating_sub(in_use));
            self.pace.buffer_target = if is_behind { 0 } else { floor };
            self.pace.output_target = floor;
        }
        let mut count = room / (if is_tight { set_aside } else { expected_reply } + SLOT_COST);
        // One request can always go, unless the last reply was large and there is no room for another.
        if self.slots.is_empty() && self.last_reply <= (self.reserved + self.pace.room).max(floor) {
            count = count.max(1);
        }
        self.pace.slots = self.slots.len() + count;
    }

    /// The size of the oldest reply if that was let go, or else of the last one.
    fn next_reply(&self) -> usize {
        match self.slots.front() {
            Some(Slot { state: State::Dropped(size), .. }) => *size,
            _ => self.last_reply,
        }
    }

    /// Whether the slot's request can be sent again without passing a later write of its key.
    pub(super) fn can_read_again(&self, index: usize) -> bool {
        let slot = &self.slots[index];
        let is_read = |request: &Request| !request.effect().writes() && !request.keys().is_empty();
        let overwrites = |later: &Slot| later.writes() && later.may_share_a_key(slot.key_hash());
        !slot.is_own
            && slot.request.as_ref().is_some_and(is_read)
            && !self.slots.range(index + 1..).any(overwrites)
    }

    /// A read that is sent again may find a newer value, after which the client must not get an older one.
    fn drop_later_reads(&mut self, index: usize) {
        let hash = self.slots[index].key_hash();
        for later in index + 1..self.slots.len() {
            let slot = &self.slots[later];
            if matches!(slot.state, State::Ready(Ok(_)))
                && slot.may_share_a_key(hash)
                && self.can_read_again(later)
            {
                self.drop_reply(later);
            }
        }
    }

    fn drop_reply(&mut self, index: usize) {
        let size = self.slots[index].held_size();
        self.slots[index].state = State::Dropped(size);
        self.reply_bytes -= size;
        self.dropped += 1;
    }
}

impl Slot {
    fn held_size(&self) -> usize {
        if let State::Ready(outcome) = &self.state { reply_size(outcome) } else { 0 }
    }
}
