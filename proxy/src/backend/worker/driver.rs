//! A server connection's task: it writes the queue's requests in batches, and gives each reply to the
//! oldest. It has one timer. `recovery.rs` deals with late replies and lost connections.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use cacheway_protocol::{
    Cause, Desync, Input, Outcome, Output, ReplyDecoder, ReplyLimits, Status, batch_len,
    encode_batch,
};
use cacheway_routing::config::PoolProtocol;
use tokio::time::Sleep;

use super::batching::WriteHold;
use super::connection::{Entry, Phase, Queue};
use super::pending::PendingRequest;
use super::redirect;
use crate::backend::shared::{ControlConnection, Disconnect, slot_of};
use crate::clock;
use crate::counters::Stopwatch;
use crate::net::{Stream, poll_drain, poll_fill};

/// How long a connection's buffers outlast its last request.
const IDLE_AFTER: Duration = Duration::from_secs(1);

/// Requests stay unencoded while this much is unwritten, so they can still fail as never sent.
const MAX_UNWRITTEN: usize = 256 * 1024;

/// Why a connection ends.
pub enum End {
    /// Nobody needs the connection any more.
    Done,
    Cancelled,
    Lost(Disconnect),
    Desync(Desync),
}

pub struct Driver {
    pub queue: Rc<Queue>,
    stream: Stream,
    input: Input,
    output: Output,
    decoder: ReplyDecoder,
    limits: ReplyLimits,
    is_cluster: bool,
    is_in_memory: bool,
    /// How many entries, from the oldest, have been encoded, and so may have reached the server.
    pub encoded: usize,
    /// The one timer, set for the earliest deadline or before.
    timer: Pin<Box<Sleep>>,
    timer_at: Option<Instant>,
    /// Whether the timer has been set since it was last polled.
    is_timer_fresh: bool,
    pub has_answered: bool,
    write_hold: WriteHold,
    /// When the last reply came.
    pub heard_at: Instant,
    /// When a draining connection stops waiting for the replies to late writes.
    pub give_up_at: Option<Instant>,
}

