//! Who has each slot, pieced together from the views of several nodes.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use cacheway_protocol::Request;
use cacheway_routing::config::Address;
use crc::{CRC_16_XMODEM, Crc};

use super::cluster_view::{Member, SLOTS, View};
use super::duty::Duty;
use super::node::Node;
use crate::clock;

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

type NewNode<'a> = &'a dyn Fn(&Address, Duty) -> Arc<Node>;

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
    /// Whether the node has answered at its address, or a peer has listed it there. Its own word alone
    /// may be from before a restart.
    is_address_confirmed: bool,
    host_name: Option<String>,
    /// The highest epoch that it has had as a master.
    epoch: u64,
    /// When it was last given a slot, here.
    gained_at: Option<Instant>,
    replica_of: Option<String>,
    /// The epoch that came with `replica_of`. A replica reports its master's.
    role_epoch: u64,
    has_failed: bool,
    /// Whether `node` is a replica that has been found fit for reads.
    is_readable: bool,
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

    /// A replica that may answer the slot's reads. A slot keeps to the same one while that stays fit.
    pub fn replica(&self, slot: u16) -> Option<&Arc<Node>> {
        self.replica_besides(slot, None)
    }

    /// The node to ask for a read that `failed` couldn't answer, if that is a replica.
    pub fn stand_in(&self, slot: u16, failed: &Node) -> Option<&Arc<Node>> {
        if !failed.duty.is_replica() {
            return None;
        }
        let master = self.master(slot).filter(|master| master.is_up());
        master.or_else(|| self.replica_besides(slot, Some(failed)))
    }

    fn replica_besides(&self, slot: u16, failed: Option<&Node>) -> Option<&Arc<Node>> {
        // A key that has moved on is simply absent from a replica, where its master redirects.
        if self.receiver(slot).is_some() {
            return None;
        }
        let master = &self.owner(slot.into())?.id;
        let mut replicas = self.entries.iter().filter(|entry| {
            entry.is_readable
                && Some(&*entry.node) != failed
                && !entry.has_failed
                && entry.replica_of.as_ref() == Some(master)
                && entry.node.is_up()
        });
        let index = usize::from(slot).checked_rem(replicas.clone().count())?;
        replicas.nth(index).map(|entry| &entry.node)
    }

    pub fn master_of(&self, replica: &Node) -> Option<&Arc<Node>> {
        let Duty::ClusterReplica { master_id, .. } = &replica.duty else { return None };
        self.entry(master_id).map(|entry| &entry.node)
    }

    /// The map in which `replica` is fit for reads or isn't, or `None` if this is that map.
    pub fn with_readable(&self, replica: &Arc<Node>, is_readable: bool) -> Option<SlotMap> {
        let needs_change = |it: &Entry| it.node == *replica && it.is_readable != is_readable;
        let index = self.entries.iter().position(needs_change)?;
        let mut map = self.clone();
        map.entries[index].is_readable = is_readable;
        Some(map)
    }

    /// The nodes that hold keys, by id: those that have slots, or are being handed one.
    pub fn masters(&self) -> Vec<Arc<Node>> {
        let owners = || self.entries.iter().zip(self.has_slots()).filter(|(_, has)| *has);
        let mut ids: HashSet<&String> = owners().map(|(entry, _)| &entry.id).collect();
        ids.extend(owners().flat_map(|(entry, _)| &entry.migrations).map(|(_, id)| id));
        let mut masters: Vec<_> = self.entries.iter().collect();
        masters.retain(|entry| ids.contains(&entry.id) && !entry.node.duty.is_replica());
        masters.sort_by_key(|entry| &entry.id);
        masters.into_iter().map(|entry| entry.node.clone()).collect()
    }

    /// Those that have slots come first. Any other may have been cast out of the cluster unawares.
    pub fn nodes(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.entries.iter().map(|entry| &entry.node)
    }

    pub fn node_at(&self, address: &Address) -> Option<&Arc<Node>> {
        self.nodes().find(|node| node.address == *address)
    }

    /// The host name that the node at `address` announces, unless it leads to another node too.
    pub fn host_name_at(&self, address: &Address) -> Option<&String> {
        let name =
            self.entries.iter().find(|it| it.node.address == *address)?.host_name.as_ref()?;
        let port = |address: &Address| match address {
            Address::Tcp { port, .. } => Some(*port),
            _ => None,
        };
        let shares_it = |entry: &&Entry| {
            entry.host_name.as_ref() == Some(name) && port(&entry.node.address) == port(address)
        };
        (self.entries.iter().filter(shares_it).count() == 1).then_some(name)
    }

    /// The node that the slot's master is handing it over to.
    pub fn receiver(&self, slot: u16) -> Option<&Arc<Node>> {
        let (_, id) = self.owner(slot.into())?.migrations.iter().find(|(its, _)| *its == slot)?;
        self.entry(id).map(|entry| &entry.node)
    }

    /// Whether `node` has the slot, or is being handed it.
    pub fn serves(&self, slot: u16, node: &Arc<Node>) -> bool {
        self.master(slot) == Some(node) || self.receiver(slot) == Some(node)
    }

    pub fn has_same_masters(&self, other: &SlotMap) -> bool {
        (0..SLOTS as u16).all(|slot| self.master(slot) == other.master(slot))
    }

    pub fn is_complete(&self) -> bool {
        !self.owners.contains(&UNMAPPED)
    }

    /// Whether `view` is of this map's cluster. Epochs mean nothing between clusters.
    pub fn knows(&self, view: &View) -> bool {
        let is_blank = self.owners.iter().all(|&owner| owner == UNMAPPED);
        is_blank || (view.has_slots() && view.members.iter().any(|it| self.entry(&it.id).is_some()))
    }

    fn entry(&self, id: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.id == id)
    }

    fn owner(&self, slot: usize) -> Option<&Entry> {
        self.entries.get(usize::from(self.owners[slot]))
    }

    /// For each entry, whether it has any slot.
    fn has_slots(&self) -> Vec<bool> {
        let mut has_slots = vec![false; self.entries.len()];
        for &owner in self.owners.iter().filter(|&&owner| owner != UNMAPPED) {
            has_slots[usize::from(owner)] = true;
        }
        has_slots
    }

    /// The map with what `view` adds to it, or `None` if that is nothing. A view may be partial or
    /// stale, so it takes a slot from its present owner only for a good reason.
    pub fn merged(&self, view: &View, new_node: NewNode) -> Option<SlotMap> {
        let mut map = self.clone();
        let now = clock::now();
        let yields: Vec<bool> = self.entries.iter().map(|entry| entry.yields_to(view)).collect();
        for member in &view.members {
            let index = map.learn(member, view, new_node);
            if member.replica_of.is_some() {
                continue;
            }
            for slot in member.slots.iter().cloned().flatten() {
                let takes_slot = self.owner(slot).is_none_or(|owner| {
                    member.epoch > owner.epoch || yields[usize::from(self.owners[slot])]
                });
                if takes_slot && usize::from(map.owners[slot]) != index {
                    map.owners[slot] = index as u16;
                    map.entries[index].gained_at = Some(now);
                    map.entries[index].replica_of = None;
                }
            }
        }
        map.forget_departed(view);
        map.assign_duties(new_node);
        (map != *self).then_some(map)
    }

    /// Returns the index of the member's entry.
    fn learn(&mut self, member: &Member, view: &View, new_node: NewNode) -> usize {
        let known = self.entries.iter().position(|entry| entry.id == member.id);
        let index = known.unwrap_or(self.entries.len());
        if known.is_none() {
            self.entries.push(Entry {
                id: member.id.clone(),
                node: new_node(&member.address, Duty::ClusterMaster { id: member.id.clone() }),
                is_address_confirmed: false,
                host_name: None,
                epoch: 0,
                gained_at: None,
                replica_of: None,
                role_epoch: 0,
                has_failed: false,
                is_readable: false,
                migrations: Vec::new(),
            });
        }
        let entry = &mut self.entries[index];
        let is_own_word = entry.speaks_in(member, view);
        if is_own_word || member.epoch >= entry.role_epoch {
            entry.replica_of.clone_from(&member.replica_of);
            entry.role_epoch = member.epoch;
            entry.has_failed = member.has_failed;
        }
        if member.replica_of.is_none() {
            entry.epoch = entry.epoch.max(member.epoch);
        }
        if member.is_myself {
            entry.migrations.clone_from(&member.migrations);
        }
        if member.is_myself || entry.host_name.is_none() || !entry.node.is_up() {
            entry.host_name.clone_from(&member.host_name);
        }
        if member.address != entry.node.address && entry.has_moved_to(member, view) {
            entry.replace_node(new_node(&member.address, entry.node.duty.clone()));
            entry.is_address_confirmed = false;
        }
        let confirms =
            if member.is_myself { member.has_answered_there } else { member.is_in_touch() };
        entry.is_address_confirmed |= confirms && member.address == entry.node.address;
        index
    }

    /// Drops the nodes without slots that `view` doesn't list, or whose address is another's. Those
    /// with slots move to the front.
    fn forget_departed(&mut self, view: &View) {
        let has_slots = self.has_slots();
        let listed: HashSet<&String> = view.members.iter().map(|member| &member.id).collect();
        let mut entries: Vec<_> = self.entries.drain(..).enumerate().collect();
        entries.sort_by_key(|(index, _)| !has_slots[*index]);
        let mut addresses = HashSet::new();
        let mut new_indexes = vec![UNMAPPED; entries.len()];
        for (index, entry) in entries {
            if has_slots[index]
                || (listed.contains(&entry.id) && !addresses.contains(&entry.node.address))
            {
                addresses.insert(entry.node.address.clone());
                new_indexes[index] = self.entries.len() as u16;
                self.entries.push(entry);
            }
        }
        for owner in self.owners.iter_mut().filter(|owner| **owner != UNMAPPED) {
            *owner = new_indexes[usize::from(*owner)];
        }
    }

    /// A node is used as a master for as long as it has slots here, whatever it is said to be.
    fn assign_duties(&mut self, new_node: NewNode) {
        let has_slots = self.has_slots();
        for (entry, has_slots) in self.entries.iter_mut().zip(has_slots) {
            let id = entry.id.clone();
            let duty = match entry.replica_of.clone() {
                Some(master_id) if !has_slots => Duty::ClusterReplica { id, master_id },
                _ => Duty::ClusterMaster { id },
            };
            if duty != entry.node.duty {
                entry.replace_node(new_node(&entry.node.address, duty));
            }
        }
    }
}

