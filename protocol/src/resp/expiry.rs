//! Redis's expiry times: seconds or milliseconds, relative or absolute.

use std::time::Duration;

use super::{Args, args, make, parse_integer};
use crate::command::{Command, ExpiryAt, PX, PXAT, Role, Unit, redis as table};
use crate::request::{Expiry, Request, Retimed, Shape};

impl Unit {
    pub fn of(option: &[u8]) -> Option<Unit> {
        match args::role_of(option, table::SET_OPTIONS) {
            Role::Time(unit) => Some(unit),
            _ => None,
        }
    }

    /// `None` for a time that is invalid or has passed.
    fn read(self, time: &[u8], now: Duration) -> Option<Expiry> {
        let time = parse_integer(time)?.checked_mul(self.milliseconds as i64)?;
        let time = Duration::from_millis(time.try_into().ok()?);
        let left = if self.is_absolute { time.checked_sub(now)? } else { time };
        let overflows = i64::try_from(now.saturating_add(left).as_millis()).is_err();
        (!left.is_zero() && !overflows).then_some(Expiry::After(left))
    }
}

/// The options of a `SET` or `GETEX`, parted into the one that concerns the key's time and the rest.
struct Parted<'a> {
    /// With the operand of a [`Role::Time`].
    time: Option<(Role, &'a [u8])>,
    /// The command without that option.
    rest: Args<'a>,
}

impl<'a> Parted<'a> {
    /// `None` if Redis will refuse the options. One may be repeated, and then the last counts.
    fn of(command: &Command, args: &[&'a [u8]]) -> Option<Parted<'a>> {
        let mut rest = Args::from_slice(&args[..command.options?.from.into()]);
        let mut time = None;
        for (at, role) in args::options(command, args) {
            let words = args.get(at..=at + role.operands())?;
            if !matches!(role, Role::Time(_) | Role::KeepsTime | Role::RemovesTime) {
                rest.extend_from_slice(words);
            } else if time.is_none_or(|(earlier, _)| earlier == role) {
                time = Some((role, words[role.operands()]));
            } else {
                return None;
            }
        }
        Some(Parted { time, rest })
    }
}

/// At least 1, since Redis refuses 0 or takes it for never.
pub(crate) fn milliseconds(time: Duration) -> Vec<u8> {
    time.as_millis().max(1).to_string().into_bytes()
}

pub(crate) fn retimed(
    request: &Request,
    now: Duration,
    adjust: impl Fn(Expiry) -> Option<Duration>,
) -> Retimed {
    // Builds `before`, the new time in milliseconds, and `after`.
    let changed = |expiry: Option<Expiry>, before: &[&[u8]], after: &[&[u8]]| {
        let Some(time) = expiry.and_then(&adjust).map(milliseconds) else {
            return Retimed::Unchanged;
        };
        let built = make::command(&[before, &[&time], after].concat(), request.dialect);
        Retimed::Changed(Request { origin: request.origin, ..built })
    };
    let for_ever = Some(Expiry::Never);
    let command = request.command;
    // Reading the whole command for each of its parts would take quadratic time.
    let args = if request.shape == Shape::Part { Args::new() } else { request.args() };
    match command.expiry {
        ExpiryAt::Nowhere | ExpiryAt::Word(_) | ExpiryAt::MetaFlags => Retimed::Unchanged,
        ExpiryAt::Option => {
            let Some(Parted { time, mut rest }) = Parted::of(command, &args) else {
                return Retimed::Unchanged;
            };
            let expiry = match time {
                Some((Role::Time(unit), time)) => unit.read(time, now),
                Some((Role::KeepsTime, _)) => return Retimed::NeedsFollowUp,
                _ => for_ever,
            };
            rest.push(b"PX");
            changed(expiry, &rest, &[])
        }
        ExpiryAt::BeforeValue(unit) => {
            changed(unit.read(args[2], now), &[b"PSETEX", args[1]], &args[3..])
        }
        ExpiryAt::AfterKey(unit) => {
            changed(unit.read(args[2], now), &[b"PEXPIRE", args[1]], &args[3..])
        }
        ExpiryAt::BeforeDump => {
            let mut unit = PX;
            let mut after = Args::from_slice(&args[3..4]);
            for (at, role) in args::options(command, &args) {
                match role {
                    Role::AbsoluteTime => unit = PXAT,
                    _ => after.extend(args[at..].iter().copied().take(1 + role.operands())),
                }
            }
            let expiry = if args[2] == b"0" { for_ever } else { unit.read(args[2], now) };
            changed(expiry, &args[..2], &after)
        }
        ExpiryAt::NeverForKey => changed(for_ever, &[b"PEXPIRE", args[1]], &[]),
        ExpiryAt::NeverForValues if request.shape == Shape::Part => {
            changed(for_ever, &[b"SET", request.key(), request.payload(), b"PX"], &[])
        }
        ExpiryAt::NeverForValues if args.len() == 3 => {
            changed(for_ever, &[b"SET", args[1], args[2], b"PX"], &[])
        }
        ExpiryAt::NeverForValues | ExpiryAt::Missing => Retimed::NeedsFollowUp,
    }
}
