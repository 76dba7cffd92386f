//! Making room on a server that takes no more connections, because the proxy's borrowed ones fill it.
//!
//! A connection that all clients depend on is worth more than one that a single client has borrowed.
//! When such a one is refused, it is tried again after each of these:
//!
//! 1. Every spare connection that is idle closes.
//! 2. One borrowed connection closes, though its client waits on it. This is done up to twice.

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cacheway_protocol::{Dialect, Failure, Profile};
use tokio::sync::Notify;
use tokio::time::{sleep, sleep_until};

use super::control_connection::{ControlConnection, OpenError};
use super::handshake::{TOO_MANY_CONNECTIONS, open_known};
use super::node::Node;
use crate::clock;
use crate::sync::lock;

/// For each further try, how many connections that are in use must close first.
const EVICTIONS: [usize; 3] = [0, 1, 1];

/// How long a close is given to reach the server.
const CLOSING_TIME: Duration = Duration::from_millis(30);

/// How long room that was made is kept from new spare connections.
const RESERVED_FOR: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Room {
    /// The open connections that the proxy could do without, on all workers.
    pub spares: AtomicUsize,
    /// Wakes each of them.
    pub wanted: Notify,
    evictions: AtomicUsize,
    reserved_until: Mutex<Option<Instant>>,
}

impl Room {
    /// Whether the caller's connection is to close, though it is in use.
    pub fn take_eviction(&self) -> bool {
        self.evictions.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1)).is_ok()
    }

    /// Call before a spare connection is opened.
    pub async fn wait_for_turn(&self) {
        let reserved_until = *lock(&self.reserved_until);
        if let Some(until) = reserved_until.filter(|&until| clock::now() < until) {
            sleep_until(until.into()).await;
        }
    }

    async fn make(&self, evictions: usize) {
        *lock(&self.reserved_until) = Some(clock::now() + RESERVED_FOR);
        self.evictions.fetch_add(evictions, Relaxed);
        self.wanted.notify_waiters();
        sleep(CLOSING_TIME).await;
        self.evictions.store(0, Relaxed);
    }
}

/// [`open_known`], for a connection that all clients depend on.
pub async fn open_vital(
    node: &Node,
    dialect: Dialect,
) -> Result<(ControlConnection, Profile), OpenError> {
    let mut evictions = EVICTIONS.into_iter();
    loop {
        let had_spares = node.room.spares.load(Relaxed) > 0;
        let opened = open_known(node, dialect).await;
        let is_full = matches!(&opened, Err(OpenError::Failed(failure)) if says_full(failure));
        match evictions.next() {
            Some(count) if is_full && had_spares => node.room.make(count).await,
            _ => return opened,
        }
    }
}

/// Whether the server has refused a connection because it has too many.
pub fn says_full(failure: &Failure) -> bool {
    let text = failure.text();
    text.starts_with("ERR max number of clients") || text.ends_with(TOO_MANY_CONNECTIONS)
}
