//! A request as routes see it: keys, a class and an effect, over the bytes that the client sent.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use crate::command::{Class, Command, Effect, Protocol};
use crate::frame::Frame;
use crate::reply::{Failure, Reply, Status};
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

    /// A part with a frame of its own, like this one in all else.
    pub(crate) fn rebuilt_part(&self, key: &[u8], operand: &[u8]) -> Request {
        Request {
            frame: [key, operand].concat().into(),
            key: (0..key.len()).into(),
            payload: (key.len()..key.len() + operand.len()).into(),
            ..*self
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

    /// Whether this write may have changed anything, given its reply.
    pub fn may_have_changed(&self, reply: &Reply) -> bool {
        match self.protocol() {
            Protocol::Memcached => reply.status == Status::Done,
            Protocol::Redis if self.only_reads() => false,
            // A script can fail midway, and `GETSET` answers nil as it writes.
            Protocol::Redis => {
                reply.status != Status::Refused || resp::table::runs_code(self.command)
            }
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

    /// The same request on other keys, or the refusal that a server would give one of those keys.
    pub fn with_keys(&self, rename: impl Fn(&[u8]) -> Vec<u8>) -> Result<Request, Reply> {
        match self.protocol() {
            Protocol::Memcached => memcached::edit::with_key(self, &rename(self.key())),
            Protocol::Redis => Ok(resp::edit::with_keys(self, rename)),
        }
    }

    /// Whether its reply can spell out a key, so that [`Self::restore_keys`] has work to do.
    pub fn reply_names_keys(&self) -> bool {
        match self.protocol() {
            Protocol::Memcached => memcached::edit::reply_names_key(self),
            Protocol::Redis => resp::edit::reply_names_keys(self.command),
        }
    }

    /// Puts this request's keys into the reply to its renamed twin.
    pub fn restore_keys(&self, reply: Reply, rename: impl Fn(&[u8]) -> Vec<u8>) -> Reply {
        match self.protocol() {
            Protocol::Memcached => memcached::edit::restore_key(self, reply),
            Protocol::Redis => resp::edit::restore_keys(self, reply, rename),
        }
    }

    /// Whether it carries or asks for a CAS token, which only the server that issued it knows.
    pub fn uses_cas(&self) -> bool {
        self.protocol() == Protocol::Memcached && memcached::cas::is_used(self)
    }

    /// The same request with `mask` XORed into its CAS token.
    pub fn with_cas_mask(&self, mask: u64) -> Request {
        memcached::cas::mask_request(self, mask)
    }

    /// The reply of a server that doesn't have the key and stores nothing, where there is one.
    pub fn miss(&self) -> Option<Reply> {
        let frame = match self.protocol() {
            Protocol::Memcached => memcached::make::miss(self),
            Protocol::Redis => resp::absent::reply(self),
        };
        frame.map(|frame| Reply { frame, status: Status::Miss })
    }

    /// The miss that the client sees in place of `failure`, if it does.
    pub fn miss_instead_of(&self, failure: &Failure) -> Option<Reply> {
        let reads = !self.effect.writes() || self.is_retiming_read();
        (failure.shown_as_miss && reads).then(|| self.miss())?
    }

    /// Whether `reply` leaves open that the server doesn't have the key.
    pub fn may_have_missed(&self, reply: &Reply) -> bool {
        match (reply.status, self.protocol()) {
            (Status::Miss, _) => true,
            (Status::Done, Protocol::Redis) => {
                resp::absent::reply(self).is_none_or(|absent| absent == reply.frame)
            }
            _ => false,
        }
    }
}
