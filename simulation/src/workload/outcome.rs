//! What a reply says of its command's operations.

use super::commands::{Command, Expect};
use super::reply::{Parser, Reply, Unparsed};
use super::values;
use crate::history::{Action, Id, Operation, Value};
use crate::scenario::{Content, Key, Protocol};

/// The reply can't be this command's.
#[derive(Debug, PartialEq)]
pub struct Crossed;

/// Takes all of a command's replies, and returns the one that its row describes.
pub fn parse<'a>(
    protocol: Protocol,
    command: &Command,
    parser: &mut Parser<'a>,
) -> Result<Reply<'a>, Unparsed> {
    let before_last = memchr::memchr_iter(b';', command.text.as_bytes()).count();
    for _ in 0..before_last {
        if !matches!(parser.reply(protocol)?, Reply::Word(_) | Reply::Error(_) | Reply::Nil) {
            return Err(Unparsed::Garbled);
        }
    }
    match parser.reply(protocol)? {
        Reply::Array(mut results) if before_last > 0 => results.pop().ok_or(Unparsed::Garbled),
        reply => Ok(reply),
    }
}

/// `operations` are the command's, and the first of them is `id`.
pub fn record(
    command: &Command,
    id: Id,
    reply: &Reply,
    opaque: Option<usize>,
    keys: &[Key],
    operations: &mut [Operation],
) -> Result<(), Crossed> {
    if let Reply::Error(text) = reply {
        let text = String::from_utf8_lossy(text);
        for operation in operations {
            // memcached drops the old value when it refuses a `set` for its size.
            operation.is_assumed =
                operation.action == Action::Replace && text.contains("too large");
            operation.error = Some(text.to_string());
        }
        return Ok(());
    }
    require(opaque.is_none_or(|opaque| opaque == id))?;
    let key_of = |operation: &Operation| operation.key.map(|key| &keys[key]).ok_or(Crossed);
    match (command.expect, reply) {
        (Expect::Status(successes, refusals), _) => {
            let status = status(reply)?;
            let is_among = |words: &[&str]| words.iter().any(|word| word.as_bytes() == status);
            require(is_among(successes) || is_among(refusals))?;
            for operation in operations {
                operation.worked = is_among(successes);
            }
        }
        (Expect::Value, _) => {
            let operation = &mut operations[0];
            operation.found = value(key_of(operation)?.holds, reply)?;
            operation.worked = operation.found.is_some();
        }
        (Expect::Values, Reply::Array(replies)) if replies.len() == operations.len() => {
            for (operation, reply) in operations.iter_mut().zip(replies) {
                operation.found = value(key_of(operation)?.holds, reply)?;
            }
        }
        (Expect::Values, Reply::Items(items)) => {
            let mut items = items.iter().peekable();
            for operation in operations {
                let key = key_of(operation)?;
                if let Some(item) = items.next_if(|item| item.key == key.name.as_bytes()) {
                    operation.found = value(key.holds, &Reply::Data(item.data))?;
                }
            }
            require(items.next().is_none())?;
        }
        (Expect::Echo, Reply::Data(digits)) => require(values::number(digits) == Some(id))?,
        // `discard` answers a transaction with a null.
        (Expect::Echo, Reply::Nil) | (Expect::Anything, _) => {}
        _ => return Err(Crossed),
    }
    Ok(())
}

/// A scan's next cursor, and what it lists.
pub fn page<'a>(reply: &Reply<'a>) -> Result<(&'a [u8], Vec<&'a [u8]>), Crossed> {
    match reply {
        Reply::Array(parts) => match &parts[..] {
            [Reply::Data(cursor), Reply::Array(members)] => Ok((cursor, all_data(members)?)),
            _ => Err(Crossed),
        },
        Reply::Nil => Ok((b"0", Vec::new())),
        _ => Err(Crossed),
    }
}

