//! A request as a server reads it, for pools that answer it inside the proxy.

use std::time::Duration;

use super::tokens::{self, Words};
use super::{expiry, key, make, meta};
use crate::command::{Effect, Operation, Protocol, Scope, Syntax};
use crate::request::{Expiry, Request, Shape, Snapshot};

/// What follows a Memcached command's name and key. The decoder has checked its numbers.
pub struct Operands<'a> {
    pub words: Words<'a>,
    /// The data block, without its line end.
    pub value: &'a [u8],
    request: &'a Request,
}

impl Request {
    pub fn operands(&self) -> Operands<'_> {
        let (line, block) = tokens::split_line(self.payload());
        let leading = match (self.shape, self.command.scope) {
            (Shape::Part, _) => 0,
            (_, Scope::Keyed) => 2,
            _ => 1,
        };
        let words = tokens::words(line).into_iter().skip(leading).collect();
        Operands { words, value: block.strip_suffix(b"\r\n").unwrap_or(block), request: self }
    }

    /// What a Memcached `add`, `replace` or `cas` leaves if it works, unless that has expired by `now`.
    pub fn stored_state(&self, now: Duration) -> Option<Snapshot> {
        use Operation::{Add, CompareAndSet, Replace};
        let stores_whole = matches!(self.operation(), Some(Add | Replace | CompareAndSet));
        if !stores_whole || self.protocol() != Protocol::Memcached {
            return None;
        }
        let operands = self.operands();
        Some(Snapshot {
            value: self.frame.slice_ref(operands.value),
            flags: tokens::unsigned(operands.word(0))? as u32,
            expiry: expiry::decode(operands.word(1), now)?,
        })
    }

    /// The value of a Memcached `set`.
    pub fn stored_value(&self) -> Option<&[u8]> {
        if self.command.syntax != Syntax::Storage || self.effect != Effect::Replace {
            return None;
        }
        tokens::split_line(self.payload()).1.strip_suffix(b"\r\n")
    }
}

impl<'a> Operands<'a> {
    /// Empty if there is none.
    pub fn word(&self, index: usize) -> &'a [u8] {
        self.words.get(index).copied().unwrap_or_default()
    }

    /// The text after `letter` in the meta flag that starts with it.
    pub fn flag(&self, letter: u8) -> Option<&'a [u8]> {
        tokens::flag(&self.words, letter)
    }

    /// Whether memcached 1.6.18 would refuse one of the words as a meta flag.
    pub fn has_unknown_flag(&self) -> bool {
        self.words.iter().any(|flag| !meta::KNOWN_FLAGS.contains(&flag[0]))
    }

    /// Whether memcached would refuse the opaque token for its length.
    pub fn has_long_opaque(&self) -> bool {
        self.flag(b'O').is_some_and(|token| token.len() > meta::MAX_OPAQUE)
    }

    /// The key of a meta command, as its line has it.
    pub fn written_key(&self) -> Vec<u8> {
        let key = self.request.key();
        if self.flag(b'b').is_some() { key::encode(key) } else { key.to_vec() }
    }

    /// What the meta flag `k` adds to a reply.
    pub fn key_flag(&self) -> Vec<u8> {
        make::key_flag(self.request.key(), self.flag(b'b').is_some())
    }

    /// Reads a word, or a stored counter.
    pub fn number(text: &[u8]) -> Option<u64> {
        tokens::unsigned(text)
    }

    /// Reads an expiry time: `None` for one that has passed. `now` is the Unix time.
    pub fn expiry(word: &[u8], now: Duration) -> Option<Expiry> {
        expiry::decode(word, now)
    }
}
