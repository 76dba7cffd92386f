//! Redis's expiry times: seconds or milliseconds, relative or absolute.

use std::time::Duration;

use super::{Args, is, make, parse_integer};
use crate::command::Effect;
use crate::expiry::{Expiry, Retimed};
use crate::request::{Request, Shape};

#[derive(Clone, Copy, PartialEq)]
pub struct Unit {
    pub milliseconds: u64,
    pub is_absolute: bool,
}

pub const EX: Unit = Unit { milliseconds: 1000, is_absolute: false };
pub const PX: Unit = Unit { milliseconds: 1, is_absolute: false };
pub const EXAT: Unit = Unit { is_absolute: true, ..EX };
pub const PXAT: Unit = Unit { is_absolute: true, ..PX };

impl Unit {
    pub fn of(option: &[u8]) -> Option<Unit> {
        let units = [("ex", EX), ("px", PX), ("exat", EXAT), ("pxat", PXAT)];
        units.into_iter().find(|(name, _)| is(option, name)).map(|(_, unit)| unit)
    }

    /// `None` for a time that is invalid or has passed.
    fn read(self, time: &[u8], now: Duration) -> Option<Expiry> {
        let time = parse_integer(time)?.checked_mul(self.milliseconds as i64)?;
        let time = Duration::from_millis(time.try_into().ok()?);
        let left = if self.is_absolute { time.checked_sub(now)? } else { time };
        let overflows = i64::try_from((now + left).as_millis()).is_err();
        (!left.is_zero() && !overflows).then_some(Expiry::After(left))
    }
}

/// What the options of `SET` or `GETEX` say of the key's time.
#[derive(Clone, Copy)]
enum Lifetime<'a> {
    Given(Unit, &'a [u8]),
    Kept,
    Removed,
}

impl<'a> Lifetime<'a> {
    /// It and the other options, or `None` if Redis will refuse them. An option may be repeated,
    /// and then the last counts.
    fn among(options: &[&'a [u8]]) -> Option<(Option<Self>, Args<'a>)> {
        let (mut options, mut found, mut others) = (options.iter().copied(), None, Args::new());
        while let Some(option) = options.next() {
            let lifetime = match Unit::of(option) {
                Some(unit) => Self::Given(unit, options.next()?),
                None if is(option, "keepttl") => Self::Kept,
                None if is(option, "persist") => Self::Removed,
                None => {
                    others.push(option);
                    continue;
                }
            };
            match (found.replace(lifetime), lifetime) {
                (None, _) | (Some(Self::Kept), Self::Kept) => {}
                (Some(Self::Removed), Self::Removed) => {}
                (Some(Self::Given(earlier, _)), Self::Given(unit, _)) if earlier == unit => {}
                _ => return None,
            }
        }
        Some((found, others))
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
    if request.effect == Effect::Remove {
        return Retimed::Unchanged;
    }
    if request.shape == Shape::Part {
        return changed(
            Some(Expiry::Never),
            &[b"SET", request.key(), request.payload(), b"PX"],
            &[],
        );
    }
    let args = request.args();
    let expire = |unit: Unit| changed(unit.read(args[2], now), &[b"PEXPIRE", args[1]], &args[3..]);
    match request.command.name {
        "set" | "getex" => {
            let (head, options) = args.split_at(if request.command.name == "set" { 3 } else { 2 });
            let Some((lifetime, others)) = Lifetime::among(options) else {
                return Retimed::Unchanged;
            };
            let expiry = match lifetime {
                Some(Lifetime::Given(unit, time)) => unit.read(time, now),
                Some(Lifetime::Kept) => return Retimed::NeedsFollowUp,
                Some(Lifetime::Removed) if request.command.name == "set" => None,
                Some(Lifetime::Removed) | None => Some(Expiry::Never),
            };
            changed(expiry, &[head, &others, &[b"PX"]].concat(), &[])
        }
        "setex" => changed(EX.read(args[2], now), &[b"PSETEX", args[1]], &args[3..]),
        "psetex" => changed(PX.read(args[2], now), &args[..2], &args[3..]),
        "mset" if args.len() == 3 => {
            changed(Some(Expiry::Never), &[b"SET", args[1], args[2], b"PX"], &[])
        }
        "expire" => expire(EX),
        "pexpire" => expire(PX),
        "expireat" => expire(EXAT),
        "pexpireat" => expire(PXAT),
        "persist" => changed(Some(Expiry::Never), &[b"PEXPIRE", args[1]], &[]),
        "restore" | "restore-asking" => {
            let options: Vec<_> =
                args[4..].iter().copied().filter(|option| !is(option, "absttl")).collect();
            let unit = if options.len() + 4 < args.len() { PXAT } else { PX };
            let expiry =
                if args[2] == b"0" { Some(Expiry::Never) } else { unit.read(args[2], now) };
            changed(expiry, &args[..2], &[&args[3..4], &options].concat())
        }
        "watch" | "getdel" => Retimed::Unchanged,
        _ => Retimed::NeedsFollowUp,
    }
}
