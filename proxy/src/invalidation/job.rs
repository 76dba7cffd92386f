//! A batch of keys to delete, sent from the control thread to a worker, which has the route tree.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use cacheway_protocol::Key;
use cacheway_routing::tree::{Destination, Router};
use tokio::sync::oneshot;

use crate::control::Shared;
use crate::journal::{StoredKey, key_of};
use crate::worker::Message;

/// Where in the tree the deletes start. By name, since a reload may come in between.
#[derive(Clone, Debug)]
pub enum Entrance {
    Listener(String),
    Stream(String),
    #[cfg(feature = "kafka")]
    Source(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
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
type Results = Vec<Result<(), String>>;

pub struct Job {
    entrance: Entrance,
    manner: Manner,
    keys: Vec<StoredKey>,
    done: oneshot::Sender<Results>,
}

pub async fn run(
    shared: &Shared,
    entrance: Entrance,
    manner: Manner,
    keys: Vec<StoredKey>,
) -> Results {
    static TURN: AtomicUsize = AtomicUsize::new(0);
    let ((done, results), count) = (oneshot::channel(), keys.len());
    let worker = &shared.workers[TURN.fetch_add(1, Relaxed) % shared.workers.len()];
    let _ = worker.inbox.send(Message::Invalidate(Job { entrance, manner, keys, done }));
    results.await.unwrap_or_else(|_| vec![Err("the config no longer has this route".into()); count])
}

impl Job {
    /// Runs on a worker.
    pub fn start(self, router: &Router, config: &cacheway_routing::config::Config) {
        let tree = router.tree();
        let entrance = match &self.entrance {
            Entrance::Listener(name) => {
                config.listeners.get(name).map(|listener| listener.protocol()).zip(tree.root(name))
            }
            Entrance::Stream(name) => {
                tree.streams().iter().find_map(|stream| match stream.destination {
                    Destination::Route(target) if stream.name == *name => {
                        Some((stream.protocol, target))
                    }
                    _ => None,
                })
            }
            #[cfg(feature = "kafka")]
            Entrance::Source(name) => tree.inlet(name).map(|inlet| (inlet.protocol, inlet.route)),
        };
        let Some((protocol, target)) = entrance else { return };
        let send = |key: Key| {
            let request = match self.manner {
                // No server can hold such a key, and one that is sent it might close the connection.
                _ if !key.is_storable() => return None,
                Manner::Plain => key.ordered(),
                Manner::Outgoing => key.streamed(),
                #[cfg(feature = "kafka")]
                Manner::Relayed => key.relayed().ordered(),
                #[cfg(feature = "kafka")]
                Manner::LocalOnly => {
                    tree.forget_locally(target, &key);
                    return None;
                }
            };
            Some(router.call(target, request))
        };
        let calls: Vec<_> = self.keys.iter().map(|key| send(key_of(protocol, key))).collect();
        tokio::task::spawn_local(async move {
            let mut results = Vec::with_capacity(calls.len());
            for call in calls {
                results.push(match call {
                    Some(call) => match call.await {
                        Ok(reply) if reply.leaves_old_value() => {
                            Err(reply.into_failure(protocol).text())
                        }
                        outcome => outcome.map(drop).map_err(|failure| failure.text()),
                    },
                    None => Ok(()),
                });
            }
            let _ = self.done.send(results);
        });
    }
}
