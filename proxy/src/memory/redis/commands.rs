//! The commands that a transaction may hold: which there are, and which keys each locks.

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Operation, Reply, Request, Verb};

use super::database::{Database, StoredKey, stored_key, value_of};

use super::keys::IfTaken;
use super::{Answer, dump, expiry, keys, lcs, needs_real_redis, strings};
use crate::memory::Memory;

/// Runs a command. `args` are its name and arguments, whose number the decoder has checked.
pub(super) fn run(database: &mut Database, request: &Request, args: &[&[u8]]) -> Answer {
    let Some(operation) = request.operation() else {
        return match request.verb() {
            Some(Verb::Ping | Verb::Echo) => ping(args),
            Some(Verb::Time) => Ok(time(database.now())),
            // Inside a transaction, whose `EXEC` ends every watch anyway.
            Some(Verb::Unwatch) => Ok(Value::ok()),
            _ => Err(unsupported(request)),
        };
    };
    match operation {
        Operation::Get => Ok(database.value(args[1])),
        Operation::GetMany => strings::get_many(database, args),
        Operation::Length => strings::length(database, args),
        Operation::GetRange => strings::get_range(database, args),
        Operation::CommonSubsequence => lcs::compare(database, args),
        Operation::Set => strings::set(database, args),
        Operation::SetExpiring(unit) => strings::set_expiring(database, args, unit),
        Operation::SetMany => strings::set_many(database, args),
        Operation::Add => strings::set_if_all_absent(database, args),
        Operation::GetAndSet => strings::set(database, &[args, &[b"GET"]].concat()),
        Operation::GetAndDelete => Ok(value_of(database.remove(args[1]))),
        Operation::GetAndRetime => strings::get_and_retime(database, args),
        Operation::Append => strings::append(database, args),
        Operation::SetRange => strings::set_range(database, args),
        Operation::Increment => strings::increment(database, args),
        Operation::Decrement => strings::decrement(database, args),
        Operation::AddFloat => strings::add_float(database, args),

        Operation::ReportExpiry(unit) => expiry::report(database, args[1], unit),
        Operation::Expire(unit) => expiry::change(database, args, unit),
        Operation::Persist => expiry::persist(database, args),

        Operation::Delete => keys::count_if(args, |key| database.remove(key)),
        Operation::Exists => keys::count_if(args, |key| database.peek(key)),
        Operation::Touch => keys::count_if(args, |key| database.read(key)),
        Operation::Type => Ok(Value::status(database.peek(args[1]).map_or("none", |_| "string"))),
        Operation::Rename => keys::rename(database, args, IfTaken::Replace).map(|_| Value::ok()),
        Operation::RenameIfAbsent => keys::rename(database, args, IfTaken::Keep),
        Operation::Copy => keys::copy(database, args),
        Operation::Move => keys::move_to_database(database, args),
        Operation::Dump => dump::dump(database, args),
        Operation::Restore => dump::restore(database, args),
        Operation::Encoding => keys::encoding(database, args),
        Operation::ReferenceCount => keys::figure(database, args[2], |_| 1),
        Operation::IdleTime => keys::idle_time(database, args),
        Operation::MemoryUsage => keys::usage(database, args),
        _ => Err(unsupported(request)),
    }
}

/// Refuses what [`run`] would, so that a transaction is spoiled before any of it has run.
pub(super) fn check(request: &Request) -> Result<(), Reply> {
    let needs_no_key =
        matches!(request.verb(), Some(Verb::Ping | Verb::Echo | Verb::Time | Verb::Unwatch));
    if request.operation().is_some() || needs_no_key { Ok(()) } else { Err(unsupported(request)) }
}

fn unsupported(request: &Request) -> Reply {
    needs_real_redis(&request.command().title())
}

/// A watched key, with the version that it had.
pub(super) type Watch = (StoredKey, Option<u64>);

/// Locks what `requests` need, and the `watched` keys.
pub(super) fn lock<'a>(
    memory: &'a Memory,
    number: u8,
    requests: &[Request],
    watched: &[Watch],
) -> Database<'a> {
    let may_leave_database =
        |request: &Request| matches!(request.operation(), Some(Operation::Copy | Operation::Move));
    let items = if requests.iter().any(may_leave_database) {
        memory.lock_all()
    } else {
        let keys = requests.iter().flat_map(Request::keys).map(|key| stored_key(number, key));
        memory.lock(keys.chain(watched.iter().map(|(key, _)| key.clone())))
    };
    Database { items, number }
}

fn ping(args: &[&[u8]]) -> Answer {
    match args {
        [_] => Ok(Value::status("PONG")),
        [_, text] => Ok(Value::bulk(text)),
        _ => Err(resp::wrong_arity("ping")),
    }
}

fn time(now: i64) -> Value {
    Value::Array([now / 1000, now % 1000 * 1000].map(|part| Value::bulk(part.to_string())).into())
}
