//! One server of either kind, and its connections.

use std::time::Duration;

use super::common::{Memory, Step};
use super::memcached::{Memcached, MemcachedRelease};
use super::redis::{Generation, Keyspace, Redis, Role, Session};
use super::slips::{self, Slip};

pub struct Server {
    model: Model,
    restarts: u64,
    /// What befalls the request after this many more.
    slip: Option<(usize, Slip)>,
    /// Kept only while a slip is to come.
    last_reply: Vec<u8>,
}

enum Model {
    Memcached(Memcached),
    Redis(Redis),
}

/// A server's keys at one moment, as a snapshot or a memory file has them.
pub struct Saved(SavedModel);

enum SavedModel {
    Memcached(Memcached),
    Redis(Keyspace),
}

/// The server's end of one connection. Dropping it is all that a close takes.
#[derive(Default)]
pub struct Connection {
    /// The start of a request whose rest has yet to arrive.
    unread: Vec<u8>,
    /// How many bytes of a refused value have yet to arrive.
    to_skip: usize,
    /// [`Server::restarts`] when the first bytes came.
    server_restarts: Option<u64>,
    is_closed: bool,
    session: Session,
    replies: usize,
    is_in_transaction: bool,
    /// A skipped reply and an added one can cancel out, so a connection has one slip at most.
    has_slipped: bool,
    replies_to_skip: usize,
}

impl Connection {
    /// Notes that the request at the start of `input` has been done.
    fn note(&mut self, input: &[u8]) {
        self.replies += 1;
        self.is_in_transaction = if self.is_in_transaction {
            !slips::is(input, "EXEC")
        } else {
            slips::is(input, "MULTI")
        };
    }
}

/// Whether the server keeps a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Open,
    Closed,
}

impl Server {
    pub fn memcached() -> Server {
        Server::of(Model::Memcached(Memcached::default()))
    }

    pub fn redis() -> Server {
        Server::of(Model::Redis(Redis::default()))
    }

    fn of(model: Model) -> Server {
        Server { model, restarts: 0, slip: None, last_reply: Vec::new() }
    }

    /// Takes a connection's next bytes, cut anywhere, and appends the replies to `output`. `now` is
    /// the Unix time.
    pub fn receive(
        &mut self,
        connection: &mut Connection,
        bytes: &[u8],
        now: Duration,
        output: &mut Vec<u8>,
    ) -> Flow {
        self.receive_observed(connection, bytes, now, output, |_, _| ())
    }

    /// Like [`Self::receive`], and shows `observe` each request with its reply.
    pub fn receive_observed(
        &mut self,
        connection: &mut Connection,
        bytes: &[u8],
        now: Duration,
        output: &mut Vec<u8>,
        mut observe: impl FnMut(&[u8], &[u8]),
    ) -> Flow {
        if let (Model::Memcached(model), None) = (&mut self.model, connection.server_restarts) {
            model.connections += 1;
        }
        let restarts = *connection.server_restarts.get_or_insert(self.restarts);
        if connection.is_closed || restarts != self.restarts {
            return Flow::Closed;
        }
        let mut unread = std::mem::take(&mut connection.unread);
        unread.extend_from_slice(bytes);
        let unsent = output.len();
        let mut taken = connection.to_skip;
        while taken < unread.len() {
            let input = &unread[taken..];
            let known = output.len();
            let slip = self.due_slip(connection, input);
            // An empty server finds where a refused request ends.
            let step = match (&mut self.model, slip == Some(Slip::Refuses)) {
                (Model::Memcached(model), false) => model.step(input, now, output),
                (Model::Memcached(model), true) => model.emptied().step(input, now, output),
                (Model::Redis(model), false) => {
                    model.step(&mut connection.session, input, now, output)
                }
                (Model::Redis(_), true) => {
                    Redis::default().step(&mut Session::default(), input, now, output)
                }
            };
            let length = match step {
                Step::Took(length) => length,
                Step::Incomplete => break,
                Step::Close => {
                    connection.is_closed = true;
                    return Flow::Closed;
                }
            };
            connection.note(input);
            if let Some(slip) = slip {
                self.slip = None;
                connection.has_slipped = true;
                connection.replies_to_skip = if let Slip::Skips(count) = slip { count } else { 0 };
                self.let_slip(slip, output, known, unsent);
            } else if let Some((requests, _)) = &mut self.slip {
                *requests = requests.saturating_sub(1);
                self.last_reply = output[known..].to_vec();
            }
            if connection.replies_to_skip > 0 {
                connection.replies_to_skip -= 1;
                output.truncate(known);
            }
            observe(&input[..length.min(input.len())], output.get(known..).unwrap_or_default());
            taken += length;
        }
        connection.to_skip = taken.saturating_sub(unread.len());
        unread.drain(..taken - connection.to_skip);
        connection.unread = unread;
        Flow::Open
    }

    /// The slip that befalls the request at the start of `input`.
    fn due_slip(&self, connection: &Connection, input: &[u8]) -> Option<Slip> {
        let (0, slip) = self.slip? else { return None };
        let suits = slip.suits(input, connection.replies, connection.is_in_transaction);
        (suits && !connection.has_slipped).then_some(slip)
    }

