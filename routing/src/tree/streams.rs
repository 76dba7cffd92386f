//! Invalidations that leave this proxy, and those that come in.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cacheway_protocol::Protocol;

use super::Target;
use crate::settings::Kafka;

/// An index into [`super::Tree::streams`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId(pub usize);

/// One target of one or more `delete_stream` routes.
#[derive(Clone, Debug)]
pub struct Stream {
    /// Names its queue in the journal, so it must not change between releases.
    pub name: String,
    pub protocol: Protocol,
    pub destination: Destination,
    /// `None` if clients wait for the disk.
    pub sync_every: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Destination {
    Route(Target),
    Kafka(Box<Kafka>),
}

/// Where one source's deletes go.
#[derive(Clone, Debug)]
pub struct SourceRoute {
    pub protocol: Protocol,
    pub route: Target,
    pub freshness: Arc<Freshness>,
}

/// The last moment by which everything in a source's topic is known to have been applied.
#[derive(Debug)]
pub struct Freshness {
    epoch: Instant,
    /// Microseconds since `epoch`, plus one. Zero until the source has caught up once.
    caught_up: AtomicU64,
}

impl Freshness {
    pub(super) fn new() -> Freshness {
        Freshness { epoch: Instant::now(), caught_up: AtomicU64::new(0) }
    }

    pub fn caught_up_to(&self, moment: Instant) {
        let micros = moment.saturating_duration_since(self.epoch).as_micros() as u64;
        self.caught_up.fetch_max(micros + 1, Relaxed);
    }

    /// `None` until the source has caught up once.
    pub fn lag(&self, now: Instant) -> Option<Duration> {
        let micros = self.caught_up.load(Relaxed).checked_sub(1)?;
        Some(now.saturating_duration_since(self.epoch + Duration::from_micros(micros)))
    }
}
