//! A server connection's task: it writes the queue's requests in batches, as this server can take
//! them, and has one timer. `delivery.rs` deals with the replies, and `recovery.rs` with those that are
//! late and with lost connections. `progress.rs` says when a large transfer is late.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use cacheway_protocol::{
    Adapted, Cause, Input, Output, Profile, Protocol, Reply, ReplyDecoder, ReplyLimits, Request,
    batch_len, encode_batch,
};
use cacheway_routing::config::PoolProtocol;
use tokio::time::Sleep;

use super::batching::WriteHold;
use super::connection::{Entry, Phase, Purpose, Queue};
use super::delivery::OutOfStep;
use super::groups::Groups;
use super::lanes::LARGE;
use super::progress::Progress;
use crate::backend::shared::{Disconnect, Merging, Node, Stay, open_vital, slot_of};
use crate::clock;
use crate::net::{Stream, poll_drain, poll_drain_in_two, poll_fill};

/// How long a connection's buffers outlast its last request.
const IDLE_AFTER: Duration = Duration::from_secs(1);

/// Requests stay unencoded while this much is unwritten, so they can still fail as never sent.
const MAX_UNWRITTEN: usize = 256 * 1024;

/// A request of this size starts a group, so that the replies before it needn't wait until it is
/// written and accepted.
const LARGE_REQUEST: usize = 64 * 1024;

/// Before 1.6.39, memcached can leave the end of a TLS record unread until more arrives. So a write of
/// over this size ends with a record of one byte.
const LONG_WRITE: usize = 8 * 1024;

/// Why a connection ends.
pub enum End {
    /// Nobody needs the connection any more.
    Done,
    Cancelled,
    /// It is borrowed, and the server has no room for one that matters more.
    Evicted,
    /// It is borrowed, and its blocked command can't be ended in any other way.
    Drained,
    Lost(Disconnect),
    OutOfStep(OutOfStep),
}

pub struct Driver {
    pub queue: Rc<Queue>,
    stream: Stream,
    pub stay: Arc<Stay>,
    pub input: Input,
    output: Output,
    pub decoder: ReplyDecoder,
    pub limits: ReplyLimits,
    pub profile: Profile,
    /// Whether the server takes every request as it is.
    pub is_current: bool,
    pub groups: Groups,
    merging: Merging,
    is_cluster: bool,
    is_in_memory: bool,
    is_memcached_over_tls: bool,
    is_long_write: bool,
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
    pub progress: Progress,
    /// When a draining connection stops waiting for the replies to late writes.
    pub give_up_at: Option<Instant>,
}

pub async fn run(queue: Rc<Queue>) {
    let opened = if queue.purpose.get() == Purpose::Shared {
        Box::pin(open_vital(&queue.node, queue.dialect)).await
    } else {
        Box::pin(queue.open_spare()).await
    };
    let (connection, profile) = match opened {
        Ok(opened) => opened,
        Err(error) => return queue.fail_unopened(error),
    };
    connection.stream.limit_unsent();
    let pool = queue.node.pool();
    queue.node.connections.fetch_add(1, Relaxed);
    let client_id = connection.client_id();
    let mut driver = Driver {
        merging: merging_for(&queue.node, &profile),
        groups: Groups::new(if pool.fences { profile.fence() } else { None }),
        is_current: profile.is_current(),
        profile,
        queue,
        stream: connection.stream,
        stay: connection.stay,
        input: connection.input,
        output: Output::default(),
        decoder: ReplyDecoder::default(),
        limits: pool.reply_limits(),
        is_cluster: pool.protocol == PoolProtocol::RedisCluster,
        is_in_memory: pool.memory.is_some(),
        is_memcached_over_tls: pool.protocol == PoolProtocol::Memcached && pool.tls.is_some(),
        is_long_write: false,
        encoded: 0,
        timer: Box::pin(tokio::time::sleep(IDLE_AFTER)),
        timer_at: None,
        is_timer_fresh: false,
        has_answered: false,
        write_hold: WriteHold::default(),
        heard_at: clock::now(),
        progress: Progress::new(clock::recent()),
        give_up_at: None,
    };
    let end = match driver.drive_as_spare(client_id).await {
        Some(end) => end,
        None => driver.drive().await,
    };
    driver.queue.node.connections.fetch_sub(1, Relaxed);
    let has_unanswered = driver.encoded > 0;
    driver.end(end);
    if has_unanswered {
        driver.stream.reset();
    }
}

