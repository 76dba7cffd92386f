//! Reading what a client sends.

use crate::codec::{Incoming, Input, Parts, Place, RequestLimits};
use crate::command::{Merge, Protocol};
use crate::request::{Dialect, Request};
use crate::{memcached, resp};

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
