//! Letting clients go, once no more are accepted.
//!
//! | State | Sessions | Ends when |
//! |---|---|---|
//! | Waiting for first requests | Serve as usual | The newest client has had [`FIRST_REQUEST`] |
//! | Draining | Each closes once it has its replies | No client is left, and no request is on its way to a server |
//! | Closing the journal | Those that are left end with the process | The journal has made its last write |
//!
//! `drain_timeout` or SIGINT cuts the first two short.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::until;
use crate::clock;
use crate::counters::sum;
use crate::state::{EndpointState, Message, Shared};

/// How long a new client has to send its first request. Libraries expect an idle connection to
/// close and try again, but report a new one that closes as an error.
const FIRST_REQUEST: Duration = Duration::from_secs(1);

/// Completes when every client has its replies and has been closed.
pub async fn run(shared: &Shared) {
    until(|| !has_new_clients(shared)).await;
    for worker in &shared.workers {
        let _ = worker.inbox.send(Message::Drain);
    }
    until(|| is_drained(shared)).await;
}

fn has_new_clients(shared: &Shared) -> bool {
    shared.current.load().listeners.iter().any(|listener| {
        let clients = listener.registry.clients();
        clients.last().is_some_and(|newest| clock::now() - newest.since < FIRST_REQUEST)
    })
}

/// Background copies count too: each either lands or is journaled.
fn is_drained(shared: &Shared) -> bool {
    let is_idle =
        |endpoint: &EndpointState| sum(&endpoint.counters, |worker| worker.in_flight.get()) == 0;
    shared.workers.iter().all(|worker| worker.clients.load(Relaxed) == 0)
        && shared.current.load().endpoints.iter().all(is_idle)
}
