//! Errors that say that a key is served elsewhere, or will be in a moment.

use cacheway_protocol::{Failure, Request, resp};

use super::pending::PendingRequest;
use crate::backend::shared::{Node, Topology, parse_address, slot_of};
use crate::sync::lock;

/// After this many in a row the nodes disagree, and the request waits for them to settle.
const MAX_REDIRECTS: u8 = 4;

/// Deals with the error that `sender` answered a request with.
pub fn follow_or_fail(
    sender: &Node,
    request: Request,
    mut pending: PendingRequest,
    failure: Failure,
) {
    let (text, client) = (failure.text(), pending.member.client.clone());
    let mut words = text.split(' ');
    let (code, endpoint) = (words.next().unwrap_or_default(), words.nth(1));
    let ask_sender = || {
        *lock(&client.backend.informant) = Some(sender.address.clone());
        client.backend.context.rediscover.notify_one();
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
    let map = match client.topology() {
        Topology::Cluster(map) if has_not_run && may_move() => map,
        _ => return drop(pending.fail(request, failure)),
    };

    // The keys of a batch can be on both sides of a migration, so each goes on by itself.
    pending.goes_alone = true;
    pending.redirects += 1;
    // A script can answer with any error, so only the cluster's own nodes are ever followed to.
    let named =
        endpoint.and_then(|endpoint| map.node_at(&parse_address(endpoint, &sender.address)?));
    // The endpoint may be a host name, `?` or empty. After `MOVED` the next map shows the way.
    let target = named
        .filter(|node| node.address != sender.address)
        .or_else(|| map.receiver(slot_of(request.key())).filter(|_| code == "ASK"))
        .filter(|node| node.is_up() && pending.redirects <= MAX_REDIRECTS);
    match (code, target.map(|node| client.connections_to(node))) {
        ("MOVED", Some(connections)) => client.send(&connections, None, request, pending),
        ("ASK", Some(connections)) => client.send(
            &connections,
            Some(resp::command(&["ASKING"], request.dialect())),
            request,
            pending,
        ),
        _ => {
            ask_sender();
            pending.redirects = 0;
            client.park(request, pending, &format!("keeps answering {text}"));
        }
    }
}
