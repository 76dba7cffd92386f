//! The meta commands' lines. Flags that aren't known here are left for the server to judge, so
//! those of newer memcached versions work.

use super::decode::Parsed;
use super::line::Line;
use super::{BAD_FORMAT, LINE_LIMIT, UNKNOWN, fence, key, make, refused, tokens};
use crate::codec::{Incoming, RequestLimits};
use crate::command::{Command, Effect, Syntax, memcached as table};
use crate::request::Quiet;

/// The most words that memcached takes after a meta command's key.
pub(super) const MAX_OPERANDS: usize = 17;

/// The longest opaque token that memcached takes, without its letter.
pub(super) const MAX_OPAQUE: usize = 31;

/// memcached 1.6.18 lets each command have any of these, and ignores those that it has no use for.
pub(super) const KNOWN_FLAGS: &[u8] = b"CDFIJLMNOPRTbcfhklqstuv";

pub(super) const TOO_MANY_FLAGS: &str = "CLIENT_ERROR options flags too long";
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";

/// Leaves room in a line for a longer key and for flags that routes add.
const MAX_LINE: usize = LINE_LIMIT - 400;

pub(super) fn parse(command: &'static Command, words: &[&[u8]], limits: &RequestLimits) -> Parsed {
    let is_debug = command.syntax == Syntax::MetaDebug;
    let Some((&key, mut flags)) = words[1..].split_first() else {
        return Parsed::error(if is_debug { BAD_FORMAT } else { UNKNOWN });
    };
    if key.len() > limits.key {
        return Parsed::error(BAD_FORMAT);
    }
    if is_debug {
        return debug(key, flags);
    }
    if flags.len() > MAX_OPERANDS {
        return Parsed::error(match command.syntax {
            Syntax::MetaGet => "CLIENT_ERROR options flags are too long",
            _ => TOO_MANY_FLAGS,
        });
    }
    let mut length = None;
    if command.syntax == Syntax::MetaSet {
        length = flags.split_off_first().and_then(|word| tokens::length(word));
        if length.is_none() {
            return Parsed::error(BAD_FORMAT);
        }
    }
    match line(command, key, length, flags) {
        Ok(line) if fence::is_needed(command, flags) => {
            Parsed::Other(Incoming::Keyed(fence::after(line)))
        }
        Ok(line) => Parsed::Request(line, length),
        Err(_) if matches!(command.syntax, Syntax::MetaDelete | Syntax::MetaCounter) => {
            Parsed::error("CLIENT_ERROR invalid or duplicate flag")
        }
        Err(text) => Parsed::Refused(refused(text), length.map_or(0, |length| length + 2)),
    }
}

fn debug(key: &[u8], flags: &[&[u8]]) -> Parsed {
    let line = match flags {
        [b"b", ..] => key::decode(key).map(|key| make::binary_debug(&key)),
        _ => Some(Line::new(&table::ME, key)),
    };
    line.map_or_else(|| Parsed::error(BAD_FORMAT), |line| Parsed::Request(line, None))
}

fn line(
    command: &'static Command,
    key: &[u8],
    length: Option<usize>,
    flags: &[&[u8]],
) -> Result<Line, &'static str> {
    let mut line = match check(key, flags)? {
        Some(binary_key) => Line::binary(command, &binary_key),
        None => Line::new(command, key),
    };
    if let Some(length) = length {
        line = line.number(length);
    }
    for flag in flags {
        match flag[0] {
            b'q' if !fence::is_needed(command, flags) => line.quiet = Quiet::Meta,
            // Hints for proxies, which servers ignore.
            b'P' | b'L' if *flag != make::RELAYED.as_bytes() => {}
            _ => line = line.word(flag),
        }
    }
    line.effect = effect(command, flags);
    if line.len() > MAX_LINE { Err(BAD_TOKEN) } else { Ok(line) }
}

/// Checks the flags in memcached's order, where a later fault's message replaces an earlier one's.
/// Returns the decoded key if it is in base64.
fn check(key: &[u8], flags: &[&[u8]]) -> Result<Option<Vec<u8>>, &'static str> {
    let mut seen = 0u128;
    let mut fault = None;
    let mut binary_key = None;
    let mut has_unknown = false;
    for flag in flags {
        let letter = flag[0];
        let token = &flag[1..];
        if letter >= 127 || seen & (1 << letter) != 0 {
            fault = Some("CLIENT_ERROR duplicate flag");
            break;
        }
        seen |= 1 << letter;
        let is_unsigned = || tokens::unsigned(token).is_some();
        match letter {
            b'b' => {
                binary_key = key::decode(key);
                if binary_key.is_none() {
                    fault = Some("CLIENT_ERROR error decoding key");
                }
            }
            b'N' | b'T' | b'R' if tokens::signed(token).is_none() => fault = Some(BAD_TOKEN),
            b'C' if !is_unsigned() => fault = Some(BAD_TOKEN),
            b'F' if !is_unsigned() => fault = fault.or(Some(BAD_FORMAT)),
            b'J' if !is_unsigned() => fault = Some("CLIENT_ERROR invalid numeric initial value"),
            b'D' if !is_unsigned() => fault = Some("CLIENT_ERROR invalid numeric delta value"),
            b'M' if token.len() != 1 => fault = Some("CLIENT_ERROR incorrect length for M token"),
            // From 1.6.40, memcached gives up on such a line, and runs its value as commands.
            _ if !letter.is_ascii_alphabetic() => return Err("CLIENT_ERROR invalid flag"),
            _ => has_unknown |= !KNOWN_FLAGS.contains(&letter),
        }
    }
    match fault {
        Some(_) if has_unknown => Err("CLIENT_ERROR invalid flag"),
        Some(text) => Err(text),
        None => Ok(binary_key),
    }
}

fn effect(command: &Command, flags: &[&[u8]]) -> Effect {
    let has = |letter| tokens::flag(flags, letter).is_some();
    match command.syntax {
        Syntax::MetaGet if has(b'N') || has(b'R') => Effect::Update,
        Syntax::MetaGet if has(b'T') => Effect::Retime,
        Syntax::MetaSet
            if has(b'C') || tokens::flag(flags, b'M').is_some_and(|mode| mode != b"S") =>
        {
            Effect::Update
        }
        Syntax::MetaDelete if has(b'C') => Effect::Update,
        _ => command.effect,
    }
}
