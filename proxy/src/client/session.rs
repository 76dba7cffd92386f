//! One client's connection: read, dispatch, collect, write, until it ends.
//!
//! Each round dispatches until something has to be waited for, and that is the session's state:
//!
//! | [`Wait`] | For | The session reads | It is woken by |
//! |---|---|---|---|
//! | `Input` | A whole request | Into the decoder | The socket, or a whole batch of replies |
//! | `Room` | Replies to arrive or be written, or memory | Ahead, while its client is behind | The same, or its turn in line |
//! | `Order` | An earlier request on the next one's key | The same | The socket, or any reply |
//! | `Exclusive` | A command that runs alone | Ahead, to see the client leave | The socket, or a whole batch |
//! | `Closed` | The last replies, as after `quit` | Ahead, while its write is blocked | The same |
//!
//! The session is finished when every reply is written, and it is `Closed` or its input has ended.
//!
//! `account.rs` says how much a session may hold, and `stall.rs` for how long.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cacheway_protocol::{Input, Output, ReplyWriter};
use cacheway_routing::config::Listener;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::access;
use super::account::{Allowance, Turn};
use super::dispatch::{Dispatcher, Wait};
use super::intake::{Intake, Read};
use super::listener::{ListenerSettings, WorkerListener};
use super::pipeline::{Overrun, Pipeline, WakeOn};
use super::stall::{Stall, Verdict};
use crate::backend::worker::ClientActivity;
use crate::clock;
use crate::net::{
    Accepted, SCRATCH_SIZE, Stream, borrow_buffer, poll_drain, poll_fill, poll_fill_exactly,
    return_buffer,
};
use crate::state::ClientPermit;

/// How much is read ahead while a command blocks, in order to see the client leave.
const READ_AHEAD: usize = 1 << 20;

/// What a piece that was read ahead costs besides its bytes.
const PIECE_OVERHEAD: usize = 64;

/// What TLS may hold for a socket that is full, and what it may while memory is tight.
const TLS_BUFFER: usize = 64 * 1024;
const TIGHT_TLS_BUFFER: usize = 16 * 1024;

/// Closing with unread input resets the connection, which can cost the client its last reply. So
/// input is read and dropped first, for up to this long.
const FAREWELL: Duration = Duration::from_secs(1);

struct Session {
    stream: Stream,
    listener: Rc<WorkerListener>,
    pipeline: Rc<Pipeline>,
    dispatcher: Dispatcher,
    writer: ReplyWriter,
    input: Input,
    intake: Intake,
    /// What has been read ahead of the decoder, in the pieces that it came in.
    ahead: VecDeque<Bytes>,
    ahead_len: usize,
    output: Output,
    /// Whether the socket has refused some of `output`.
    is_blocked: bool,
    /// Whether the session waits for the client to take what the kernel has for it.
    is_lagging: bool,
    /// Whether the session should read while its client is behind, and has no room to.
    is_choked: bool,
    tls_buffer: usize,
    /// Whether all that has been read is dispatched, or is less than a request.
    needs_input: bool,
    /// Whether nothing more is to be read.
    has_input_ended: bool,
    /// When the session last made progress, if the listener limits idling.
    active_at: Instant,
    /// Since when the client has been without a user, on a listener that has some.
    anonymous_since: Option<Instant>,
    turn: Turn,
    /// Set while the client holds memory, and it is the client's move.
    stall: Option<Box<Stall>>,
    /// The bytes that have been read and written since the session last slept.
    moved: usize,
    activity: ClientActivity,
}

enum End {
    /// Every reply has been written.
    Finished,
    Lost,
    Dropped(Overrun),
}

