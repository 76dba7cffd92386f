//! Filling a slot with its outcome, after removing the key's old value where that has to go.

use std::rc::Rc;

use cacheway_protocol::{Outcome, Place, Request};
use cacheway_routing::tree::{ReplyTo, Sink};

use super::{Binding, DROP_READS_FROM, Replies, State, WRITE_FROM, size_of};
use crate::clock;

impl Sink for Replies {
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
        } else if !ring.is_lingering && ring.is_head_ready() {
            ring.is_lingering = true;
            self.frontend.linger.add(self.itself.clone(), ring.head);
        }
    }

    fn request(&self, tag: u64) -> Option<Request> {
        self.ring.borrow_mut().slot(tag as u32).request.clone()
    }
}

impl Replies {
    /// Removes a key's old value, and then answers with `outcome`.
    pub fn push_invalidation(
        self: &Rc<Self>,
        invalidation: Request,
        outcome: Outcome,
        binding: &Binding,
    ) {
        let (number, reply_to) = self.push(invalidation.clone(), Place::ONLY, clock::recent());
        self.invalidate(number, invalidation, reply_to, outcome, binding);
    }

    fn invalidate(
        &self,
        number: u32,
        invalidation: Request,
        reply_to: ReplyTo,
        outcome: Outcome,
        binding: &Binding,
    ) {
        let mut ring = self.ring.borrow_mut();
        ring.slot(number).state = State::Invalidating(Box::new(outcome));
        ring.invalidating += 1;
        drop(ring);
        self.mark_indirect(number);
        binding.router.dispatch(binding.root, invalidation, reply_to);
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
        self.invalidate(number, key.invalidation(), reply_to, outcome, &self.frontend.binding());
        None
    }
}
