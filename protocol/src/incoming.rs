//! Reading what a client sends.

use crate::command::{Class, Merge, Protocol};
use crate::input::Input;
use crate::reply::Reply;
use crate::request::{Dialect, Request, Shape};
use crate::writer::Place;
use crate::{memcached, resp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestLimits {
    pub key: usize,
    pub value: usize,
    /// A Memcached command line or an inline Redis command.
    pub line: usize,
    /// Arguments of a Redis command, or keys of a Memcached `get`.
    pub arguments: usize,
    /// A whole Redis command.
    pub request: usize,
}

impl RequestLimits {
    /// A Redis key is an argument too, so it is bound by `value`. The paths for whole commands look
    /// only at `key`, and would let through what is refused when it arrives in pieces.
    pub fn for_protocol(self, protocol: Protocol) -> RequestLimits {
        match protocol {
            Protocol::Memcached => self,
            Protocol::Redis => {
                RequestLimits { key: self.key.min(self.value.max(resp::decode::MAX_NAME)), ..self }
            }
        }
    }
}

/// One thing that a client asked for.
#[derive(Debug)]
pub enum Incoming {
    /// A request for the route tree.
    Keyed(Request),
    /// A multi-key command, to be routed key by key.
    Split(Parts),
    /// A command that concerns the connection, or every server.
    Session(Request),
    /// Answered already. The reply is empty if the client asked for none.
    Answered(Reply),
    /// A value that is too large: remove the old one, then refuse.
    Oversized { invalidation: Request, refusal: Reply },
    /// Send `reply`, then close. A `reason` is worth a line in the log.
    Close { reply: Reply, reason: Option<&'static str> },
}

impl Incoming {
    pub fn class(&self) -> Class {
        match self {
            Incoming::Keyed(request) | Incoming::Session(request) => request.class(),
            Incoming::Split(parts) => parts.template.class(),
            Incoming::Oversized { .. } => Class::Write,
            Incoming::Answered(_) | Incoming::Close { .. } => Class::Other,
        }
    }

    pub(crate) fn close(reply: Reply, reason: &'static str) -> Incoming {
        Incoming::Close { reply, reason: Some(reason) }
    }

    /// A web page can make a browser send a request, whose body would be read as commands.
    pub(crate) fn http() -> Incoming {
        Incoming::close(
            Reply::done(""),
            "it sent an HTTP request, which may be an attack from a web page",
        )
    }
}

/// The keys of a split command, each as a request of its own.
#[derive(Clone, Debug)]
pub struct Parts {
    template: Request,
    /// Where in the frame the next key is looked for.
    cursor: usize,
    next: u32,
    count: u32,
}

impl Parts {
    pub(crate) fn new(whole: Request, cursor: usize, count: usize) -> Parts {
        let template = Request { shape: Shape::Part, ..whole };
        Parts { template, cursor, next: 0, count: count as u32 }
    }

    /// The Redis command that was to be split, whole.
    pub fn whole(&self) -> Request {
        resp::command(&self.template.args(), self.template.dialect)
    }

    /// What all the parts have in common. It has no key.
    pub fn command(&self) -> &Request {
        &self.template
    }

    pub fn writes(&self) -> bool {
        self.template.effect.writes()
    }
}

impl Iterator for Parts {
    type Item = (Request, Place);

    #[inline]
    fn next(&mut self) -> Option<(Request, Place)> {
        if self.next == self.count {
            return None;
        }
        let mut part = self.template.clone();
        match part.protocol() {
            Protocol::Memcached => {
                part.key = memcached::tokens::next(&part.frame, &mut self.cursor)?.into();
            }
            Protocol::Redis => {
                part.key = resp::args::next(&part.frame, &mut self.cursor)?.into();
                part.payload = match part.command.merge {
                    Some(Merge::Unanimous) => {
                        resp::args::next(&part.frame, &mut self.cursor)?.into()
                    }
                    _ => Default::default(),
                };
            }
        }
        let place = Place { index: self.next, count: self.count, merge: part.command.merge };
        self.next += 1;
        Some((part, place))
    }
}

/// Splits a client's bytes into requests. It remembers how far it has looked, so a frame that
/// trickles in costs no more than one that arrives whole.
#[derive(Debug)]
pub struct RequestDecoder(Decoder);

#[derive(Debug)]
enum Decoder {
    Memcached(memcached::decode::Decoder),
    Redis(resp::decode::Decoder),
}

impl RequestDecoder {
    pub fn new(protocol: Protocol) -> RequestDecoder {
        RequestDecoder(match protocol {
            Protocol::Memcached => Decoder::Memcached(Default::default()),
            Protocol::Redis => Decoder::Redis(Default::default()),
        })
    }

    /// [`Self::decode`] for the commonest request by far: a `get` of one key that has arrived
    /// whole. With any other, it returns `None` and changes nothing.
    #[inline(always)]
    pub fn decode_get(
        &mut self,
        input: &mut Input,
        limits: &RequestLimits,
        dialect: Dialect,
    ) -> Option<Request> {
        match &mut self.0 {
            Decoder::Memcached(decoder) => decoder.decode_get(input, limits),
            Decoder::Redis(decoder) => decoder.decode_get(input, limits, dialect),
        }
    }

    /// Takes the next request off `input`, or returns `None` if more bytes are needed.
    pub fn decode(
        &mut self,
        input: &mut Input,
        limits: &RequestLimits,
        dialect: Dialect,
    ) -> Option<Incoming> {
        if let Some(get) = self.decode_get(input, limits, dialect) {
            return Some(Incoming::Keyed(get));
        }
        match &mut self.0 {
            Decoder::Memcached(decoder) => decoder.decode(input, limits),
            Decoder::Redis(decoder) => decoder.decode(input, limits, dialect),
        }
    }
}
