//! What both models use.

use std::fmt::Arguments;
use std::io::Write;
use std::str::FromStr;

/// Whether a server has room for another value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Memory {
    #[default]
    Available,
    Exhausted,
}

/// What became of the first request in a connection's input.
pub enum Step {
    /// It was answered, and is this long. A refused value counts even if it has yet to arrive.
    Took(usize),
    Incomplete,
    Close,
}

pub fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

pub fn put(output: &mut Vec<u8>, text: Arguments) {
    output.write_fmt(text).expect("a Vec takes every write");
}

/// The first line without its line end, and its length with it.
pub fn first_line(input: &[u8]) -> Option<(&[u8], usize)> {
    let end = memchr::memchr(b'\n', input)?;
    let line = &input[..end];
    Some((line.strip_suffix(b"\r").unwrap_or(line), end + 1))
}

pub fn words(line: &[u8]) -> Vec<&[u8]> {
    let mut words = Vec::with_capacity(8);
    words.extend(line.split(|&byte| byte == b' ').filter(|word| !word.is_empty()));
    words
}