impl Driver {
    /// Runs the connection to its end. The future can be dropped and made anew at any time.
    pub fn drive(&mut self) -> impl Future<Output = End> {
        poll_fn(|context| self.poll(context).map_or_else(Poll::Ready, |()| Poll::Pending))
    }

    /// Does all that can be done now.
    fn poll(&mut self, context: &mut Context) -> Result<(), End> {
        if self.queue.phase.get() == Phase::Cancelled {
            return Err(End::Cancelled);
        }
        // Reading comes first, so that a close is seen before anything more is written.
        while let Poll::Ready(count) = poll_fill(&mut self.stream, context, &mut self.input) {
            let count = count.map_err(|error| End::Lost(error.into()))?;
            if count == 0 {
                return Err(End::Lost(Disconnect::Closed));
            }
            self.groups.count_bytes(count);
            let unanswered = self.unanswered();
            self.deliver().map_err(End::OutOfStep)?;
            let replies = unanswered.saturating_sub(self.unanswered());
            if self.progress.count(count, replies, self.heard_at) {
                self.look_for_clog(self.heard_at)?;
            }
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
        self.merging = merging_for(&self.queue.node, &self.profile);
        let mut entries = self.queue.entries.borrow_mut();
        if entries.is_empty() {
            self.groups.held = Vec::new();
            entries.shrink_to(16);
            self.output = Output::default();
            return Ok(());
        }
        drop(entries);
        let now = clock::now();
        self.end_blocking_if_moved()?;
        self.expire(now)?;
        self.look_for_clog(now)?;
        self.wake_by(now + IDLE_AFTER);
        Ok(())
    }

    /// Tells the pool if the next reply is for a large transfer that has lasted for `slow_after`.
    #[inline(never)]
    fn look_for_clog(&mut self, now: Instant) -> Result<(), End> {
        let queue = self.queue.clone();
        let is_shared = matches!(queue.purpose.get(), Purpose::Shared | Purpose::Lane);
        let entries = queue.entries.borrow();
        let Some(Entry { request, started: Some(started), .. }) =
            entries.get(self.groups.held.len())
        else {
            return Ok(());
        };
        let is_large = request.size().max(self.input.len()) >= LARGE;
        if !is_large || !is_shared || self.is_in_memory || queue.phase.get() != Phase::Open {
            return Ok(());
        }
        let slow_at = *started + queue.node.context.pool.load().health.slow_after.0;
        if now < slow_at {
            return Ok(());
        }
        // The link is better used for the replies that somebody waits for.
        if entries.iter().all(|entry| entry.pending.is_none() && !entry.request.effect().writes()) {
            return Err(End::Done);
        }
        let request = request.clone();
        drop(entries);
        if let Some(pool) = queue.pool.upgrade() {
            pool.clog(&queue, &request, now);
        }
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
            // Answering a request here may have queued another.
            if !self.is_current {
                self.start_clocks();
            }
            let unwritten = self.output.len();
            let written = self.write(context);
            if std::mem::replace(&mut self.progress.is_blocked, written.is_pending()) {
                self.count_written(unwritten - self.output.len());
            }
            match written {
                Poll::Ready(Ok(())) if has_more => {}
                Poll::Ready(Err(error)) => return Err(End::Lost(error.into())),
                _ => return Ok(()),
            }
        }
    }