    /// Changes the last reply, which starts at `start` of `output`. What is before `unsent` is sent.
    fn let_slip(&mut self, slip: Slip, output: &mut Vec<u8>, start: usize, unsent: usize) {
        let is_redis = matches!(self.model, Model::Redis(_));
        let (range, text): (_, &[u8]) = match (slip, is_redis) {
            (Slip::Skips(_), _) => return,
            (Slip::Repeats, _) => (start..start, &self.last_reply),
            (Slip::AddsError, false) => (start..start, b"ERROR\r\n"),
            (Slip::AddsError, true) => (start..start, b"-ERR unknown command\r\n"),
            (Slip::Refuses, true) => (start..output.len(), b"-NOPERM no permissions\r\n"),
            (Slip::FailsUpstream, true) => (start..output.len(), b"-upstream failure\r\n"),
            (Slip::Refuses | Slip::FailsUpstream, false) => {
                (start..output.len(), b"SERVER_ERROR backend failure\r\n")
            }
            (Slip::RunsOutOfBuffers, _) => {
                (unsent..output.len(), b"SERVER_ERROR out of memory writing get response\r\n")
            }
        };
        output.splice(range, text.iter().copied());
    }

    /// Has `slip` befall the first request that it suits, after `requests` others.
    pub fn plan_slip(&mut self, requests: usize, slip: Slip) {
        self.slip = Some((requests, slip));
    }

    pub fn cancel_slip(&mut self) {
        self.slip = None;
    }

    pub fn set_memcached_release(&mut self, release: MemcachedRelease) {
        if let Model::Memcached(model) = &mut self.model {
            model.release = release;
        }
    }

    pub fn set_role(&mut self, role: Role) {
        if let Model::Redis(model) = &mut self.model {
            model.role = role;
        }
    }

    /// Makes a Redis a replica that refuses writes, and leaves its connections open.
    pub fn demote(&mut self) {
        if let Model::Redis(model) = &mut self.model {
            model.is_demoted = true;
        }
    }

    /// Sets a Redis's `run_id`. Each restart adds one.
    pub fn set_run_id(&mut self, run_id: u64) {
        if let Model::Redis(model) = &mut self.model {
            model.run_id = run_id;
        }
    }

    /// Gives a Redis the data of another.
    pub fn replicate(&mut self, master: &Server) {
        if let (Model::Redis(own), Model::Redis(master)) = (&mut self.model, &master.model) {
            own.keyspace = master.keyspace.clone();
            own.has_replicated = true;
        }
    }

    /// Loses every key and connection. What the `set_` methods have set stays.
    pub fn restart(&mut self) {
        self.restarts += 1;
        match &mut self.model {
            Model::Memcached(model) => {
                model.items.restart();
                model.started = None;
                model.pid += 1;
                model.loaded = 0;
                model.connections = 0;
            }
            Model::Redis(model) => model.restart(),
        }
    }

    pub fn save(&self) -> Saved {
        Saved(match &self.model {
            Model::Memcached(model) => SavedModel::Memcached(model.clone()),
            Model::Redis(model) => SavedModel::Redis(model.keyspace.clone()),
        })
    }

    /// Call after [`Self::restart`]. memcached goes on with the uptime that it had.
    pub fn load(&mut self, saved: Saved) {
        match (&mut self.model, saved.0) {
            (Model::Memcached(model), SavedModel::Memcached(saved)) => {
                model.loaded = saved.items.iter().count();
                model.items = saved.items;
                model.started = saved.started;
                model.has_memory_file = true;
            }
            (Model::Redis(model), SavedModel::Redis(saved)) => model.load(saved),
            _ => unreachable!("a server keeps its protocol"),
        }
    }

    /// The string that a key holds, without any effect on it. memcached ignores `database`.
    pub fn peek(&self, database: usize, key: &[u8], now: Duration) -> Option<&[u8]> {
        match &self.model {
            Model::Memcached(model) => model.items.peek(key, now.as_secs()),
            Model::Redis(model) => model.keyspace.peek(database, key, now),
        }
    }

    /// Drops a key, as a server does to make room. memcached ignores `database`.
    pub fn evict(&mut self, database: usize, key: &[u8]) {
        match &mut self.model {
            Model::Memcached(model) => model.items.remove(key),
            Model::Redis(model) => model.keyspace.evict(database, key),
        }
    }

    /// Sets memcached's `-I`, which counts the key and 59 bytes besides the value. Redis has no such
    /// limit.
    pub fn set_item_size_limit(&mut self, bytes: usize) {
        if let Model::Memcached(model) = &mut self.model {
            model.items.size_limit = bytes;
        }
    }

    /// Sets the order of an `SSCAN`. Each real Redis has its own, so a cursor means nothing to another.
    pub fn set_scan_seed(&mut self, seed: u64) {
        if let Model::Redis(model) = &mut self.model {
            model.keyspace.scan_seed = seed;
        }
    }

    /// Sets which Redis this is.
    pub fn set_generation(&mut self, generation: Generation) {
        if let Model::Redis(model) = &mut self.model {
            model.keyspace.generation = generation;
        }
    }

    /// Without its replicas, a Redis refuses writes and deletes, and serves reads.
    pub fn set_lacks_replicas(&mut self, lacks: bool) {
        if let Model::Redis(model) = &mut self.model {
            model.lacks_replicas = lacks;
        }
    }

    /// Without memory, both refuse to store. memcached then drops the old value, and Redis keeps it.
    pub fn set_memory(&mut self, memory: Memory) {
        match &mut self.model {
            Model::Memcached(model) => model.items.memory = memory,
            Model::Redis(model) => model.memory = memory,
        }
    }
}
