//! One client's share of `max_buffered`, and the rules by which it may grow.
//!
//! Memory is counted before it is taken wherever its size can be known: a value's when its header is
//! read, and a reply's by the client's earlier ones. Only three eighths of the limit are handed out. The
//! rest is for small traffic, for what is on its way from servers, and for the allocator's waste.
//!
//! | All clients hold | Memory is | And so |
//! |---|---|---|
//! | Under a quarter | Plentiful | Each session buffers as much as makes it fast |
//! | A quarter | Tight | A session buffers one large request or reply at a time, and nothing more for a client that isn't reading |
//! | Three eighths | Short | Whatever is over the *floor* waits in line. A reply that finds no room is read again later |
//! | Three quarters | Nearly gone | The floor is at its lowest |
//! | All of it | Gone | A reply that can't be read again costs its client the connection |
//!
//! A client may always have the floor's worth of input, of requests in flight, and of replies.
//!
//! Clients that each hold half a request could wait for each other for ever, and a request may be larger
//! than the limit. So if the first in line doesn't fit, it gets the *overdraft*: it may take what it
//! needs, and nobody else may until it is back to what it held before.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use crate::clock;
use crate::state::{Budget, Grant, Shared};

const MIN_FLOOR: usize = 1024;
const MAX_FLOOR: usize = 16 * 1024;

/// A client that holds no more than this many floors is never in anybody's way.
const HARMLESS_FLOORS: usize = 4;

/// The most by which the shared total may differ from a worker's own count.
const MAX_STEP: usize = 1 << 20;

/// How long a large reply is taken as a sign of what new clients will get.
const SIZE_HINT_LIFETIME: Duration = Duration::from_secs(1);

/// What one listener's clients on one worker hold. It reaches the shared total in steps, so that small
/// traffic never writes to that.
pub struct Ledger {
    shared: Arc<Shared>,
    limit: Cell<usize>,
    step: Cell<usize>,
    bytes: Cell<usize>,
    published: Cell<usize>,
    last_large_reply: Cell<Option<(usize, Instant)>>,
}

pub struct Account {
    ledger: Rc<Ledger>,
    charge: Cell<usize>,
    /// While the client has the overdraft, the charge at which it is repaid.
    overdrawn_from: Cell<Option<usize>>,
}

/// A place in the line, for one task.
pub struct Turn {
    ledger: Rc<Ledger>,
    ticket: Option<u64>,
    is_wanted: bool,
}

/// How much a client may take at one moment, without waiting in line.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub is_tight: bool,
    pub floor: usize,
    pub room: usize,
}

impl Ledger {
    pub fn new(shared: Arc<Shared>, limit: usize) -> Rc<Ledger> {
        let ledger = Ledger {
            shared,
            limit: Cell::default(),
            step: Cell::default(),
            bytes: Cell::default(),
            published: Cell::default(),
            last_large_reply: Cell::default(),
        };
        ledger.set_limit(limit);
        Rc::new(ledger)
    }

    pub fn set_limit(&self, limit: usize) {
        let ledgers = self.shared.workers.len() * self.shared.current.load().listeners.len();
        self.limit.set(limit);
        self.step.set((limit / 32 / ledgers.max(1)).min(MAX_STEP));
    }

    #[inline]
    pub fn budget(&self) -> &Budget {
        &self.shared.budget
    }

    #[inline]
    fn total(&self) -> usize {
        (self.budget().bytes() + self.bytes.get()).saturating_sub(self.published.get())
    }

    /// The part of the limit that is handed out. Large buffers that come and go on several threads can
    /// take nearly three times their size, since the allocator keeps freed ones for a second.
    #[inline]
    fn for_large(&self) -> usize {
        self.limit.get() * 3 / 8
    }

    #[inline]
    pub fn allowance(&self) -> Allowance {
        let limit = self.limit.get();
        let total = self.total();
        let floor = (limit / 1024).clamp(MIN_FLOOR, MAX_FLOOR);
        if total < limit / 4 {
            return Allowance { is_tight: false, floor, room: self.for_large() - total };
        }
        Allowance {
            is_tight: true,
            floor: if total < limit / 4 * 3 { floor } else { MIN_FLOOR },
            room: if self.budget().waiting() > 0 {
                0
            } else {
                self.for_large().saturating_sub(total)
            },
        }
    }