/// Starts a client's session on this worker, after its TLS handshake if the listener has one.
pub fn start(accepted: Accepted, listener: Rc<WorkerListener>, permit: ClientPermit) {
    let Ok(stream) = accepted.adopt() else { return };
    let state = listener.settings().listener.clone();
    if state.config.tls.is_none() {
        return drop(spawn_local(serve(stream, listener, permit)));
    }
    let Some(acceptor) = listener.shared.dialer.tls.load().acceptors.get(&state.name).cloned()
    else {
        return;
    };
    spawn_local(async move {
        let handshake = timeout(state.config.limits.handshake.0, acceptor.accept(stream)).await;
        let too_late = |_| Err(std::io::Error::other("limits.handshake has passed"));
        match handshake.unwrap_or_else(too_late) {
            Ok(stream) => {
                spawn_local(serve(Stream::Tls(Box::new(stream.into())), listener, permit));
            }
            Err(error) => {
                let client = permit.client.peer_text();
                tracing::warn!(listener = state.name, client, %error, "a TLS handshake failed");
            }
        }
    });
}

fn serve(
    stream: Stream,
    listener: Rc<WorkerListener>,
    permit: ClientPermit,
) -> impl Future<Output = ()> {
    let pipeline = Pipeline::new(listener.clone());
    listener.sessions.borrow_mut().insert(permit.client.id, Rc::downgrade(&pipeline));
    let mut session = Session {
        dispatcher: Dispatcher::new(listener.clone(), pipeline.clone(), permit),
        turn: Turn::new(listener.ledger.clone()),
        tls_buffer: if matches!(stream, Stream::Tls(_)) { TLS_BUFFER } else { 0 },
        stream,
        listener,
        pipeline,
        writer: ReplyWriter::default(),
        input: Input::default(),
        intake: Intake::default(),
        ahead: VecDeque::new(),
        ahead_len: 0,
        output: Output::default(),
        is_blocked: false,
        is_lagging: false,
        is_choked: false,
        needs_input: true,
        has_input_ended: false,
        active_at: clock::now(),
        anonymous_since: None,
        stall: None,
        moved: 0,
        activity: ClientActivity::default(),
    };
    async move {
        let end =
            poll_fn(|context| session.poll(context).map_or_else(Poll::Ready, |()| Poll::Pending))
                .await;
        session.pipeline.abandon();
        let Session { stream, listener, dispatcher, .. } = { session };
        listener.sessions.borrow_mut().remove(&dispatcher.permit().client.id);
        if let End::Dropped(reason) = &end {
            if reason.is_for_memory() {
                listener.shared.budget.disconnects.fetch_add(1, Relaxed);
            }
            dispatcher.log_disconnect(&listener.settings(), reason);
        }
        let says_farewell = matches!(end, End::Finished) && dispatcher.is_closed();
        let _permit = dispatcher.end();
        if says_farewell {
            let _ = Box::pin(timeout(FAREWELL, bid_farewell(stream))).await;
        }
    }
}

async fn bid_farewell(mut stream: Stream) -> std::io::Result<()> {
    stream.shutdown().await?;
    while poll_fn(|context| poll_fill(&mut stream, context, &mut Input::default())).await? > 0 {}
    Ok(())
}

