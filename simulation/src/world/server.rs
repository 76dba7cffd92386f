//! A model server as a process, which can be frozen or down, or hang on values.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::Instant;

use super::log::Log;
use crate::random::one_of;
use crate::scenario::{BULKY, ITEM_SIZE_LIMITS, Protocol, Scenario};
use crate::servers::{self, Flow, MemcachedRelease, Memory};

/// A server that thaws gets to all of its connections within this time.
pub const THAW_TIME: Duration = Duration::from_millis(5);

pub struct Server {
    pub index: usize,
    pub release: MemcachedRelease,
    pub model: RefCell<servers::Server>,
    /// It accepts connections and bytes, and acts on none.
    pub frozen_until: Cell<Option<Instant>>,
    pub down_until: Cell<Instant>,
    pub full_until: Cell<Instant>,
    pub lacks_replicas_until: Cell<Instant>,
    /// Until this time it holds back these replies, and those behind them.
    pub hang: Cell<(Instant, Hang)>,
    log: Rc<Log>,
}

#[derive(Clone, Copy)]
pub enum Hang {
    /// To each `get`, which a probe shows.
    Reads,
    /// To each `get` that finds a value, which only a stored key shows.
    Values,
}

impl Server {
    pub fn new(index: usize, scenario: &Scenario, random: &mut Rng, log: Rc<Log>) -> Server {
        let mut model = match scenario.protocol {
            Protocol::Memcached => servers::Server::memcached(),
            Protocol::Redis => servers::Server::redis(),
        };
        let size_limit = one_of(random, &ITEM_SIZE_LIMITS);
        model.set_item_size_limit(if scenario.has_bulky_values { 3 * BULKY } else { size_limit });
        model.set_scan_seed(random.u64(..));
        let release = one_of(random, scenario.memcached_releases);
        model.set_memcached_release(release);
        let now = Instant::now();
        Server {
            index,
            release,
            model: RefCell::new(model),
            frozen_until: Cell::new(None),
            down_until: Cell::new(now),
            full_until: Cell::new(now),
            lacks_replicas_until: Cell::new(now),
            hang: Cell::new((now, Hang::Reads)),
            log,
        }
    }

    pub fn receive(
        &self,
        session: &mut servers::Connection,
        bytes: &[u8],
        replies: &mut Vec<u8>,
        observe: impl FnMut(&[u8], &[u8]),
    ) -> Flow {
        let mut model = self.model.borrow_mut();
        let is_full = Instant::now() < self.full_until.get();
        model.set_memory(if is_full { Memory::Exhausted } else { Memory::Available });
        model.set_lacks_replicas(Instant::now() < self.lacks_replicas_until.get());
        model.receive_observed(session, bytes, self.log.unix_time(), replies, observe)
    }

    /// The time before which the `reply` to `request` isn't sent.
    pub fn holds_until(&self, request: &[u8], reply: &[u8]) -> Option<Instant> {
        let (until, hang) = self.hang.get();
        if Instant::now() >= until {
            return None;
        }
        let words = request.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let name = words.take(3).find(|word| word[0].is_ascii_alphabetic())?.to_ascii_lowercase();
        let is_read = matches!(&name[..], b"get" | b"gets" | b"mg" | b"mget");
        // Each value has a comma.
        (is_read && (matches!(hang, Hang::Reads) || reply.contains(&b','))).then_some(until)
    }

    /// A server that answered on one connection and froze again before it got to another would
    /// make "a very late write", which is a documented limit.
    pub fn freeze(&self, until: Instant) {
        let now = Instant::now();
        let thaws = self.frozen_until.get();
        if !thaws.is_some_and(|thaws| (thaws..=thaws + THAW_TIME).contains(&now)) {
            self.frozen_until.set(thaws.max(Some(until)));
        }
    }

    pub fn restart(&self, down_until: Instant) {
        self.model.borrow_mut().restart();
        self.frozen_until.set(None);
        self.down_until.set(down_until);
    }

    pub fn value(&self, database: usize, key: &str) -> Option<String> {
        let model = self.model.borrow();
        let value = model.peek(database, key.as_bytes(), self.log.unix_time())?;
        Some(String::from_utf8_lossy(value).into())
    }
}
