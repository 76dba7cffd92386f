//! Finding a command's row by its name.

use std::sync::LazyLock;

use super::{Command, Scope, memcached, redis};

pub(crate) fn find_memcached(name: &[u8]) -> Option<&'static Command> {
    memcached::ALL.iter().copied().find(|command| command.name.as_bytes() == name)
}

const SLOT_BITS: u32 = 11;
const SLOTS: usize = 1 << SLOT_BITS;

/// An open-addressed table, mostly empty, so a lookup is one multiplication and one comparison.
static INDEX: LazyLock<Box<[Option<Row>; SLOTS]>> = LazyLock::new(|| {
    let mut index = Box::new([None; SLOTS]);
    for command in redis::ALL {
        let ending = ending_of(command.name.as_bytes());
        let mut slot = first_slot(ending);
        while index[slot].is_some() {
            slot = (slot + 1) % SLOTS;
        }
        index[slot] = Some((ending, command));
    }
    index
});

type Row = (u64, &'static Command);

/// The last eight bytes of a name in lower case, which for most names is all of it.
#[inline]
fn ending_of(name: &[u8]) -> u64 {
    let pack = |packed: u64, byte: &u8| packed << 8 | u64::from(byte.to_ascii_lowercase());
    match name {
        [first, second, third] => pack(pack(pack(0, first), second), third),
        _ => name[name.len().saturating_sub(8)..].iter().fold(0, pack),
    }
}

#[inline]
fn first_slot(packed: u64) -> usize {
    (packed.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - SLOT_BITS)) as usize
}

#[inline]
fn find_row(name: &[u8]) -> Option<&'static Command> {
    let index = &**INDEX;
    let ending = ending_of(name);
    let mut slot = first_slot(ending);
    loop {
        let (its_ending, command) = index[slot]?;
        if its_ending == ending
            && name.len() == command.name.len()
            && (name.len() <= 8 || name.eq_ignore_ascii_case(command.name.as_bytes()))
        {
            return Some(command);
        }
        slot = (slot + 1) % SLOTS;
    }
}

/// A command by name, in any case. Subcommands, whose names are all longer than eight, aren't found.
#[inline]
pub(crate) fn find_redis(name: &[u8]) -> Option<&'static Command> {
    if name.len() > 8 && name.contains(&b'|') { None } else { find_row(name) }
}

pub(crate) fn find_subcommand(container: &Command, name: &[u8]) -> Option<&'static Command> {
    find_row(&[container.name.as_bytes(), b"|", name.get(..32).unwrap_or(name)].concat())
}

/// The row for a Redis command's arguments, which is a subcommand's if it has one. `None` also if
/// they are too few, so every position that the row names is among them.
pub(crate) fn resolve(args: &[&[u8]]) -> Option<&'static Command> {
    let mut command = find_redis(args.first()?)?;
    if command.scope == Scope::Container {
        command = find_subcommand(command, args.get(1)?)?;
    }
    (args.len() >= command.least_arguments()).then_some(command)
}