impl Session {
    /// Does all that can be done now.
    fn poll(&mut self, context: &mut Context) -> Result<(), End> {
        let settings = &*self.listener.settings();
        self.pipeline.clear_waker();
        let mut is_active = false;
        loop {
            let allowance = self.listener.ledger.allowance();
            if allowance.is_tight || self.is_lagging {
                self.watch_client(context, allowance);
            }
            self.pipeline.set_pace(allowance, self.is_behind());
            let was_behind = self.is_behind();
            borrow_buffer(&mut self.output);
            let wait = self.dispatch(settings);
            let has_collected = self
                .pipeline
                .collect(&mut self.writer, &mut self.output, settings)
                .map_err(End::Dropped)?;
            let has_written = self.write(context, settings)?;
            return_buffer(&mut self.output);
            self.charge();
            if has_collected || has_written || (was_behind && !self.is_behind()) {
                is_active = true;
                // Collecting or writing may have made room for more.
                if wait != Wait::Input || allowance.is_tight || self.pipeline.is_head_ready() {
                    continue;
                }
            }
            // A reply that a route has had at hand may have found no room.
            if wait != Wait::Room && self.pipeline.has_dropped() {
                continue;
            }
            if self.read(context, wait, settings)? {
                self.needs_input = false;
                continue;
            }
            if wait == Wait::Room
                && self.has_nothing_to_wait_for()
                && self.pipeline.ask_for_reply(&mut self.turn, context.waker())
            {
                continue;
            }
            let is_spent = wait == Wait::Closed || (wait == Wait::Input && self.has_input_ended);
            if is_spent && !self.is_blocked && self.pipeline.is_empty() {
                return Err(End::Finished);
            }
            self.input.release_if_empty();
            self.turn.keep_if_wanted();
            let is_holding = self.is_behind() || self.pipeline.is_backed_up() || allowance.is_tight;
            if is_holding || !self.input.is_empty() || self.dispatcher.queued_bytes() > 0 {
                self.hold(wait, is_holding).map_err(End::Dropped)?;
            } else {
                self.stall = None;
                self.pipeline.is_watched.set(self.turn.is_in_line());
            }
            self.moved = 0;
            self.pipeline.account.settle();
            self.pipeline.resume_messages(self.is_behind());
            if settings.has_deadlines() {
                self.active_at = if is_active || self.turn.is_in_line() {
                    clock::now()
                } else {
                    self.active_at.max(self.dispatcher.received_at)
                };
                self.check_deadline(&settings.listener.config)?;
            }
            let wake_on = if wait == Wait::Order { WakeOn::AnyReply } else { WakeOn::WholeBatch };
            self.pipeline.set_waker(context.waker(), wake_on);
            return Ok(());
        }
    }

    #[inline]
    fn dispatch(&mut self, settings: &ListenerSettings) -> Wait {
        let wait = self.dispatcher.run(&mut self.input, &mut self.output, settings);
        self.needs_input |= wait == Wait::Input;
        // Waiting in line for a reply first would lose that turn while the request waits for its own.
        let has_no_request = wait == Wait::Room && self.needs_input && self.pipeline.is_empty();
        if has_no_request && !self.is_behind() { Wait::Input } else { wait }
    }

    /// Whether the client has yet to take what was written.
    #[inline]
    fn is_behind(&self) -> bool {
        self.is_blocked || self.is_lagging
    }

    /// Whether neither a server nor the client is going to make room.
    #[inline]
    fn has_nothing_to_wait_for(&self) -> bool {
        !self.is_behind() && !self.pipeline.has_pending()
    }

    /// While memory is tight, a large reply isn't fetched until the client has taken the one before. The
    /// kernel then has room for it, so it seldom stays here.
    #[cold]
    fn watch_client(&mut self, context: &mut Context, allowance: Allowance) {
        if self.tls_buffer > TIGHT_TLS_BUFFER && !self.is_blocked {
            self.tls_buffer = TIGHT_TLS_BUFFER;
            self.stream.limit_tls_buffer(TIGHT_TLS_BUFFER);
        }
        let is_between_replies =
            !self.is_blocked && !self.pipeline.has_pending() && !self.pipeline.is_head_ready();
        if allowance.is_tight
            && is_between_replies
            && self.pipeline.expects_large_reply(allowance.floor)
        {
            self.is_lagging = self.stream.poll_peer_caught_up(context).is_pending();
        } else {
            self.stop_watching_client();
        }
    }

    fn stop_watching_client(&mut self) {
        if std::mem::take(&mut self.is_lagging) {
            self.stream.stop_watching_peer();
        }
    }

