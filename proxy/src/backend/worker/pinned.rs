//! The server connections that one client has to itself, for `WATCH` and for blocking commands.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use cacheway_protocol::{Dialect, Request, Verb, resp};
use cacheway_routing::tree::Caller;

use super::connection::Connection;
use super::connection_pool::ConnectionPool;
use crate::backend::shared::slot_of;

#[derive(Default)]
pub struct PinnedConnections {
    pins: RefCell<Vec<PinnedConnection>>,
    is_committing: Cell<bool>,
    is_gone: Cell<bool>,
    /// Whether routes are to give up the command that blocks, as if the client were gone.
    is_recalled: Cell<bool>,
}

pub enum PinError {
    AllInUse,
    /// A watch was lost with its connection, or is on another server, and so proves nothing.
    WatchLost,
    ClientGone,
}

struct PinnedConnection {
    /// Where the connection goes back to.
    pool: Rc<ConnectionPool>,
    connection: Rc<Connection>,
    dialect: Dialect,
    is_watching: bool,
    /// The slots of the watched keys, if the pool has `replica_reads`.
    watched_slots: BTreeSet<u16>,
}

impl Caller for PinnedConnections {
    fn is_gone(&self) -> bool {
        self.is_gone.get() || self.is_recalled.get()
    }
}

impl PinnedConnections {
    /// The connection that `request` must go on, or `None` if a shared one will do.
    pub fn connection_for(
        &self,
        pool: &Rc<ConnectionPool>,
        request: &Request,
        limit: usize,
    ) -> Result<Option<Rc<Connection>>, PinError> {
        let dialect = request.dialect();
        let is_here =
            |pin: &PinnedConnection| Rc::ptr_eq(&pin.pool, pool) && pin.connection.serves(dialect);
        let mut pins = self.pins.borrow_mut();
        if self.is_gone() {
            return Err(PinError::ClientGone);
        }
        // A route tries a blocking command inside a transaction, which would end the client's watches.
        if request.is_exec() && !self.is_committing.get() {
            return Ok(None);
        }
        if request.is_exec() && pins.iter().any(|pin| pin.is_watching && !is_here(pin)) {
            return Err(PinError::WatchLost);
        }
        let index = pins.iter().position(is_here).unwrap_or(pins.len());
        if index == pins.len() {
            let connection = pool.lend(dialect, limit).ok_or(PinError::AllInUse)?;
            pins.push(PinnedConnection {
                pool: pool.clone(),
                connection,
                dialect,
                is_watching: false,
                watched_slots: BTreeSet::new(),
            });
        }
        if request.verb() == Some(Verb::Watch) {
            pins[index].watch(request.key());
        }
        Ok(Some(pins[index].connection.clone()))
    }

    /// Says that the next `EXEC` is the client's own, and depends on its watches.
    pub fn begin_commit(&self) {
        self.is_committing.set(true);
    }

    /// Gives back the connections that have no watch on them.
    pub fn release_idle(&self) {
        for pin in self.pins.borrow_mut().extract_if(.., |pin| !pin.is_watching) {
            pin.give_back();
        }
    }

    /// Ends the `call` of a command that blocks, unless its connection has a watch on it too.
    pub async fn recall<T>(&self, call: impl Future<Output = T>) -> T {
        self.is_recalled.set(true);
        self.release_idle();
        let outcome = call.await;
        self.is_recalled.set(false);
        outcome
    }

    /// Ends every watch, and gives every connection back.
    pub fn release(&self) {
        self.is_committing.set(false);
        for pin in self.pins.take() {
            pin.give_back();
        }
    }

    /// Cancels what the client waits for, and leaves nothing of it on any server.
    pub fn leave(&self) {
        self.is_gone.set(true);
        self.release();
    }
}

impl PinnedConnection {
    fn watch(&mut self, key: &[u8]) {
        self.is_watching = true;
        if self.pool.node.pool().replica_reads && self.watched_slots.insert(slot_of(key)) {
            self.pool.begin_watch(slot_of(key));
        }
    }

    fn give_back(self) {
        for &slot in &self.watched_slots {
            self.pool.end_watch(slot);
        }
        if !self.connection.is_idle() {
            // Closing is the only way to end a blocking command that works on every server.
            self.connection.cancel();
        } else if self.is_watching && self.connection.is_open() {
            self.connection.push(resp::command(&["UNWATCH"], self.dialect), None);
        }
        self.pool.give_back(self.connection);
    }
}
