//! What every thread reads: the current config, the clients, and the workers' inboxes.

mod budget;
mod clients;
mod copies;
mod drains;
mod generation;
mod handoffs;
mod inbox;
mod sweeps;

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use cacheway_routing::tree::Lasting;
use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};

pub use budget::{Budget, Grant};
pub use clients::{Client, ClientPermit, ClientRegistry};
pub use copies::{Copies, CopyProgress, CopyState, Life, Wholeness, Witness};
pub use drains::NoServer;
pub use generation::{
    EndpointState, Generation, ListenerFigures, ListenerState, Placed, StreamState,
};
pub use handoffs::{Handoffs, MISSED_FLUSH, Missed, News, OtherOwner, suspicion};
pub use inbox::{EntryPoint, Job, JobResults, Message, Mode, WorkerHandle};
pub use sweeps::{SweepOrder, SweepReport, SweepStage, SweepState, Sweeps};

use crate::hot_keys::HotKeys;
use crate::journal::{CannotForget, Commit, Flush, Journal, Summary};
use crate::net::Dialer;

pub struct Shared {
    pub current: ArcSwap<Generation>,
    pub workers: Vec<WorkerHandle>,
    /// How many jobs the workers have been given. They take turns.
    pub jobs: AtomicUsize,
    pub journal: Arc<Journal>,
    pub handoffs: Arc<Handoffs>,
    pub lasting: Arc<Lasting>,
    pub dialer: Arc<Dialer>,
    pub budget: Budget,
    pub copies: ArcSwap<Copies>,
    pub sweeps: Sweeps,
    pub hot_keys: Arc<HotKeys>,
    pub started: Instant,
    pub is_ready: AtomicBool,
    pub reloads: Mutex<ReloadStatus>,
    pub reload_requests: mpsc::Sender<ReloadRequest>,
}

/// Answered with the reload's notes, or with why it failed.
pub type ReloadRequest = oneshot::Sender<Result<Vec<String>, String>>;

#[derive(Clone, Debug, Default)]
pub struct ReloadStatus {
    pub succeeded: u64,
    pub failed: u64,
    pub last_at: Option<SystemTime>,
    /// Why the last reload failed, if it did.
    pub error: Option<String>,
    /// Settings in the file that differ from those in effect.
    pub needs_restart: Vec<&'static str>,
}

impl Shared {
    /// Completes when every worker has taken the message in.
    pub async fn tell_workers(&self, message: fn(oneshot::Sender<()>) -> Message) {
        let tell = |worker: &WorkerHandle| {
            let (done, is_done) = oneshot::channel();
            let _ = worker.inbox.send(message(done));
            is_done
        };
        join_all(self.workers.iter().map(tell)).await;
    }

    /// Drops all that a server which has left the config is owed, and ends its part in any hand-off.
    /// Returns what it was owed.
    pub async fn forget(&self, server: &str) -> Result<(Summary, Commit), CannotForget> {
        if self.journal.is_live(server) {
            return Err(CannotForget::Live);
        }
        let is_known = self.journal.summaries().iter().any(|(name, _)| name == server);
        if !is_known {
            return Err(CannotForget::Unknown);
        }
        let _kept_meanwhile = self.journal.backlog(server);
        // It must not be read as a former owner once its deletes are gone.
        self.handoffs.tell(News::Gone(server.to_owned())).await;
        self.journal.forget(server)
    }

    /// The backlog of each server in the config, and of each removed one that is owed something or drained.
    pub fn backlogs(&self) -> impl Iterator<Item = (String, Summary)> {
        let generation = self.current.load();
        let configured: HashSet<String> = generation
            .distinct_endpoints()
            .map(|(endpoint, _)| endpoint.location.to_string())
            .collect();
        let restored: HashSet<String> =
            generation.restored_and_out().map(|backend| backend.location().to_string()).collect();
        let mut summaries = self.journal.summaries();
        // To an operator, a restored server that is kept out is as one whose backlog has overflowed.
        for (_, summary) in summaries.iter_mut().filter(|(server, _)| restored.contains(server)) {
            summary.flush.get_or_insert(Flush::Overflowed);
        }
        summaries.into_iter().filter(move |(server, summary)| {
            configured.contains(server) || !summary.is_empty() || summary.is_drained
        })
    }
}
