//! What a command's arguments are: which are keys, options, operands and times.

use super::Effect;

/// The form of a command's line. Memcached commands of one form also have the same replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Syntax {
    /// Any Redis command: an array of strings.
    Resp,
    /// Any number of keys, after a time if the command retimes them.
    Retrieval,
    /// A key, flags, a time and a length, and then a value.
    Storage,
    /// `Storage` with a token after the length.
    Cas,
    Delete,
    Counter,
    Touch,
    MetaGet,
    MetaSet,
    MetaDelete,
    MetaCounter,
    MetaDebug,
    Version,
    Stats,
    Flush,
}

impl Syntax {
    pub fn is_meta(self) -> bool {
        use Syntax::{MetaCounter, MetaDebug, MetaDelete, MetaGet, MetaSet};
        matches!(self, MetaGet | MetaSet | MetaDelete | MetaCounter | MetaDebug)
    }

    /// Whether a data block follows the line.
    pub fn has_value(self) -> bool {
        matches!(self, Syntax::Storage | Syntax::Cas | Syntax::MetaSet)
    }
}

/// Where a Redis command's keys are. The command's name is at position 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Keys {
    None,
    At(u8),
    /// A negative `last` counts from the end.
    Range {
        first: u8,
        last: i8,
        step: u8,
    },
    /// A count at this position, then that many keys.
    Counted(u8),
    /// A destination, a count, then that many keys.
    FirstAndCounted,
    /// The first half of what follows [`Role::KeysFollow`].
    Streams,
    /// The first argument, and the last [`Role::Destination`].
    FirstAndDestination,
    /// The first argument, and each [`Role::Destination`] and [`Role::Pattern`].
    Sort,
    /// The third argument. If that is empty, all that follows [`Role::KeysFollow`].
    Migrate,
}

/// A Redis command's options. They are read in order, so an operand is never taken for an option,
/// however it is spelled. An option that isn't listed is taken to have no operand.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// The position of the first. The arguments before it are operands of the command itself.
    pub from: u8,
    pub known: &'static [(&'static str, Role)],
}

/// What an option means to a proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// It means nothing to a proxy, and has this many operands.
    Other(u8),
    /// Its operand is the key's expiry time.
    Time(Unit),
    KeepsTime,
    RemovesTime,
    /// The command's own time is a Unix time.
    AbsoluteTime,
    IfAbsent,
    ReturnsOld,
    Overwrites,
    /// Its operand is a key that gets the result.
    Destination,
    /// Its operand, if that has a `*`, stands for keys that are looked up.
    Pattern,
    /// Its operand is the database that is written to.
    Database,
    /// Its operand is how many milliseconds the command may block.
    Timeout,
    /// It is the last option, and keys follow it.
    KeysFollow,
}

impl Role {
    pub fn operands(self) -> usize {
        match self {
            Role::Other(count) => count.into(),
            Role::Time(_) | Role::Destination | Role::Pattern | Role::Database | Role::Timeout => 1,
            _ => 0,
        }
    }
}

/// How a Redis command's options change its usual effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Varies {
    Never,
    With(Role, Effect),
    Without(Role, Effect),
    WithAnyOption(Effect),
    WithNoOption(Effect),
    /// Anything but one [`Role::Time`] is a condition, or depends on the old value.
    WithMoreThanTime(Effect),
}

/// Where a write has the expiry time of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ExpiryAt {
    /// It gives no key a time, and leaves none without one.
    Nowhere,
    /// It has no place for a time, and may leave a key that never expires.
    Missing,
    /// Memcached: this word after the key. `gat` has it before its keys.
    Word(u8),
    /// Memcached: the flags `T` and `N`.
    MetaFlags,
    /// In a [`Role::Time`] option. Without one, the key is taken never to expire.
    Option,
    /// Between the key and its value, as in `SETEX`.
    BeforeValue(Unit),
    /// After the key, in a command that only sets the time.
    AfterKey(Unit),
    /// After the key, as in `RESTORE`: 0 is never, and see [`Role::AbsoluteTime`].
    BeforeDump,
    /// Implied: it stores its values for ever, as `MSET` does.
    NeverForValues,
    /// Implied: it only makes the key last for ever, as `PERSIST` does.
    NeverForKey,
}

/// Where a blocking command has its timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TimeoutAt {
    /// The first argument, in seconds.
    First,
    /// The last argument, in seconds.
    Last,
    /// In a [`Role::Timeout`] option. Without one, the command doesn't block.
    Option,
}

/// Where a command that writes to another database has that database's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DatabaseAt {
    Last,
    /// In a [`Role::Database`] option.
    Option,
}

/// The unit of a Redis expiry time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unit {
    pub milliseconds: u64,
    pub is_absolute: bool,
}

pub const EX: Unit = Unit { milliseconds: 1000, is_absolute: false };
pub const PX: Unit = Unit { milliseconds: 1, is_absolute: false };
pub const EXAT: Unit = Unit { is_absolute: true, ..EX };
pub const PXAT: Unit = Unit { is_absolute: true, ..PX };
