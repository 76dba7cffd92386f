//! What a reply says of its request's key, and how a miss is spelled.

use crate::command::{Effect, Protocol};
use crate::reply::{Failure, Reply, Status};
use crate::request::Request;
use crate::{memcached, resp};

impl Request {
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
            // `XINFO`, `XPENDING` and scripts may answer an absent key with an error.
            (Status::Refused, Protocol::Redis) => {
                self.effect == Effect::Inspect && self.command.absent == resp::Absent::Unknown
            }
            _ => false,
        }
    }
}
