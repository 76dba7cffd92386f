//! Which server a node's address leads to.
//!
//! A name or a virtual IP can come to lead elsewhere while old connections still work. One worker
//! would then read an old value at one server after another had written at the next. So all of a
//! node's connections belong to one [`Stay`], and what ends it gives them all up at once.
//!
//! | What is found | The stay ends |
//! |---|---|
//! | A new connection has gone to another address of the name | Yes |
//! | The name no longer has the address in use | Yes |
//! | A new connection has reached a Redis master with another `run_id` | Yes |
//! | It has reached a master, and an earlier one a replica | Yes |
//! | It has reached a master whose `run_id` is unknown, after a `READONLY` | Yes |
//! | It has reached a replica | No, since there is nothing better to move to |
//! | The node has left the topology | Yes, and no other begins |
//!
//! The node keeps its health and its backlog throughout.

use std::net::IpAddr;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Cause, Failure, Reply};

use super::node::Node;
use super::process::Sighting;
use crate::clock;
use crate::net::{Destination, Doubt};
use crate::sync::lock;

/// An address that returns to earlier servers more often than this within [`BALANCER_WINDOW`] is a load
/// balancer's. Its connections are left alone for as long again, or they would never stop changing.
const MAX_RETURNS: u32 = 8;
const BALANCER_WINDOW: Duration = Duration::from_secs(60);

/// How many earlier servers are remembered. Past that, any server may be one of them.
const MAX_EARLIER: usize = 64;

/// A node's time at one server. Each connection holds the one that it belongs to.
#[derive(Default)]
pub struct Stay {
    is_over: AtomicBool,
}

impl Stay {
    pub fn is_over(&self) -> bool {
        self.is_over.load(Acquire)
    }
}

/// What one connection has found at its other end.
#[derive(Clone, Default)]
pub struct Identity {
    /// Known if a name led there.
    pub ip: Option<IpAddr>,
    pub(super) sighting: Option<Box<Sighting>>,
    run_id: Option<String>,
    is_replica: bool,
    /// The server's number for the connection.
    pub client_id: Option<i64>,
}

impl Identity {
    /// Takes in the replies to `HELLO` and `INFO`, either of which may be a refusal.
    pub fn read_redis(&mut self, hello: &Reply, info: &Reply) {
        let hello = Value::of(hello).unwrap_or(Value::Nil);
        self.is_replica = hello.field("role").and_then(Value::text) == Some(b"replica");
        self.client_id = hello.field("id").and_then(Value::integer);
        let info = Value::of(info).unwrap_or(Value::Nil);
        let info = String::from_utf8_lossy(info.text().unwrap_or_default());
        self.run_id = info.lines().find_map(|line| line.strip_prefix("run_id:")).map(Into::into);
        self.sighting = Sighting::of_redis(&info).map(Box::new);
    }

    fn has_other_run_id(&self, other: &Identity) -> bool {
        self.run_id.is_some() && other.run_id.is_some() && self.run_id != other.run_id
    }
}

#[derive(Default)]
pub struct Whereabouts {
    state: Mutex<State>,
    /// How often workers have been told to give their connections up.
    renewals: AtomicU64,
}

#[derive(Default)]
struct State {
    stay: Arc<Stay>,
    /// What the stay's first connection found.
    server: Option<Identity>,
    has_reached_replica: bool,
    has_refused_write: bool,
    past: Past,
}

#[derive(Default)]
struct Past {
    run_ids: Vec<Option<String>>,
    /// How often the address has returned to one of them, and since when.
    returns: Option<(u32, Instant)>,
}

/// A connection that is being opened.
pub struct Visit<'a> {
    node: &'a Node,
    stay: Arc<Stay>,
    knew_server: bool,
    doubt: Doubt<'a>,
}

impl Whereabouts {
    pub fn renewals(&self) -> u64 {
        self.renewals.load(Acquire)
    }

    pub fn ip(&self) -> Option<IpAddr> {
        lock(&self.state).server.as_ref()?.ip
    }

    pub fn has_connections(&self) -> bool {
        Arc::strong_count(&lock(&self.state).stay) > 1
    }

    /// Whether a server that was a master has since been found not to be.
    pub fn has_lost_master(&self) -> bool {
        let state = lock(&self.state);
        state.server.as_ref().is_some_and(|server| !server.is_replica)
            && (state.has_reached_replica || state.has_refused_write)
            && !state.past.is_balanced()
    }

    pub fn knows_run_id(&self) -> bool {
        lock(&self.state).server.as_ref().is_some_and(|server| server.run_id.is_some())
    }

    pub fn has_refused_write(&self) -> bool {
        lock(&self.state).has_refused_write
    }

    pub fn note_read_only(&self) {
        lock(&self.state).has_refused_write = true;
    }

