//! `SCAN`, `KEYS`, `DBSIZE` and `RANDOMKEY`, over every shard.

use std::collections::HashSet;
use std::rc::Rc;

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Outcome, Request, Verb};

use crate::client::broadcast::{
    NodeHandle, all_masters, all_replies, confirmed_masters, known_masters,
};
use crate::client::listener::ListenerSettings;

/// A cursor is a server's own cursor times this, plus the server's position.
const MAX_SERVERS: u64 = 16_384;

pub(super) async fn survey(settings: Rc<ListenerSettings>, request: Request) -> Outcome {
    if settings.listener.renames_keys {
        let name = request.command().title();
        return Ok(resp::error(format!(
            "ERR {name} is not available on this listener: a rewrite route gives keys other names on the servers"
        )));
    }
    // Applications delete what a listing shows, so it must not leave a master out.
    let mut targets = if request.verb() == Some(Verb::Keys) || request.cursor() == Some(0) {
        confirmed_masters(&settings.serving).await?
    } else {
        all_masters(&settings.serving)?
    };
    // A key that is only at its former owner can still be read, so it is listed too.
    if request.verb() == Some(Verb::Keys) || request.has_cursor() {
        let sources = known_masters(&settings.warm_sources).into_iter();
        targets.extend(sources.filter(|target| target.node.is_up()));
    }
    targets.retain(|target| request.dialect().database == 0 || target.member.has_many_databases());
    if request.has_cursor() {
        return scan(&targets, &request).await;
    }
    let replies = match all_replies(targets.iter().map(|target| target.call(&request))).await? {
        Ok(replies) => replies,
        Err(refusal) => return Ok(refusal),
    };
    let values: Vec<Value> = replies.iter().filter_map(Value::of).collect();
    let merged = match request.verb() {
        Some(Verb::DbSize) => {
            Value::Integer(values.iter().filter_map(Value::integer).fold(0, i64::saturating_add))
        }
        Some(Verb::RandomKey) => {
            let keys: Vec<Value> = values.into_iter().filter(|key| *key != Value::Nil).collect();
            fastrand::choice(keys).unwrap_or(Value::Nil)
        }
        _ => {
            // Copies of a key are one key.
            let mut seen = HashSet::new();
            let keys = values.iter().flat_map(Value::items).filter(|key| seen.insert(key.text()));
            Value::Array(keys.cloned().collect())
        }
    };
    Ok(merged.reply(request.dialect().resp3))
}

async fn scan(targets: &[NodeHandle], request: &Request) -> Outcome {
    let Some(cursor) = request.cursor() else { return Ok(resp::error("ERR invalid cursor")) };
    let position = cursor % MAX_SERVERS;
    let Some(target) = targets.get(position as usize) else {
        return Ok(Value::Array(vec![Value::bulk("0"), Value::Array(Vec::new())]).reply(false));
    };
    let page = target.call(&request.with_cursor(cursor / MAX_SERVERS)).await?;
    Ok(match page.cursor().map(|next| next.checked_mul(MAX_SERVERS)) {
        None => page,
        Some(None) => resp::error("ERR the server's cursor is too large to pass on"),
        Some(Some(0)) => page.with_cursor((position + 1) % targets.len() as u64),
        Some(Some(next)) => page.with_cursor(next + position),
    })
}
