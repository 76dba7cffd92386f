//! Accepting a listener's clients, and giving each to the worker that has the fewest.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cacheway_protocol::Protocol;

use crate::clock;
use crate::net::{Accepted, Socket, descriptors};
use crate::state::{ListenerState, Message, Shared};

/// A shortage of descriptors is logged once, and again only after this long without a refusal.
const SHORTAGE_ENDS_AFTER: Duration = Duration::from_secs(60);

pub async fn run(socket: Rc<Socket>, listener: Arc<ListenerState>, shared: Arc<Shared>) {
    let mut short_at: Option<Instant> = None;
    // Ties go round, or clients that come and go one at a time would all get the first worker.
    for turn in (0..shared.workers.len()).cycle() {
        let accepted = socket.accept().await;
        let clients = shared.workers.iter().map(|it| it.clients.load(Relaxed) as usize).sum();
        if accepted.descriptor().is_some_and(|it| !descriptors::is_free_for_client(it, clients)) {
            let now = clock::now();
            if short_at.replace(now).is_none_or(|at| now >= at + SHORTAGE_ENDS_AFTER) {
                tracing::warn!(
                    listener = listener.name,
                    clients,
                    limit = descriptors::limit(),
                    reserved = descriptors::kept_back(),
                    "refusing clients: the file descriptors that are left are reserved for servers, the journal and the admin port; raise the limit on open files"
                );
            }
            listener.registry.rejected.fetch_add(1, Relaxed);
            refuse(accepted, &listener, ": the proxy is short of file descriptors");
            continue;
        }
        let workers = shared.workers[turn..].iter().chain(&shared.workers[..turn]);
        let Some(worker) = workers.min_by_key(|worker| worker.clients.load(Relaxed)) else {
            return;
        };
        let limit = listener.config.limits.clients;
        match listener.registry.admit(accepted.peer(), limit, &worker.clients) {
            Some(permit) => drop(worker.inbox.send(Message::Client(accepted, permit))),
            None => {
                tracing::warn!(
                    listener = listener.name,
                    "refused a client: limits.clients is reached"
                );
                refuse(accepted, &listener, "");
            }
        }
    }
}

/// The error starts as a server's does, since client libraries know that text.
fn refuse(accepted: Accepted, listener: &ListenerState, reason: &str) {
    let error = match listener.registry.protocol {
        _ if listener.config.tls.is_some() => return accepted.refuse(b""),
        Protocol::Memcached => "ERROR Too many open connections",
        Protocol::Redis => "-ERR max number of clients reached",
    };
    accepted.refuse(format!("{error}{reason}\r\n").as_bytes());
}
