//! Keeping a Cluster's slot map fresh. A refresh asks a few nodes for their views, and merges each
//! into the map as it arrives.
//!
//! | Since the last refresh | The next one follows it after |
//! |---|---|
//! | A request has failed, been redirected or found no master | [`MIN_PAUSE`] |
//! | A slot has no master, or a master isn't up | [`REFRESH_IN_TROUBLE`] |
//! | All is well | [`REFRESH_EVERY`] |

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Failure, Status};
use cacheway_routing::config::Address;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until};

use crate::backend::shared::{
    Backend, ControlConnection, Node, NodeStatus, Peer, SlotMap, Topology, View,
};
use crate::sync::lock;

const REFRESH_EVERY: Duration = Duration::from_secs(5);
const REFRESH_IN_TROUBLE: Duration = Duration::from_millis(200);
const MIN_PAUSE: Duration = Duration::from_millis(25);

/// How many living nodes each refresh asks, besides a seed and a node that has sent a redirect.
const SAMPLE: usize = 2;

pub async fn discover(backend: &Backend) {
    let mut map = Arc::new(SlotMap::default());
    let mut questions = FuturesUnordered::new();
    let mut asked = HashSet::new();
    let mut last = Instant::now();
    let mut next = last;
    loop {
        tokio::select! {
            biased;
            () = sleep_until(next) => {
                for address in whom_to_ask(backend, &map) {
                    if asked.insert(address.clone()) {
                        questions.push(async move { (ask(backend, &address).await, address) });
                    }
                }
                last = Instant::now();
                next = last + REFRESH_EVERY;
            }
            // A node that hangs holds up only its own answer.
            Some((answer, address)) = questions.next() => {
                asked.remove(&address);
                match answer {
                    Ok(view) => learn(backend, &mut map, &view),
                    Err(failure) if !map.is_complete() => {
                        let cause = failure.text();
                        tracing::warn!(cluster = %backend.location(), cause, "can't read the cluster's slots");
                    }
                    Err(_) => {}
                }
            }
            () = backend.context.rediscover.notified() => next = next.min(last + MIN_PAUSE),
        }
        if !map.is_complete() || map.masters().iter().any(|node| !node.is_up()) {
            next = next.min(last + REFRESH_IN_TROUBLE);
        }
    }
}

fn whom_to_ask(backend: &Backend, map: &SlotMap) -> Vec<Address> {
    let pool = backend.pool();
    let mut living: Vec<Address> =
        map.nodes().filter(|node| node.is_up()).map(|node| node.address.clone()).collect();
    let mut seeds: Vec<Address> = pool.addresses().cloned().collect();
    fastrand::shuffle(&mut living);
    fastrand::shuffle(&mut seeds);
    living.truncate(SAMPLE);
    seeds.truncate(if living.is_empty() { usize::MAX } else { 1 });
    lock(&backend.informant).take().into_iter().chain(living).chain(seeds).collect()
}

async fn ask(backend: &Backend, address: &Address) -> Result<View, Failure> {
    let pool = backend.pool();
    let dialer = &backend.context.dialer;
    let mut connection = ControlConnection::connect(dialer, address, &pool, Peer::Server).await?;
    let reply = connection.command(&["CLUSTER", "NODES"]).await?;
    match Value::of(&reply) {
        Some(Value::Bulk(text)) if reply.status() == Status::Done => {
            Ok(View::parse(&String::from_utf8_lossy(&text), address))
        }
        _ => Err(reply.into_failure(pool.protocol())),
    }
}

fn learn(backend: &Backend, map: &mut Arc<SlotMap>, view: &View) {
    let new_node =
        |address: &Address| Node::new(address.clone(), backend.context.clone(), NodeStatus::Up);
    let Some(merged) = map.merged(view, new_node) else { return };
    let addresses = |map: &SlotMap| {
        map.masters().iter().map(|node| node.address.to_string()).collect::<Vec<_>>().join(" ")
    };
    let masters = addresses(&merged);
    if addresses(map) != masters {
        tracing::info!(cluster = %backend.location(), masters, "the cluster's masters have changed");
    }
    *map = Arc::new(merged);
    backend.set_topology(Topology::Cluster(map.clone()));
}
