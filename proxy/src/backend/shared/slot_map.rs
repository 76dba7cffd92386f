//! Who has each slot, pieced together from the views of several nodes.

use std::sync::Arc;

use cacheway_protocol::Request;
use cacheway_routing::config::Address;
use crc::{CRC_16_XMODEM, Crc};

use super::cluster_view::{Member, SLOTS, View};
use super::node::Node;

const UNMAPPED: u16 = u16::MAX;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

/// The slot of a key, by its hash tag if it has one.
pub fn slot_of(key: &[u8]) -> u16 {
    let after_brace = memchr::memchr(b'{', key).map(|open| &key[open + 1..]);
    let tag = after_brace
        .and_then(|rest| Some(&rest[..memchr::memchr(b'}', rest)?]))
        .filter(|tag| !tag.is_empty());
    CRC.checksum(tag.unwrap_or(key)) % SLOTS as u16
}

/// `None` if its keys have different slots.
pub fn slot_of_request(request: &Request) -> Option<u16> {
    let slot = slot_of(request.key());
    (!request.is_multi_key() || request.keys().iter().all(|key| slot_of(key) == slot))
        .then_some(slot)
}

#[derive(Clone, PartialEq)]
pub struct SlotMap {
    /// For each slot, an index into `entries`.
    owners: Vec<u16>,
    entries: Vec<Entry>,
}

#[derive(Clone, PartialEq)]
struct Entry {
    id: String,
    node: Arc<Node>,
    epoch: u64,
    /// The id of its master, unless it has failed.
    serves_reads_of: Option<String>,
    /// The slots that the node is handing over, by its own last view.
    migrations: Vec<(u16, String)>,
}

impl Default for SlotMap {
    fn default() -> SlotMap {
        SlotMap { owners: vec![UNMAPPED; SLOTS], entries: Vec::new() }
    }
}

impl SlotMap {
    pub fn master(&self, slot: u16) -> Option<&Arc<Node>> {
        self.owner(slot.into()).map(|entry| &entry.node)
    }

    /// One of the slot's living replicas. A slot keeps to the same one, so reads don't go back in time.
    pub fn replica(&self, slot: u16) -> Option<&Arc<Node>> {
        let master = &self.owner(slot.into())?.id;
        let mut replicas = self
            .entries
            .iter()
            .filter(|entry| entry.serves_reads_of.as_ref() == Some(master) && entry.node.is_up());
        let index = usize::from(slot).checked_rem(replicas.clone().count())?;
        replicas.nth(index).map(|entry| &entry.node)
    }

    /// The nodes that have slots, by id.
    pub fn masters(&self) -> Vec<Arc<Node>> {
        let mut has_slots = vec![false; self.entries.len()];
        for &owner in self.owners.iter().filter(|&&owner| owner != UNMAPPED) {
            has_slots[usize::from(owner)] = true;
        }
        let mut masters: Vec<_> = self.entries.iter().zip(has_slots).collect();
        masters.retain(|(_, has_slots)| *has_slots);
        masters.sort_by_key(|(entry, _)| &entry.id);
        masters.into_iter().map(|(entry, _)| entry.node.clone()).collect()
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.entries.iter().map(|entry| &entry.node)
    }

    pub fn node_at(&self, address: &Address) -> Option<&Arc<Node>> {
        self.nodes().find(|node| node.address == *address)
    }

    /// The node that the slot's master is handing it over to.
    pub fn receiver(&self, slot: u16) -> Option<&Arc<Node>> {
        let (_, id) = self.owner(slot.into())?.migrations.iter().find(|(its, _)| *its == slot)?;
        self.entries.iter().find(|entry| entry.id == *id).map(|entry| &entry.node)
    }

    pub fn is_complete(&self) -> bool {
        !self.owners.contains(&UNMAPPED)
    }

    fn owner(&self, slot: usize) -> Option<&Entry> {
        self.entries.get(usize::from(self.owners[slot]))
    }

    /// The map with what `view` adds to it, or `None` if that is nothing. A view may be partial or
    /// stale, so it takes a slot from its present owner only for a good reason.
    pub fn merged(&self, view: &View, new_node: impl Fn(&Address) -> Arc<Node>) -> Option<SlotMap> {
        let mut map = self.clone();
        let indexes: Vec<usize> =
            view.members.iter().map(|member| map.learn(member, &new_node)).collect();
        let yields: Vec<bool> = self.entries.iter().map(|entry| entry.yields_to(view)).collect();
        for (member, index) in view.members.iter().zip(indexes) {
            if member.replica_of.is_some() {
                continue;
            }
            for slot in member.slots.iter().cloned().flatten() {
                let takes_slot = self.owner(slot).is_none_or(|owner| {
                    member.epoch > owner.epoch || yields[usize::from(self.owners[slot])]
                });
                if takes_slot {
                    map.owners[slot] = index as u16;
                }
            }
        }
        map.forget_departed(view);
        (map != *self).then_some(map)
    }

    fn learn(&mut self, member: &Member, new_node: impl Fn(&Address) -> Arc<Node>) -> usize {
        let node =
            self.node_at(&member.address).cloned().unwrap_or_else(|| new_node(&member.address));
        let serves_reads_of = if member.has_failed { None } else { member.replica_of.clone() };
        // A replica reports its master's epoch, which is no claim of its own.
        let epoch = if member.replica_of.is_some() { 0 } else { member.epoch };
        let Some(index) = self.entries.iter().position(|entry| entry.id == member.id) else {
            let id = member.id.clone();
            let migrations = member.migrations.clone();
            self.entries.push(Entry { id, node, epoch, serves_reads_of, migrations });
            return self.entries.len() - 1;
        };
        let entry = &mut self.entries[index];
        if member.is_myself || member.epoch >= entry.epoch {
            entry.serves_reads_of = serves_reads_of;
            entry.epoch = entry.epoch.max(epoch);
        }
        if member.is_myself || !entry.node.is_up() {
            entry.node = node;
        }
        if member.is_myself {
            entry.migrations.clone_from(&member.migrations);
        }
        index
    }

    /// Drops the nodes that have no slots and that `view` doesn't list.
    fn forget_departed(&mut self, view: &View) {
        for index in (0..self.entries.len()).rev() {
            if view.members.iter().all(|member| member.id != self.entries[index].id)
                && !self.owners.contains(&(index as u16))
            {
                self.entries.remove(index);
                for owner in &mut self.owners {
                    if *owner != UNMAPPED && usize::from(*owner) > index {
                        *owner -= 1;
                    }
                }
            }
        }
    }
}

impl Entry {
    /// Whether `view` is to be believed about this node's slots, whatever the epochs: it is the
    /// node's own, or the node is gone, as when a cluster has been set up anew.
    fn yields_to(&self, view: &View) -> bool {
        match view.members.iter().find(|member| member.id == self.id) {
            Some(member) => member.is_myself,
            None => {
                !self.node.is_up()
                    || view.members.iter().any(|member| member.address == self.node.address)
            }
        }
    }
}
