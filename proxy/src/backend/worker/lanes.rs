//! Keeping small requests from waiting behind large transfers, by spreading a worker's shared
//! connection over several *lanes* for as long as such transfers are slow.
//!
//! A lane is *clogged* while it has a large transfer, or what was queued when one was found slow. The
//! first row that fits gives a request its lane:
//!
//! | The request | Goes on |
//! |---|---|
//! | Has keys on two lanes | None yet: it is parked |
//! | Has a key on a lane | That one |
//! | Is large, or its key has been | A clogged lane, or else one that the others don't use |
//! | Any other | A lane that isn't clogged, a new one if need be, or else the shortest |
//!
//! So all that is in flight on one key is in one queue, in its order. The rules for retries and late
//! writes look only at that queue, and hold as they do for a single connection.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use cacheway_protocol::{Dialect, Request};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::connection::{Connection, Entry, Purpose, Queue};
use super::pending::PendingRequest;
use crate::journal::StoredKeys;

/// For each worker, server and dialect.
const MAX_LANES: usize = 4;

/// A request of this size is large, and so is a reply of which this much has come.
pub const LARGE: usize = 16 * 1024;

/// How long a slow transfer is remembered: its key counts as large, and the lanes stay.
const MEMORY: Duration = Duration::from_secs(10);
const MAX_LARGE_KEYS: usize = 4096;

/// How long no lane is added after one couldn't be opened.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);

pub struct Lanes {
    lanes: Vec<Lane>,
    /// When each key's transfer was last found slow.
    large_keys: HashMap<u64, Instant>,
    clogged_at: Instant,
    rescued_at: Option<Instant>,
    refused_at: Option<Instant>,
}

/// Its entries are numbered from 1, in their order. A number is in flight unless the oldest is higher.
struct Lane {
    connection: Connection,
    last_number: u64,
    /// The number of each key's latest entry. Two keys with one hash only share a lane needlessly.
    keys: HashMap<u64, u64>,
    clogged_through: u64,
}

/// A request's keys are on two lanes, so on either it could overtake an earlier one.
pub struct Divided;

impl Lanes {
    pub fn new(connections: Vec<Connection>, now: Instant) -> Lanes {
        Lanes {
            lanes: connections.into_iter().map(Lane::new).collect(),
            large_keys: HashMap::new(),
            clogged_at: now,
            rescued_at: None,
            refused_at: None,
        }
    }

    pub fn connections(&self) -> impl Iterator<Item = &Connection> {
        self.lanes.iter().map(|lane| &lane.connection)
    }

    /// The index of the request's lane, for [`Self::push`].
    pub fn choose(
        &mut self,
        request: &Request,
        now: Instant,
        open: impl FnOnce(Purpose) -> Connection,
    ) -> Result<usize, Divided> {
        self.lanes.retain(|lane| lane.connection.is_open());
        let lanes = &self.lanes;
        let dialect = request.dialect();
        let own = || (0..lanes.len()).filter(|&index| lanes[index].connection.serves(dialect));
        let mut bound = own().filter(|&index| hashes(request).any(|key| lanes[index].has(key)));
        if let Some(index) = bound.next() {
            return if bound.next().is_none() { Ok(index) } else { Err(Divided) };
        }
        let clear = own().rfind(|&index| !lanes[index].is_clogged());
        let is_large = self.is_large(request, now);
        let fitting = if is_large {
            let clogged = own().find(|&index| lanes[index].is_clogged());
            clogged.or_else(|| own().find(|&index| Some(index) != clear))
        } else {
            clear
        };
        if let Some(index) = fitting {
            return Ok(index);
        }
        let shortest = own().min_by_key(|&index| lanes[index].len());
        let is_paused = self.refused_at.is_some_and(|at| now < at + PAUSE_AFTER_REFUSAL);
        let purpose = match shortest {
            Some(index) if is_paused || own().count() >= MAX_LANES => return Ok(index),
            Some(_) => Purpose::Lane,
            None => Purpose::Shared,
        };
        // Small requests take the last lane that is clear.
        let index = if is_large { 0 } else { lanes.len() };
        self.lanes.insert(index, Lane::new(open(purpose)));
        Ok(index)
    }

    pub fn push(
        &mut self,
        index: usize,
        request: Request,
        pending: Option<PendingRequest>,
        now: Instant,
    ) {
        let is_large = self.is_large(&request, now);
        let lane = &mut self.lanes[index];
        lane.last_number += 1;
        lane.forget_answered_keys();
        lane.keys.extend(hashes(&request).map(|key| (key, lane.last_number)));
        if is_large {
            lane.clogged_through = lane.last_number;
        }
        lane.connection.push_numbered(request, pending, lane.last_number);
    }

