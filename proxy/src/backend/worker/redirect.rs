//! Errors that say that a key is served elsewhere, or will be in a moment.
//!
//! Outside a Cluster, and for a request that is meant for one very node, each of them is a failure.
//! After a `READONLY`, a plain pool looks whether its address now leads to a master.
//!
//! | Error | Refreshes the map | The request |
//! |---|---|---|
//! | `MOVED` | Yes | Goes to the named node |
//! | `ASK`, for one of a batch of keys | No | Is admitted again, alone |
//! | `ASK` | If it lacks the migration | Goes behind `ASKING` to the named node, or else to the slot's receiver |
//! | Either, with no such node up, or too many in a row | Yes | Is parked |
//! | `TRYAGAIN`, `CLUSTERDOWN` | Yes | Is parked |
//! | `READONLY` | Yes | Is parked, or fails if it may have run in part |
//! | From a replica: `CLUSTERDOWN`, or any that says that it can't serve, such as `LOADING` | No | Goes to the master, or if that is out, to another replica |
//! | Any other | No | Fails |

use cacheway_protocol::{Cause, Failure, Request, resp};
use cacheway_routing::tree::Location;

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
    let client = pending.member.client.clone();
    let text = failure.text();
    let mut words = text.split(' ');
    let code = words.next().unwrap_or_default();
    let endpoint = words.nth(1);
    let ask_sender = || {
        *lock(&client.backend.informant) = Some(sender.address.clone());
        client.backend.context.rediscover.notify_one();
    };
    if code == "READONLY" && matches!(client.backend.location(), Location::Server(_)) {
        sender.whereabouts.note_read_only();
        client.backend.refused_write.notify_one();
    }
    let is_replica_out =
        sender.duty.is_replica() && (failure.cause == Cause::Unavailable || code == "CLUSTERDOWN");
    if matches!(code, "MOVED" | "TRYAGAIN" | "CLUSTERDOWN" | "READONLY") {
        ask_sender();
    }
    let has_not_run = match code {
        "MOVED" | "ASK" | "TRYAGAIN" | "CLUSTERDOWN" => true,
        // A demoted master says so before the command runs, unless a script says it midway.
        "READONLY" => !failure.may_have_applied,
        _ => is_replica_out,
    };
    // Any other request without keys is meant for this very node. `SPUBLISH` gives a transaction a slot.
    let may_move = || !request.keys().is_empty() || request.is_exec();
    let map = match client.topology() {
        Topology::Cluster(map) if has_not_run && may_move() => map,
        _ => return drop(pending.fail(request, failure)),
    };

    // The keys of a batch can be on both sides of a migration, so each goes on by itself.
    let may_have_shared = request.is_part() && !pending.goes_alone;
    pending.goes_alone = true;
    // Redis 6.2 says `ASK` if any one of a batch's keys has left, and the others are still there.
    if code == "ASK" && may_have_shared {
        return client.admit(request, pending);
    }
    pending.redirects += 1;
    // A script can answer with any error, so only the cluster's own nodes are ever followed to.
    let named =
        endpoint.and_then(|endpoint| map.node_at(&parse_address(endpoint, &sender.address)?));
    let slot = slot_of(request.key());
    if code == "ASK" && map.receiver(slot).is_none() {
        ask_sender();
    }
    // The endpoint may be a host name, `?` or empty. After `MOVED` the next map shows the way.
    let target = match (code, named) {
        _ if is_replica_out => map.stand_in(slot, sender),
        (_, Some(node)) if node.address != sender.address => Some(node),
        ("ASK", _) => map.receiver(slot),
        _ => None,
    };
    let target = target.filter(|node| node.is_up() && pending.redirects <= MAX_REDIRECTS);
    match (code, target.map(|node| client.connections_to(node))) {
        (_, Some(connections)) if code == "MOVED" || is_replica_out => {
            client.send(&connections, None, request, pending)
        }
        ("ASK", Some(connections)) => {
            let asking = resp::command(&["ASKING"], request.dialect());
            client.send(&connections, Some(asking), request, pending);
        }
        _ => {
            ask_sender();
            pending.redirects = 0;
            client.park(request, pending, &format!("keeps answering {text}"));
        }
    }
}