    #[inline(always)]
    fn write(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.is_long_write |= self.is_memcached_over_tls && self.output.len() > LONG_WRITE;
        if !self.is_long_write {
            return poll_drain(&mut self.stream, context, &mut self.output);
        }
        let written = poll_drain_in_two(&mut self.stream, context, &mut self.output);
        self.is_long_write = written.is_pending();
        written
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
        let queue = self.queue.clone();
        let mut entries = queue.entries.borrow_mut();
        let mut unsent = Vec::new();
        let mut is_prefaced = false;
        while self.encoded < entries.len() && (is_prefaced || self.output.len() < MAX_UNWRITTEN) {
            let first = &entries[self.encoded];
            if first.request.size() >= LARGE_REQUEST && !is_prefaced {
                self.groups.close(&mut self.output);
                self.wake_by(clock::recent() + queue.node.context.pool.load().health.slow_after.0);
            }
            // Only a preface has nobody waiting before it is sent. No fence may come behind it.
            is_prefaced = first.pending.is_none();
            let adapted =
                if self.is_current { Adapted::Same } else { self.profile.adapt(&first.request) };
            let count = match adapted {
                Adapted::Same if first.request.is_part() => self.encode_parts(&mut entries),
                Adapted::Same => self.encode_whole(&first.request),
                Adapted::Respelled(request) => self.encode_whole(&request),
                adapted => {
                    unsent.extend(entries.remove(self.encoded).map(|entry| (entry, adapted)));
                    continue;
                }
            };
            self.encoded += count;
            if self.groups.add(count) && !is_prefaced {
                self.groups.close(&mut self.output);
            }
        }
        self.groups.close(&mut self.output);
        drop(entries);
        for (entry, adapted) in unsent {
            self.answer_unsent(entry, adapted);
        }
        self.encoded < queue.entries.borrow().len()
    }

    #[inline(always)]
    fn encode_whole(&mut self, request: &Request) -> usize {
        encode_batch([request].into_iter(), &mut self.output);
        1
    }

    /// Encodes as many entries as can go as one command, and returns their number.
    #[inline(always)]
    fn encode_parts(&mut self, entries: &mut VecDeque<Entry>) -> usize {
        let count = self.next_batch_len(entries);
        let mut length = count as u32;
        let batch = entries.range_mut(self.encoded..self.encoded + count).map(|entry| {
            entry.batch = std::mem::take(&mut length);
            &entry.request
        });
        encode_batch(batch, &mut self.output);
        count
    }

    /// How many entries, from the first that isn't encoded, can go as one command.
    #[inline(never)]
    fn next_batch_len(&self, entries: &VecDeque<Entry>) -> usize {
        let first = &entries[self.encoded];
        let Some(leader) = &first.pending else { return 1 };
        if leader.goes_alone || self.merging == Merging::Never {
            return 1;
        }
        let slot = self.is_cluster.then(|| slot_of(first.request.key()));
        let mut strangers =
            if self.merging == Merging::AcrossClients { self.groups.batch_limit() - 1 } else { 0 };
        let neighbours = entries.range(self.encoded + 1..).map_while(|entry| {
            let pending = entry.pending.as_ref().filter(|pending| !pending.goes_alone)?;
            if slot.is_some_and(|slot| slot != slot_of(entry.request.key())) {
                return None;
            }
            let is_same_command = leader.reply_to.is_same_command(&pending.reply_to);
            strangers = strangers.checked_sub(usize::from(!is_same_command))?;
            Some((&entry.request, is_same_command))
        });
        batch_len([(&first.request, true)].into_iter().chain(neighbours))
    }

    /// Answers a request that this server isn't sent.
    #[cold]
    fn answer_unsent(&self, Entry { request, pending, .. }: Entry, adapted: Adapted) {
        let Some(pending) = pending else { return };
        let reply = if let Adapted::Answered(reply) = adapted {
            reply
        } else {
            let node = &self.queue.node;
            node.knowledge().note_lacking(&node.address, &request);
            let name = request.command().name;
            let what = format!("is {}, which lacks `{name}` or these options of it", self.profile);
            Reply::refused(request.protocol(), node.failure(Cause::Error, what).text())
        };
        pending.finish(request, Ok(reply));
    }

    /// Merges fewer requests from now on, as all connections to the server will for a while.
    pub fn limit_merging(&mut self, merging: Merging) {
        self.queue.node.knowledge().limit_merging(merging);
        self.merging = self.merging.max(merging);
    }
}

fn merging_for(node: &Node, profile: &Profile) -> Merging {
    let pool = node.pool();
    let most = if profile.hangs_up() {
        // twemproxy closes the connection if one of a command's several keys has a dead server.
        Merging::Never
    } else if pool.protocol() == Protocol::Redis && pool.user.is_some() {
        // Redis refuses a whole command for one key that the user may not use.
        Merging::WithinCommand
    } else {
        Merging::AcrossClients
    };
    most.max(node.knowledge().merging())
}