    /// For a node that has left the topology.
    pub(super) fn close(&self) {
        lock(&self.state).stay.is_over.store(true, Release);
    }
}

impl Past {
    fn is_balanced(&self) -> bool {
        self.returns.is_some_and(|(count, since)| {
            count > MAX_RETURNS && clock::now() - since < BALANCER_WINDOW
        })
    }

    fn note_change(&mut self, from: &Identity, to: &Identity) {
        let is_full = self.run_ids.len() == MAX_EARLIER;
        if !is_full && !self.run_ids.contains(&from.run_id) {
            self.run_ids.push(from.run_id.clone());
        }
        // A server that restarts has a new id each time.
        if !is_full && !self.run_ids.contains(&to.run_id) {
            return;
        }
        let now = clock::now();
        self.returns = Some(match self.returns {
            Some((MAX_RETURNS, since)) if now - since < BALANCER_WINDOW => (MAX_RETURNS + 1, now),
            Some((count, since)) if now - since < BALANCER_WINDOW => (count + 1, since),
            _ => (1, now),
        });
    }
}

impl State {
    /// Whether `found` is a master, and not the server that all of the stay's connections are on.
    fn is_other_master(&self, server: &Identity, found: &Identity) -> bool {
        let is_other = self.has_reached_replica || found.has_other_run_id(server);
        let may_be_other = is_other || found.run_id.is_none() || server.run_id.is_none();
        !found.is_replica
            && ((is_other && !self.past.is_balanced()) || (may_be_other && self.has_refused_write))
    }
}

impl Node {
    pub fn destination(&self) -> Destination {
        match self.context.backend.upgrade() {
            Some(backend) => backend.destination(&self.address),
            None => Destination::at(&self.address),
        }
    }

    pub(super) fn visit(&self) -> Visit<'_> {
        let doubt = self.context.dialer.doubt(self.destination());
        let state = lock(&self.whereabouts.state);
        Visit { node: self, stay: state.stay.clone(), knew_server: state.server.is_some(), doubt }
    }

    /// Ends the stay, if it is at `ip`.
    pub fn leave(&self, ip: IpAddr) {
        let mut state = lock(&self.whereabouts.state);
        if !state.stay.is_over() && state.server.as_ref().is_some_and(|it| it.ip == Some(ip)) {
            self.end_stay(&mut state, "its name has lost the address in use");
        }
    }

    /// Has workers open new connections, and close the present ones once those have drained.
    pub(super) fn renew_connections(&self) {
        self.whereabouts.renewals.fetch_add(1, Release);
        if let Some(backend) = self.context.backend.upgrade() {
            backend.announce_change();
        }
    }

    /// Workers hear of the end before the next stay has any.
    fn end_stay(&self, state: &mut State, why: &str) {
        let past = std::mem::take(&mut state.past);
        let ended = std::mem::replace(state, State { past, ..State::default() });
        ended.stay.is_over.store(true, Release);
        if Arc::strong_count(&ended.stay) > 1 {
            self.renew_connections();
            tracing::info!(server = %self.address, why, "the server has moved");
        }
    }
}

impl Visit<'_> {
    /// Returns the stay that the connection belongs to.
    pub fn arrive(self, found: &Identity) -> Result<Arc<Stay>, Failure> {
        let Visit { node, stay, knew_server, doubt } = self;
        doubt.dismiss();
        let state = &mut *lock(&node.whereabouts.state);
        if stay.is_over() {
            // Workers have given this connection up, so it carries only what they queued before.
            let is_there =
                |server: &Identity| server.ip == found.ip && !found.has_other_run_id(server);
            let is_current = state.server.as_ref().is_some_and(is_there);
            return Ok(if is_current { state.stay.clone() } else { stay });
        }
        drop(stay);
        match state.server.clone() {
            Some(server) if server.ip.zip(found.ip).is_some_and(|(old, new)| old != new) => {
                node.end_stay(state, "another address of its name has answered");
            }
            Some(server) if !knew_server && !server.is_replica && found.is_replica => {
                return Err(node.failure(Cause::Down, "changed as it was being reached"));
            }
            Some(server) if state.is_other_master(&server, found) => {
                node.end_stay(state, "its address leads to another master");
                let was_balanced = state.past.is_balanced();
                state.past.note_change(&server, found);
                if state.past.is_balanced() && !was_balanced {
                    tracing::warn!(server = %node.address, "the address leads to several masters in turn, so reads may miss writes");
                }
                // Two first connections disagree, and either may have been the earlier.
                if !knew_server && !server.is_replica {
                    return Err(node.failure(Cause::Down, "changed as it was being reached"));
                }
            }
            _ => {}
        }
        state.server.get_or_insert_with(|| found.clone());
        state.has_reached_replica |= found.is_replica;
        state.has_refused_write &= found.is_replica;
        Ok(state.stay.clone())
    }
}
