//! Storing a key's contents, all at once. A string takes one `SET`. A structure is built in a scratch
//! key and then renamed, in one transaction.

use super::{Body, Contents, Step, failure, requests, scratch};
use crate::command::Effect;
use crate::command::Protocol::Redis;
use crate::request::{Expiry, Failure, Key, Outcome, Reply, Request, Restore, Status};
use crate::resp::expiry::milliseconds;
use crate::resp::{Args, Value};

#[derive(Clone, Copy, PartialEq)]
enum Counters {
    Set,
    LeftOut,
}

impl Contents {
    /// Stores them under `key`. False if the destination has kept what it had, or stores nothing.
    pub async fn store<F: Future<Output = Outcome>>(
        &self,
        key: &Key,
        mode: Restore,
        call: impl Fn(Request) -> F,
    ) -> Result<bool, Failure> {
        let time = match self.expiry {
            Expiry::Never => None,
            Expiry::After(time) => Some(milliseconds(time)),
        };
        let steps = match &self.body {
            Body::String(value) => {
                let reply = call(set(key, value, time.as_deref(), mode)).await?;
                return match reply.status {
                    Status::Refused => Err(reply.into_failure(Redis)),
                    status => Ok(status == Status::Done),
                };
            }
            Body::Structure(steps) => steps,
        };
        let build = |counters| call(build(key, steps, counters, time.as_deref(), mode));
        let mut reply = build(Counters::Set).await?;
        if has_not_run(&reply) && steps.iter().any(|step| !step.counters.is_empty()) {
            reply = build(Counters::LeftOut).await?;
        }
        if reply.status == Status::Miss {
            return Ok(false);
        }
        let refusal = match renaming(&reply) {
            Ok(result) => return Ok(result != Value::Integer(0)),
            Err(refusal) => refusal,
        };
        if !has_not_run(&reply) {
            // What has been renamed may lack a part, or its time.
            call(key.invalidation()).await?;
        }
        let words = String::from_utf8_lossy(refusal.trim_ascii());
        Err(failure(&format!("a server refused a transaction of {}: {words}", names(steps))))
    }
}

fn set(key: &Key, value: &[u8], time: Option<&[u8]>, mode: Restore) -> Request {
    let mut operands = vec![value];
    if let Some(time) = time {
        operands.extend([b"PX", time]);
    }
    if mode == Restore::IfAbsent {
        operands.push(b"NX");
    }
    requests::on(key, "SET", &operands)
}

fn build(
    key: &Key,
    steps: &[Step],
    counters: Counters,
    time: Option<&[u8]>,
    mode: Restore,
) -> Request {
    let scratch = scratch::beside(key.name());
    let clear = requests::words("DEL", &scratch, []);
    let mut commands: Vec<Args> = vec![clear.clone()];
    for step in steps {
        let counters = if counters == Counters::Set { &step.counters[..] } else { &[] };
        let operands = step.operands.iter().chain(counters).map(|operand| &operand[..]);
        commands.push(requests::words(step.name, &scratch, operands));
    }
    commands.extend(time.map(|time| requests::words("PEXPIRE", &scratch, [time])));
    let (rename, effect) = match mode {
        Restore::IfAbsent => ("RENAMENX", Effect::Update),
        Restore::Overwrite => ("RENAME", Effect::Replace),
    };
    commands.extend([requests::words(rename, &scratch, [key.name()]), clear]);
    requests::transaction(key, &commands, effect)
}

/// The result of the rename, or else the server's first refusal.
fn renaming(reply: &Reply) -> Result<Value, Vec<u8>> {
    let Some(Value::Array(mut results)) = Value::of(reply) else {
        return Err(reply.frame.to_vec());
    };
    for result in &results {
        if let Value::Other(frame) = result
            && frame.starts_with(b"-")
        {
            return Err(frame.to_vec());
        }
    }
    results.pop();
    results.pop().ok_or_else(|| reply.frame.to_vec())
}

/// Whether the server has dropped the whole transaction. One that allows no transactions gives the
/// same code, after it has run the commands one by one.
fn has_not_run(reply: &Reply) -> bool {
    reply.frame.starts_with(b"-EXECABORT")
        && memchr::memmem::find(&reply.frame, b"NOPERM").is_none()
}

/// Redis's reply to `EXEC` doesn't say which command it has refused.
fn names(steps: &[Step]) -> String {
    let mut names: Vec<_> = steps.iter().map(|step| step.name).collect();
    names.sort_unstable();
    names.dedup();
    format!("{}, PEXPIRE, RENAME or RENAMENX, and DEL", names.join(", "))
}
