//! `SCRIPT` and `FUNCTION`, which every shard must hear, and `COMMAND` and `HELP`, which any can answer.

use std::rc::Rc;

use cacheway_protocol::resp::{self, Value, is};
use cacheway_protocol::{Dialect, Outcome, Protocol, Reply, Request, Status};
use futures_util::future::join_all;

use crate::backend::shared::ControlConnection;
use crate::client::broadcast::{
    NodeHandle, all_masters, all_replies, distinct, known_masters, no_server,
};
use crate::client::listener::ListenerSettings;

pub(super) async fn share(settings: Rc<ListenerSettings>, request: Request) -> Outcome {
    let request = request.in_database(0);
    let (name, args) = (request.command().name, request.args());
    let is_one_of = |subcommands: &[&str]| {
        name != "command" && subcommands.iter().any(|subcommand| is(args[1], subcommand))
    };
    let known = distinct(known_masters(&settings.real));
    let living: Vec<NodeHandle> =
        known.iter().filter(|target| target.node.is_up()).cloned().collect();

    if name == "script" && is_one_of(&["debug"]) {
        return Ok(resp::error(
            "ERR SCRIPT DEBUG is not available through Cacheway, whose server connections are shared",
        ));
    }
    if is_one_of(&["kill"]) {
        // A server that is stuck in a script counts as down, and its shared connection is stuck too.
        let kill = async |target: &NodeHandle| {
            ControlConnection::open(&target.node, Dialect::default()).await?.ask(&request).await
        };
        return best(join_all(known.iter().map(kill)).await);
    }
    if name == "script" && is_one_of(&["exists"]) {
        let replies = all_replies(living.iter().map(|target| target.call(&request))).await?;
        return Ok(replies.map_or_else(|refusal| refusal, |all| held_by_all(&all, args.len() - 2)));
    }
    if !is_one_of(&["load", "flush", "delete", "restore"]) {
        return living.first().ok_or_else(|| no_server(Protocol::Redis))?.call(&request).await;
    }
    distinct(known_masters(&settings.shadows))
        .iter()
        .for_each(|target| drop(target.call(&request)));
    if name == "script" && is_one_of(&["load"]) {
        // A server that misses it says NOSCRIPT later, which clients expect and answer with another load.
        return best(join_all(living.iter().map(|target| target.call(&request))).await);
    }
    all_masters(&settings)?;
    let replies = all_replies(known.iter().map(|target| target.call(&request))).await?;
    replies.map_or_else(Some, |mut replies| replies.pop()).ok_or_else(|| no_server(Protocol::Redis))
}

/// One reply to `SCRIPT EXISTS` of `count` scripts, from those of every server.
fn held_by_all(replies: &[Reply], count: usize) -> Reply {
    let answers: Vec<Value> = replies.iter().filter_map(Value::of).collect();
    let is_everywhere = |index: usize| {
        let has_it = |answer: &Value| answer.items().get(index) == Some(&Value::Integer(1));
        !answers.is_empty() && answers.iter().all(has_it)
    };
    Value::Array((0..count).map(|index| Value::Integer(is_everywhere(index).into())).collect())
        .reply(false)
}

/// A success if there is one, or else a server's refusal, or else a failure.
fn best(outcomes: Vec<Outcome>) -> Outcome {
    let rank = |outcome: &Outcome| {
        outcome.as_ref().map_or(2, |reply| u8::from(reply.status() == Status::Refused))
    };
    outcomes.into_iter().min_by_key(rank).unwrap_or_else(|| Err(no_server(Protocol::Redis)))
}
