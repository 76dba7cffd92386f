//! A request as routes see it: keys, a class and an effect, over the bytes that the client sent.

mod expiry;
mod facts;
mod frame;
mod key;
mod reply;
mod snapshot;

pub use expiry::{Expiry, Retimed};
pub use frame::Frame;
pub(crate) use frame::{LARGEST_SHARING, Span};
pub use key::Key;
pub use reply::{Cause, Failure, Outcome, Reply, Status};
pub use snapshot::{Restore, Snapshot};

use crate::command::{Class, Command, Effect, Protocol};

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

    /// Whether it has no key, as `EVAL script 0` hasn't. The empty key is a key.
    pub fn is_keyless(&self) -> bool {
        // A whole command's key comes after its name, so its span is never the default.
        self.shape != Shape::Part && self.key == Span::default()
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

    /// A part with a frame of its own, like this one in all else.
    pub(crate) fn rebuilt_part(&self, key: &[u8], operand: &[u8]) -> Request {
        Request {
            frame: [key, operand].concat().into(),
            key: (0..key.len()).into(),
            payload: (key.len()..key.len() + operand.len()).into(),
            ..*self
        }
    }

    /// The same request, for another database.
    pub fn in_database(mut self, database: u16) -> Request {
        self.dialect.database = database;
        self
    }

    /// A copy that doesn't keep the client's whole read buffer alive.
    pub fn detached(&self) -> Request {
        match self.shape {
            Shape::Part => self.rebuilt_part(self.key(), self.payload()),
            _ => Request { frame: Frame::copy_from_slice(&self.frame), ..*self },
        }
    }
}
