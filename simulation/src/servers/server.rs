//! One server of either kind, and its connections.

use std::time::Duration;

use super::common::{Memory, Step};
use super::memcached::Memcached;
use super::redis::{Redis, Session};

pub struct Server {
    model: Model,
    restarts: u64,
}

enum Model {
    Memcached(Memcached),
    Redis(Redis),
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
}

/// Whether the server keeps a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Open,
    Closed,
}

impl Server {
    pub fn memcached() -> Server {
        Server { model: Model::Memcached(Memcached::default()), restarts: 0 }
    }

    pub fn redis() -> Server {
        Server { model: Model::Redis(Redis::default()), restarts: 0 }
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
        let restarts = *connection.server_restarts.get_or_insert(self.restarts);
        if connection.is_closed || restarts != self.restarts {
            return Flow::Closed;
        }
        connection.unread.extend_from_slice(bytes);
        let mut taken = connection.to_skip;
        while taken < connection.unread.len() {
            let input = &connection.unread[taken..];
            let known = output.len();
            let step = match &mut self.model {
                Model::Memcached(model) => model.step(input, now, output),
                Model::Redis(model) => model.step(&mut connection.session, input, now, output),
            };
            match step {
                Step::Took(length) => {
                    observe(&input[..length.min(input.len())], &output[known..]);
                    taken += length;
                }
                Step::Incomplete => break,
                Step::Close => {
                    connection.is_closed = true;
                    return Flow::Closed;
                }
            }
        }
        connection.to_skip = taken.saturating_sub(connection.unread.len());
        connection.unread.drain(..taken - connection.to_skip);
        Flow::Open
    }

    /// Loses every key and connection. What the `set_` methods have set stays.
    pub fn restart(&mut self) {
        self.restarts += 1;
        match &mut self.model {
            Model::Memcached(model) => model.items.restart(),
            Model::Redis(model) => model.restart(),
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

    /// Without memory, both refuse to store. memcached then drops the old value, and Redis keeps it.
    pub fn set_memory(&mut self, memory: Memory) {
        match &mut self.model {
            Model::Memcached(model) => model.items.memory = memory,
            Model::Redis(model) => model.memory = memory,
        }
    }
}
