//! Keeping a Cluster's slot map fresh. A refresh asks a few nodes for their views, and merges each
//! into the map as it arrives.
//!
//! | Since the last refresh | The next one follows it after |
//! |---|---|
//! | A request has failed, been redirected or found no master | [`MIN_PAUSE`] |
//! | A slot has no master, or a master isn't up | [`REFRESH_IN_TROUBLE`] |
//! | All is well | [`REFRESH_EVERY`] |
//!
//! An address can pass to a node of another cluster, or of none. Such a view is never merged. A seed's
//! replaces the whole map, if the known cluster no longer answers anywhere.

use std::collections::HashSet;
use std::time::Duration;

use cacheway_protocol::Failure;
use cacheway_routing::config::Address;
use futures_util::StreamExt;
use futures_util::stream::{self, FuturesUnordered};
use tokio::time::{Instant, sleep_until};

use crate::backend::shared::{Backend, ControlConnection, Peer, SlotMap, View};
use crate::clock;
use crate::recurring::Complaints;
use crate::sync::lock;

const REFRESH_EVERY: Duration = Duration::from_secs(5);
const REFRESH_IN_TROUBLE: Duration = Duration::from_millis(200);
const MIN_PAUSE: Duration = Duration::from_millis(25);

/// How many living nodes each refresh asks, besides a seed and a node that has sent a redirect.
const SAMPLE: usize = 2;

/// How many nodes are asked at once whether the known cluster is still there.
const MAX_WITNESSES_ASKED: usize = 32;

enum Answer {
    /// A view of the known cluster, or of the first.
    Known(View),
    /// A view of the cluster that has taken the known one's place.
    Successor(View),
    Stranger,
}

pub async fn discover(backend: &Backend) {
    let mut questions = FuturesUnordered::new();
    let mut asked = HashSet::new();
    // The seed that was last found to be in the known cluster.
    let mut anchor: Option<Address> = None;
    let mut complaints = Complaints::default();
    let mut last = Instant::now();
    let mut next = last;
    loop {
        tokio::select! {
            biased;
            () = sleep_until(next) => {
                for address in whom_to_ask(backend, &backend.slot_map()) {
                    if asked.insert(address.clone()) {
                        let anchor = anchor.clone();
                        questions.push(async move { (examine(backend, &address, anchor).await, address) });
                    }
                }
                last = Instant::now();
                next = last + REFRESH_EVERY;
            }
            // A node that hangs holds up only its own answer.
            Some((answer, address)) = questions.next() => {
                asked.remove(&address);
                if matches!(answer, Ok(Answer::Known(_) | Answer::Successor(_))) && is_seed(backend, &address) {
                    anchor = Some(address.clone());
                }
                let was_blank = backend.topology().nodes().is_empty();
                learn(backend, &address, answer, &mut complaints);
                // The first node may be wrong about its own address, and its peers know better.
                if was_blank && backend.topology().nodes().len() > 1 {
                    next = last;
                }
            }
            () = backend.context.rediscover.notified() => next = next.min(last + MIN_PAUSE),
        }
        let map = backend.slot_map();
        if !map.is_complete() || map.masters().iter().any(|node| !node.is_up()) {
            next = next.min(last + REFRESH_IN_TROUBLE);
        }
    }
}

fn is_seed(backend: &Backend, address: &Address) -> bool {
    backend.pool().addresses().any(|seed| seed == address)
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

async fn examine(
    backend: &Backend,
    address: &Address,
    anchor: Option<Address>,
) -> Result<Answer, Failure> {
    let doubt = backend.context.dialer.doubt(backend.destination(address));
    let view = ask(backend, address).await?;
    let map = backend.slot_map();
    if map.knows(&view) {
        if view.has_slots() {
            doubt.dismiss();
        }
        return Ok(Answer::Known(view));
    }
    if !view.has_slots() || !is_seed(backend, address) {
        return Ok(Answer::Stranger);
    }
    let mut witnesses: Vec<Address> = backend.pool().addresses().cloned().collect();
    // Once a reload has removed the seed that led to them, the known nodes have no say.
    if anchor.is_some_and(|anchor| is_seed(backend, &anchor)) {
        witnesses.extend(map.nodes().map(|node| node.address.clone()));
    }
    let is_known_there = stream::iter(&witnesses)
        .map(|witness| ask(backend, witness))
        .buffer_unordered(MAX_WITNESSES_ASKED)
        .any(|answer| std::future::ready(answer.is_ok_and(|view| map.knows(&view))))
        .await;
    Ok(if is_known_there { Answer::Stranger } else { Answer::Successor(view) })
}

async fn ask(backend: &Backend, address: &Address) -> Result<View, Failure> {
    let pool = backend.pool();
    let dialer = &backend.context.dialer;
    let destination = backend.destination(address);
    let mut connection =
        ControlConnection::connect(dialer, &destination, &pool, Peer::Server).await?;
    let asked_at = clock::now();
    View::read(connection.command(&["CLUSTER", "NODES"]).await?, address, asked_at)
}

fn learn(
    backend: &Backend,
    address: &Address,
    answer: Result<Answer, Failure>,
    complaints: &mut Complaints,
) {
    let cluster = backend.location();
    match answer {
        Ok(Answer::Known(view)) => backend.change_slot_map(|map| backend.merged(map, &view)),
        Ok(Answer::Successor(view)) => backend.change_slot_map(|map| {
            // Another seed may have shown the way meanwhile.
            if map.knows(&view) {
                return backend.merged(map, &view);
            }
            tracing::warn!(%cluster, server = %address, "the seeds lead to a new cluster");
            backend.merged(&SlotMap::default(), &view)
        }),
        Ok(Answer::Stranger) if complaints.is_news(&address.to_string()) => {
            tracing::warn!(%cluster, server = %address, "the server is not in the cluster");
        }
        Err(failure)
            if !backend.slot_map().is_complete() && complaints.is_news(&failure.text()) =>
        {
            tracing::warn!(%cluster, cause = failure.text(), "can't read the cluster's slots");
        }
        Ok(Answer::Stranger) | Err(_) => {}
    }
}