    #[cold]
    pub fn publish(&self) {
        let bytes = self.bytes.get();
        self.budget().replace(self.published.replace(bytes), bytes);
    }

    pub fn note_large_reply(&self, size: usize) {
        self.last_large_reply.set(Some((size, clock::recent())));
    }

    /// A guess at the size of a new client's replies.
    pub fn size_hint(&self) -> usize {
        match self.last_large_reply.get() {
            Some((size, at)) if clock::recent() < at + SIZE_HINT_LIFETIME => size,
            _ => 0,
        }
    }
}

impl Account {
    pub fn new(ledger: Rc<Ledger>) -> Account {
        Account { ledger, charge: Cell::default(), overdrawn_from: Cell::default() }
    }

    #[inline]
    pub fn ledger(&self) -> &Rc<Ledger> {
        &self.ledger
    }

    #[inline]
    pub fn charge(&self) -> usize {
        self.charge.get()
    }

    pub fn holds_much(&self, allowance: Allowance) -> bool {
        self.charge() > HARMLESS_FLOORS * allowance.floor || self.is_overdrawn()
    }

    pub fn is_overdrawn(&self) -> bool {
        self.overdrawn_from.get().is_some()
    }

    #[inline]
    pub fn set_charge(&self, charge: usize) {
        let ledger = &*self.ledger;
        let bytes = ledger.bytes.get() - self.charge.replace(charge) + charge;
        let published = ledger.published.get();
        ledger.bytes.set(bytes);
        if bytes.abs_diff(published) > ledger.step.get() || (bytes == 0 && published > 0) {
            ledger.publish();
        }
    }

    /// Gives the overdraft back, if the client has it and no longer needs it.
    #[inline]
    pub fn settle(&self) {
        if let Some(before) = self.overdrawn_from.get()
            && (self.charge() <= before.max(self.ledger.allowance().floor)
                || self.ledger.total() <= self.ledger.for_large())
        {
            self.repay();
        }
    }

    #[cold]
    fn repay(&self) {
        self.overdrawn_from.set(None);
        self.ledger.publish();
        self.ledger.budget().repay();
    }

    /// Charges `need` more once it is the client's turn, and returns whether it was. The client must have
    /// nothing else to get on with, or it could take the overdraft again and again.
    pub fn ask(&self, need: usize, turn: &mut Turn, waker: &Waker) -> bool {
        let ledger = &self.ledger;
        if !self.is_overdrawn() {
            let fits = ledger.total() + need <= ledger.for_large();
            turn.is_wanted = true;
            match ledger.budget().ask(&mut turn.ticket, fits, waker) {
                None => return false,
                Some(Grant::Overdraft) => self.overdrawn_from.set(Some(self.charge())),
                Some(Grant::WithinBudget) => {}
            }
        }
        self.set_charge(self.charge() + need);
        turn.leave();
        true
    }

    /// Whether `size` more can be kept, of something that has arrived and can't be had again.
    pub fn can_bear(&self, size: usize) -> bool {
        if self.ledger.total() + size <= self.ledger.limit.get() {
            return true;
        }
        // The overdraft covers one reply, however large, and not a pile of them.
        if self.charge() > self.ledger.limit.get() / 2 {
            return false;
        }
        if !self.is_overdrawn() && self.ledger.budget().overdraw() {
            self.overdrawn_from.set(Some(self.charge()));
        }
        self.is_overdrawn()
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.set_charge(0);
        self.settle();
    }
}

impl Turn {
    pub fn new(ledger: Rc<Ledger>) -> Turn {
        Turn { ledger, ticket: None, is_wanted: false }
    }

    #[inline]
    pub fn is_in_line(&self) -> bool {
        self.ticket.is_some()
    }

    /// Call before the task sleeps. It keeps its place only if it has asked since it last slept.
    #[inline]
    pub fn keep_if_wanted(&mut self) {
        if self.is_in_line() && !std::mem::take(&mut self.is_wanted) {
            self.leave();
        }
    }

    fn leave(&mut self) {
        self.is_wanted = false;
        if let Some(ticket) = self.ticket.take() {
            self.ledger.budget().leave(ticket);
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.leave();
    }
}
