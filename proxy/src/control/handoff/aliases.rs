//! Finding servers that are one server under two names.
//!
//! An address can be respelled, a Cluster pool renamed, or a proxy put in front of the same servers.
//! Clearing the "former owner" would then remove each value as it is written. So every server that a
//! hand-off concerns is asked to store a short-lived marker unless it has it, and to read it back. One
//! that reads another's marker shares its keys.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cacheway_protocol::{Cause, Key, Outcome, Reply, Request};
use cacheway_routing::tree::Marker;
use futures_util::future::join_all;
use indexmap::IndexMap;
use tokio::time::timeout;

use crate::backend::shared::Backend;
use crate::backend::worker::{BackendClients, PoolMember};
use crate::clock;
use crate::state::Generation;
use crate::sync::lock;

const MARKER_LIFETIME: Duration = Duration::from_secs(30);

/// A reload may be waiting, so a server that is slower than this is left for later.
const PATIENCE: Duration = Duration::from_secs(1);

/// Another proxy sends each marker to one of its servers, so it takes many to meet them all.
const MARKERS_BEHIND_A_PROXY: usize = 128;

/// The backends that a hand-off concerns and that are up, once each.
fn living(generation: &Generation) -> Vec<Arc<Backend>> {
    let mut backends = IndexMap::new();
    for server in generation.ownership.concerned() {
        let backend = &generation.endpoints[server.index()].backend;
        let topology = backend.topology();
        let is_up = topology.is_complete() && topology.masters().iter().all(|node| node.is_up());
        if is_up && backend.context.memory.is_none() {
            backends.insert(backend.id.clone(), backend.clone());
        }
    }
    backends.into_values().collect()
}

/// Whether a backend is new to the hand-off, has returned or has moved, since it was last compared.
pub fn is_due(generation: &Generation) -> bool {
    let backends = living(generation);
    backends.len() > 1
        && backends.iter().any(|it| *lock(&it.standing.compared) != Some(it.signature()))
}

/// Puts each backend that answers in its group. Returns a warning for each group that is new.
pub async fn find(generation: &Generation) -> Vec<String> {
    let backends = living(generation);
    let signatures: Vec<_> = backends.iter().map(|backend| Some(backend.signature())).collect();
    if backends.len() < 2 {
        return Vec::new();
    }
    let mut clients = BackendClients::new(backends[0].context.workers, Rc::default());
    let marker = Rc::new(Marker::new(generation.tree.writes().clone()));
    let member = |backend| Some(PoolMember::for_upkeep(clients.to(backend), marker.clone()));
    let mut members = Members(backends.iter().map(member).collect());

    let mut groups = Groups((0..backends.len()).collect());
    members.compare(1, &mut groups).await;
    if backends.iter().any(|backend| is_proxy(backend)) {
        members.compare(MARKERS_BEHIND_A_PROXY, &mut groups).await;
    }

    let mut by_group = IndexMap::<_, Vec<&Backend>>::new();
    for (index, backend) in backends.iter().enumerate() {
        if members.0[index].is_some() {
            *lock(&backend.standing.compared) = signatures[index];
            by_group.entry(groups.of(index)).or_default().push(backend);
        }
    }
    let mut taken = BTreeSet::new();
    by_group.values().filter_map(|group| number(group, &mut taken)).collect()
}

/// `None` for one that has failed to answer.
struct Members(Vec<Option<Rc<PoolMember>>>);

impl Members {
    async fn compare(&mut self, count: usize, groups: &mut Groups) {
        let name = |_| format!("cacheway:alias:{:016x}", fastrand::u64(..));
        let names: Vec<String> = (0..count).map(name).collect();
        let now = clock::unix_time();
        self.ask(&names, |index, key| key.claim(index as u64, MARKER_LIFETIME, now)).await;
        for (index, replies) in self.ask(&names, |_, key| key.read()).await.iter().enumerate() {
            for reply in replies {
                let mut candidates = [index].into_iter().chain(0..self.0.len());
                if let Some(writer) = candidates.find(|&it| reply.shows_claim(it as u64)) {
                    groups.join(index, writer);
                }
            }
        }
        self.ask(&names, |_, key| key.invalidation()).await;
    }

    /// Each member's replies to a request on each of `names`.
    async fn ask(
        &mut self,
        names: &[String],
        request: impl Fn(usize, &Key) -> Request,
    ) -> Vec<Vec<Reply>> {
        let ask = |(index, member): (usize, &Option<Rc<PoolMember>>)| {
            let mut calls = Vec::new();
            if let Some(member) = member {
                let key = |name: &String| Key::new(member.pool.protocol(), 0, name.as_bytes());
                calls.extend(names.iter().map(|name| member.call(request(index, &key(name)))));
            }
            timeout(PATIENCE, join_all(calls))
        };
        let answers = join_all(self.0.iter().enumerate().map(ask)).await;
        let mut all = Vec::new();
        for (member, outcomes) in self.0.iter_mut().zip(answers) {
            // A server that says that it can't store a marker would only say so again.
            let is_answer = |outcome: &Outcome| {
                outcome.as_ref().err().is_none_or(|it| it.cause == Cause::Error)
            };
            let outcomes = outcomes.unwrap_or_default();
            if !outcomes.iter().any(is_answer) {
                *member = None;
            }
            all.push(outcomes.into_iter().flatten().collect());
        }
        all
    }
}

fn is_proxy(backend: &Backend) -> bool {
    backend.topology().masters().iter().any(|node| {
        let knowledge = node.knowledge();
        let product = knowledge.profile.as_ref().map(|profile| profile.product());
        product.is_some_and(|product| !matches!(product, "memcached" | "redis" | "valkey"))
    })
}

/// Gives backends that share keys one number. They keep one that they have, since a partner that is
/// down has it too. Returns a warning unless they all had it.
fn number(group: &[&Backend], taken: &mut BTreeSet<u64>) -> Option<String> {
    let mut known = group.iter().map(|backend| backend.standing.group.load(SeqCst));
    let kept = known.find(|number| *number != 0 && !taken.contains(number));
    let number = kept.unwrap_or_else(|| fastrand::u64(1..));
    taken.insert(number);
    let mut is_news = false;
    for backend in group {
        is_news |= backend.standing.group.swap(number, SeqCst) != number;
    }
    let names: BTreeSet<String> = group.iter().map(|it| it.location().to_string()).collect();
    if !is_news || names.len() < 2 {
        return None;
    }
    let consequence = if group.iter().any(|backend| is_proxy(backend)) {
        "Keys that move between the servers behind a proxy are not handed off: flush those before such keys move back"
    } else {
        "A hand-off takes them for one server"
    };
    Some(format!("{} hold the same keys. {consequence}", Vec::from_iter(names).join(", ")))
}

/// For each member, another of its group, or itself if it leads that.
struct Groups(Vec<usize>);

impl Groups {
    fn of(&self, mut member: usize) -> usize {
        while self.0[member] != member {
            member = self.0[member];
        }
        member
    }

    fn join(&mut self, one: usize, other: usize) {
        let leader = self.of(one);
        let other_leader = self.of(other);
        self.0[leader.max(other_leader)] = leader.min(other_leader);
    }
}
