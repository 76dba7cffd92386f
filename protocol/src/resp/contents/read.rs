//! Reading a key's contents. One command reads the whole value, so it is of one moment.

use std::time::Duration;

use super::{Body, Contents, MAX_BYTES, MAX_ELEMENTS, Step, failure, requests, stream};
use crate::command::Protocol::Redis;
use crate::request::{Expiry, Failure, Frame, Key, Outcome, Reply, Request, Status};
use crate::resp::Value;

/// The most operands of one command that adds to a structure. It is even, so pairs stay together.
const OPERANDS_AT_ONCE: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
enum Type {
    String,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
}

impl Type {
    fn named(name: &[u8]) -> Result<Option<Type>, Failure> {
        Ok(Some(match name {
            b"none" => return Ok(None),
            b"string" => Type::String,
            b"hash" => Type::Hash,
            b"list" => Type::List,
            b"set" => Type::Set,
            b"zset" => Type::SortedSet,
            b"stream" => Type::Stream,
            other => {
                let name = other.escape_ascii();
                return Err(failure(&format!("only a dump can copy a key of the type {name}")));
            }
        }))
    }

    /// The command that counts its elements.
    fn counter(self) -> Option<&'static str> {
        match self {
            Type::String => None,
            Type::Hash => Some("HLEN"),
            Type::List => Some("LLEN"),
            Type::Set => Some("SCARD"),
            Type::SortedSet => Some("ZCARD"),
            Type::Stream => Some("XLEN"),
        }
    }

    fn reader(self, key: &Key) -> Request {
        match self {
            Type::String => requests::on(key, "GET", &[]),
            Type::Hash => requests::on(key, "HGETALL", &[]),
            Type::List => requests::on(key, "LRANGE", &[b"0", b"-1"]),
            Type::Set => requests::on(key, "SMEMBERS", &[]),
            // Redis prints a score with the digits that it takes to read the same one back.
            Type::SortedSet => requests::on(key, "ZRANGE", &[b"0", b"-1", b"WITHSCORES"]),
            Type::Stream => requests::on(key, "XINFO STREAM", &[b"FULL", b"COUNT", b"0"]),
        }
    }
}

impl Contents {
    /// Reads `key`. `None` if it is absent, or about to expire. `call` must send its request at once.
    pub async fn read<F: Future<Output = Outcome>>(
        key: &Key,
        call: impl Fn(Request) -> F,
    ) -> Result<Option<Contents>, Failure> {
        let name = value(&call(requests::on(key, "TYPE", &[])).await?)?;
        let Some(kind) = Type::named(name.text().ok_or_else(unreadable)?)? else { return Ok(None) };
        if let Some(counter) = kind.counter() {
            let count = value(&call(requests::on(key, counter, &[])).await?)?;
            if count.integer().ok_or_else(unreadable)? > MAX_ELEMENTS {
                return Err(too_large());
            }
        }
        let whole = call(kind.reader(key));
        // The key's time comes last, so it also shows that the key was there for all before it.
        let time_left = || call(requests::on(key, "PTTL", &[]));
        let mut time = (kind != Type::Hash).then(time_left);
        let whole = whole.await?;
        let body = match kind {
            Type::String if whole.status == Status::Miss => Ok(None),
            Type::String => string(&value(&whole)?).map(|value| Some(Body::String(value))),
            Type::List => Ok(structure(adding("RPUSH", &strings(&whole)?))),
            Type::Set => Ok(structure(adding("SADD", &strings(&whole)?))),
            Type::SortedSet => Ok(sorted_set(strings(&whole)?)),
            // `XINFO` refuses a key that has gone, which only the key's time can tell.
            Type::Stream => value(&whole)
                .and_then(|report| stream::steps(&report).map(structure).ok_or_else(unreadable)),
            Type::Hash => {
                let pairs = strings(&whole)?;
                if pairs.is_empty() {
                    return Ok(None);
                }
                let deadlines = call(requests::field_deadlines(key, pairs.iter().step_by(2)));
                time = Some(time_left());
                hash(&pairs, &deadlines.await?)
            }
        };
        let expiry = match value(&time.unwrap_or_else(time_left).await?)?
            .integer()
            .ok_or_else(unreadable)?
        {
            -1 => Expiry::Never,
            left @ 1.. => Expiry::After(Duration::from_millis(left as u64)),
            _ => return Ok(None),
        };
        Ok(body?.map(|body| Contents { body, expiry }))
    }
}

/// `ZRANGE` gives each member before its score, and `ZADD` takes it after.
fn sorted_set(mut pairs: Vec<Frame>) -> Option<Body> {
    for pair in pairs.chunks_exact_mut(2) {
        pair.reverse();
    }
    structure(adding("ZADD", &pairs))
}

/// `deadlines` is the reply to [`requests::field_deadlines`].
fn hash(pairs: &[Frame], deadlines: &Reply) -> Result<Option<Body>, Failure> {
    // Only a server that lacks the command is known to have no field that expires.
    if deadlines.frame.starts_with(b"-ERR unknown command") {
        return Ok(structure(adding("HSET", pairs)));
    }
    let deadlines = value(deadlines)?;
    if deadlines.items().len() * 2 != pairs.len() {
        return Err(unreadable());
    }
    let mut living = Vec::new();
    let mut expiring = Vec::new();
    for (pair, deadline) in pairs.chunks_exact(2).zip(deadlines.items()) {
        match deadline.integer().ok_or_else(unreadable)? {
            -1 => {}
            time @ 0.. => {
                let operands =
                    [time.to_string().into(), "FIELDS".into(), "1".into(), pair[0].clone()];
                expiring.push(Step::new("HPEXPIREAT", operands));
            }
            // The field has expired since it was read.
            _ => continue,
        }
        living.extend_from_slice(pair);
    }
    let mut steps = adding("HSET", &living);
    steps.extend(expiring);
    Ok(structure(steps))
}

fn adding(name: &'static str, operands: &[Frame]) -> Vec<Step> {
    operands.chunks(OPERANDS_AT_ONCE).map(|some| Step::new(name, some)).collect()
}

/// A structure with nothing in it is an absent key.
fn structure(steps: Vec<Step>) -> Option<Body> {
    if steps.is_empty() { None } else { Some(Body::Structure(steps)) }
}

fn value(reply: &Reply) -> Result<Value, Failure> {
    if reply.status == Status::Refused {
        return Err(reply.clone().into_failure(Redis));
    }
    if reply.frame.len() > MAX_BYTES {
        return Err(too_large());
    }
    Value::of(reply).ok_or_else(unreadable)
}

fn string(value: &Value) -> Result<Frame, Failure> {
    if let Value::Bulk(bytes) = value { Ok(bytes.clone()) } else { Err(unreadable()) }
}

fn strings(reply: &Reply) -> Result<Vec<Frame>, Failure> {
    let Value::Array(items) = value(reply)? else { return Err(unreadable()) };
    items.iter().map(string).collect()
}

fn unreadable() -> Failure {
    failure("a server described a key in a form that the proxy doesn't know")
}

fn too_large() -> Failure {
    let mebibytes = MAX_BYTES >> 20;
    failure(&format!("only a dump can copy more than {MAX_ELEMENTS} elements or {mebibytes}MiB"))
}
