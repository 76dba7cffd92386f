//! Walking the arguments of a frame that the decoder has already checked.

use std::ops::Range;

use smallvec::SmallVec;

use super::is;
use crate::command::{Command, Protocol, Role, Subcommand};
use crate::request::Request;

/// A command's name and arguments.
pub type Args<'a> = SmallVec<[&'a [u8]; 8]>;

/// Reads the `*3` or `$5` header at `cursor`.
#[inline]
pub(crate) fn header(frame: &[u8], cursor: &mut usize) -> Option<usize> {
    let mut number = 0usize;
    loop {
        *cursor += 1;
        match *frame.get(*cursor)? {
            b'\r' => break,
            digit => number = number * 10 + usize::from(digit & 0x0f),
        }
    }
    *cursor += 2;
    Some(number)
}

/// The argument at `cursor`.
#[inline]
pub(crate) fn next(frame: &[u8], cursor: &mut usize) -> Option<Range<usize>> {
    let length = header(frame, cursor)?;
    let start = *cursor;
    *cursor += length + 2;
    Some(start..start + length)
}

/// Each command of a frame. Only a transaction has several.
pub(crate) fn commands(frame: &[u8]) -> impl Iterator<Item = Args<'_>> {
    let mut cursor = 0;
    std::iter::from_fn(move || {
        let count = header(frame, &mut cursor)?;
        (0..count).map(|_| frame.get(next(frame, &mut cursor)?)).collect()
    })
}

pub(crate) fn of(frame: &[u8]) -> Args<'_> {
    commands(frame).next().unwrap_or_default()
}

/// Each option of a command, with its position. Its operands follow it, unless they are missing.
pub(crate) fn options(command: &Command, args: &[&[u8]]) -> impl Iterator<Item = (usize, Role)> {
    let known = command.options.map_or(&[][..], |options| options.known);
    let mut next = command.options.map_or(args.len(), |options| options.from.into());
    std::iter::from_fn(move || {
        let at = next;
        let role = role_of(args.get(at)?, known);
        next = if role == Role::KeysFollow { args.len() } else { at + 1 + role.operands() };
        Some((at, role))
    })
}

pub(super) fn role_of(option: &[u8], known: &[(&str, Role)]) -> Role {
    known.iter().find(|(name, _)| is(option, name)).map_or(Role::Other(0), |&(_, role)| role)
}

/// The position of the last option with `role`, which is the one that Redis goes by.
pub(crate) fn find_option(command: &Command, args: &[&[u8]], role: Role) -> Option<usize> {
    options(command, args).filter(|&(_, found)| found == role).last().map(|(at, _)| at)
}

impl Request {
    /// The name and arguments of a whole Redis command. Empty for a Memcached request, and for a
    /// part that no longer has its command's frame.
    pub fn args(&self) -> Args<'_> {
        // A rebuilt part's frame starts with its key, where a command's has a header.
        let is_rebuilt = self.is_part() && self.key.start == 0;
        if self.protocol() == Protocol::Memcached || is_rebuilt {
            return Args::new();
        }
        of(&self.frame)
    }

    /// What its second word asks of the session, if its row lists that word.
    pub fn subcommand(&self) -> Option<Subcommand> {
        let word = *self.args().get(1)?;
        let mut listed = self.command.subcommands.iter();
        listed.find(|(_, names)| names.iter().any(|name| is(word, name))).map(|&(found, _)| found)
    }
}
