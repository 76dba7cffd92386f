//! Requests that the proxy makes itself, and what their arguments say about them.

use std::time::Duration;

use super::{Value, args, encode, error, expiry, is, keys};
use crate::codec::Parts;
use crate::command::{Command, Effect, Keys, Role, Scope, Varies, redis as table, resolve};
use crate::request::{Dialect, Expiry, Frame, Reply, Request, Restore, Shape, Snapshot, Span};

pub(super) const MAX_QUOTED: usize = 128;

/// Redis ignores the case of a command's name, which leaves room for a mark.
pub(crate) const RELAYED_DEL: &str = "dEl";

/// The request for a command. One that is unknown, or has too few arguments, has no keys.
pub fn command(args: &[impl AsRef<[u8]>], dialect: Dialect) -> Request {
    let frame = Frame::from(encode(args));
    let args = args::of(&frame);
    let command = resolve(&args).unwrap_or(&table::UNLISTED);
    describe(command, &frame, &args, &keys::positions(command, &args), dialect)
}

/// [`command`] for a `DEL` of one key, which follows every write to a route with several copies.
pub(crate) fn delete(spelling: &str, key: &[u8], dialect: Dialect) -> Request {
    let frame = Frame::from(encode(&[spelling.as_bytes(), key]));
    let key = frame.len() - 2 - key.len()..frame.len() - 2;
    Request { dialect, ..Request::whole(table::DEL, frame, key.into()) }
}

pub(crate) fn is_relayed(request: &Request) -> bool {
    !request.is_part() && request.args().first() == Some(&RELAYED_DEL.as_bytes())
}

/// `args` are those of `frame`, with keys at `positions`.
pub(super) fn describe(
    command: &'static Command,
    frame: &Frame,
    args: &[&[u8]],
    positions: &[usize],
    dialect: Dialect,
) -> Request {
    let key = positions.first().map_or(Span::default(), |&at| frame.range_of(args[at]).into());
    Request {
        dialect,
        effect: effect(command, args),
        shape: if positions.len() > 1 { Shape::MultiKey } else { Shape::Single },
        ..Request::whole(command, frame.clone(), key)
    }
}

fn effect(command: &Command, args: &[&[u8]]) -> Effect {
    let Some(options) = command.options else { return command.effect };
    let has = |role| args::find_option(command, args, role).is_some();
    match (command.varies, &args[options.from.into()..]) {
        (Varies::With(role, effect), _) if has(role) => effect,
        (Varies::Without(role, effect), _) if !has(role) => effect,
        (Varies::WithNoOption(effect), []) | (Varies::WithAnyOption(effect), [_, ..]) => effect,
        (Varies::WithMoreThanTime(_), [option, _])
            if matches!(args::role_of(option, options.known), Role::Time(_)) =>
        {
            command.effect
        }
        (Varies::WithMoreThanTime(effect), [_, ..]) => effect,
        _ => command.effect,
    }
}

pub(crate) fn example(name: &str, key: &[u8]) -> Option<Request> {
    let is_named = |command: &&Command| is(name.replace(' ', "|").as_bytes(), command.name);
    let row = table::ALL.iter().find(is_named).filter(|row| row.scope == Scope::Keyed)?;
    let mut args: Vec<&[u8]> = row.name.split('|').map(str::as_bytes).collect();
    args.resize(row.least_arguments(), b"1");
    match row.keys {
        Keys::Streams => {
            // A consumer group's options come first. With none, `STREAMS` is first.
            args[1] = b"group";
            *args.iter_mut().nth_back(2)? = b"streams";
        }
        Keys::Counted(at) if args.len() == usize::from(at) + 1 => args.push(key),
        _ => {}
    }
    for at in keys::positions_in(&args) {
        args[at] = key;
    }
    Some(command(&args, Dialect::default()))
}

pub(crate) fn read_snapshot(dump: &Reply, time: &Reply) -> Option<Snapshot> {
    let expiry = match time.integer()? {
        -1 => Expiry::Never,
        left @ 1.. => Expiry::After(Duration::from_millis(left as u64)),
        _ => return None,
    };
    let Value::Bulk(value) = Value::of(dump)? else { return None };
    Some(Snapshot { value, flags: 0, expiry })
}

pub(crate) fn restore(key: &[u8], snapshot: &Snapshot, mode: Restore, dialect: Dialect) -> Request {
    let time = match snapshot.expiry {
        Expiry::Never => b"0".to_vec(),
        Expiry::After(time) => expiry::milliseconds(time),
    };
    let args = [b"RESTORE", key, &time, &snapshot.value, b"REPLACE"];
    command(&args[..if mode == Restore::Overwrite { 5 } else { 4 }], dialect)
}

/// As much of `text` as Redis would quote: up to a NUL, and at most `room` bytes.
pub(super) fn quotable(text: &[u8], room: usize) -> &[u8] {
    let text = &text[..text.len().min(room)];
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

pub(super) fn unknown_subcommand(args: &[&[u8]]) -> Reply {
    let word = |at: usize| args.get(at).copied().unwrap_or_default();
    let container = word(0).to_ascii_uppercase();
    let name = quotable(word(1), MAX_QUOTED);
    error([b"ERR unknown subcommand '", name, b"'. Try ", &container, b" HELP."].concat())
}

impl Request {
    /// Redis's reply when the second word of this command means nothing to it.
    pub fn unknown_subcommand(&self) -> Reply {
        unknown_subcommand(&self.args())
    }

    /// The same command, placed by its first argument as if that were a key.
    pub fn placed_by_first_argument(mut self) -> Request {
        if self.shape != Shape::Single {
            return self;
        }
        let key = self.args().get(1).map(|key| self.frame.range_of(key).into());
        self.key = key.unwrap_or(self.key);
        self
    }
}

impl Parts {
    /// The Redis command that was to be split, whole.
    pub fn whole(&self) -> Request {
        command(&self.template.args(), self.template.dialect)
    }
}
