//! Deleting a batch of keys for the control thread, which has no route tree of its own.

use cacheway_protocol::Key;
use cacheway_routing::config::Config;
use cacheway_routing::tree::{Destination, Router};

use crate::journal::key_of;
use crate::state::{EntryPoint, Job, Mode};

pub fn start(job: Job, router: &Router, config: &Config) {
    let tree = router.tree();
    let entry_point = match &job.entry_point {
        EntryPoint::Listener(name) => {
            config.listeners.get(name).map(|listener| listener.protocol()).zip(tree.root(name))
        }
        EntryPoint::Stream(name) => {
            tree.streams().iter().find_map(|stream| match stream.destination {
                Destination::Route(target) if stream.name == *name => {
                    Some((stream.protocol, target))
                }
                _ => None,
            })
        }
        #[cfg(feature = "kafka")]
        EntryPoint::Source(name) => {
            tree.source_route(name).map(|source| (source.protocol, source.route))
        }
    };
    let Some((protocol, target)) = entry_point else { return };
    let send = |key: Key| {
        let request = match job.mode {
            // No server can hold such a key, and one that is sent it might close the connection.
            _ if !key.is_storable() => return None,
            Mode::Plain => key.ordered(),
            Mode::Outgoing => key.streamed(),
            #[cfg(feature = "kafka")]
            Mode::Relayed => key.relayed().ordered(),
            #[cfg(feature = "kafka")]
            Mode::LocalOnly => {
                tree.forget_locally(target, &key);
                return None;
            }
        };
        Some(router.call(target, request))
    };
    let calls: Vec<_> = job.keys.iter().map(|key| send(key_of(protocol, key))).collect();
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
        let _ = job.done.send(results);
    });
}
