//! `SCRIPT` and `FUNCTION`, which every shard must hear, and `COMMAND` and `HELP`, which any can answer.

use std::rc::Rc;

use cacheway_protocol::resp::Value;
use cacheway_protocol::{Dialect, Outcome, Protocol, Reply, Request, Status, Subcommand};
use futures_util::future::join_all;

use super::clients::unavailable;
use crate::backend::shared::ControlConnection;
use crate::client::broadcast::{
    NodeHandle, all_replies, confirmed_masters, distinct, known_masters, no_server,
};
use crate::client::listener::ListenerSettings;

pub(super) async fn share(settings: Rc<ListenerSettings>, request: Request) -> Outcome {
    let request = request.in_database(0);
    let known = distinct(known_masters(&settings.real));
    let mut living = known.iter().filter(|target| target.node.is_up());
    let call = |target: &NodeHandle| target.call(&request);
    let call_shadows = || {
        for target in distinct(known_masters(&settings.shadows)) {
            drop(call(&target));
        }
    };
    match request.subcommand() {
        Some(Subcommand::Unavailable) => Ok(unavailable(&request)),
        Some(Subcommand::KillCode) => {
            // A server that is stuck in a script counts as down, and its shared connection is stuck too.
            let kill = async |target: &NodeHandle| {
                ControlConnection::open(&target.node, Dialect::default()).await?.ask(&request).await
            };
            best(join_all(known.iter().map(kill)).await)
        }
        Some(Subcommand::FindScripts) => match all_replies(living.map(call)).await? {
            Ok(replies) => Ok(held_by_all(&replies, request.args().len() - 2)),
            Err(refusal) => Ok(refusal),
        },
        Some(Subcommand::LoadScript) => {
            call_shadows();
            // A server that misses it says NOSCRIPT later, which clients expect and answer with another load.
            best(join_all(living.map(call)).await)
        }
        Some(Subcommand::ChangeCode) => {
            call_shadows();
            confirmed_masters(&settings.serving).await?;
            let known = distinct(known_masters(&settings.real));
            match all_replies(known.iter().map(call)).await? {
                Ok(mut replies) => replies.pop().ok_or_else(|| no_server(Protocol::Redis)),
                Err(refusal) => Ok(refusal),
            }
        }
        _ => call(living.next().ok_or_else(|| no_server(Protocol::Redis))?).await,
    }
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
