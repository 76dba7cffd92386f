//! Models of memcached and Redis 7.0: state machines from a connection's bytes and the time to
//! reply bytes.
//!
//! They share no code with the proxy, so that one mistake cannot hide on both sides.
//! `tests/servers/` holds them to the real servers. They never evict a key by themselves, and know
//! nothing of logins, scripts, Cluster, blocking commands or pub/sub.

mod common;
mod memcached;
mod redis;
mod server;
mod slips;

pub use common::Memory;
pub use memcached::MemcachedRelease;
pub use redis::{Generation, Role};
pub use server::{Connection, Flow, Server};
pub use slips::Slip;
