//! What a request's bytes say of it, what a reply says of its key, and how a miss is spelled.

use smallvec::{SmallVec, smallvec};

use crate::command::{Absent, Effect, OnRefusal, Protocol, Role};
use crate::request::{Dialect, Failure, Key, Origin, Outcome, Reply, Request, Shape, Status};
use crate::{memcached, resp};

impl Request {
    /// Every key, in the order given. Empty for a command without keys.
    pub fn keys(&self) -> SmallVec<[&[u8]; 2]> {
        match self.shape {
            Shape::MultiKey => resp::keys::of(self),
            _ if self.is_keyless() => SmallVec::new(),
            _ => smallvec![self.key()],
        }
    }

    /// Every key that the request reads or writes, once each, in whichever database.
    pub fn subjects(&self) -> SmallVec<[Key; 1]> {
        let here = self.keys().into_iter().map(|name| (self.dialect.database, name));
        let mut names: SmallVec<[_; 2]> = here.chain(self.written_elsewhere()).collect();
        names.sort_unstable();
        names.dedup();
        let is_relayed = self.is_relayed();
        let key = |(database, name)| Key {
            protocol: self.protocol(),
            dialect: Dialect { database, ..self.dialect },
            name: self.frame.slice_ref(name),
            is_relayed,
        };
        names.into_iter().map(key).collect()
    }

    /// Whether it is a delete from another proxy's delete stream. See [`Key::relayed`].
    pub fn is_relayed(&self) -> bool {
        self.effect == Effect::Remove
            && match self.protocol() {
                Protocol::Memcached => memcached::make::is_relayed(self),
                Protocol::Redis => resp::make::is_relayed(self),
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
        if self.effect != Effect::Update || self.command.options.is_none() {
            return self.command.adds;
        }
        let args = self.args();
        let has = |role| resp::args::find_option(self.command, &args, role).is_some();
        has(Role::IfAbsent) && !has(Role::ReturnsOld)
    }

    /// Whether this write may have taken effect, given its reply. One that hasn't may still have
    /// cost the old value: see [`Self::may_have_lost_value`].
    pub fn may_have_changed(&self, reply: &Reply) -> bool {
        match self.protocol() {
            Protocol::Memcached => reply.status == Status::Done,
            Protocol::Redis if self.only_reads() => false,
            // `GETSET` answers nil as it writes.
            Protocol::Redis => {
                reply.status != Status::Refused
                    || self.command.on_refusal == OnRefusal::PartlyWritten
            }
        }
    }

    /// Whether this write, though it was refused or has failed, may have removed or changed the
    /// old value. False for any other outcome: a condition that is unmet changes nothing.
    pub fn may_have_lost_value(&self, outcome: &Outcome) -> bool {
        let error = match outcome {
            _ if !self.effect.writes() || self.only_reads() => return false,
            Err(failure) if failure.may_have_applied => return true,
            Err(failure) => &failure.frame,
            Ok(reply) if reply.status == Status::Refused => &reply.frame,
            Ok(_) => return false,
        };
        match self.command.on_refusal {
            OnRefusal::PartlyWritten => outcome.is_ok(),
            OnRefusal::DroppedIfNoRoom => memcached::replies::says_no_room(error),
            OnRefusal::Kept => resp::is_too_large_for_pool(error),
        }
    }

    /// The reply of a server that doesn't have the key and stores nothing, where there is one.
    pub fn miss(&self) -> Option<Reply> {
        let frame = match self.protocol() {
            Protocol::Memcached => memcached::make::miss(self),
            Protocol::Redis => resp::absent::reply(self),
        };
        frame.map(|frame| Reply::new(frame, Status::Miss))
    }

    /// The miss that the client sees in place of `failure`, if it does.
    pub fn miss_instead_of(&self, failure: &Failure) -> Option<Reply> {
        let reads = !self.effect.writes() || self.is_retiming_read();
        if failure.shown_as_miss && reads { self.miss() } else { None }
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
                self.effect == Effect::Inspect && self.command.absent == Absent::Unknown
            }
            _ => false,
        }
    }
}
