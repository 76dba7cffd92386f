//! The server side: from a route's choice of shard to the bytes on a connection, and back.
//!
//! All workers share a [`Shard`], which knows its [`Node`]s, their health and the backlog. Each
//! worker has its own `Link` to it, which decides whether a request may go and owns the
//! connections. The control thread supervises each shard: it probes, replays and discovers.

mod cluster;
mod connection;
mod exchange;
pub mod gather;
mod lane;
mod link;
mod node;
mod private;
mod replay;
mod sentinel;
mod shard;
mod supervisor;
mod upstream;
mod wire;

pub use cluster::slot_of;
pub use link::Links;
pub use node::{Node, Status};
pub use private::Private;
pub use shard::{Shard, ShardId};
pub use supervisor::supervise;
pub use upstream::Upstream;
pub use wire::Wire;
