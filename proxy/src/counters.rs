//! What each worker counts, in memory of its own. The admin port adds the workers up.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cacheway_protocol::Class;
use cacheway_routing::tree::Tally;
use tokio::sync::oneshot;

use crate::sync::Counter;

/// The upper bounds of the latency buckets, in microseconds.
pub const BUCKETS: [u64; 16] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 10_000_000,
];

/// One set of counters for each worker.
pub type PerWorker<T> = Arc<[Arc<T>]>;

pub fn per_worker<T: Default>(workers: usize) -> PerWorker<T> {
    (0..workers).map(|_| Arc::default()).collect()
}

pub fn sum<T>(workers: &PerWorker<T>, count: impl Fn(&T) -> u64) -> u64 {
    workers.iter().fold(0, |sum, worker| sum.wrapping_add(count(worker)))
}

#[derive(Debug, Default)]
pub struct Histogram {
    /// Not cumulative. The last is for all that is over the last bound.
    pub buckets: [Counter; BUCKETS.len() + 1],
    pub total_micros: Counter,
}

/// A latency with its bucket, which a whole batch can share.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    micros: u64,
    bucket: usize,
}

impl Sample {
    pub fn new(latency: Duration) -> Sample {
        let micros = latency.as_micros() as u64;
        Sample { micros, bucket: BUCKETS.iter().take_while(|&&bound| micros >= bound).count() }
    }
}

/// Times requests that all end at one moment. Those that also started together share a sample.
pub struct Stopwatch {
    now: Instant,
    started: Instant,
    sample: Sample,
}

impl Stopwatch {
    #[inline]
    pub fn stopped_at(now: Instant) -> Stopwatch {
        Stopwatch { now, started: now, sample: Sample::default() }
    }

    #[inline]
    pub fn since(&mut self, started: Instant) -> Sample {
        if started != self.started {
            self.started = started;
            self.sample = Sample::new(self.now - started);
        }
        self.sample
    }
}

impl Histogram {
    /// The count in each bucket, over all workers.
    pub fn counts<T>(
        workers: &PerWorker<T>,
        of: impl Fn(&T) -> &Histogram,
    ) -> [u64; BUCKETS.len() + 1] {
        std::array::from_fn(|index| sum(workers, |worker| of(worker).buckets[index].get()))
    }

    #[inline]
    pub fn observe(&self, sample: Sample) {
        self.buckets[sample.bucket].add(1);
        self.total_micros.add(sample.micros);
    }
}

#[derive(Debug, Default)]
pub struct ListenerCounters {
    /// Commands, by [`Class`].
    pub requests: [Counter; Class::ALL.len()],
    /// Keys, by what became of them.
    pub results: Tally,
    pub errors_as_misses: Counter,
    pub latency: Histogram,
}

#[derive(Debug, Default)]
pub struct ServerCounters {
    pub results: Tally,
    pub latency: Histogram,
    /// Requests sent or waiting, and not yet answered.
    pub in_flight: Counter,
}

#[derive(Debug, Default)]
pub struct SourceCounters {
    pub messages: AtomicU64,
    pub malformed: AtomicU64,
    pub deletes: AtomicU64,
    /// Messages in the topic whose offsets aren't committed.
    pub backlog: AtomicU64,
    /// Changes that didn't give all their keys.
    pub unresolved: AtomicU64,
    pub needs_flush: AtomicBool,
    /// An operator who has flushed the cache, and waits to hear that the source has taken note.
    pub flush_report: Mutex<Option<oneshot::Sender<()>>>,
}