    /// Writes all that the socket takes, and returns whether that was anything.
    #[inline]
    fn write(&mut self, context: &mut Context, settings: &ListenerSettings) -> Result<bool, End> {
        if self.is_lagging && !self.output.is_empty() {
            self.stop_watching_client();
        }
        // A reply that was let go leaves nothing to write, though the socket is as full as it was.
        if self.is_blocked && self.output.is_empty() && self.pipeline.has_dropped() {
            let is_full = Pin::new(&mut self.stream).poll_write(context, &[]).is_pending();
            if is_full {
                return Ok(false);
            }
        }
        let moved = self.moved;
        loop {
            let unwritten = self.output.len();
            self.is_blocked = match poll_drain(&mut self.stream, context, &mut self.output) {
                Poll::Ready(Ok(())) => false,
                Poll::Ready(Err(_)) => return Err(End::Lost),
                Poll::Pending => true,
            };
            self.moved += unwritten - self.output.len();
            if self.is_blocked || !self.pipeline.has_piece() {
                return Ok(self.moved > moved);
            }
            if self.write_piece(context, settings)?.is_pending() {
                self.is_blocked = true;
                return Ok(self.moved > moved);
            }
        }
    }

    #[cold]
    fn write_piece(
        &mut self,
        context: &mut Context,
        settings: &ListenerSettings,
    ) -> Result<Poll<()>, End> {
        let piece = self.pipeline.piece().map_err(End::Dropped)?;
        if !piece.is_empty() {
            let count = match Pin::new(&mut self.stream).poll_write(context, &piece) {
                Poll::Ready(Ok(count @ 1..)) => count,
                Poll::Ready(_) => return Err(End::Lost),
                Poll::Pending => return Ok(Poll::Pending),
            };
            self.moved += count;
            self.pipeline.advance_piece(count);
            if count < piece.len() {
                return Ok(Poll::Ready(()));
            }
        }
        self.pipeline.finish_piece(&mut self.writer, &mut self.output, settings);
        // An empty reply is progress too.
        self.moved += 1;
        Ok(Poll::Ready(()))
    }

    #[inline]
    fn charge(&mut self) {
        self.pipeline.charge(
            self.intake.footprint(&self.input, self.pipeline.request_bytes())
                + self.ahead_len
                + self.output.footprint()
                + self.writer.staged_len()
                + self.dispatcher.queued_bytes()
                + if self.is_blocked { self.tls_buffer } else { 0 },
        );
    }

    /// Prepares to sleep on what may be much memory, or for long.
    #[inline(never)]
    fn hold(&mut self, wait: Wait, is_for_long: bool) -> Result<(), Overrun> {
        if is_for_long {
            self.pipeline.compact();
            self.output.compact();
            self.writer.compact();
            self.intake.compact(&mut self.input);
        }
        self.charge();
        let is_much = self.pipeline.account.holds_much(self.listener.ledger.allowance());
        let is_unfinished = !self.input.is_empty() || self.dispatcher.queued_bytes() > 0;
        let is_clients_move = self.is_behind()
            || self.dispatcher.is_blocking()
            || (wait == Wait::Input && is_unfinished && self.pipeline.is_empty());
        self.pipeline.is_watched.set(self.is_choked || self.turn.is_in_line());
        if self.is_choked {
            self.listener.is_tick_awaited.set(true);
        }
        if !is_clients_move || self.turn.is_in_line() || !(is_much || self.is_choked) {
            self.stall = None;
            return Ok(());
        }
        let stall = self.stall.get_or_insert_with(|| Box::new(Stall::new()));
        match stall.judge(self.moved, self.is_choked, &self.listener.shared.budget) {
            Verdict::Wait => {}
            Verdict::LetGo if !self.is_blocked => {}
            Verdict::LetGo => {
                self.pipeline.let_go(self.writer.is_mid_reply());
                self.charge();
            }
            Verdict::Close => return Err(Overrun::Stalled),
        }
        Ok(())
    }

    /// Ends the session if its time to log in or to idle is up, and otherwise notes when it will be.
    fn check_deadline(&mut self, config: &Listener) -> Result<(), End> {
        let now = clock::now();
        let client = &self.dispatcher.permit().client;
        let waits_for_servers = !self.pipeline.is_empty() || self.dispatcher.is_subscribed();
        let mut deadline = None;
        let overrun = if !config.users.is_empty() && access::user_of(config, client).is_none() {
            deadline = Some(*self.anonymous_since.get_or_insert(now) + config.limits.handshake.0);
            Overrun::Login
        } else {
            self.anonymous_since = None;
            if self.is_behind() || !waits_for_servers {
                deadline = config.limits.idle.map(|idle| self.active_at + idle.0);
            }
            Overrun::Idle
        };
        self.pipeline.deadline.set(deadline);
        if deadline.is_some_and(|deadline| deadline <= now) {
            return Err(End::Dropped(overrun));
        }
        Ok(())
    }

