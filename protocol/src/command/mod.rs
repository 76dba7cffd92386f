//! The command tables. What a proxy needs to know about a command is a field of its row, so no
//! other code looks at a command's name.

mod arguments;
mod lookup;
pub(crate) mod memcached;
pub(crate) mod redis;
#[cfg(test)]
mod tests;
mod twemproxy;
mod verb;

pub(crate) use arguments::{DatabaseAt, ExpiryAt, Keys, Options, Role, Syntax, TimeoutAt, Varies};
pub use arguments::{EX, EXAT, PX, PXAT, Unit};
pub(crate) use lookup::{find_memcached, find_redis, find_subcommand, resolve};
pub use verb::{ChannelKind, Operation, Subcommand, Verb};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Memcached,
    Redis,
}

/// The operator's view of a command: what `by_command` selects on and metrics count by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Read,
    Write,
    Delete,
    Other,
}

impl Class {
    pub const ALL: [Class; 4] = [Class::Read, Class::Write, Class::Delete, Class::Other];

    pub fn name(self) -> &'static str {
        match self {
            Class::Read => "read",
            Class::Write => "write",
            Class::Delete => "delete",
            Class::Other => "other",
        }
    }
}

/// What a request does to its keys, which decides where it may run and whether it may run twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Reads a plain value. A miss is an answer that every caller must expect.
    Read,
    /// Reads a Redis structure. An empty stand-in would give a wrong answer, not a miss.
    Inspect,
    /// Replaces the whole value, whatever was there.
    Replace,
    /// Removes the key, whatever was there.
    Remove,
    /// Changes only the expiry time.
    Retime,
    /// A conditional or partial write: the result depends on the current state.
    Update,
}

impl Effect {
    pub fn writes(self) -> bool {
        !matches!(self, Effect::Read | Effect::Inspect)
    }

    /// Whether running it twice leaves the same state as running it once.
    pub fn is_repeatable(self) -> bool {
        self != Effect::Update
    }
}

/// Who answers a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The server that holds its keys.
    Keyed,
    /// The client's session: it concerns the connection or every server.
    Session,
    /// Nobody: it administers one server, which makes no sense through a proxy.
    Refused,
    /// One of its subcommands, which have entries of their own.
    Container,
}

/// How the replies to the parts of a split command become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Merge {
    /// Memcached `VALUE` blocks, then `END`.
    Values,
    /// One RESP array element per key.
    Elements,
    /// The sum of integers.
    Sum,
    /// The same acknowledgement from every part.
    Unanimous,
}

/// What Redis answers when a command's key doesn't exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Absent {
    /// The command creates the key, fails, or has an answer that depends on its options.
    Unknown,
    /// For a write whose only answer is `OK`.
    Acknowledged,
    Nil,
    NilArray,
    Zero,
    MinusTwo,
    NoType,
    EmptyString,
    EmptyArray,
    EmptyMap,
    EmptySet,
    EmptyScan,
    /// Nil, or an empty array if a count is given.
    NilOrEmpty,
    /// A nil for each argument after the key.
    NilEach,
    ZeroEach,
}

/// Where a Redis command's reply spells out keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReplyKeys {
    /// The first element names the key that was popped from.
    Popped,
    /// Each stream is named before its entries.
    Streams,
}

/// The code that a command runs on the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    Script,
    /// A script that the server must have been sent before.
    CachedScript,
    Function,
}

/// What may have become of a key's old value when a server refuses to write the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnRefusal {
    Kept,
    /// The server drops it if the new value is too large, or there is no memory for it.
    DroppedIfNoRoom,
    /// The command can fail after some of its writes.
    PartlyWritten,
}

/// One row of a command table.
#[derive(Debug)]
pub struct Command {
    /// Lower case; a Redis subcommand is `container|name`.
    pub name: &'static str,
    pub protocol: Protocol,
    pub scope: Scope,
    pub class: Class,
    /// The usual effect. Options can change it: see [`crate::Request::effect`].
    pub effect: Effect,
    /// Redis's arity: the argument count with the name, negative for "at least".
    pub arity: i8,
    /// Whether it can wait on the server for another client's write.
    pub blocks: bool,
    pub(crate) verb: Option<Verb>,
    pub(crate) operation: Option<Operation>,

