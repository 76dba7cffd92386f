//! Memcached's expiry times: 0 is never, up to 30 days is relative, and more is a Unix time.

use std::time::Duration;

use super::line::Fields;
use super::{meta, tokens};
use crate::command::{ExpiryAt, Syntax};
use crate::request::{Expiry, Request, Retimed, Shape};

const MAX_RELATIVE: u64 = 30 * 24 * 60 * 60;

/// Flags that memcached takes on an `ms`, and ignores.
const IGNORED_BY_MS: &[u8] = b"DJRfhltuv";

/// `None` for a time that has passed.
pub(super) fn decode(word: &[u8], now: Duration) -> Option<Expiry> {
    let left = match u64::try_from(tokens::signed(word)?).ok()? {
        0 => return Some(Expiry::Never),
        relative @ ..=MAX_RELATIVE => Duration::from_secs(relative),
        absolute => Duration::from_secs(absolute).saturating_sub(now),
    };
    (!left.is_zero()).then_some(Expiry::After(left))
}

pub(super) fn encode(expiry: Expiry, now: Duration) -> u64 {
    match expiry {
        Expiry::Never => 0,
        // Rounding down to 0 would mean never.
        Expiry::After(time) if time.as_secs() <= MAX_RELATIVE => time.as_secs().max(1),
        Expiry::After(time) => now.saturating_add(time).as_secs().min(i32::MAX as u64),
    }
}

pub(crate) fn retimed(
    request: &Request,
    now: Duration,
    adjust: impl Fn(Expiry) -> Option<Duration>,
) -> Retimed {
    let adjusted = |word: &[u8]| {
        let time = adjust(decode(word, now)?)?;
        Some(encode(Expiry::After(time), now).to_string().into_bytes())
    };
    if request.shape == Shape::Part {
        let part =
            adjusted(request.payload()).map(|time| request.rebuilt_part(request.key(), &time));
        return part.map_or(Retimed::Unchanged, Retimed::Changed);
    }
    let fields = Fields::of(request);
    let mut words = fields.owned_words();
    if request.command.syntax == Syntax::MetaSet && fields.flag(b'T').is_none() {
        // With one word too many, memcached would read the value as commands.
        if words.len() >= meta::MAX_OPERANDS {
            words.retain(|word| !IGNORED_BY_MS.contains(&word[0]));
        }
        if words.len() < meta::MAX_OPERANDS {
            words.push(b"T0".to_vec());
        }
    }
    let mut changed = false;
    for (index, word) in words.iter_mut().enumerate() {
        let time_starts_at = match (request.command.expiry, word[0]) {
            (ExpiryAt::Word(at), _) if index == usize::from(at) => 0,
            (ExpiryAt::MetaFlags, b'T' | b'N') => 1,
            _ => continue,
        };
        if let Some(time) = adjusted(&word[time_starts_at..]) {
            word.splice(time_starts_at.., time);
            changed = true;
        }
    }
    if changed {
        Retimed::Changed(fields.rebuild(request.key(), &words))
    } else {
        Retimed::Unchanged
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unix_time_ends_on_its_second() {
        let now = Duration::from_millis(1_800_000_000_750);
        assert_eq!(decode(b"1800000001", now), Some(Expiry::After(Duration::from_millis(250))));
        assert_eq!(decode(b"1800000000", now), None);
    }
}
