//! What the control thread sends to a worker.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use cacheway_routing::tree::Router;
use futures_util::future::LocalBoxFuture;
use tokio::sync::{mpsc, oneshot};

use super::clients::ClientPermit;
use super::generation::Generation;
use crate::journal::StoredKey;
use crate::net::Accepted;

pub enum Message {
    Client(Accepted, ClientPermit),
    /// There is a new config. The sender is dropped once this worker follows it.
    Reload(oneshot::Sender<()>),
    /// A server has been drained. The sender is dropped once this worker has given its connections up.
    ServerDrained(oneshot::Sender<()>),
    Invalidate(Job),
    /// Work that needs a route tree. A worker that has none drops it.
    Run(Chore),
    /// Close every client once it has its replies.
    Drain,
}

pub type Chore = Box<dyn FnOnce(Router, Arc<Generation>) -> LocalBoxFuture<'static, ()> + Send>;

/// The control thread's end of a worker. Its queue is bounded by the listeners' limits on clients.
pub struct WorkerHandle {
    pub inbox: mpsc::UnboundedSender<Message>,
    pub clients: Arc<AtomicU64>,
}

/// Where in the tree the deletes start. By name, since a reload may come in between.
#[derive(Clone, Debug)]
pub enum EntryPoint {
    Listener(String),
    Stream(String),
    #[cfg(feature = "kafka")]
    Source(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Confirmed or journaled, and passed on by any delete stream on the way.
    Plain,
    /// From this proxy's delete stream, which keeps the key until a server has confirmed it.
    Outgoing,
    /// From another region's delete stream: like `Plain`, but not passed on.
    #[cfg(feature = "kafka")]
    Relayed,
    /// Written in this region, so the servers have the new value, and only local tiers must forget.
    #[cfg(feature = "kafka")]
    LocalOnly,
}

/// For each key, why it wasn't deleted, if it wasn't.
pub type JobResults = Vec<Result<(), String>>;

/// A batch of keys for a worker to delete through its route tree.
pub struct Job {
    pub entry_point: EntryPoint,
    pub mode: Mode,
    pub keys: Vec<StoredKey>,
    pub done: oneshot::Sender<JobResults>,
}