impl Entry {
    fn replace_node(&mut self, node: Arc<Node>) {
        self.node = node;
        self.is_readable = false;
    }

    /// Whether to believe `member`, which has another address for this node. An address that works is
    /// kept, so that views which disagree can't toss the node back and forth.
    fn has_moved_to(&self, member: &Member, view: &View) -> bool {
        // A replica that gets no requests is never found to be down at its old address.
        let is_idle = self.node.duty.is_replica() && !self.is_readable;
        if member.is_myself {
            (member.has_answered_there || view.is_isolated()) && !self.node.is_up()
        } else {
            member.is_in_touch() && (!self.is_address_confirmed || is_idle || !self.node.is_up())
        }
    }

    /// Whether `member` is what this node says of itself, and can't be from before its latest slots.
    fn speaks_in(&self, member: &Member, view: &View) -> bool {
        member.is_myself && self.gained_at.is_none_or(|gained_at| gained_at <= view.asked_at)
    }

    /// Whether `view` is to be believed about this node's slots, whatever the epochs: it is the
    /// node's own, or the node is gone. A node that is cut off may simply never have heard of it.
    fn yields_to(&self, view: &View) -> bool {
        match view.members.iter().find(|member| member.id == self.id) {
            Some(member) => self.speaks_in(member, view),
            None if view.is_in_minority() => false,
            None => {
                !self.node.is_up()
                    || view.members.iter().any(|member| member.address == self.node.address)
            }
        }
    }
}
