//! The Redis commands of a memory pool, answered as Redis 7.0 answers them.

mod commands;
mod database;
mod dump;
mod expiry;
mod glob;
mod keys;
mod keyspace;
mod lcs;
mod session;
mod strings;

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Incoming, Reply};

use self::session::Session;
use super::Memory;
use super::pipe::Pipe;

/// A command's result, or its error reply.
type Answer = Result<Value, Reply>;

pub(super) async fn serve(memory: &Memory, mut pipe: Pipe) -> Option<()> {
    let mut session = Session::new(memory);
    loop {
        let answer = match pipe.next().await? {
            Incoming::Keyed(request) | Incoming::Session(request) => session.answer(request),
            Incoming::Split(parts) => session.answer(parts.whole()),
            Incoming::Answered(reply) => Err(session.refuse(reply)),
            Incoming::Oversized { .. } | Incoming::Close { .. } => return None,
        };
        write(as_value(answer), session.resp3, &mut pipe).await?;
    }
}

/// Writes one element at a time, since a short `MGET` can ask for more than the machine has.
async fn write(value: Value, resp3: bool, out: &mut Pipe) -> Option<()> {
    let mut next = Some(value);
    let mut later = Vec::new();
    while let Some(value) = next.take().or_else(|| later.pop()) {
        match value {
            Value::Array(items) => {
                out.put_number(b"*", items.len());
                out.put(b"\r\n");
                later.extend(items.into_iter().rev());
            }
            Value::Bulk(bytes) => {
                out.put_number(b"$", bytes.len());
                out.put_block(&bytes);
            }
            other => out.put(other.reply(resp3).bytes()),
        }
        out.make_room().await?;
    }
    Some(())
}

fn as_value(answer: Answer) -> Value {
    answer.unwrap_or_else(|error| Value::Other(error.bytes().clone()))
}

fn integer(arg: &[u8]) -> Result<i64, Reply> {
    resp::parse_integer(arg).ok_or_else(|| resp::error(resp::NOT_AN_INTEGER))
}

/// Takes the operand of the option that was taken last.
fn operand<'a>(options: &mut &[&'a [u8]]) -> Result<&'a [u8], Reply> {
    options.split_off_first().copied().ok_or_else(syntax_error)
}

fn count(number: usize) -> Value {
    Value::Integer(number as i64)
}

fn syntax_error() -> Reply {
    resp::error(resp::SYNTAX_ERROR)
}

fn needs_real_redis(what: &str) -> Reply {
    resp::error(format!(
        "ERR {what} needs a real Redis: a memory pool has only the string, expiry and key commands"
    ))
}
