//! Making one request from another: on other keys, in another database, or with its CAS token masked.

use crate::command::Protocol;
use crate::frame::Frame;
use crate::reply::Reply;
use crate::request::{Request, Shape};
use crate::{memcached, resp};

impl Request {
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
}