    // Its arguments.
    pub(crate) syntax: Syntax,
    /// Whether, with at most two arguments, the first is its only key and the effect is the usual.
    pub(crate) is_plain: bool,
    pub(crate) keys: Keys,
    pub(crate) options: Option<Options>,
    /// The second words that the session tells apart, with their spellings.
    pub(crate) subcommands: &'static [(Subcommand, &'static [&'static str])],
    pub(crate) varies: Varies,
    pub(crate) expiry: ExpiryAt,
    pub(crate) timeout: Option<TimeoutAt>,
    pub(crate) other_database: Option<DatabaseAt>,
    /// The position of its cursor, if it is a step of a walk.
    pub(crate) cursor: Option<u8>,
    /// Whether it carries or asks for a CAS token, whatever its flags.
    pub(crate) uses_cas: bool,

    // What it does.
    /// Whether applications read cached values with it, and refill those that are missing.
    pub(crate) fetches_value: bool,
    pub(crate) reads_as_it_retimes: bool,
    /// Whether it stores a whole value if the key is absent, and does nothing otherwise.
    pub(crate) adds: bool,
    pub(crate) code: Option<Code>,
    /// Whether it reaches keys, channels or servers that can't be told from its keys.
    pub(crate) reaches_other_keys: bool,
    pub(crate) on_refusal: OnRefusal,

    // Its reply.
    pub(crate) merge: Option<Merge>,
    pub(crate) absent: Absent,
    pub(crate) reply_keys: Option<ReplyKeys>,
    /// Whether it depends on more than the key's value: on the clock, on chance, or on the server.
    pub(crate) is_volatile: bool,
}

impl Command {
    const fn new(protocol: Protocol, name: &'static str, effect: Effect) -> Command {
        let class = match effect {
            Effect::Read | Effect::Inspect => Class::Read,
            Effect::Remove => Class::Delete,
            Effect::Replace | Effect::Retime | Effect::Update => Class::Write,
        };
        Command {
            name,
            protocol,
            scope: Scope::Keyed,
            class,
            effect,
            arity: 0,
            blocks: false,
            verb: None,
            operation: None,
            syntax: Syntax::Resp,
            is_plain: false,
            keys: Keys::At(1),
            options: None,
            subcommands: &[],
            varies: Varies::Never,
            expiry: ExpiryAt::Nowhere,
            timeout: None,
            other_database: None,
            cursor: None,
            uses_cas: false,
            fetches_value: false,
            reads_as_it_retimes: false,
            adds: false,
            code: None,
            reaches_other_keys: false,
            on_refusal: OnRefusal::Kept,
            merge: None,
            absent: Absent::Unknown,
            reply_keys: None,
            is_volatile: false,
        }
    }

    /// Every command of a protocol.
    pub fn all(protocol: Protocol) -> Vec<&'static Command> {
        match protocol {
            Protocol::Memcached => memcached::ALL.to_vec(),
            Protocol::Redis => redis::ALL.iter().collect(),
        }
    }

    /// The name without its subcommand.
    pub fn family(&self) -> &'static str {
        &self.name[..self.name.bytes().position(|byte| byte == b'|').unwrap_or(self.name.len())]
    }

    /// The name as messages spell it, such as `OBJECT ENCODING`.
    pub fn title(&self) -> String {
        self.name.replace('|', " ").to_uppercase()
    }

    pub(crate) fn is(&self, other: &Command) -> bool {
        std::ptr::eq(self, other)
    }

    /// The fewest arguments that Redis takes, with the name.
    #[inline]
    pub(crate) fn least_arguments(&self) -> usize {
        self.arity.unsigned_abs().into()
    }

    #[inline]
    pub(crate) fn fits_arity(&self, count: usize) -> bool {
        count == self.least_arguments() || (self.arity < 0 && count > self.least_arguments())
    }
}

/// What both tables are written with.
impl Command {
    const fn keyless(self, scope: Scope) -> Command {
        Command { scope, class: Class::Other, keys: Keys::None, is_plain: false, ..self }
    }

    const fn session(self, verb: Verb) -> Command {
        Command { verb: Some(verb), ..self.keyless(Scope::Session) }
    }

    const fn does(self, operation: Operation) -> Command {
        Command { operation: Some(operation), ..self }
    }

    const fn merged(self, merge: Merge) -> Command {
        Command { merge: Some(merge), ..self }
    }

    const fn expiry(self, expiry: ExpiryAt) -> Command {
        Command { expiry, ..self }
    }

    const fn fetches(self) -> Command {
        Command { fetches_value: true, ..self }
    }

    const fn also_reads(self) -> Command {
        Command { reads_as_it_retimes: true, ..self }
    }

    const fn adds(self) -> Command {
        Command { adds: true, ..self }
    }

    const fn far_reaching(self) -> Command {
        Command { reaches_other_keys: true, ..self }
    }

    const fn on_refusal(self, on_refusal: OnRefusal) -> Command {
        Command { on_refusal, ..self }
    }

    const fn volatile(self) -> Command {
        Command { is_volatile: true, ..self }
    }
}
