//! A session's ring of reply slots: one for each request, in the order that they came.

mod collect;
mod complete;
mod order;
mod room;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::rc::{Rc, Weak};
use std::task::Waker;
use std::time::Instant;

use cacheway_protocol::{Outcome, Output, Place, Reply, Request};
use cacheway_routing::tree::ReplyTo;

use super::frontend::{Binding, Frontend};
use crate::clock;

/// A session sends no more requests while it holds this much of requests and replies.
pub const BUFFER_TARGET: usize = 4 << 20;

/// Past this, the reply to a read is dropped, and the read is sent again when there is room.
const DROP_READS_FROM: usize = 8 * BUFFER_TARGET;

/// This much of finished replies is worth a write of its own.
const WRITE_FROM: usize = 64 * 1024;

pub struct Replies {
    frontend: Rc<Frontend>,
    itself: Weak<Replies>,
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
    is_lingering: bool,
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

impl Replies {
    pub fn new(frontend: Rc<Frontend>) -> Rc<Replies> {
        Rc::new_cyclic(|itself| Replies {
            frontend,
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
    pub fn sleep(&self, waker: &Waker, is_eager: bool) {
        self.waker.set(Some(self.waker.take().unwrap_or_else(|| waker.clone())));
        self.ring.borrow_mut().is_eager = is_eager;
    }

    /// Call when the session runs, so that it doesn't wake itself.
    #[inline]
    pub fn rise(&self) {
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
