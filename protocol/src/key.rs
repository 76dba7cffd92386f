//! One stored key, and the requests that the proxy makes on it of its own accord.

use std::time::Duration;

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_128;

use crate::command::Protocol::{self, Memcached, Redis};
use crate::expiry::Expiry;
use crate::frame::Frame;
use crate::memcached::make;
use crate::reply::Reply;
use crate::request::{Dialect, Origin, Request};
use crate::resp::{self, expiry::milliseconds};
use crate::snapshot::{Restore, Snapshot};

/// Redis ignores the case of a command's name, which leaves room for a mark.
pub(crate) const RELAYED_DEL: &str = "dEl";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    protocol: Protocol,
    dialect: Dialect,
    name: Frame,
    /// It came in a delete from another proxy's stream, so no delete that follows from that may be
    /// streamed back.
    is_relayed: bool,
}

impl Request {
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
}

impl Key {
    pub fn new(protocol: Protocol, database: u16, name: &[u8]) -> Key {
        Key {
            protocol,
            dialect: Dialect { database, resp3: false },
            name: Frame::copy_from_slice(name),
            is_relayed: false,
        }
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn database(&self) -> u16 {
        self.dialect.database
    }

    /// The same key, whose deletes are marked as coming from a delete stream, so that another
    /// Cacheway doesn't stream them on. Servers take no notice of the mark.
    pub fn relayed(self) -> Key {
        Key { is_relayed: true, ..self }
    }

    /// The delete that removes an out-of-date copy.
    pub fn invalidation(&self) -> Request {
        let request = match (self.protocol, self.is_relayed) {
            (Memcached, false) => make::delete(&self.name),
            (Memcached, true) => make::relayed_delete(&self.name),
            (Redis, false) => resp::make::delete("DEL", &self.name, self.dialect),
            (Redis, true) => resp::make::delete(RELAYED_DEL, &self.name, self.dialect),
        };
        Request { origin: Origin::Invalidation, ..request }
    }

    /// An invalidation from this proxy's own stream.
    pub fn streamed(self) -> Request {
        Request { origin: Origin::Stream, ..self.relayed().invalidation() }
    }

    /// An invalidation that a source or an operator asks for.
    pub fn ordered(&self) -> Request {
        Request { origin: Origin::Order, ..self.invalidation() }
    }

    /// Whether a server could hold such a key.
    pub fn is_storable(&self) -> bool {
        self.protocol == Redis || make::is_storable(&self.name)
    }

    /// Asks whether the key exists, and changes nothing. See [`Request::may_have_missed`].
    pub fn probe(&self) -> Request {
        copying(match self.protocol {
            Memcached => make::probe(&self.name),
            Redis => self.redis("EXISTS", &[]),
        })
    }

    /// The requests whose replies, in order, [`Snapshot::from_replies`] reads.
    pub fn snapshot(&self) -> Vec<Request> {
        match self.protocol {
            Memcached => vec![copying(make::snapshot(&self.name))],
            Redis => vec![copying(self.redis("DUMP", &[])), copying(self.redis("PTTL", &[]))],
        }
    }

    /// Stores `snapshot`. `now` is the Unix time.
    pub fn restore(&self, snapshot: &Snapshot, mode: Restore, now: Duration) -> Request {
        copying(match self.protocol {
            Memcached => make::restore(&self.name, snapshot, mode, now),
            Redis => resp::make::restore(&self.name, snapshot, mode, self.dialect),
        })
    }

    /// Sets the expiry time, and nothing else.
    pub fn retime(&self, expiry: Expiry, now: Duration) -> Request {
        copying(match (self.protocol, expiry) {
            (Memcached, _) => make::retime(&self.name, expiry, now),
            (Redis, Expiry::Never) => self.redis("PERSIST", &[]),
            (Redis, Expiry::After(time)) => self.redis("PEXPIRE", &[&milliseconds(time)]),
        })
    }

    /// Makes a Redis key expire within `max`, and leaves an earlier time alone.
    pub fn expire_within(&self, max: Duration) -> Request {
        copying(self.redis("PEXPIRE", &[&milliseconds(max), b"LT"]))
    }

    /// A key that goes with this one. It starts alike, so prefixes and hash tags treat it alike.
    pub fn beside(&self, suffix: &str) -> Key {
        /// Leaves a Memcached key room for a rewrite, and for base64.
        const MAX_STEM: usize = 120;
        let stem = match self.name.split_at_checked(MAX_STEM) {
            Some((start, _)) if self.protocol == Memcached => {
                [start, format!("{:032x}", xxh3_128(&self.name)).as_bytes()].concat()
            }
            _ => self.name.to_vec(),
        };
        Key { name: [&stem, suffix.as_bytes()].concat().into(), ..*self }
    }

    /// Stores `token` for at least `time`, unless the key exists. See [`Reply::shows_claim`].
    pub fn claim(&self, token: u64, time: Duration, now: Duration) -> Request {
        let token = claim_text(token);
        match self.protocol {
            Memcached => {
                let seconds = (time + Memcached.expiry_slack()).as_secs_f64().ceil();
                let snapshot = Snapshot {
                    value: token.into(),
                    flags: 0,
                    expiry: Expiry::After(Duration::from_secs_f64(seconds)),
                };
                self.restore(&snapshot, Restore::IfAbsent, now)
            }
            Redis => {
                copying(self.redis("SET", &[token.as_bytes(), b"NX", b"PX", &milliseconds(time)]))
            }
        }
    }

    pub fn read(&self) -> Request {
        copying(match self.protocol {
            Memcached => make::snapshot(&self.name),
            Redis => self.redis("GET", &[]),
        })
    }

    fn redis(&self, name: &str, rest: &[&[u8]]) -> Request {
        resp::command(&[&[name.as_bytes(), &self.name], rest].concat(), self.dialect)
    }
}

fn copying(request: Request) -> Request {
    Request { origin: Origin::Copy, ..request }
}

fn claim_text(token: u64) -> String {
    format!("{token:016x}")
}

impl Reply {
    /// Whether this reply to [`Key::read`] has the token that [`Key::claim`] stored.
    pub fn shows_claim(&self, token: u64) -> bool {
        self.frame.trim_ascii_end().ends_with(claim_text(token).as_bytes())
    }
}
