//! Words and numbers of a line, read the way memcached reads them.

use std::ops::Range;

use nom::Parser;
use nom::bytes::complete::take_while;
use nom::character::complete::{one_of, u64 as digits};
use nom::combinator::opt;
use smallvec::SmallVec;

/// memcached looks at no more words of a line than this, except for the keys of a `get`.
const MAX_WORDS: usize = 23;

pub(super) type Words<'a> = SmallVec<[&'a [u8]; 8]>;

/// The next word at or after `cursor`. Only a space separates words: a key may hold a tab.
#[inline]
pub(crate) fn next(line: &[u8], cursor: &mut usize) -> Option<Range<usize>> {
    let start = *cursor + line.get(*cursor..)?.iter().position(|&byte| byte != b' ')?;
    *cursor = memchr::memchr(b' ', &line[start..]).map_or(line.len(), |length| start + length);
    Some(start..*cursor)
}

pub(super) fn words(line: &[u8]) -> Words<'_> {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).take(MAX_WORDS).collect()
}

/// Splits a well-formed frame into its first line, without the line end, and what follows that.
pub(crate) fn split_line(frame: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(b'\n', frame) {
        Some(end) => (&frame[..end.saturating_sub(1)], &frame[end + 1..]),
        None => (frame, &[]),
    }
}

/// The text after `letter` in the meta flag that starts with it.
pub(super) fn flag<'a>(flags: &[&'a [u8]], letter: u8) -> Option<&'a [u8]> {
    flags.iter().find_map(|flag| flag.strip_prefix(&[letter]))
}

fn is_c_space(byte: u8) -> bool {
    matches!(byte, b'\t'..=b'\r' | b' ')
}

/// A sign and a magnitude, as C's `strtol` takes them: white space may come before and after,
/// and a NUL ends the text.
fn sign_and_magnitude(word: &[u8]) -> Option<(bool, u64)> {
    let parsed: nom::IResult<_, _, ()> =
        (take_while(is_c_space), opt(one_of("+-")), digits).parse(word);
    let (rest, (_, sign, magnitude)) = parsed.ok()?;
    let is_whole = rest.first().is_none_or(|&byte| byte == 0 || is_c_space(byte));
    is_whole.then_some((sign == Some('-'), magnitude))
}

pub(super) fn unsigned(word: &[u8]) -> Option<u64> {
    match sign_and_magnitude(word)? {
        (false, magnitude) => Some(magnitude),
        (true, magnitude) => Some(magnitude.wrapping_neg()).filter(|&number| number as i64 >= 0),
    }
}

/// memcached reads times and lengths as 64-bit numbers, and keeps the low 32 bits.
pub(super) fn signed(word: &[u8]) -> Option<i32> {
    let (negative, magnitude) = sign_and_magnitude(word)?;
    let number = if negative { -i128::from(magnitude) } else { i128::from(magnitude) };
    i64::try_from(number).ok().map(|number| number as i32)
}

/// The length of a data block.
pub(super) fn length(word: &[u8]) -> Option<usize> {
    signed(word).filter(|&length| length <= i32::MAX - 2)?.try_into().ok()
}
