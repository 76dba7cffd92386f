//! Figures about the running proxy: how they are counted, and how Prometheus sees them.

mod collector;
mod counters;
mod families;

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use cacheway_protocol::Class;
use cacheway_routing::tree::Verdict;

pub use collector::render;
pub use counters::{
    BUCKETS, Histogram, ListenerCounters, PerWorker, Sample, ServerCounters, Stopwatch, per_worker,
    sum,
};

use crate::control::{ListenerState, Shared};
use crate::journal::Summary;

/// The backlog of each server in the config, and of each removed one that is still owed something.
pub fn backlogs(shared: &Shared) -> impl Iterator<Item = (String, Summary)> {
    let configured: HashSet<String> = shared
        .current
        .load()
        .endpoints()
        .map(|(endpoint, _)| endpoint.location.to_string())
        .collect();
    shared.journal.summaries().into_iter().filter(move |(server, summary)| {
        configured.contains(server) || summary.pending + summary.held > 0 || summary.flush.is_some()
    })
}

/// One listener's totals over all workers.
pub struct ListenerFigures {
    pub clients: u64,
    pub accepted: u64,
    pub rejected: u64,
    pub commands: u64,
    pub writes: u64,
    pub deletes: u64,
    pub hits: u64,
    pub misses: u64,
    pub errors: u64,
}

impl ListenerFigures {
    pub fn of(ListenerState { port, counters, .. }: &ListenerState) -> ListenerFigures {
        let requests = |class: Class| sum(counters, |worker| worker.requests[class as usize].get());
        let results = |verdict| sum(counters, |worker| worker.results.get(verdict));
        ListenerFigures {
            clients: port.client_count() as u64,
            accepted: port.accepted.load(Relaxed),
            rejected: port.rejected.load(Relaxed),
            commands: Class::ALL.into_iter().map(requests).sum(),
            writes: requests(Class::Write),
            deletes: requests(Class::Delete),
            hits: results(Verdict::Hit),
            misses: results(Verdict::Miss),
            errors: results(Verdict::Error),
        }
    }
}
