//! The requests that the proxy makes of its own accord.

use std::time::Duration;

use crate::command::Protocol::{self, Memcached, Redis};
use crate::memcached::make;
use crate::request::{Dialect, Expiry, Key, Origin, Reply, Request, Restore, Snapshot};
use crate::resp::make::RELAYED_DEL;
use crate::resp::{self, expiry::milliseconds};

impl Request {
    /// The cheapest request that a healthy server answers.
    pub fn ping(protocol: Protocol) -> Request {
        match protocol {
            Memcached => make::version(),
            Redis => resp::command(&[b"PING"], Dialect::default()),
        }
    }

    /// The request that empties a server.
    pub fn flush(protocol: Protocol) -> Request {
        match protocol {
            Memcached => make::flush_all(0),
            Redis => resp::command(&[b"FLUSHALL"], Dialect::default()),
        }
    }

    /// A typical use of the named command on `key`, for explaining a route without sending.
    pub fn example(protocol: Protocol, name: &str, key: &[u8]) -> Option<Request> {
        match protocol {
            Memcached => make::example(name, key),
            Redis => resp::make::example(name, key),
        }
    }
}

impl Key {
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
            Redis => vec![copying(self.redis("DUMP", &[])), self.time_left()],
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

    /// [`Self::expire_within`], for a Redis before 7.0.
    pub fn expire_within_by_script(&self, max: Duration) -> Request {
        const SCRIPT: &[u8] = b"local left = redis.call('PTTL', KEYS[1]) \
            if left ~= -1 and left <= tonumber(ARGV[1]) then return 0 end \
            return redis.call('PEXPIRE', KEYS[1], ARGV[1])";
        let args = [b"EVAL", SCRIPT, b"1", &self.name, &milliseconds(max)];
        copying(resp::command(&args, self.dialect))
    }

    /// Asks how many milliseconds a Redis key has left.
    pub fn time_left(&self) -> Request {
        copying(self.redis("PTTL", &[]))
    }

    /// Gives a Redis key `time` to live. The reply's first element is what it had left until then.
    pub fn swap_time_left(&self, time: Duration) -> Request {
        let commands = [self.time_left(), self.redis("PEXPIRE", &[&milliseconds(time)])];
        copying(resp::transaction(&commands, self.dialect))
    }

    /// Stores `token` for at least `time`, unless the key exists. See [`Reply::shows_claim`].
    pub fn claim(&self, token: u64, time: Duration, now: Duration) -> Request {
        let token = claim_text(token);
        match self.protocol {
            Memcached => {
                let time = time.saturating_add(Memcached.expiry_slack());
                let seconds = time.as_secs().saturating_add((time.subsec_nanos() > 0).into());
                let snapshot = Snapshot {
                    value: token.into(),
                    flags: 0,
                    expiry: Expiry::After(Duration::from_secs(seconds)),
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
            Memcached => make::read(&self.name),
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

impl Snapshot {
    /// `None` if there is nothing to copy: the key is absent, about to expire, or marked stale.
    pub fn from_replies(replies: &[Reply]) -> Option<Snapshot> {
        match replies {
            [item] => make::read_snapshot(item),
            [dump, time] => resp::make::read_snapshot(dump, time),
            _ => None,
        }
    }
}
