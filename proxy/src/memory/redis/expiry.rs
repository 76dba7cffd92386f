//! Reading times from arguments, and the commands that report and change a key's expiry time.

use cacheway_protocol::Reply;
use cacheway_protocol::resp::{self, Unit, Value, is};

use super::database::Database;
use super::{Answer, integer};
use crate::memory::items::{Item, NEVER};

/// The Unix time that `amount` of `unit` stands for. Redis's error names the `command`.
pub(super) fn time(amount: i64, unit: Unit, now: i64, command: &[u8]) -> Result<i64, Reply> {
    let start = if unit.is_absolute { 0 } else { now };
    let time = amount.checked_mul(unit.milliseconds as i64).and_then(|it| it.checked_add(start));
    time.map(|time| time.min(NEVER - 1)).ok_or_else(|| invalid_time(command))
}

/// Like [`time`], for the commands that take only times above 0.
pub(super) fn positive_time(
    unit: Unit,
    arg: &[u8],
    now: i64,
    command: &[u8],
) -> Result<i64, Reply> {
    match integer(arg)? {
        amount @ 1.. => time(amount, unit, now, command),
        _ => Err(invalid_time(command)),
    }
}

fn invalid_time(command: &[u8]) -> Reply {
    let command = String::from_utf8_lossy(command).to_lowercase();
    resp::error(format!("ERR invalid expire time in '{command}' command"))
}

pub(super) fn report(database: &mut Database, key: &[u8], unit: Unit) -> Answer {
    let start = if unit.is_absolute { 0 } else { database.now() };
    let step = unit.milliseconds as i64;
    Ok(Value::Integer(match database.peek(key).map(|item| item.time_left(start)) {
        None => -2,
        Some(None) => -1,
        Some(Some(time)) => time.saturating_add(step / 2) / step,
    }))
}

pub(super) fn change(database: &mut Database, args: &[&[u8]], unit: Unit) -> Answer {
    const CONDITIONS: [&str; 4] = ["nx", "xx", "gt", "lt"];
    let options = &args[3..];
    if let Some(other) = options.iter().find(|arg| !CONDITIONS.iter().any(|name| is(arg, name))) {
        return Err(resp::error([b"ERR Unsupported option ", *other].concat()));
    }
    let [nx, xx, gt, lt] = CONDITIONS.map(|name| options.iter().any(|arg| is(arg, name)));
    if nx && (xx || gt || lt) {
        return Err(resp::error(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    } else if gt && lt {
        return Err(resp::error("ERR GT and LT options at the same time are not compatible"));
    }
    let new = time(integer(args[2])?, unit, database.now(), args[0])?;
    retime(database, args[1], new, |old| {
        (!nx || old == NEVER) && (!xx || old != NEVER) && (!gt || new > old) && (!lt || new < old)
    })
}

pub(super) fn persist(database: &mut Database, args: &[&[u8]]) -> Answer {
    retime(database, args[1], NEVER, |old| old != NEVER)
}

/// Says whether the key is there, with a time that `allows` the change.
fn retime(
    database: &mut Database,
    key: &[u8],
    expires_at: i64,
    allows: impl Fn(i64) -> bool,
) -> Answer {
    let Some(item) = database.peek(key).filter(|item| allows(item.expires_at)) else {
        return Ok(Value::Integer(0));
    };
    database.put(key, Item { expires_at, ..item }).map(|()| Value::Integer(1))
}
