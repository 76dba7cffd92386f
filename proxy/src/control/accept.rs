//! Accepting a listener's clients, and giving each to the worker that has the fewest.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use cacheway_protocol::Protocol;

use crate::net::Socket;
use crate::state::{ListenerState, Message, Shared};

pub async fn run(socket: Rc<Socket>, listener: Arc<ListenerState>, shared: Arc<Shared>) {
    // Ties go round, or clients that come and go one at a time would all get the first worker.
    for turn in (0..shared.workers.len()).cycle() {
        let accepted = socket.accept().await;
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
                accepted.refuse(match listener.registry.protocol {
                    _ if listener.config.tls.is_some() => b"",
                    Protocol::Memcached => b"ERROR Too many open connections\r\n",
                    Protocol::Redis => b"-ERR max number of clients reached\r\n",
                });
            }
        }
    }
}
