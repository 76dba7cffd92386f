//! Memory pools: a Memcached or Redis server inside the proxy.
//!
//! A connection to one is a pipe to a task on the same worker, and all those tasks share one store.
//! So the rest of the proxy treats it as any other server, and has no second path to keep right.

mod items;
mod memcached;
mod pipe;
mod redis;
pub mod snapshot;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use cacheway_protocol::Protocol;
use cacheway_routing::store::{Store, Usage};

use self::items::{Item, NEVER};
use self::pipe::Pipe;
use crate::clock;
use crate::net::Stream;

/// What a pipe holds in each direction.
const PIPE_SIZE: usize = 64 * 1024;

pub struct Memory {
    protocol: Protocol,
    store: Store<Item>,
    /// The last version that an item was given.
    version: AtomicU64,
    /// When a delayed `flush_all` is due, in Unix milliseconds.
    flush_at: AtomicI64,
    /// Set for a snapshot. No request is begun or answered from then on.
    is_closed: AtomicBool,
}

impl Memory {
    pub fn new(protocol: Protocol, bytes: usize) -> Arc<Memory> {
        let store = Store::new(bytes);
        Arc::new(Memory {
            protocol,
            store,
            version: 0.into(),
            flush_at: NEVER.into(),
            is_closed: false.into(),
        })
    }

    /// Opens a connection, whose task ends when the stream is dropped.
    pub fn connect(self: &Arc<Self>) -> Stream {
        let (near, far) = tokio::io::duplex(PIPE_SIZE);
        let memory = self.clone();
        tokio::task::spawn_local(async move {
            let pipe = Pipe::new(memory.clone(), far);
            match memory.protocol {
                Protocol::Memcached => memcached::serve(&memory, pipe).await,
                Protocol::Redis => redis::serve(&memory, pipe).await,
            }
        });
        Stream::Memory(near)
    }

    /// Lists the keys of a Memcached pool, which has no crawler, as `SCAN` does.
    pub fn page_of_keys(&self, cursor: u64, count: usize, prefix: &[u8]) -> (u64, Vec<Vec<u8>>) {
        let mut keys = Vec::new();
        let next = self.store.scan(cursor, count, clock::now(), |key| {
            if key.starts_with(prefix) {
                keys.push(key.to_vec());
            }
        });
        (next, keys)
    }

    pub fn usage(&self) -> Usage {
        self.store.usage(clock::now())
    }
}
