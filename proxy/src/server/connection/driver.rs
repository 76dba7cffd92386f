//! The connection's task, and its one timer.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use cacheway_protocol::{Desync, Input, Output, ReplyDecoder, ReplyLimits};
use tokio::time::Sleep;

use super::{Phase, Queue};
use crate::clock;
use crate::net::{Stream, poll_fill};
use crate::server::gather::Deferral;
use crate::server::wire::{CLOSED, Wire, lost};

/// How long a connection's buffers outlast its last request.
pub(super) const IDLE_AFTER: Duration = Duration::from_secs(1);

/// Why a connection ends.
pub(super) enum End {
    /// Nobody needs it any more.
    Done,
    Cancelled,
    /// It closed or broke, in these words.
    Lost(String),
    Desync(Desync),
}

pub(super) struct Driver {
    pub queue: Rc<Queue>,
    pub stream: Stream,
    pub input: Input,
    pub output: Output,
    pub decoder: ReplyDecoder,
    pub limits: ReplyLimits,
    pub is_cluster: bool,
    /// How many entries, from the oldest, have been encoded, and so may have reached the server.
    pub encoded: usize,
    /// The one timer, set for the earliest deadline or before.
    timer: Pin<Box<Sleep>>,
    timer_at: Option<Instant>,
    /// Whether the timer has been set since it was last polled.
    is_timer_fresh: bool,
    pub has_answered: bool,
    pub deferral: Deferral,
    /// When it last had a reply.
    pub heard_at: Instant,
    /// When it stops waiting for late replies.
    pub give_up_at: Option<Instant>,
}

pub(super) async fn run(queue: Rc<Queue>) {
    let wire = match Wire::open_for_clients(&queue.node, queue.dialect).await {
        Ok(wire) => wire,
        Err(unopened) => return queue.fail_unopened(unopened),
    };
    let pool = queue.node.common.pool.load_full();
    queue.node.connections.fetch_add(1, Relaxed);
    let mut driver = Driver {
        queue,
        stream: wire.stream,
        input: wire.input,
        output: Output::default(),
        decoder: ReplyDecoder::default(),
        limits: pool.reply_limits(),
        is_cluster: pool.protocol == cacheway_routing::config::PoolProtocol::RedisCluster,
        encoded: 0,
        timer: Box::pin(tokio::time::sleep(IDLE_AFTER)),
        timer_at: None,
        is_timer_fresh: false,
        has_answered: false,
        deferral: Deferral::default(),
        heard_at: Instant::now(),
        give_up_at: None,
    };
    let end =
        poll_fn(|context| driver.poll(context).map_or_else(Poll::Ready, |()| Poll::Pending)).await;
    driver.queue.node.connections.fetch_sub(1, Relaxed);
    let has_unanswered = driver.encoded > 0;
    driver.end(end);
    if has_unanswered {
        driver.stream.reset();
    }
}

impl Driver {
    /// Does all that can be done now.
    fn poll(&mut self, context: &mut Context) -> Result<(), End> {
        if self.queue.phase.get() == Phase::Cancelled {
            return Err(End::Cancelled);
        }
        // Reading comes first, so that a close is seen before anything more is written.
        while let Poll::Ready(count) = poll_fill(&mut self.stream, context, &mut self.input) {
            if count.map_err(|error| End::Lost(lost(error)))? == 0 {
                return Err(End::Lost(CLOSED.into()));
            }
            self.deliver().map_err(End::Desync)?;
        }
        loop {
            self.send(context)?;
            // A timer that is already waiting has this task's waker, and needs no polling.
            let is_due = self.timer_at.is_some()
                && (self.is_timer_fresh || self.timer.is_elapsed())
                && self.timer.as_mut().poll(context).is_ready();
            self.is_timer_fresh = false;
            if !is_due {
                break;
            }
            self.timer_at = None;
            self.on_timer()?;
        }
        if self.queue.phase.get() != Phase::Open && self.queue.entries.borrow().is_empty() {
            return Err(End::Done);
        }
        // While it is held, further requests needn't wake it.
        if !self.deferral.is_on() {
            self.queue
                .waker
                .set(Some(self.queue.waker.take().unwrap_or_else(|| context.waker().clone())));
        }
        Ok(())
    }

    pub(super) fn wake_by(&mut self, moment: Instant) {
        if self.timer_at.is_none_or(|at| moment < at) {
            self.timer.as_mut().reset(moment.into());
            (self.timer_at, self.is_timer_fresh) = (Some(moment), true);
        }
    }

    fn on_timer(&mut self) -> Result<(), End> {
        self.limits = self.queue.node.common.pool.load().reply_limits();
        let mut entries = self.queue.entries.borrow_mut();
        if entries.is_empty() {
            entries.shrink_to(16);
            self.output = Output::default();
            return Ok(());
        }
        drop(entries);
        let now = clock::now();
        self.expire(now)?;
        self.wake_by(now + IDLE_AFTER);
        Ok(())
    }
}
