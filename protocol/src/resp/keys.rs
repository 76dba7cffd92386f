//! Finding the keys among a command's arguments.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::{args, parse_integer};
use crate::command::{Command, DatabaseAt, Keys, Role, resolve};
use crate::request::Request;

pub(super) type Positions = SmallVec<[usize; 4]>;

/// Where the keys are, in a command whose arity has been checked. Empty if the arguments are
/// malformed: any server can say so, in its own words.
pub(super) fn positions(command: &Command, args: &[&[u8]]) -> Positions {
    let after_options = || Some(args::find_option(command, args, Role::KeysFollow)? + 1);
    match command.keys {
        Keys::None => Positions::new(),
        Keys::At(position) => smallvec![position.into()],
        Keys::Range { first, last, step } => {
            let distance = usize::from(last.unsigned_abs());
            let last = if last < 0 { args.len() - distance } else { distance };
            (first.into()..=last).step_by(step.into()).collect()
        }
        Keys::Counted(position) => counted(args, position.into()).collect(),
        Keys::FirstAndCounted => [1].into_iter().chain(counted(args, 2)).collect(),
        Keys::Streams => {
            let start = after_options().unwrap_or(args.len());
            (start..start + (args.len() - start) / 2).collect()
        }
        Keys::FirstAndDestination => {
            let destination = key_operands(command, args).last().map(|(at, _)| at);
            [1].into_iter().chain(destination).collect()
        }
        Keys::Sort => {
            [1].into_iter().chain(key_operands(command, args).map(|(at, _)| at)).collect()
        }
        Keys::Migrate => match after_options() {
            Some(start) if args[3].is_empty() => (start..args.len()).collect(),
            _ => smallvec![3],
        },
    }
}

fn counted(args: &[&[u8]], position: usize) -> Range<usize> {
    let count = parse_integer(args[position]).and_then(|count| usize::try_from(count).ok());
    let count = count.filter(|&count| count < args.len() - position).unwrap_or(0);
    position + 1..position + 1 + count
}

/// The positions of the options' operands that name keys, each with its option's role.
fn key_operands(command: &Command, args: &[&[u8]]) -> impl Iterator<Item = (usize, Role)> {
    args::options(command, args).filter_map(|(at, role)| {
        let operand = args.get(at + 1)?;
        let is_key =
            role == Role::Destination || (role == Role::Pattern && operand.contains(&b'*'));
        is_key.then_some((at + 1, role))
    })
}

/// Whether a `SORT` looks up keys whose server can't be known: a pattern is placed like a key,
/// which is right only if its hash tag comes before its `*`.
pub(super) fn has_unplaceable_pattern(command: &Command, args: &[&[u8]]) -> bool {
    key_operands(command, args).filter(|&(_, role)| role == Role::Pattern).any(|(at, _)| {
        let fixed = args[at].split(|&byte| byte == b'*').next().unwrap_or_default();
        let tag = memchr::memchr(b'{', fixed).and_then(|open| memchr::memchr(b'}', &fixed[open..]));
        tag.is_none_or(|length| length < 2)
    })
}

pub(super) fn positions_in(args: &[&[u8]]) -> Positions {
    resolve(args).map(|command| positions(command, args)).unwrap_or_default()
}

/// The keys of a whole command, or of every command of a transaction.
pub(crate) fn of(request: &Request) -> SmallVec<[&[u8]; 2]> {
    let mut keys = SmallVec::new();
    for args in args::commands(&request.frame) {
        keys.extend(positions_in(&args).into_iter().map(|at| args[at]));
    }
    keys
}

impl Request {
    pub fn writes_other_databases(&self) -> bool {
        !self.written_elsewhere().is_empty()
    }

    /// The other database that a `MOVE` or `COPY` writes to, and the key that it writes there.
    pub(crate) fn written_elsewhere(&self) -> Vec<(u16, &[u8])> {
        if self.command.other_database.is_none() && !self.is_exec() {
            return Vec::new();
        }
        let targets = args::commands(&self.frame).filter_map(|args| {
            let command = resolve(&args)?;
            let database = match command.other_database? {
                DatabaseAt::Last => args.last()?,
                DatabaseAt::Option => {
                    args.get(args::find_option(command, &args, Role::Database)? + 1)?
                }
            };
            let key = args[*positions(command, &args).last()?];
            Some((u16::try_from(parse_integer(database)?).ok()?, key))
        });
        targets.filter(|(database, _)| *database != self.dialect.database).collect()
    }
}
