//! When one read's reply can serve as another's.

use crate::command::{Scope, Syntax};
use crate::memcached::sharing as meta;
use crate::request::{Frame, Origin, Reply, Request, Status};

/// Larger reads are rarely repeated, and not worth remembering.
const MAX_SIZE: usize = 2048;

impl Request {
    /// Whether it is a client's read of one key, whose reply depends on that key's value alone:
    /// not on the clock, on chance, or on which server has it.
    pub fn is_shareable(&self) -> bool {
        self.command.scope == Scope::Keyed
            && !self.command.is_volatile
            && !self.effect.writes()
            && self.origin == Origin::Client
            && !self.is_multi_key()
            && !self.is_keyless()
            && self.size() <= MAX_SIZE
            && (!self.is_meta_get() || meta::is_steady(self))
    }

    /// Bytes that are equal for two shareable reads only if they get the same reply.
    pub fn identity(&self) -> smallvec::SmallVec<[u8; 128]> {
        let [low, high] = self.dialect.database.to_le_bytes();
        let mut identity = smallvec::SmallVec::from_slice(&[
            self.protocol() as u8,
            self.dialect.resp3.into(),
            low,
            high,
        ]);
        let pieces: &[&[u8]] = if self.is_part() {
            &[self.command.name.as_bytes(), b" ", self.key()]
        } else if self.is_meta_get() {
            &meta::without_opaque(self)
        } else {
            &[self.payload()]
        };
        for piece in pieces {
            identity.extend_from_slice(piece);
        }
        identity
    }

    /// Whether `reply` may be given to other clients. The right to refill an item goes to one only.
    pub fn may_share(&self, reply: &Reply) -> bool {
        reply.status != Status::Refused && !(self.is_meta_get() && meta::is_personal(reply))
    }

    /// This request's reply, from that of another with the same identity.
    pub fn adopt(&self, frame: Frame, status: Status) -> Reply {
        let reply = Reply::new(frame, status);
        if self.is_meta_get() { meta::with_own_opaque(self, reply) } else { reply }
    }

    fn is_meta_get(&self) -> bool {
        self.command.syntax == Syntax::MetaGet
    }
}
