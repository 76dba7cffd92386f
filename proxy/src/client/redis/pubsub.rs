//! Which servers a channel's messages pass through.
//!
//! A subscriber listens on every shard, and a message is published on one. So each arrives once,
//! even if a script, a transaction or a keyspace event is what sends it.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use cacheway_protocol::{ChannelKind, Outcome, Protocol, Request};
use futures_util::future::LocalBoxFuture;

use crate::backend::shared::{Node, slot_of};
use crate::backend::worker::PoolMember;
use crate::client::broadcast::{NodeHandle, no_server};
use crate::client::listener::ListenerSettings;

pub(super) type Subscription = (ChannelKind, Bytes);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Subscribe,
    Unsubscribe,
}

impl Change {
    /// The name of the command that makes it, which is also that of its confirmation.
    pub fn command(self, kind: ChannelKind) -> &'static str {
        match (self, kind) {
            (Change::Subscribe, ChannelKind::Channel) => "subscribe",
            (Change::Subscribe, ChannelKind::Pattern) => "psubscribe",
            (Change::Subscribe, ChannelKind::Shard) => "ssubscribe",
            (Change::Unsubscribe, ChannelKind::Channel) => "unsubscribe",
            (Change::Unsubscribe, ChannelKind::Pattern) => "punsubscribe",
            (Change::Unsubscribe, ChannelKind::Shard) => "sunsubscribe",
        }
    }
}

/// `PUBLISH`, `SPUBLISH` or `PUBSUB`. A channel keeps to one server, so its messages keep their order.
pub(super) fn publish(
    settings: &ListenerSettings,
    kind: ChannelKind,
    request: Request,
) -> LocalBoxFuture<'static, Outcome> {
    let request = request.in_database(0);
    let args = request.args();
    let backends = &settings.real;
    let first = usize::from(slot_of(args[1])).checked_rem(backends.len()).unwrap_or(0);
    let target = |member: &Rc<PoolMember>| {
        Some(NodeHandle { member: member.clone(), node: node_for(member, kind, args[1], |_| ())? })
    };
    match backends[first..].iter().chain(&backends[..first]).find_map(target) {
        // The slot may have moved, and only a keyed request follows it.
        Some(target) if kind == ChannelKind::Shard => {
            Box::pin(target.member.call(request.clone().placed_by_first_argument()))
        }
        Some(target) => Box::pin(target.call(&request)),
        None => Box::pin(std::future::ready(Err(no_server(Protocol::Redis)))),
    }
}

/// Whether every node of a cluster has the subscription's messages.
pub(super) fn is_broadcast((kind, name): &Subscription) -> bool {
    let is_for_key_events = match kind {
        ChannelKind::Shard => return false,
        ChannelKind::Pattern => name.starts_with(b"__key"),
        ChannelKind::Channel => {
            name.starts_with(b"__keyspace@") || name.starts_with(b"__keyevent@")
        }
    };
    !is_for_key_events
}

/// The living nodes of a shard that together have each of the subscription's messages once. Where
/// any one would do, it is the first of the lowest `rank`.
pub(super) fn sources<Rank: Ord>(
    member: &PoolMember,
    subscription @ (kind, name): &Subscription,
    rank: impl Fn(&Arc<Node>) -> Rank,
) -> Vec<Arc<Node>> {
    if *kind == ChannelKind::Shard || is_broadcast(subscription) {
        return node_for(member, *kind, name, rank).into_iter().collect();
    }
    // A node tells only its own subscribers of its keys' events.
    member.backend().topology().masters().into_iter().filter(|node| node.is_up()).collect()
}

fn node_for<Rank: Ord>(
    member: &PoolMember,
    kind: ChannelKind,
    channel: &[u8],
    rank: impl Fn(&Arc<Node>) -> Rank,
) -> Option<Arc<Node>> {
    let topology = member.backend().topology();
    match kind {
        ChannelKind::Shard => topology.master(channel).filter(|node| node.is_up()).cloned(),
        _ => topology.nodes().into_iter().filter(|node| node.is_up()).min_by_key(rank),
    }
}
