//! The requests of a copy by type. Routes see each as a request on the one key that is copied.

use super::scratch;
use crate::command::{Command, Effect, redis as table};
use crate::request::{Dialect, Frame, Key, Origin, Request};
use crate::resp::{Args, args, encode, keys, make};

/// A command's words, where `name` may have a subcommand after a space.
pub(super) fn words<'a>(
    name: &'a str,
    key: &'a [u8],
    operands: impl IntoIterator<Item = &'a [u8]>,
) -> Args<'a> {
    name.split(' ').map(str::as_bytes).chain([key]).chain(operands).collect()
}

/// A command that the table has.
pub(super) fn on(key: &Key, name: &str, operands: &[&[u8]]) -> Request {
    let words = words(name, key.name(), operands.iter().copied());
    Request { origin: Origin::Copy, ..make::command(&words, dialect(key)) }
}

/// Asks when each of a hash's `fields` expires, in Unix milliseconds.
pub(super) fn field_deadlines<'a>(
    key: &Key,
    fields: impl ExactSizeIterator<Item = &'a Frame>,
) -> Request {
    let count = fields.len().to_string();
    let mut words = words("HPEXPIRETIME", key.name(), [b"FIELDS", count.as_bytes()]);
    for field in fields {
        words.push(field);
    }
    own(&table::FIELD_DEADLINES, encode(&words), key.name(), dialect(key))
}

/// A transaction whose `commands` name only `key` and its scratch key.
pub(super) fn transaction(key: &Key, commands: &[Args], effect: Effect) -> Request {
    let mut frame = encode(&["MULTI"]);
    for words in commands {
        frame.extend(encode(words));
    }
    frame.extend(encode(&["EXEC"]));
    Request { effect, ..own(&table::EXEC_OF_COPY, frame, key.name(), dialect(key)) }
}

/// Whether only [`renamed`] knows the request's keys.
pub(in crate::resp) fn is_own(request: &Request) -> bool {
    request.command.is(&table::EXEC_OF_COPY) || request.command.is(&table::FIELD_DEADLINES)
}

/// The same request on the key `name`, whose scratch key is another too.
pub(in crate::resp) fn renamed(request: &Request, name: &[u8]) -> Request {
    let scratch = scratch::beside(name);
    let mut frame = Vec::new();
    for mut words in args::commands(&request.frame) {
        for at in positions(&words) {
            words[at] = if words[at] == request.key() { name } else { &scratch };
        }
        frame.extend(encode(&words));
    }
    Request { effect: request.effect, ..own(request.command, frame, name, request.dialect) }
}

fn own(command: &'static Command, frame: Vec<u8>, key: &[u8], dialect: Dialect) -> Request {
    let frame = Frame::from(frame);
    let find_key = |words: Args| {
        let at = positions(&words).into_iter().find(|&at| words[at] == key)?;
        Some(frame.range_of(words[at]).into())
    };
    let span = args::commands(&frame).find_map(find_key).unwrap_or_default();
    Request { dialect, origin: Origin::Copy, ..Request::whole(command, frame, span) }
}

/// The commands for the times of fields aren't in the table, and have their key first.
fn positions(words: &[&[u8]]) -> keys::Positions {
    let mut positions = keys::positions_in(words);
    if positions.is_empty() && words.len() > 1 {
        positions.push(1);
    }
    positions
}

fn dialect(key: &Key) -> Dialect {
    Dialect { resp3: false, ..key.dialect }
}
