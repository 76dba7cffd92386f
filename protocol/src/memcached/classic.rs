//! The classic commands' lines, apart from the `get` family.

use super::decode::Parsed;
use super::line::Line;
use super::{BAD_EXPTIME, BAD_FORMAT, UNKNOWN, make, refused, tokens};
use crate::codec::{Incoming, RequestLimits};
use crate::command::{Command, Syntax, memcached as table};
use crate::request::{Quiet, Reply, Request, Span};

const DELETE_USAGE: &str = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]";

pub(super) fn parse(command: &'static Command, words: &[&[u8]], limits: &RequestLimits) -> Parsed {
    let word_counts = match command.syntax {
        Syntax::Version => return Parsed::Other(Incoming::Session(make::version())),
        Syntax::Stats => return stats(words),
        Syntax::Flush => 1..=3,
        Syntax::Delete => 2..=4,
        Syntax::Counter | Syntax::Touch => 3..=4,
        Syntax::Cas => 6..=7,
        _ => 5..=6,
    };
    if !word_counts.contains(&words.len()) {
        return Parsed::error(UNKNOWN);
    }
    // In `delete noreply`, that word is the key.
    let is_key = command.syntax == Syntax::Delete && words.len() == 2;
    let quiet = if is_key { Quiet::No } else { quiet_of(words) };
    let parsed = match command.syntax {
        Syntax::Flush => flush_all(&words[1..], quiet),
        _ => keyed(command, words[1], &words[2..], quiet, limits),
    };
    parsed.unwrap_or_else(|text| Parsed::Refused(shown(quiet, refused(text)), 0))
}

fn keyed(
    command: &'static Command,
    key: &[u8],
    rest: &[&[u8]],
    quiet: Quiet,
    limits: &RequestLimits,
) -> Result<Parsed, &'static str> {
    if command.syntax == Syntax::Delete
        && !matches!(rest, [] | [b"0" | b"noreply"] | [b"0", b"noreply"])
    {
        return Err(DELETE_USAGE);
    }
    if key.len() > limits.key {
        return Err(BAD_FORMAT);
    }
    let mut line = Line::new(command, key);
    line.quiet = quiet;
    let line = match command.syntax {
        Syntax::Delete => line,
        Syntax::Touch => line.number(tokens::signed(rest[0]).ok_or(BAD_EXPTIME)?),
        Syntax::Counter => line.number(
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
    if line.command.syntax == Syntax::Cas {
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
    Parsed::Other(Incoming::Session(Request::whole(&table::STATS, group.into(), key)))
}

/// Accepted and ignored: one client doesn't get to change what shared servers log.
pub(super) fn verbosity(words: &[&[u8]]) -> Parsed {
    let reply = match words {
        [_, level] | [_, level, _] if tokens::unsigned(level).is_some() => Reply::done("OK\r\n"),
        [_, _] | [_, _, _] => refused(BAD_FORMAT),
        _ => return Parsed::error(UNKNOWN),
    };
    Parsed::Other(Incoming::Answered(shown(quiet_of(words), reply)))
}

pub(super) fn quiet_of(words: &[&[u8]]) -> Quiet {
    if let [.., b"noreply"] = words { Quiet::Silent } else { Quiet::No }
}

/// What the client gets of a reply that the decoder makes.
pub(super) fn shown(quiet: Quiet, reply: Reply) -> Reply {
    if quiet == Quiet::Silent { Reply::done("") } else { reply }
}
