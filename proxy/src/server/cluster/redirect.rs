//! Errors that say that a key is served elsewhere, or will be in a moment.

use cacheway_protocol::{Failure, Request, resp};

use super::slot_of;
use super::view::parse_address;
use crate::server::exchange::Waiter;
use crate::server::node::Node;
use crate::server::shard::Topology;
use crate::sync::lock;

/// After this many in a row the nodes disagree, and the request waits for them to settle.
const MAX_REDIRECTS: u8 = 4;

/// Deals with the error that `sender` answered a request with.
pub fn follow_or_fail(sender: &Node, request: Request, mut waiter: Waiter, failure: Failure) {
    let (text, link) = (failure.text(), waiter.upstream.link.clone());
    let mut words = text.split(' ');
    let (code, endpoint) = (words.next().unwrap_or_default(), words.nth(1));
    let ask_sender = || {
        *lock(&link.shard.informant) = Some(sender.address.clone());
        link.shard.common.rediscover.notify_one();
    };
    if matches!(code, "MOVED" | "TRYAGAIN" | "CLUSTERDOWN" | "READONLY") {
        ask_sender();
    }
    let has_not_run = match code {
        "MOVED" | "ASK" | "TRYAGAIN" | "CLUSTERDOWN" => true,
        // A demoted master says so before the command runs, unless a script says it midway.
        "READONLY" => !failure.may_have_applied,
        _ => false,
    };
    // Any other request without keys is meant for this very node. `SPUBLISH` gives a transaction a slot.
    let may_move = || !request.keys().is_empty() || request.command().name == "exec";
    let map = match link.topology() {
        Topology::Cluster(map) if has_not_run && may_move() => map,
        _ => return drop(waiter.fail(request, failure)),
    };

    // The keys of a batch can be on both sides of a migration, so each goes on by itself.
    waiter.goes_alone = true;
    waiter.redirects += 1;
    // A script can answer with any error, so only the cluster's own nodes are ever followed to.
    let named =
        endpoint.and_then(|endpoint| map.node_at(&parse_address(endpoint, &sender.address)?));
    // The endpoint may be a host name, `?` or empty. After `MOVED` the next map shows the way.
    let target = named
        .filter(|node| node.address != sender.address)
        .or_else(|| map.receiver(slot_of(request.key())).filter(|_| code == "ASK"))
        .filter(|node| node.is_up() && waiter.redirects <= MAX_REDIRECTS);
    match (code, target.map(|node| link.lane(node))) {
        ("MOVED", Some(lane)) => link.send(&lane, None, request, waiter),
        ("ASK", Some(lane)) => {
            link.send(&lane, Some(resp::command(&["ASKING"], request.dialect())), request, waiter)
        }
        _ => {
            ask_sender();
            waiter.redirects = 0;
            link.park(request, waiter, &format!("keeps answering {text}"));
        }
    }
}
