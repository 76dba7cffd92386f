//! Size-aware W-TinyLFU: which entries stay.
//!
//! A new entry waits in a small LRU window. When it is pushed out, it joins the main space only if
//! it has been used more often than all the entries that it would evict there, taken together. So
//! neither a scan nor a run of large values displaces what is popular.

use super::queues::Region::{self, Probation, Protected, Window};
use super::queues::{ListNode, Queues};
use super::sketch::Sketch;

/// Larger than the customary 1%, for the many clients that write a batch and then read it.
const WINDOW_PERCENT: usize = 5;
const PROTECTED_PERCENT: usize = 76;

pub(super) struct Policy {
    capacity: usize,
    queues: Queues,
    sketch: Sketch,
}

impl Policy {
    pub const BYTES_PER_ENTRY: usize = size_of::<ListNode>();

    pub fn new(capacity: usize) -> Policy {
        Policy { capacity, queues: Queues::new(), sketch: Sketch::new() }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn used(&self) -> usize {
        [Window, Probation, Protected].into_iter().map(|region| self.queues.bytes(region)).sum()
    }

    /// How many bytes must go before `weight` more fit.
    pub fn shortfall(&self, weight: usize) -> usize {
        (self.used() + weight).saturating_sub(self.capacity)
    }

    pub fn count_use(&mut self, slot: u32) {
        let node = self.queues.node(slot);
        self.sketch.count(node.hash, self.queues.len());
        self.queues.move_to(slot, after_use(node.region));
        self.trim_protected();
    }

    /// Forgets a slot, and says where it was.
    pub fn withdraw(&mut self, slot: u32) -> Region {
        self.queues.unlink(slot).region
    }

    /// Makes room for a slot that was just written, and adds it. `was` is the region of the value
    /// that it replaces. The slot is in no queue while room is made, so it can't be evicted itself.
    pub fn place(
        &mut self,
        slot: u32,
        hash: u64,
        weight: usize,
        was: Option<Region>,
        mut evict: impl FnMut(u32),
    ) {
        self.sketch.count(hash, self.queues.len());
        let region = was.map_or(Window, after_use);
        let joining_window = if region == Window { weight } else { 0 };
        while self.queues.bytes(Window) + joining_window > self.share(WINDOW_PERCENT)
            && let Some(candidate) = self.queues.oldest(Window)
        {
            let needed = self.shortfall(weight).min(self.queues.node(candidate).weight);
            if self.is_worth(candidate, needed) {
                self.free(needed, &mut evict);
                self.queues.move_to(candidate, Probation);
            } else {
                self.queues.unlink(candidate);
                evict(candidate);
                // Or one popular entry at the front would shield all the idle ones behind it.
                if let Some(defender) = self.queues.oldest(Probation) {
                    self.queues.move_to(defender, Probation);
                }
            }
        }
        self.free(self.shortfall(weight), &mut evict);
        self.queues.push(slot, hash, weight, region);
        self.trim_protected();
    }

    /// Whether `candidate` is used more than the next `bytes` of victims are together.
    fn is_worth(&self, candidate: u32, bytes: usize) -> bool {
        let mut lead = self.sketch.estimate(self.queues.node(candidate).hash);
        let mut victims = self.victims().map(|slot| self.queues.node(slot));
        let mut freed = 0;
        while freed < bytes {
            let Some(victim) = victims.next() else { return false };
            lead = lead.saturating_sub(self.sketch.estimate(victim.hash));
            if lead == 0 {
                return false;
            }
            freed += victim.weight;
        }
        true
    }

    /// The main space, in the order of eviction.
    fn victims(&self) -> impl Iterator<Item = u32> {
        self.queues.oldest_first(Probation).chain(self.queues.oldest_first(Protected))
    }

    fn free(&mut self, bytes: usize, evict: &mut impl FnMut(u32)) {
        let mut freed = 0;
        while freed < bytes {
            let Some(victim) = self.victims().next().or(self.queues.oldest(Window)) else { return };
            freed += self.queues.unlink(victim).weight;
            evict(victim);
        }
    }

    fn trim_protected(&mut self) {
        while self.queues.bytes(Protected) > self.share(PROTECTED_PERCENT)
            && let Some(oldest) = self.queues.oldest(Protected)
        {
            self.queues.move_to(oldest, Probation);
        }
    }

    fn share(&self, percent: usize) -> usize {
        self.capacity / 100 * percent
    }
}

fn after_use(region: Region) -> Region {
    if region == Window { Window } else { Protected }
}
