//! Bounding what a session holds: how much it may send, and which replies it drops and asks for again.

use std::rc::Rc;

use cacheway_routing::tree::ReplyTo;

use super::{BUFFER_TARGET, Binding, DROP_READS_FROM, Replies, Ring, Slot, State};

/// Requests in flight: before any reply has shown their size, and at most.
const FIRST_WINDOW: usize = 64;
pub(super) const MAX_WINDOW: usize = 512;

/// Keys of one command in flight. Writes get more, so that each server's share stays one command.
const MAX_READ_PARTS: usize = 1024;
const MAX_WRITE_PARTS: usize = 65_536;

impl Replies {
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
    pub fn resend_dropped(self: &Rc<Self>, binding: &Binding, unwritten: usize) -> bool {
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
            binding.router.dispatch(
                binding.root,
                request,
                ReplyTo::new(self.clone(), u64::from(number) << 32 | u64::from(number)),
            );
            self.mark_indirect(number);
        }
        true
    }

    /// Whether the reply for the slot at `index` is to be dropped, because too much is held already.
    #[cold]
    pub(super) fn sheds(&self, ring: &mut Ring, index: usize) -> bool {
        let slot = &ring.slots[index];
        let Some(request) = slot.request.as_ref().filter(|_| index > 0) else { return false };
        let overwrites = |later: &Slot| later.writes() && later.may_share_a_key(slot.order());
        let can_wait = !request.effect().writes()
            && !request.keys().is_empty()
            && !ring.slots.range(index + 1..).any(overwrites);
        ring.is_overfull |= !can_wait
            && ring.reply_bytes > self.frontend.binding().listener.settings.limits.unread_replies.0;
        can_wait || ring.is_overfull
    }
}
