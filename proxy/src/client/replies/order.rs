//! Keeping a client's requests on one key in order, where a route may take several steps.

use std::num::NonZeroU32;

use cacheway_protocol::Request;
use xxhash_rust::xxh3::xxh3_64;

use super::{Replies, Ring, Slot, State};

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

impl Replies {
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
    pub(super) fn order(&self) -> NonZeroU32 {
        #[inline(never)]
        fn hash(slot: &Slot) -> NonZeroU32 {
            slot.request.as_ref().map_or(ANY_KEY, order_of)
        }
        let order = self.order.get().unwrap_or_else(|| hash(self));
        self.order.set(Some(order));
        order
    }

    #[inline]
    pub(super) fn may_share_a_key(&self, other: NonZeroU32) -> bool {
        let own = self.order();
        own == other || own == ANY_KEY || other == ANY_KEY
    }
}
