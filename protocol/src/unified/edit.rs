//! Making one request from another: on other keys, with another time, or with its CAS token masked.

use std::time::Duration;

use crate::command::Protocol;
use crate::request::{Expiry, Reply, Request, Retimed};
use crate::{memcached, resp};

impl Request {
    /// The same request on other keys, or the refusal that a server would give one of those keys.
    pub fn with_keys(&self, rename: impl Fn(&[u8]) -> Vec<u8>) -> Result<Request, Reply> {
        match self.protocol() {
            Protocol::Memcached => memcached::edit::with_key(self, rename),
            Protocol::Redis => Ok(resp::edit::with_keys(self, rename)),
        }
    }

    /// Whether its reply can spell out a key, so that [`Self::restore_keys`] has work to do.
    pub fn reply_names_keys(&self) -> bool {
        match self.protocol() {
            Protocol::Memcached => memcached::edit::reply_names_key(self),
            Protocol::Redis => self.command.reply_keys.is_some() || self.is_exec(),
        }
    }

    /// Puts this request's keys into the reply to its renamed twin.
    pub fn restore_keys(&self, reply: Reply, rename: impl Fn(&[u8]) -> Vec<u8>) -> Reply {
        match self.protocol() {
            Protocol::Memcached => memcached::edit::restore_key(self, reply),
            Protocol::Redis => resp::edit::restore_keys(self, reply, rename),
        }
    }

    /// Passes each expiry time in the request through `adjust`, which returns a new one or `None`.
    /// `now` is the Unix time. Times that are invalid or already past are left for the server.
    pub fn retimed(&self, now: Duration, adjust: impl Fn(Expiry) -> Option<Duration>) -> Retimed {
        match self.protocol() {
            _ if !self.effect.writes() => Retimed::Unchanged,
            Protocol::Memcached => memcached::expiry::retimed(self, now, adjust),
            Protocol::Redis => resp::expiry::retimed(self, now, adjust),
        }
    }

    /// Whether it carries or asks for a CAS token, which only the server that issued it knows.
    pub fn uses_cas(&self) -> bool {
        memcached::cas::is_used(self)
    }

    /// The same request with `mask` XORed into its CAS token.
    pub fn with_cas_mask(&self, mask: u64) -> Request {
        memcached::cas::mask_request(self, mask)
    }
}
