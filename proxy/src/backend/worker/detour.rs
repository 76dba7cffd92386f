//! Sending a read that one server has failed to another that can answer it rightly.
//!
//! | The read was on | It goes to |
//! |---|---|
//! | A master that has lost the key to another, or a server that the address no longer leads to | Whichever has its key now, and waits if none is known |
//! | A Cluster's replica | The master, or if that is out, another replica that is fit for reads |
//! | Any other | None |
//!
//! A read that shares a key with a write, on its connection or parked, stays failed, since it could
//! see what came after it.

use std::cell::OnceCell;
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use cacheway_protocol::Request;

use super::connection::{Entry, Queue};
use super::pending::PendingRequest;
use crate::backend::shared::{Node, Stay, Topology, slot_of};
use crate::journal::{StoredKey, StoredKeys};

/// Each detour can cost the client another timeout.
const MAX_DETOURS: u8 = 2;

/// The way out for the reads of one connection that has failed.
pub struct Detour {
    node: Arc<Node>,
    has_moved: bool,
    writes: Vec<Request>,
    written: OnceCell<HashSet<StoredKey>>,
}

impl Detour {
    /// `entries` are all that were on the connection. One that never opened has no `stay`.
    pub fn new(queue: &Queue, stay: Option<&Stay>, entries: &VecDeque<Entry>) -> Detour {
        let requests = entries.iter().map(|entry| &entry.request);
        Detour {
            node: queue.node.clone(),
            has_moved: stay.is_some_and(Stay::is_over),
            writes: requests.filter(|request| request.effect().writes()).cloned().collect(),
            written: OnceCell::new(),
        }
    }

    /// Gives `pending` back unless the request has gone elsewhere.
    pub fn offer(&self, request: &Request, mut pending: PendingRequest) -> Option<PendingRequest> {
        // A cursor means something only at the server that gave it out.
        let is_movable = !request.effect().writes()
            && !request.keys().is_empty()
            && !request.has_cursor()
            && pending.pinned.is_none()
            && pending.redirects < MAX_DETOURS;
        if !is_movable {
            return Some(pending);
        }
        let client = pending.member.client.clone();
        let slot = slot_of(request.key());
        let stand_in = match client.topology() {
            _ if self.has_moved => None,
            Topology::Cluster(map) if self.node.duty.is_replica() => {
                match map.stand_in(slot, &self.node) {
                    Some(node) => Some(node.clone()),
                    None => return Some(pending),
                }
            }
            topology if topology.master(request.key()) == Some(&self.node) => return Some(pending),
            _ => None,
        };
        let keys = StoredKeys::of(request);
        if keys.iter().any(|key| self.written().contains(key)) || client.has_parked_on(&keys) {
            return Some(pending);
        }
        pending.redirects += 1;
        match stand_in {
            Some(node) => {
                client.send(&client.connections_to(&node), None, request.clone(), pending)
            }
            None => client.admit(request.clone(), pending),
        }
        None
    }

    fn written(&self) -> &HashSet<StoredKey> {
        self.written.get_or_init(|| {
            let mut written = HashSet::new();
            for write in &self.writes {
                written.extend(StoredKeys::of(write).iter().cloned());
            }
            written
        })
    }
}
