//! The classic commands' lines, apart from the `get` family.

use super::decode::Parsed;
use super::line::Line;
use super::{BAD_EXPTIME, BAD_FORMAT, UNKNOWN, commands, make, refused, tokens};
use crate::command::Command;
use crate::incoming::{Incoming, RequestLimits};
use crate::reply::Reply;
use crate::request::{Quiet, Request, Span};

const DELETE_USAGE: &str = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]";

pub(super) fn parse(command: &'static Command, words: &[&[u8]], limits: &RequestLimits) -> Parsed {
    let word_counts = match command.name {
        "version" => return Parsed::Other(Incoming::Session(make::version())),
        "stats" => return stats(words),
        "flush_all" => 1..=3,
        "delete" => 2..=4,
        "incr" | "decr" | "touch" => 3..=4,
        "cas" => 6..=7,
        _ => 5..=6,
    };
    if !word_counts.contains(&words.len()) {
        return Parsed::error(UNKNOWN);
    }
    // In `delete noreply`, that word is the key.
    let silent = ends_in_noreply(words) && (command.name != "delete" || words.len() > 2);
    let quiet = if silent { Quiet::Silent } else { Quiet::No };
    let parsed = match command.name {
        "flush_all" => flush_all(&words[1..], quiet),
        _ => keyed(command, words[1], &words[2..], quiet, limits),
    };
    parsed.unwrap_or_else(|text| Parsed::Refused(unless(silent, refused(text)), 0))
}

fn keyed(
    command: &'static Command,
    key: &[u8],
    rest: &[&[u8]],
    quiet: Quiet,
    limits: &RequestLimits,
) -> Result<Parsed, &'static str> {
    if command.is(&commands::DELETE)
        && !matches!(rest, [] | [b"0" | b"noreply"] | [b"0", b"noreply"])
    {
        return Err(DELETE_USAGE);
    }
    if key.len() > limits.key {
        return Err(BAD_FORMAT);
    }
    let mut line = Line::new(command, key);
    line.quiet = quiet;
    let line = match command.name {
        "delete" => line,
        "touch" => line.number(tokens::signed(rest[0]).ok_or(BAD_EXPTIME)?),
        "incr" | "decr" => line.number(
            tokens::unsigned(rest[0]).ok_or("CLIENT_ERROR invalid numeric delta argument")?,
        ),
        _ => return storage(line, rest).ok_or(BAD_FORMAT),
    };
    Ok(Parsed::Request(line, None))
}

fn storage(line: Line, rest: &[&[u8]]) -> Option<Parsed> {
    let length = tokens::length(rest[2])?;
    let mut line = line
        .number(tokens::unsigned(rest[0])? as u32)
        .number(tokens::signed(rest[1])?)
        .number(length);
    if line.command.is(&commands::CAS) {
        line = line.number(tokens::unsigned(rest[3])?);
    }
    Some(Parsed::Request(line, Some(length)))
}

fn flush_all(rest: &[&[u8]], quiet: Quiet) -> Result<Parsed, &'static str> {
    let delay = match rest {
        [] | [b"noreply"] => 0,
        [delay, ..] => tokens::signed(delay).ok_or(BAD_EXPTIME)?,
    };
    Ok(Parsed::Other(Incoming::Session(Request { quiet, ..make::flush_all(delay) })))
}

/// The session gets the statistics' group as the request's key.
fn stats(words: &[&[u8]]) -> Parsed {
    let group = words.get(1).map(|group| group.to_vec()).unwrap_or_default();
    let key = Span::from(0..group.len());
    Parsed::Other(Incoming::Session(Request::whole(&commands::STATS, group.into(), key)))
}

/// Accepted and ignored: one client doesn't get to change what shared servers log.
pub(super) fn verbosity(words: &[&[u8]]) -> Parsed {
    let reply = match words {
        [_, level] | [_, level, _] if tokens::unsigned(level).is_some() => Reply::done("OK\r\n"),
        [_, _] | [_, _, _] => refused(BAD_FORMAT),
        _ => return Parsed::error(UNKNOWN),
    };
    Parsed::Other(Incoming::Answered(unless(ends_in_noreply(words), reply)))
}

pub(super) fn ends_in_noreply(words: &[&[u8]]) -> bool {
    words.last().is_some_and(|word| word == b"noreply")
}

pub(super) fn unless(silent: bool, reply: Reply) -> Reply {
    if silent { Reply::done("") } else { reply }
}