pub async fn run(queue: Rc<Queue>) {
    let connection = match ControlConnection::open_for_clients(&queue.node, queue.dialect).await {
        Ok(connection) => connection,
        Err(error) => return queue.fail_unopened(error),
    };
    let pool = queue.node.pool();
    queue.node.connections.fetch_add(1, Relaxed);
    let mut driver = Driver {
        queue,
        stream: connection.stream,
        input: connection.input,
        output: Output::default(),
        decoder: ReplyDecoder::default(),
        limits: pool.reply_limits(),
        is_cluster: pool.protocol == PoolProtocol::RedisCluster,
        is_in_memory: pool.memory.is_some(),
        encoded: 0,
        timer: Box::pin(tokio::time::sleep(IDLE_AFTER)),
        timer_at: None,
        is_timer_fresh: false,
        has_answered: false,
        write_hold: WriteHold::default(),
        heard_at: clock::now(),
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
            if count.map_err(|error| End::Lost(error.into()))? == 0 {
                return Err(End::Lost(Disconnect::Closed));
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
        // While the write is held, further requests needn't wake the task.
        if !self.write_hold.is_on() {
            let waker = self.queue.waker.take().unwrap_or_else(|| context.waker().clone());
            self.queue.waker.set(Some(waker));
        }
        Ok(())
    }

    pub fn wake_by(&mut self, moment: Instant) {
        if self.timer_at.is_none_or(|at| moment < at) {
            self.timer.as_mut().reset(moment.into());
            self.timer_at = Some(moment);
            self.is_timer_fresh = true;
        }
    }

    fn on_timer(&mut self) -> Result<(), End> {
        self.limits = self.queue.node.context.pool.load().reply_limits();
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

    fn send(&mut self, context: &mut Context) -> Result<(), End> {
        let new = self.start_clocks();
        // A write to a memory pool is no system call, so there is nothing to save.
        if !self.is_in_memory
            && self.queue.thread.batcher.holds(&mut self.write_hold, new, context.waker())
        {
            return Ok(());
        }
        loop {
            let has_more = self.encode();
            match poll_drain(&mut self.stream, context, &mut self.output) {
                Poll::Ready(Ok(())) if has_more => {}
                Poll::Ready(Err(error)) => return Err(End::Lost(error.into())),
                _ => return Ok(()),
            }
        }
    }

    /// Returns how many requests are new.
    fn start_clocks(&mut self) -> usize {
        let mut entries = self.queue.entries.borrow_mut();
        if entries.back().is_none_or(|entry| entry.started.is_some()) {
            return 0;
        }
        let now = clock::now();
        let mut shortest_timeout = IDLE_AFTER;
        let mut count = 0;
        for entry in entries.iter_mut().rev().take_while(|entry| entry.started.is_none()) {
            entry.started = Some(now);
            count += 1;
            if let Some(pending) = &entry.pending {
                shortest_timeout = shortest_timeout.min(pending.member.pool.timeout.0);
            }
        }
        drop(entries);
        self.wake_by(now + shortest_timeout);
        count
    }

    /// Returns whether any entry was left for lack of room.
    #[inline(never)]
    fn encode(&mut self) -> bool {
        let mut entries = self.queue.entries.borrow_mut();
        while self.encoded < entries.len() && self.output.len() < MAX_UNWRITTEN {
            let first = &entries[self.encoded].request;
            if !first.is_part() {
                encode_batch([first].into_iter(), &mut self.output);
                self.encoded += 1;
                continue;
            }
            let count = self.next_batch_len(&entries);
            let batch = entries.range(self.encoded..self.encoded + count);
            encode_batch(batch.map(|entry| &entry.request), &mut self.output);
            entries[self.encoded].batch = count as u32;
            self.encoded += count;
        }
        self.encoded < entries.len()
    }

    /// How many entries, from the first that isn't encoded, can go as one command.
    #[inline(never)]
    fn next_batch_len(&self, entries: &VecDeque<Entry>) -> usize {
        let first = &entries[self.encoded];
        let Some(leader) = first.pending.as_ref().filter(|pending| !pending.goes_alone) else {
            return 1;
        };
        let slot = self.is_cluster.then(|| slot_of(first.request.key()));
        let neighbours = entries.range(self.encoded + 1..).map_while(|entry| {
            let pending = entry.pending.as_ref().filter(|pending| !pending.goes_alone)?;
            if slot.is_some_and(|slot| slot != slot_of(entry.request.key())) {
                return None;
            }
            Some((&entry.request, leader.reply_to.is_same_command(&pending.reply_to)))
        });
        batch_len([(&first.request, true)].into_iter().chain(neighbours))
    }

    fn deliver(&mut self) -> Result<(), Desync> {
        let now = clock::now();
        self.heard_at = now;
        let oldest = self.queue.entries.borrow().front().and_then(|entry| entry.started);
        let unanswered = self.encoded;
        let mut stopwatch = Stopwatch::stopped_at(now);
        // Answers that show the server to be alive, and haven't been reported yet.
        let mut answered = 0;
        let result = loop {
            answered += self.deliver_values(&mut stopwatch);
            match self.next_outcome() {
                Ok(Some((entry, outcome))) => {
                    entry.observe_latency(&mut stopwatch);
                    self.deliver_outcome(entry, outcome, &mut answered);
                }
                done => break done.map(drop),
            }
        };
        if self.encoded < unanswered {
            self.has_answered = true;
            if let (Some(latency), Some(started)) = (&self.queue.latency, oldest) {
                latency.observe(now - started, now);
            }
        }
        self.queue.node.count_answers(self.queue.thread.index, answered);
        result
    }

    /// Delivers replies for as long as they are values that a client may have as they are, and
    /// returns their number. Not inlined, so that its loop has the registers to itself.
    #[inline(never)]
    fn deliver_values(&mut self, stopwatch: &mut Stopwatch) -> usize {
        // These replies have all arrived, so a delete that is journaled from now on is later.
        let owes_deletes = |pending: &PendingRequest| pending.member.backend().backlog.is_busy();
        let entries = &self.queue.entries;
        if entries.borrow().front().and_then(|head| head.pending.as_ref()).is_none_or(owes_deletes)
        {
            return 0;
        }
        let unanswered = self.encoded;
        while self.encoded > 0 {
            let mut entries = entries.borrow_mut();
            let Some(head) = entries.front().filter(|head| head.pending.is_some()) else { break };
            let batch = head.batch as usize;
            let Some(value) =
                self.decoder.decode_value(&mut self.input, &head.request, batch, &self.limits)
            else {
                break;
            };
            head.observe_latency(stopwatch);
            self.encoded -= 1;
            if let Some(Entry { request, pending: Some(pending), .. }) = entries.pop_front() {
                // Delivering may queue another request.
                drop(entries);
                pending.deliver(&request, Ok(value));
            }
        }
        unanswered - self.encoded
    }

    fn next_outcome(&mut self) -> Result<Option<(Entry, Outcome)>, Desync> {
        let is_poisoned = self.decoder.is_poisoned();
        if self.input.is_empty() && !is_poisoned {
            return Ok(None);
        }
        let mut entries = self.queue.entries.borrow_mut();
        let head = match entries.front() {
            Some(head) if self.encoded > 0 => head,
            _ if is_poisoned => return Err(Desync::ValueNotRead),
            _ => return Err(Desync::Unexpected),
        };
        let batch = head.batch as usize;
        let outcome = self.decoder.decode(&mut self.input, &head.request, batch, &self.limits)?;
        self.encoded -= usize::from(outcome.is_some());
        Ok(outcome.and_then(|outcome| Some((entries.pop_front()?, outcome))))
    }

    fn deliver_outcome(&self, entry: Entry, outcome: Outcome, answered: &mut usize) {
        let node = &self.queue.node;
        match (entry.pending, outcome, entry.late) {
            (Some(pending), Ok(reply), _) => {
                *answered += 1;
                pending.finish(entry.request, Ok(reply));
            }
            (Some(pending), Err(failure), _) => {
                if failure.cause == Cause::Unavailable {
                    node.count_answers(self.queue.thread.index, std::mem::take(answered));
                    node.count_failure(1, &failure);
                } else {
                    *answered += 1;
                }
                redirect::follow_or_fail(node, entry.request, pending, failure);
            }
            (None, outcome, Some(late)) => {
                late.answered(outcome.is_ok_and(|reply| reply.status() != Status::Refused))
            }
            (None, _, None) => {}
        }
    }
}

impl Entry {
    #[inline(always)]
    fn observe_latency(&self, stopwatch: &mut Stopwatch) {
        if let (Some(pending), Some(started)) = (&self.pending, self.started)
            && !self.request.command().blocks
        {
            pending.member.counters.latency.observe(stopwatch.since(started));
        }
    }
}
