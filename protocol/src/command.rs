//! What a proxy needs to know about a command, in terms common to both protocols.

use crate::resp::{Absent, Keys};
use crate::{memcached, resp};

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
    /// Whether, with at most two arguments, the first is its only key and the effect is the usual.
    pub(crate) is_plain: bool,
    pub(crate) merge: Option<Merge>,
    pub(crate) keys: Keys,
    pub(crate) absent: Absent,
}

impl Command {
    pub(crate) const fn new(protocol: Protocol, name: &'static str, effect: Effect) -> Command {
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
            is_plain: false,
            merge: None,
            keys: Keys::At(1),
            absent: Absent::Unknown,
        }
    }

    pub(crate) const fn keyless(mut self, scope: Scope) -> Command {
        self.scope = scope;
        self.class = Class::Other;
        self.keys = Keys::None;
        self.is_plain = false;
        self
    }

    pub(crate) const fn merged(mut self, merge: Merge) -> Command {
        self.merge = Some(merge);
        self
    }

    /// Every command of a protocol.
    pub fn all(protocol: Protocol) -> Vec<&'static Command> {
        match protocol {
            Protocol::Memcached => memcached::commands::ALL.to_vec(),
            Protocol::Redis => resp::table::ALL.iter().collect(),
        }
    }

    /// The name without its subcommand.
    pub fn family(&self) -> &'static str {
        &self.name[..self.name.bytes().position(|byte| byte == b'|').unwrap_or(self.name.len())]
    }

    pub(crate) fn is(&self, other: &Command) -> bool {
        std::ptr::eq(self, other)
    }
}
