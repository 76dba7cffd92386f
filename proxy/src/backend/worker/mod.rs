//! What one worker owns of a backend. A request passes these in order:
//!
//! 1. [`PoolMember`] counts it, and applies its pool's settings.
//! 2. `BackendClient` admits it, parks it or fails it.
//! 3. `ConnectionPool` picks the connection, on which it is queued.
//! 4. The connection's `Driver` writes it, when [`batching`] says so, and reads its reply, which
//!    a fence proves to be its own.
//! 5. `PendingRequest` delivers the outcome, or journals a delete that has failed.

mod batching;
mod client;
mod connection;
mod connection_pool;
mod delivery;
mod departed;
mod detour;
mod driver;
mod groups;
mod lanes;
mod pending;
mod pinned;
mod pool_member;
mod progress;
mod recovery;
mod redirect;
mod release;
mod spare;
mod work;

pub use batching::{Batcher, ClientActivity};
pub use client::BackendClients;
pub use pinned::PinnedConnections;
pub use pool_member::PoolMember;
pub use work::Work;
