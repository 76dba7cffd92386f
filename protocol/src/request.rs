//! A request as routes see it: keys, a class and an effect, over the bytes that the client sent.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use crate::command::{Class, Command, Effect, Protocol};
use crate::frame::Frame;
use crate::{memcached, resp};

/// The connection state that a Redis request depends on. Server connections are kept per dialect,
/// so no client's choice is ever seen by another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Dialect {
    pub database: u16,
    pub resp3: bool,
}

/// Who wants a request done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// A route that looks for, reads or writes a copy.
    Copy,
    /// A route or session that removes a copy which has become out of date.
    Invalidation,
    /// A delete stream, which keeps the key until a server has confirmed it, and so needs no journal.
    Stream,
    /// A source or an operator, who must hear of a delete that is neither confirmed nor journaled.
    Order,
}

/// Which replies the client asked not to see. Servers are never told, so that every request sent
/// has exactly one reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quiet {
    No,
    /// `noreply`: not even errors.
    Silent,
    /// The meta `q` flag: only the commonest outcome.
    Meta,
}

/// A range of a frame. Frames are limited to well under 4 GiB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub fn len(self) -> usize {
        (self.end - self.start) as usize
    }
}

impl From<Range<usize>> for Span {
    fn from(range: Range<usize>) -> Span {
        Span { start: range.start as u32, end: range.end as u32 }
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub(crate) frame: Frame,
    pub(crate) command: &'static Command,
    pub(crate) key: Span,
    /// The bytes to send. For a part, what goes with its key instead: `gat`'s time, `MSET`'s value.
    pub(crate) payload: Span,
    pub(crate) dialect: Dialect,
    pub(crate) effect: Effect,
    pub(crate) origin: Origin,
    pub(crate) quiet: Quiet,
    pub(crate) shape: Shape,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// A whole command on at most one key.
    Single,
    /// A whole command whose keys must be on one server.
    MultiKey,
    /// One key of a command that can be split. Parts are regrouped per server when sent.
    Part,
}

impl Request {
    pub(crate) fn whole(command: &'static Command, frame: Frame, key: Span) -> Request {
        Request {
            payload: (0..frame.len()).into(),
            frame,
            command,
            key,
            dialect: Dialect::default(),
            effect: command.effect,
            origin: Origin::Client,
            quiet: Quiet::No,
            shape: Shape::Single,
        }
    }

    /// The cheapest request that a healthy server answers.
    pub fn ping(protocol: Protocol) -> Request {
        match protocol {
            Protocol::Memcached => memcached::make::version(),
            Protocol::Redis => resp::command(&[b"PING"], Dialect::default()),
        }
    }

    /// The request that empties a server.
    pub fn flush(protocol: Protocol) -> Request {
        match protocol {
            Protocol::Memcached => memcached::make::flush_all(0),
            Protocol::Redis => resp::command(&[b"FLUSHALL"], Dialect::default()),
        }
    }

    /// A typical use of the named command on `key`, for explaining a route without sending.
    pub fn example(protocol: Protocol, name: &str, key: &[u8]) -> Option<Request> {
        match protocol {
            Protocol::Memcached => memcached::make::example(name, key),
            Protocol::Redis => resp::make::example(name, key),
        }
    }

    pub fn command(&self) -> &'static Command {
        self.command
    }

    pub fn protocol(&self) -> Protocol {
        self.command.protocol
    }

    pub fn class(&self) -> Class {
        match self.command.class {
            Class::Read if self.effect.writes() => Class::Write,
            class => class,
        }
    }

    pub fn effect(&self) -> Effect {
        self.effect
    }

    pub fn origin(&self) -> Origin {
        self.origin
    }

    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// The first key, as the server stores it: a base64 key is decoded.
    #[inline]
    pub fn key(&self) -> &[u8] {
        self.frame.get_span(self.key)
    }

    /// Whether it is one key of a command that can share a batch with others.
    pub fn is_part(&self) -> bool {
        self.shape == Shape::Part
    }

    pub fn is_multi_key(&self) -> bool {
        self.shape == Shape::MultiKey
    }

    /// Every key, in the order given. Empty for a command without keys.
    pub fn keys(&self) -> SmallVec<[&[u8]; 2]> {
        match self.shape {
            Shape::MultiKey => resp::keys::of(self),
            Shape::Single if self.key == Span::default() => SmallVec::new(),
            _ => smallvec![self.key()],
        }
    }

    #[inline]
    pub(crate) fn payload(&self) -> &[u8] {
        self.frame.get_span(self.payload)
    }

    /// Roughly how many bytes it takes to send.
    pub fn size(&self) -> usize {
        self.key.len() + self.payload.len()
    }

    /// Whether the client will never hear of a failure, and so must assume success.
    pub fn is_silent(&self) -> bool {
        self.quiet == Quiet::Silent
    }

    /// Whether it is a delete from another proxy's delete stream. See [`crate::Key::relayed`].
    pub fn is_relayed(&self) -> bool {
        self.effect == Effect::Remove
            && match self.protocol() {
                Protocol::Memcached => memcached::make::is_relayed(self),
                Protocol::Redis => {
                    !self.is_part() && self.args()[0] == crate::key::RELAYED_DEL.as_bytes()
                }
            }
    }

    /// Whether it is a delete that no application has sent. It is repeated until it works, so a
    /// route that stores nothing under its key must let it.
    pub fn is_invalidation(&self) -> bool {
        matches!(self.origin, Origin::Invalidation | Origin::Stream | Origin::Order)
            || self.is_relayed()
    }

    /// Whether it stores a whole value if the key is absent, and does nothing otherwise.
    pub fn is_add(&self) -> bool {
        self.effect == Effect::Update
            && match self.command.name {
                "add" | "setnx" => true,
                "set" => {
                    let has = |option: &[u8]| {
                        self.args().iter().skip(3).any(|arg| arg.eq_ignore_ascii_case(option))
                    };
                    has(b"nx") && !has(b"get")
                }
                _ => false,
            }
    }

    /// The value of a Memcached `set`.
    pub fn stored_value(&self) -> Option<&[u8]> {
        self.command
            .is(&memcached::commands::SET)
            .then(|| memcached::tokens::split_line(self.payload()).1.strip_suffix(b"\r\n"))?
    }

    /// Whether it reads a value while it changes the expiry time, as `gat` and `GETEX` do.
    pub fn is_retiming_read(&self) -> bool {
        self.effect == Effect::Retime
            && matches!(self.command.name, "gat" | "gats" | "mg" | "getex")
    }
}
