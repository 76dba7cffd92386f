//! What a client's bytes are decoded to, and within which limits.

use crate::command::{Class, Merge, Protocol};
use crate::request::{Reply, Request, Shape};

/// However low the limit on values is, a Redis command's name gets through.
pub(crate) const MAX_NAME: usize = 32;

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
                RequestLimits { key: self.key.min(self.value.max(MAX_NAME)), ..self }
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
    pub(crate) template: Request,
    /// Where in the frame the next key is looked for.
    pub(crate) cursor: usize,
    pub(crate) next: u32,
    pub(crate) count: u32,
}

impl Parts {
    pub(crate) fn new(whole: Request, cursor: usize, count: usize) -> Parts {
        let template = Request { shape: Shape::Part, ..whole };
        Parts { template, cursor, next: 0, count: count as u32 }
    }

    /// What all the parts have in common. It has no key.
    pub fn command(&self) -> &Request {
        &self.template
    }

    pub fn writes(&self) -> bool {
        self.template.effect.writes()
    }
}

/// Which of its command's requests this one is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub(crate) index: u32,
    pub(crate) count: u32,
    pub(crate) merge: Option<Merge>,
}

impl Place {
    pub const ONLY: Place = Place { index: 0, count: 1, merge: None };

    pub fn is_last(self) -> bool {
        self.index + 1 == self.count
    }
}