    /// Notes that the transfer for `request` on `queue` is slow. Returns the reads that are to be sent
    /// again, on another lane.
    pub fn clog(
        &mut self,
        queue: &Queue,
        request: &Request,
        now: Instant,
    ) -> Vec<(Request, PendingRequest)> {
        self.clogged_at = now;
        if self.large_keys.len() >= MAX_LARGE_KEYS {
            self.large_keys.clear();
        }
        self.large_keys.extend(hashes(request).take(1).map(|key| (key, now)));
        let is_it = |lane: &Lane| std::ptr::eq(&**lane.connection.queue(), queue);
        let Some(index) = self.lanes.iter().position(is_it) else { return Vec::new() };
        self.lanes[index].clogged_through = self.lanes[index].last_number;
        // Some of the reads may be large too, and then cross the link twice.
        if self.rescued_at.is_some_and(|at| now < at + MEMORY) {
            return Vec::new();
        }
        self.rescued_at = Some(now);
        self.rescue(index, now)
    }

    /// Takes from a lane the reads of each key on which it has nothing else. Nobody then waits for
    /// what stays of that key, and it changes nothing, so the key is free to go on another lane.
    fn rescue(&mut self, index: usize, now: Instant) -> Vec<(Request, PendingRequest)> {
        let mut entries = self.lanes[index].connection.queue().entries.borrow_mut();
        let must_stay = |entry: &&Entry| self.is_large(&entry.request, now) || !may_leave(entry);
        let staying: HashSet<u64> =
            entries.iter().filter(must_stay).flat_map(|entry| hashes(&entry.request)).collect();
        let mut rescued = Vec::new();
        for entry in entries.iter_mut() {
            if may_leave(entry)
                && !hashes(&entry.request).any(|key| staying.contains(&key))
                && let Some(mut pending) = entry.pending.take()
            {
                pending.is_retry = true;
                rescued.push((entry.request.clone(), pending));
            }
        }
        drop(entries);
        self.lanes[index].keys.retain(|key, _| staying.contains(key));
        rescued
    }

    /// Notes that a lane couldn't be opened. Returns whether another can take its requests.
    pub fn refuse(&mut self, dialect: Dialect, now: Instant) -> bool {
        self.refused_at = Some(now);
        self.connections().any(|connection| connection.serves(dialect))
    }

    /// Whether transfers are no longer slow, and one lane of each dialect has all that is in flight.
    pub fn may_merge(&self, now: Instant) -> bool {
        let mut dialects = HashSet::new();
        let mut busy = self.lanes.iter().filter(|lane| lane.len() > 0);
        now >= self.clogged_at + MEMORY
            && busy.all(|lane| dialects.insert(lane.connection.queue().dialect))
    }

    /// One connection for each dialect. See [`Self::may_merge`].
    pub fn merge(mut self) -> Vec<Connection> {
        self.lanes.retain(|lane| lane.connection.is_open());
        self.lanes.sort_by_key(|lane| lane.len() == 0);
        let mut dialects = HashSet::new();
        self.lanes.retain(|lane| dialects.insert(lane.connection.queue().dialect));
        for connection in self.connections() {
            connection.queue().purpose.set(Purpose::Shared);
        }
        self.lanes.into_iter().map(|lane| lane.connection).collect()
    }

    fn is_large(&self, request: &Request, now: Instant) -> bool {
        let was_slow = |key| self.large_keys.get(&key).is_some_and(|&at| now < at + MEMORY);
        // Once no transfer is slow, all requests take one lane, so that the lanes can merge.
        now < self.clogged_at + MEMORY && (request.size() >= LARGE || hashes(request).any(was_slow))
    }
}

impl Lane {
    fn new(connection: Connection) -> Lane {
        let mut last_number = 0;
        let mut keys = HashMap::new();
        for entry in connection.queue().entries.borrow_mut().iter_mut() {
            last_number += 1;
            entry.number = last_number;
            keys.extend(hashes(&entry.request).map(|key| (key, last_number)));
        }
        Lane { connection, last_number, keys, clogged_through: 0 }
    }

    fn len(&self) -> usize {
        self.connection.queue().entries.borrow().len()
    }

    fn oldest_number(&self) -> u64 {
        self.connection.queue().entries.borrow().front().map_or(u64::MAX, |entry| entry.number)
    }

    fn has(&self, key: u64) -> bool {
        self.keys.get(&key).is_some_and(|&number| number >= self.oldest_number())
    }

    fn is_clogged(&self) -> bool {
        self.clogged_through >= self.oldest_number()
    }

    /// Does so only when the table is full, so that it stays within a few times the keys in flight.
    fn forget_answered_keys(&mut self) {
        if self.keys.len() == self.keys.capacity() {
            let oldest = self.oldest_number();
            self.keys.retain(|_, number| *number >= oldest);
            self.keys.reserve(self.keys.len().max(64));
        }
    }
}

/// Whether the entry is a read that may be sent a second time, at once.
fn may_leave(entry: &Entry) -> bool {
    let request = &entry.request;
    let is_free = |pending: &PendingRequest| {
        !pending.is_retry
            && pending.pinned.is_none()
            && !pending.member.client.has_parked_on(&StoredKeys::of(request))
    };
    !request.effect().writes()
        && !request.is_keyless()
        && !request.is_multi_key()
        && entry.pending.as_ref().is_none_or(is_free)
}

fn hashes(request: &Request) -> impl Iterator<Item = u64> {
    let database = request.dialect().database.into();
    request.keys().into_iter().map(move |key| xxh3_64_with_seed(key, database))
}