    /// `None` if there is no room. Reading ahead never waits in line, since it has no end.
    #[cold]
    fn read_ahead(&mut self, context: &mut Context) -> Option<Poll<std::io::Result<usize>>> {
        let Allowance { floor, room, .. } = self.listener.ledger.allowance();
        let most = room.min(SCRATCH_SIZE).max(floor.saturating_sub(self.ahead_len));
        if most == 0 {
            return None;
        }
        let mut piece = Input::default();
        Some(poll_fill_exactly(&mut self.stream, context, &mut piece, most).map_ok(|count| {
            self.ahead.push_back(Bytes::copy_from_slice(&piece));
            self.ahead_len += count + PIECE_OVERHEAD;
            count
        }))
    }

    /// `None` if there is no room.
    #[inline]
    fn read_input(&mut self, context: &mut Context) -> Option<Poll<std::io::Result<usize>>> {
        let allowance = self.listener.ledger.allowance();
        let read = Read::plan(&self.input, allowance);
        if let Some(size) = read.lacks(self.dispatcher.queued_bytes(), allowance)
            && !self.ask_for_input(size, context)
        {
            return None;
        }
        Some(self.intake.poll_read(&mut self.stream, context, &mut self.input, read))
    }

    #[cold]
    fn ask_for_input(&mut self, size: usize, context: &mut Context) -> bool {
        self.has_nothing_to_wait_for()
            && self.pipeline.account.ask(size, &mut self.turn, context.waker())
    }

    /// Reads if there is reason to, and returns whether anything has changed.
    fn read(
        &mut self,
        context: &mut Context,
        wait: Wait,
        settings: &ListenerSettings,
    ) -> Result<bool, End> {
        self.is_choked = false;
        if wait == Wait::Input
            && let Some(piece) = self.ahead.pop_front()
        {
            self.ahead_len -= piece.len() + PIECE_OVERHEAD;
            self.ahead.shrink_to(self.ahead.len() * 4);
            self.intake.append(&mut self.input, &piece);
            return Ok(true);
        }
        let wants_input = match wait {
            _ if self.has_input_ended => false,
            Wait::Input => true,
            // Many clients send a whole pipeline before they read, and would wait for ever.
            _ if self.is_behind() => true,
            Wait::Exclusive => self.ahead_len < READ_AHEAD,
            Wait::Room | Wait::Order | Wait::Closed => false,
        };
        if wait == Wait::Exclusive
            && (self.has_input_ended || self.listener.is_closing())
            && self.dispatcher.is_blocking()
        {
            return Err(End::Lost);
        }
        if !wants_input {
            return Ok(false);
        }
        if self.ahead_len > settings.limits.request {
            return Err(End::Dropped(Overrun::UnreadRequests));
        }
        let read = match wait {
            Wait::Input => self.read_input(context),
            _ => self.read_ahead(context),
        };
        let Some(read) = read else {
            self.is_choked = self.is_behind() || self.dispatcher.is_blocking();
            return Ok(false);
        };
        match read {
            Poll::Ready(count) => {
                let count = count.map_err(|_| End::Lost)?;
                self.has_input_ended = count == 0;
                self.moved += count;
                self.dispatcher.received_at = clock::now();
                self.listener.batcher.note_read(&mut self.activity, self.dispatcher.received_at);
            }
            Poll::Pending if !self.listener.is_closing() => return Ok(false),
            Poll::Pending => {}
        }
        // A closing listener answers what has arrived by now, and no more.
        self.has_input_ended |= self.listener.is_closing();
        Ok(true)
    }
}
