//! All that routes know of the world: servers, streams and time.

use std::rc::Rc;
use std::time::{Duration, Instant};

use cacheway_protocol::Request;
use futures_util::future::LocalBoxFuture;

use super::{Caller, Journey, ReplyTo, ServerId};

/// A worker, as its routes see it.
pub trait Host {
    /// Queues `request` for `server`. Requests from one worker reach a server in the order queued,
    /// if their journeys are direct. `reply_to` is always answered, perhaps before this returns.
    fn send(
        &self,
        server: ServerId,
        request: Request,
        reply_to: ReplyTo,
        caller: Option<&Rc<dyn Caller>>,
    ) -> Journey;

    /// How the server that holds `key` is doing.
    fn condition(&self, server: ServerId, key: &[u8]) -> Condition;

    /// Queues a delete of each of the request's keys. Completes when the client may be answered.
    fn enqueue(
        &self,
        stream: super::StreamId,
        request: &Request,
    ) -> LocalBoxFuture<'static, Result<(), String>>;

    fn now(&self) -> Instant;

    fn unix_time(&self) -> Duration;

    fn sleep(&self, time: Duration) -> LocalBoxFuture<'static, ()>;

    fn spawn(&self, task: LocalBoxFuture<'static, ()>);

    /// Like [`Self::spawn`], for a blocking command's task, which may never end.
    fn spawn_blocked(&self, task: LocalBoxFuture<'static, ()>) {
        self.spawn(task);
    }

    /// Whether two servers are known to hold the same keys, as one server under two names does.
    fn share_keys(&self, _one: ServerId, _other: ServerId) -> bool {
        false
    }

    /// Whether a former owner has missed a flush, so that none of its values may be used.
    fn has_missed_flush(&self, _server: ServerId) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    pub is_down: bool,
    /// Whether `latency` is over the pool's `slow_after`.
    pub is_slow: bool,
    /// How long its answers have taken of late. Zero if there were none.
    pub latency: Duration,
}
