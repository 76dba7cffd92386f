//! Connections that a worker has given up because their server has moved or been replaced.
//!
//! They go on until their requests are answered. A later request takes a new connection, and would
//! overtake those, so it waits if it shares a key with one of them and either is a write.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::{Rc, Weak};

use cacheway_protocol::{Cause, Request};

use super::connection::Queue;
use super::connection_pool::ConnectionPool;
use super::driver::{Driver, End};
use super::pending::PendingRequest;
use crate::backend::shared::slot_of;
use crate::journal::{StoredKey, StoredKeys};

#[derive(Default)]
pub struct Departed {
    connections: RefCell<Vec<Draining>>,
    has_any: Cell<bool>,
}

struct Draining {
    queue: Weak<Queue>,
    read: HashSet<StoredKey>,
    written: HashSet<StoredKey>,
}

impl Departed {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        !self.has_any.get()
    }

    /// Takes note of the requests on those of the `old` pools that aren't `kept`.
    pub fn add(&self, old: &[Rc<ConnectionPool>], kept: &[Rc<ConnectionPool>]) {
        self.forget_drained();
        let left = old.iter().filter(|pool| !kept.iter().any(|it| Rc::ptr_eq(it, pool)));
        for queue in left.flat_map(|pool| pool.shared_queues()) {
            let mut read = HashSet::new();
            let mut written = HashSet::new();
            for entry in queue.entries.borrow().iter().filter(|entry| entry.pending.is_some()) {
                let keys = if entry.request.effect().writes() { &mut written } else { &mut read };
                keys.extend(StoredKeys::of(&entry.request).iter().cloned());
            }
            let queue = Rc::downgrade(&queue);
            self.connections.borrow_mut().push(Draining { queue, read, written });
            self.has_any.set(true);
        }
    }

    pub fn would_be_overtaken_by(&self, request: &Request) -> bool {
        if self.is_empty() {
            return false;
        }
        self.forget_drained();
        let writes = request.effect().writes();
        let connections = self.connections.borrow();
        StoredKeys::of(request).iter().any(|key| {
            connections
                .iter()
                .any(|it| it.written.contains(key) || (writes && it.read.contains(key)))
        })
    }

    pub fn queues(&self) -> Vec<Rc<Queue>> {
        self.connections.borrow().iter().filter_map(|it| it.queue.upgrade()).collect()
    }

    fn forget_drained(&self) {
        let is_waited_for = |queue: Rc<Queue>| {
            queue.entries.borrow().iter().rev().any(|entry| entry.pending.is_some())
        };
        let mut connections = self.connections.borrow_mut();
        connections.retain(|it| it.queue.upgrade().is_some_and(is_waited_for));
        self.has_any.set(!connections.is_empty());
    }
}

impl Driver {
    /// Fails a blocking command whose server has moved or has lost its slot. What it waits for
    /// will arrive elsewhere, and a server that is silent would never say so.
    pub fn end_blocking_if_moved(&self) -> Result<(), End> {
        let node = &self.queue.node;
        let mut entries = self.queue.entries.borrow_mut();
        // A pinned connection carries nothing behind a blocking command.
        let Some(entry) = entries.back_mut().filter(|entry| entry.request.blocking().is_some())
        else {
            return Ok(());
        };
        let slot = slot_of(entry.request.key());
        let is_left_behind = |pending: &mut PendingRequest| {
            let has_lost_slot = || {
                let backend = pending.member.backend();
                let map = backend.is_cluster().then(|| backend.slot_map());
                map.is_some_and(|map| !node.duty.is_replica() && !map.serves(slot, node))
            };
            pending.pinned.is_some() && (self.stay.is_over() || has_lost_slot())
        };
        let Some(pending) = entry.pending.take_if(is_left_behind) else { return Ok(()) };
        let request = entry.request.clone();
        drop(entries);
        self.queue.stop_taking();
        let window = pending.member.pool.lost_write_window();
        pending.abandon(request, node.failure(Cause::Down, "has moved"), window);
        Err(End::Cancelled)
    }
}
