//! One client's connection: read, dispatch, collect, write, until it ends.
//!
//! Each round dispatches until something has to be waited for, and that is the session's state:
//!
//! | [`Wait`] | For | The session reads | It is woken by |
//! |---|---|---|---|
//! | `Input` | A whole request | Into the decoder | The socket, or a whole batch of replies |
//! | `Room` | Replies to arrive or be written | Ahead, while its write is blocked | The same |
//! | `Order` | An earlier request on the next one's key | The same | The socket, or any reply |
//! | `Exclusive` | A command that runs alone | Ahead, to see the client leave | The socket, or a whole batch |
//! | `Closed` | The last replies, as after `quit` | Ahead, while its write is blocked | The same |
//!
//! The session is finished when every reply is written, and it is `Closed` or its input has ended.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cacheway_protocol::{Input, Output, ReplyWriter};
use cacheway_routing::config::Listener;
use tokio::io::AsyncWriteExt;
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::access;
use super::dispatch::{Dispatcher, Wait};
use super::listener::{ListenerSettings, WorkerListener};
use super::pipeline::{BUFFER_TARGET, Overrun, Pipeline, WakeOn};
use crate::backend::worker::ClientActivity;
use crate::clock;
use crate::net::{Accepted, Stream, borrow_buffer, poll_drain, poll_fill, return_buffer};
use crate::state::ClientPermit;

/// How much is read ahead while a command blocks, in order to see the client leave.
const READ_AHEAD: usize = 1 << 20;

/// What a piece that was read ahead costs besides its bytes.
const PIECE_OVERHEAD: usize = 64;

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
    /// What has been read ahead of the decoder, in the pieces that it came in.
    ahead: VecDeque<Bytes>,
    ahead_len: usize,
    output: Output,
    /// Whether the socket has refused some of `output`.
    is_blocked: bool,
    /// Whether nothing more is to be read.
    has_input_ended: bool,
    /// When the session last made progress, if the listener limits idling.
    active_at: Instant,
    /// Since when the client has been without a user, on a listener that has some.
    anonymous_since: Option<Instant>,
    /// The session's share of the buffered bytes that all clients hold.
    charge: usize,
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
        stream,
        listener,
        pipeline,
        writer: ReplyWriter::default(),
        input: Input::default(),
        ahead: VecDeque::new(),
        ahead_len: 0,
        output: Output::default(),
        is_blocked: false,
        has_input_ended: false,
        active_at: clock::now(),
        anonymous_since: None,
        charge: 0,
        activity: ClientActivity::default(),
    };
    async move {
        let end =
            poll_fn(|context| session.poll(context).map_or_else(Poll::Ready, |()| Poll::Pending))
                .await;
        session.listener.shared.budget.adjust(&mut session.charge, 0, 0);
        let Session { stream, listener, dispatcher, .. } = { session };
        listener.sessions.borrow_mut().remove(&dispatcher.permit().client.id);
        if let End::Dropped(reason) = &end {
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
            borrow_buffer(&mut self.output);
            let wait = self.dispatcher.run(&mut self.input, &mut self.output, settings);
            let has_collected = self
                .pipeline
                .collect(&mut self.writer, &mut self.output, settings)
                .map_err(End::Dropped)?;
            let unwritten = self.output.len();
            self.is_blocked = match poll_drain(&mut self.stream, context, &mut self.output) {
                Poll::Ready(Ok(())) => false,
                Poll::Ready(Err(_)) => return Err(End::Lost),
                Poll::Pending => true,
            };
            return_buffer(&mut self.output);
            let held = self.input.len()
                + self.ahead_len
                + self.output.len()
                + self.pipeline.bytes()
                + self.dispatcher.queued_bytes();
            if !self.listener.shared.budget.adjust(&mut self.charge, held, settings.max_buffered) {
                return Err(End::Dropped(Overrun::Buffers));
            }
            if has_collected || self.output.len() < unwritten {
                is_active = true;
                // Collecting or writing may have made room for more.
                if wait != Wait::Input || unwritten >= BUFFER_TARGET {
                    continue;
                }
            }
            if self.read(context, wait, settings)? {
                continue;
            }
            let is_spent = wait == Wait::Closed || (wait == Wait::Input && self.has_input_ended);
            if is_spent && !self.is_blocked && self.pipeline.is_empty() {
                return Err(End::Finished);
            }
            self.input.release_if_empty();
            if settings.has_deadlines() {
                self.active_at = if is_active {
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
            if self.is_blocked || !waits_for_servers {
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

    #[cold]
    fn read_ahead(&mut self, context: &mut Context) -> Poll<std::io::Result<usize>> {
        let mut piece = Input::default();
        poll_fill(&mut self.stream, context, &mut piece).map_ok(|count| {
            self.ahead.push_back(Bytes::copy_from_slice(&piece));
            self.ahead_len += count + PIECE_OVERHEAD;
            count
        })
    }

    /// Reads if there is reason to, and returns whether anything has changed.
    fn read(
        &mut self,
        context: &mut Context,
        wait: Wait,
        settings: &ListenerSettings,
    ) -> Result<bool, End> {
        if wait == Wait::Input
            && let Some(piece) = self.ahead.pop_front()
        {
            self.ahead_len -= piece.len() + PIECE_OVERHEAD;
            self.ahead.shrink_to(self.ahead.len() * 4);
            self.input.growing().extend_from_slice(&piece);
            return Ok(true);
        }
        let wants_input = match wait {
            _ if self.has_input_ended => false,
            Wait::Input => true,
            // Many clients send a whole pipeline before they read, and would wait for ever.
            _ if self.is_blocked => true,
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
            Wait::Input => poll_fill(&mut self.stream, context, &mut self.input),
            _ => self.read_ahead(context),
        };
        match read {
            Poll::Ready(count) => {
                self.has_input_ended = count.map_err(|_| End::Lost)? == 0;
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
