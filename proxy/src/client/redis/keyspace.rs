//! `SCAN`, `KEYS`, `DBSIZE` and `RANDOMKEY`, over every shard.

use std::collections::HashSet;
use std::rc::Rc;

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Outcome, Request};

use crate::client::broadcast::{NodeHandle, all_masters, all_replies};
use crate::client::listener::ListenerSettings;

/// A cursor is a server's own cursor times this, plus the server's position.
const MAX_SERVERS: u64 = 16_384;

pub(super) async fn survey(settings: Rc<ListenerSettings>, request: Request) -> Outcome {
    let (name, resp3) = (request.command().name, request.dialect().resp3);
    if settings.listener.renames_keys {
        let name = name.to_uppercase();
        return Ok(resp::error(format!(
            "ERR {name} is not available on this listener: a rewrite route gives keys other names on the servers"
        )));
    }
    let mut targets = all_masters(&settings)?;
    targets.retain(|target| request.dialect().database == 0 || target.member.has_many_databases());
    if name == "scan" {
        return scan(&targets, &request).await;
    }
    let replies = match all_replies(targets.iter().map(|target| target.call(&request))).await? {
        Ok(replies) => replies,
        Err(refusal) => return Ok(refusal),
    };
    let values: Vec<Value> = replies.iter().filter_map(Value::of).collect();
    let merged = match name {
        "dbsize" => {
            Value::Integer(values.iter().filter_map(Value::integer).fold(0, i64::saturating_add))
        }
        "randomkey" => fastrand::choice(
            values.into_iter().filter(|key| *key != Value::Nil).collect::<Vec<_>>(),
        )
        .unwrap_or(Value::Nil),
        _ => {
            // Copies of a key are one key.
            let mut seen = HashSet::new();
            Value::Array(
                values
                    .iter()
                    .flat_map(Value::items)
                    .filter(|key| seen.insert(key.text()))
                    .cloned()
                    .collect(),
            )
        }
    };
    Ok(merged.reply(resp3))
}

async fn scan(targets: &[NodeHandle], request: &Request) -> Outcome {
    let page = |cursor: u64, keys| {
        Value::Array(vec![Value::bulk(cursor.to_string()), keys]).reply(request.dialect().resp3)
    };
    let mut args = request.args().to_vec();
    let Some(cursor) = read_cursor(args[1]) else { return Ok(resp::error("ERR invalid cursor")) };
    let (position, own_cursor) = (cursor % MAX_SERVERS, (cursor / MAX_SERVERS).to_string());
    let Some(target) = targets.get(position as usize) else {
        return Ok(page(0, Value::Array(Vec::new())));
    };
    args[1] = own_cursor.as_bytes();
    let reply = target.call(&resp::command(&args, request.dialect())).await?;
    let value = Value::of(&reply);
    let Some([next, keys]) = value.as_ref().map(Value::items) else { return Ok(reply) };
    let cursor = match next.text().and_then(read_cursor) {
        Some(0) => Some((position + 1) % targets.len() as u64),
        next => next.and_then(|next| next.checked_mul(MAX_SERVERS)).map(|next| next + position),
    };
    Ok(cursor.map_or_else(
        || resp::error("ERR the server's cursor is too large to pass on"),
        |cursor| page(cursor, keys.clone()),
    ))
}

/// As Redis does, with `strtoul`: up to a NUL, with nothing for zero, and a minus wrapping around.
fn read_cursor(text: &[u8]) -> Option<u64> {
    let parse = |digits| str::from_utf8(digits).ok()?.parse().ok();
    match text.split(|&byte| byte == 0).next()? {
        [] => Some(0),
        [b'-', digits @ ..] if !digits.starts_with(b"+") => parse(digits).map(u64::wrapping_neg),
        digits => parse(digits),
    }
}
