//! The order in which entries were last used: one linked list of slots for each region.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Region {
    /// New entries, which admission hasn't judged yet.
    #[default]
    Window,
    /// Admitted, and the first to be evicted.
    Probation,
    /// Used again since they were admitted.
    Protected,
}

/// The end of a list.
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
pub(super) struct ListNode {
    pub hash: u64,
    pub weight: usize,
    pub region: Region,
    older: u32,
    newer: u32,
}

#[derive(Clone, Copy)]
struct Queue {
    oldest: u32,
    newest: u32,
    bytes: usize,
}

pub(super) struct Queues {
    /// Each slot's place in its list.
    nodes: Vec<ListNode>,
    queues: [Queue; 3],
    len: usize,
}

impl Queues {
    pub fn new() -> Queues {
        let empty = Queue { oldest: NONE, newest: NONE, bytes: 0 };
        Queues { nodes: Vec::new(), queues: [empty; 3], len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self, region: Region) -> usize {
        self.queues[region as usize].bytes
    }

    pub fn node(&self, slot: u32) -> ListNode {
        self.nodes[slot as usize]
    }

    pub fn oldest_first(&self, region: Region) -> impl Iterator<Item = u32> {
        let linked = |slot: u32| (slot != NONE).then_some(slot);
        let oldest = linked(self.queues[region as usize].oldest);
        std::iter::successors(oldest, move |&slot| linked(self.node(slot).newer))
    }

    pub fn oldest(&self, region: Region) -> Option<u32> {
        self.oldest_first(region).next()
    }

    /// Adds a slot that is in no list, as the newest of `region`.
    pub fn push(&mut self, slot: u32, hash: u64, weight: usize, region: Region) {
        if self.nodes.len() <= slot as usize {
            self.nodes.resize(slot as usize + 1, ListNode::default());
        }
        let queue = &mut self.queues[region as usize];
        let older = std::mem::replace(&mut queue.newest, slot);
        match older {
            NONE => queue.oldest = slot,
            older => self.nodes[older as usize].newer = slot,
        }
        queue.bytes += weight;
        self.nodes[slot as usize] = ListNode { hash, weight, region, older, newer: NONE };
        self.len += 1;
    }

    pub fn unlink(&mut self, slot: u32) -> ListNode {
        let node = self.node(slot);
        let queue = &mut self.queues[node.region as usize];
        match node.older {
            NONE => queue.oldest = node.newer,
            older => self.nodes[older as usize].newer = node.newer,
        }
        match node.newer {
            NONE => queue.newest = node.older,
            newer => self.nodes[newer as usize].older = node.older,
        }
        queue.bytes -= node.weight;
        self.len -= 1;
        node
    }

    /// Makes a slot the newest of `region`.
    pub fn move_to(&mut self, slot: u32, region: Region) {
        let node = self.unlink(slot);
        self.push(slot, node.hash, node.weight, region);
    }
}
