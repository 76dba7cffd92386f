//! Sending a backlog's deletes no faster than their server takes them.
//!
//! Each key is tried once, as soon as it is pending. Those that have failed are tried again on a timer,
//! a few at first, and the rest only for as long as some are confirmed. So a server that refuses
//! deletes costs one request for each new key, and a sample now and then.

use std::time::{Duration, Instant};

use tokio::task::yield_now;
use tokio::time::sleep;

use super::backlog::{Backlog, Replaying};
use super::keys::StoredKey;
use super::state::{Cursor, Pending, Stage};
use crate::clock;
use crate::recurring::Recurring;

/// Deletes in flight at once: at least, at first or after a failure, and at most.
const MIN_BATCH: usize = 4;
const FIRST_BATCH: usize = 128;
const MAX_BATCH: usize = 4096;

/// How many of the keys that have failed are tried again, to see if the server has changed.
const SAMPLE: usize = 32;

/// The least time between passes that leave keys behind, and before the first retry.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);

pub struct Timing {
    /// How long the server has to answer.
    pub timeout: Duration,
    /// The longest time between retries.
    pub retry_every: Duration,
}

/// What came of one batch.
pub struct Delivery {
    pub confirmed: usize,
    /// Why one of the others wasn't.
    pub cause: Option<String>,
    /// How long the server took.
    pub time: Duration,
}

pub struct Pacer {
    backlog: Backlog,
    batch: usize,
    /// The quickest that a batch has been confirmed, which stands for the round trip.
    round_trip: Option<Duration>,
    /// Where the next sample begins, so that keys which always fail don't hide the others.
    retry_cursor: Cursor,
    /// When that is due, and the pause before it.
    retry: Option<(Instant, Duration)>,
    tries_all: bool,
    failures: Recurring,
}

/// Which keys a walk sends.
#[derive(Clone, Copy, PartialEq)]
enum Keys {
    All,
    New,
    Failed,
}

/// What a pass has come across.
#[derive(Default)]
struct Findings {
    cause: Option<String>,
    has_left_keys: bool,
    search_time: Duration,
}

impl Pacer {
    pub fn new(backlog: Backlog) -> Pacer {
        Pacer {
            backlog,
            batch: FIRST_BATCH,
            round_trip: None,
            retry_cursor: Cursor::START,
            retry: None,
            tries_all: true,
            failures: Recurring::default(),
        }
    }

    /// Has the next pass try every key, since a server has returned.
    pub fn start_over(&mut self) {
        self.tries_all = true;
        self.batch = self.batch.min(FIRST_BATCH);
    }

    /// Sends what is due of the keys that `is_reachable`.
    pub async fn pass(
        &mut self,
        timing: &Timing,
        is_reachable: impl Fn(&StoredKey) -> bool,
        mut send: impl AsyncFnMut(Vec<Replaying>) -> Delivery,
    ) -> Pass {
        let is_retry_due = self.retry.is_some_and(|(at, _)| at <= clock::now());
        let walks: &[Keys] = if std::mem::take(&mut self.tries_all) {
            &[Keys::All]
        } else if is_retry_due {
            &[Keys::Failed, Keys::New]
        } else {
            &[Keys::New]
        };
        let mut findings = Findings::default();
        for &keys in walks {
            self.walk(keys, timing, &is_reachable, &mut send, &mut findings).await;
        }
        let has_left_keys = findings.has_left_keys || findings.cause.is_some();
        if !has_left_keys {
            self.retry = None;
        } else if self.retry.is_none() || is_retry_due {
            let pause = self.retry.map_or(SHORTEST_PAUSE, |(_, pause)| pause * 2);
            let pause = pause.min(timing.retry_every);
            self.retry = Some((clock::now() + pause, pause));
        }
        let failures = findings.cause.and_then(|cause| Some((cause, self.failures.note()?)));
        Pass {
            failures,
            has_recovered: !has_left_keys && self.failures.end(),
            rest: has_left_keys.then(|| SHORTEST_PAUSE.max(findings.search_time * 10)),
        }
    }

    pub fn retry_at(&self) -> Option<Instant> {
        self.retry.map(|(at, _)| at)
    }

    async fn walk(
        &mut self,
        keys: Keys,
        timing: &Timing,
        is_reachable: &impl Fn(&StoredKey) -> bool,
        send: &mut impl AsyncFnMut(Vec<Replaying>) -> Delivery,
        findings: &mut Findings,
    ) {
        let is_retry = keys == Keys::Failed;
        let mut cursor = if is_retry { self.retry_cursor } else { Cursor::START };
        let mut size = if is_retry { self.batch.min(SAMPLE) } else { self.batch };
        while !cursor.is_at_end() {
            let started = clock::now();
            let batch = self.backlog.begin_replay(&mut cursor, size, |key, pending| {
                let is_wanted = keys.include(pending) && is_reachable(key);
                findings.has_left_keys |= !is_wanted && !is_retry;
                is_wanted
            });
            findings.search_time += clock::now() - started;
            let count = batch.len();
            if count == 0 {
                yield_now().await;
                continue;
            }
            let delivery = send(batch).await;
            self.adapt(count, &delivery, timing.timeout);
            size = self.batch.min(size * 2);
            findings.cause = delivery.cause.or(findings.cause.take());
            if is_retry && delivery.confirmed == 0 {
                break;
            }
        }
        if is_retry {
            self.retry_cursor = if cursor.is_at_end() { Cursor::START } else { cursor };
        }
    }

    /// Sizes the next batch to keep the server busy for a quarter of the time that it has to spare.
    fn adapt(&mut self, count: usize, delivery: &Delivery, timeout: Duration) {
        if delivery.confirmed < count {
            self.batch = self.batch.min(FIRST_BATCH);
        } else if self.batch == MIN_BATCH || self.round_trip.is_none_or(|it| delivery.time < it) {
            self.round_trip = Some(delivery.time);
        }
        let round_trip = self.round_trip.unwrap_or_default();
        let busy_time = delivery.time.saturating_sub(round_trip);
        let allowed = timeout.saturating_sub(round_trip) / 4;
        if busy_time > allowed {
            let share = allowed.div_duration_f64(busy_time).max(0.25);
            self.batch = ((self.batch as f64 * share) as usize).max(MIN_BATCH);
        } else if delivery.confirmed == self.batch && busy_time * 2 <= allowed {
            self.batch = (self.batch * 2).min(MAX_BATCH);
        }
    }
}

/// What the caller has to say and do after a pass.
pub struct Pass {
    /// If it is time to log that deletes fail: why, and in how many passes since that was last said.
    pub failures: Option<(String, u64)>,
    /// Whether failures that were logged are over.
    pub has_recovered: bool,
    rest: Option<Duration>,
}

impl Pass {
    /// Each new delete asks for another pass, which would search the keys that are left once more.
    pub async fn rest(self) {
        if let Some(time) = self.rest {
            sleep(time).await;
        }
    }
}

impl Keys {
    fn include(self, pending: &Pending) -> bool {
        match self {
            Keys::All => true,
            Keys::New => pending.stage == Stage::Waiting,
            Keys::Failed => pending.stage != Stage::Waiting,
        }
    }
}
