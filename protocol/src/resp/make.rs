//! Requests that the proxy makes itself, and what their arguments say about them.

use std::time::Duration;

use super::{Keys, Value, args, encode, error, expiry, is, keys, table};
use crate::command::{Command, Effect, Scope};
use crate::expiry::Expiry;
use crate::frame::Frame;
use crate::reply::Reply;
use crate::request::{Dialect, Request, Shape, Span};
use crate::snapshot::{Restore, Snapshot};

pub(super) const MAX_QUOTED: usize = 128;

/// The request for a command with the right number of arguments.
pub fn command(args: &[impl AsRef<[u8]>], dialect: Dialect) -> Request {
    let frame = Frame::from(encode(args));
    let args = args::of(&frame);
    let command = table::resolve(&args).unwrap_or(&table::UNLISTED);
    describe(command, &frame, &args, &command.keys.positions(&args), dialect)
}

/// [`command`] for a `DEL` of one key, which follows every write to a route with several copies.
pub(crate) fn delete(spelling: &str, key: &[u8], dialect: Dialect) -> Request {
    let frame = Frame::from(encode(&[spelling.as_bytes(), key]));
    let key = frame.len() - 2 - key.len()..frame.len() - 2;
    Request { dialect, ..Request::whole(table::DEL, frame, key.into()) }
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
    let has_option = |from: usize, names: &[&str]| {
        args[from..].iter().any(|arg| names.iter().any(|name| is(arg, name)))
    };
    match command.name {
        // Anything but an expiry time is a condition, or depends on the old value.
        "set"
            if !matches!(args, [_, _, _])
                && !matches!(args, [_, _, _, unit, _] if expiry::Unit::of(unit).is_some()) =>
        {
            Effect::Update
        }
        "getex" if args.len() == 2 => Effect::Read,
        "restore" if has_option(4, &["replace"]) => Effect::Replace,
        "expire" | "pexpire" | "expireat" | "pexpireat" if args.len() > 3 => Effect::Update,
        "sort" | "georadius" | "georadiusbymember" if !has_option(2, &["store", "storedist"]) => {
            Effect::Inspect
        }
        _ => command.effect,
    }
}

pub(crate) fn example(name: &str, key: &[u8]) -> Option<Request> {
    let is_named = |command: &&Command| is(name.replace(' ', "|").as_bytes(), command.name);
    let row = table::ALL.iter().find(is_named).filter(|row| row.scope == Scope::Keyed)?;
    let mut args: Vec<&[u8]> = row.name.split('|').map(str::as_bytes).collect();
    args.resize(row.arity.unsigned_abs().into(), b"1");
    match row.keys {
        Keys::Streams => *args.iter_mut().nth_back(2)? = b"streams",
        Keys::Counted(at) if args.len() == usize::from(at) + 1 => args.push(key),
        _ => {}
    }
    if row.name == "xreadgroup" {
        args[1] = b"group";
    }
    keys::positions_in(&args).into_iter().for_each(|at| args[at] = key);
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
    let (name, container) = (quotable(args[1], MAX_QUOTED), args[0].to_ascii_uppercase());
    error([b"ERR unknown subcommand '", name, b"'. Try ", &container, b" HELP."].concat())
}

impl Request {
    /// Redis's reply when the second word of this command means nothing to it.
    pub fn unknown_subcommand(&self) -> Reply {
        unknown_subcommand(&self.args())
    }

    /// Whether it runs a script or a function.
    pub fn runs_code(&self) -> bool {
        table::runs_code(self.command)
    }

    /// The same command, placed by its first argument as if that were a key.
    pub fn placed_by_first_argument(mut self) -> Request {
        let key = self.args().get(1).map(|key| self.frame.range_of(key).into());
        self.key = key.unwrap_or_default();
        self
    }
}
