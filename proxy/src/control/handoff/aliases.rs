//! Finding servers that are one server under two names.
//!
//! An address can be respelled, a Cluster pool renamed, or a proxy put in front of the same servers.
//! Clearing the "former owner" would then remove each value as it is written. So every server that a
//! hand-off concerns is asked to store a short-lived marker unless it has it, and to read it back. One
//! that reads another's marker shares its keys.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cacheway_protocol::{Key, Reply, Request};
use cacheway_routing::tree::Marker;
use futures_util::future::join_all;
use indexmap::IndexMap;

use crate::backend::shared::Backend;
use crate::backend::worker::{BackendClients, PoolMember};
use crate::clock;
use crate::state::Generation;

const MARKER_LIFETIME: Duration = Duration::from_secs(30);

/// Another proxy sends each marker to one of its servers, so it takes many to meet them all.
const MARKERS_BEHIND_A_PROXY: usize = 128;

/// The backends that a hand-off concerns, once each.
pub fn concerned(generation: &Generation) -> Vec<Arc<Backend>> {
    let mut backends = IndexMap::new();
    for server in generation.ownership.concerned() {
        let backend = &generation.endpoints[server.index()].backend;
        if backend.context.memory.is_none() {
            backends.insert(backend.id.clone(), backend.clone());
        }
    }
    backends.into_values().collect()
}

/// Puts each backend that answers in its group. Returns a warning for each group that is new.
pub async fn find(generation: &Generation) -> Vec<String> {
    let is_up = |backend: &Arc<Backend>| {
        let topology = backend.topology();
        topology.is_complete() && topology.masters().iter().all(|node| node.is_up())
    };
    let backends: Vec<_> = concerned(generation).into_iter().filter(is_up).collect();
    if backends.len() < 2 {
        return Vec::new();
    }
    let mut clients = BackendClients::new(backends[0].context.workers, Rc::default());
    let marker = Rc::new(Marker::new(generation.tree.writes().clone()));
    let member =
        |backend: &Arc<Backend>| PoolMember::for_upkeep(clients.to(backend), marker.clone());
    let members: Vec<_> = backends.iter().map(member).collect();

    let mut groups = Groups((0..members.len()).collect());
    let answered = compare(&members, 1, &mut groups).await;
    if backends.iter().any(|backend| is_proxy(backend)) {
        compare(&members, MARKERS_BEHIND_A_PROXY, &mut groups).await;
    }

    let mut by_group = IndexMap::<_, Vec<&Backend>>::new();
    for (index, backend) in backends.iter().enumerate().filter(|(index, _)| answered[*index]) {
        by_group.entry(groups.of(index)).or_default().push(backend);
    }
    by_group.values().filter_map(|group| join(group)).collect()
}

/// Returns which of the members have answered.
async fn compare(members: &[Rc<PoolMember>], count: usize, groups: &mut Groups) -> Vec<bool> {
    let names: Vec<String> =
        (0..count).map(|_| format!("cacheway:alias:{:016x}", fastrand::u64(..))).collect();
    let ask_all = async |request: &dyn Fn(usize, &Key) -> Request| {
        let ask = |(index, member): (usize, &Rc<PoolMember>)| {
            let key = |name: &String| Key::new(member.pool.protocol(), 0, name.as_bytes());
            join_all(
                names
                    .iter()
                    .map(|name| member.call(request(index, &key(name))))
                    .collect::<Vec<_>>(),
            )
        };
        join_all(members.iter().enumerate().map(ask)).await
    };
    ask_all(&|index, key| key.claim(index as u64, MARKER_LIFETIME, clock::unix_time())).await;
    let reads = ask_all(&|_, key| key.read()).await;
    let mut answered = Vec::new();
    for (index, outcomes) in reads.iter().enumerate() {
        let writer = |reply: &Reply| {
            [index].into_iter().chain(0..members.len()).find(|&it| reply.shows_claim(it as u64))
        };
        let writers: Vec<usize> = outcomes.iter().flatten().filter_map(writer).collect();
        answered.push(!writers.is_empty());
        for writer in writers {
            groups.join(index, writer);
        }
    }
    for (member, _) in members.iter().zip(&answered).filter(|(_, has_answered)| **has_answered) {
        let delete = |name: &String| {
            member.call(Key::new(member.pool.protocol(), 0, name.as_bytes()).invalidation())
        };
        join_all(names.iter().map(delete)).await;
    }
    answered
}

fn is_proxy(backend: &Backend) -> bool {
    backend.topology().masters().iter().any(|node| {
        let knowledge = node.knowledge();
        knowledge
            .profile
            .as_ref()
            .is_some_and(|it| !matches!(it.product(), "memcached" | "redis" | "valkey"))
    })
}

/// Gives backends that share keys one number. Returns a warning unless they had it already.
fn join(group: &[&Backend]) -> Option<String> {
    let [first, rest @ ..] = group else { return None };
    if rest.is_empty() {
        first.standing.group.store(0, SeqCst);
        return None;
    }
    if rest.iter().all(|other| other.standing.shares_keys_with(&first.standing)) {
        return None;
    }
    let number = fastrand::u64(1..);
    for backend in group {
        backend.standing.group.store(number, SeqCst);
    }
    let mut names: Vec<String> =
        group.iter().map(|backend| backend.location().to_string()).collect();
    names.dedup();
    let consequence = if group.iter().any(|backend| is_proxy(backend)) {
        "Keys that move between the servers behind a proxy are not handed off: flush those before such keys move back"
    } else {
        "A hand-off takes them for one server"
    };
    (names.len() > 1).then(|| format!("{} hold the same keys. {consequence}", names.join(", ")))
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