fn status<'a>(reply: &Reply<'a>) -> Result<&'a [u8], Crossed> {
    match reply {
        Reply::Word(word) => Ok(word),
        Reply::Nil => Ok(b"nil"),
        Reply::Integer(0) => Ok(b"0"),
        Reply::Integer(1..) => Ok(b"many"),
        _ => Err(Crossed),
    }
}

fn value(content: Content, reply: &Reply) -> Result<Option<Value>, Crossed> {
    let is_string = matches!(content, Content::Text | Content::Counter);
    let value = match reply {
        Reply::Nil | Reply::Word(b"EN" | b"NF" | b"NS" | b"NOT_FOUND") => return Ok(None),
        // `mg` with `N` stores an empty value on a miss.
        Reply::Data(b"") => return Ok(None),
        Reply::Array(parts) if parts.is_empty() && !is_string => return Ok(None),
        Reply::Array(parts) if !is_string => values::read(content, &all_data(parts)?),
        Reply::Data(data) if is_string => values::read(content, &[data]),
        Reply::Integer(count) if content == Content::Counter => {
            usize::try_from(*count).ok().map(values::counter)
        }
        _ => None,
    };
    value.map(Some).ok_or(Crossed)
}

fn all_data<'a>(replies: &[Reply<'a>]) -> Result<Vec<&'a [u8]>, Crossed> {
    let data = |reply: &Reply<'a>| match reply {
        Reply::Data(data) => Ok(*data),
        _ => Err(Crossed),
    };
    replies.iter().map(data).collect()
}

fn require(condition: bool) -> Result<(), Crossed> {
    if condition { Ok(()) } else { Err(Crossed) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::commands::table;

    /// As operation 7, on the keys `a` and `b`.
    fn outcome(protocol: Protocol, text: &str, bytes: &str) -> Result<Vec<Operation>, Crossed> {
        let command = table(protocol).iter().find(|command| command.text == text).unwrap();
        let keys = ["a", "b"].map(|name| Key { name: name.into(), holds: Content::Text });
        let count = if text.contains("$keys") { 2 } else { 1 };
        let mut operations: Vec<_> =
            (0..count).map(|key| Operation { key: Some(key), ..Operation::default() }).collect();
        let mut parser = Parser::new(bytes.as_bytes());
        let reply = parse(protocol, command, &mut parser).map_err(|_| Crossed)?;
        record(command, 7, &reply, parser.opaque, &keys, &mut operations)?;
        Ok(operations)
    }

    #[test]
    fn each_key_of_a_read_gets_its_own_value() {
        let replies = [
            (Protocol::Memcached, "get $keys", "VALUE b 0 7\r\n5,...3,\r\nEND\r\n"),
            (Protocol::Redis, "MGET $keys", "*2\r\n$-1\r\n$7\r\n5,...3,\r\n"),
        ];
        for (protocol, text, bytes) in replies {
            let operations = outcome(protocol, text, bytes).unwrap();
            assert_eq!(operations[0].found, None);
            assert_eq!(operations[1].found, Some(Value::Tokens(vec![3, 5])));
        }
    }

    #[test]
    fn the_reply_to_another_command_is_crossed() {
        let replies = [
            (Protocol::Memcached, "get $key", "STORED\r\n"),
            (Protocol::Memcached, "get $key", "VALUE b 0 2\r\n5,\r\nEND\r\n"),
            (Protocol::Memcached, "get $key", "VALUE a 0 5\r\ntoken\r\nEND\r\n"),
            (Protocol::Memcached, "delete $key", "STORED\r\n"),
            (Protocol::Memcached, "md $key O$id", "HD O8\r\n"),
            (Protocol::Redis, "GET $key", "+OK\r\n"),
            (Protocol::Redis, "MGET $keys", "*1\r\n$-1\r\n"),
            (Protocol::Redis, "SET $key $value", ":1\r\n"),
            (Protocol::Redis, "ECHO $id", "$1\r\n8\r\n"),
        ];
        for (protocol, text, bytes) in replies {
            assert!(outcome(protocol, text, bytes).is_err(), "{text}: {bytes}");
        }
    }
}
