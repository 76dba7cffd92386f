//! One subscriber's connection to one server, and the inbox that its messages go to.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashSet;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cacheway_protocol::resp::{self, FrameReader, Value};
use cacheway_protocol::{ChannelKind, Dialect, Frame, Output, Reply, Status, Verb, encode_batch};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::RedisSession;
use super::pubsub::{Change, Subscription, is_broadcast};
use crate::backend::shared::{ControlConnection, Node, Stay, open_known};
use crate::client::access;
use crate::client::listener::WorkerListener;
use crate::client::messages::MessageIntake;
use crate::client::pipeline::Pipeline;
use crate::net::{descriptors, poll_drain};
use crate::state::Client;

/// A connection that is quiet from one check to the next is sent a `PING`, and given up at the third.
/// Nothing else would show a subscriber that its server's address has gone silent.
const CHECK_EVERY: Duration = Duration::from_secs(2);

pub(super) struct Inbox {
    pub listener: Rc<WorkerListener>,
    pub client: Arc<Client>,
    pipeline: Weak<Pipeline>,
    pub resp3: Cell<bool>,
    /// Set when a server has dropped a subscription, or the connection.
    pub needs_sync: Cell<bool>,
    is_paused: Cell<bool>,
    messages: RefCell<Output>,
}

impl Inbox {
    pub fn new(session: &RedisSession) -> Inbox {
        Inbox {
            listener: session.listener.clone(),
            client: session.client.clone(),
            pipeline: session.pipeline.clone(),
            resp3: Cell::new(session.dialect().resp3),
            needs_sync: Cell::default(),
            is_paused: Cell::default(),
            messages: RefCell::default(),
        }
    }

    /// Whether the client's user may have a subscription's messages now.
    pub fn accepts(&self, kind: ChannelKind, name: &[u8]) -> bool {
        let config = &self.listener.settings().listener.config;
        access::may_listen(config, &self.client, kind, name)
    }

    /// Keeps messages back, since a channel's first message must not overtake its confirmation.
    pub fn pause(&self) {
        self.is_paused.set(true);
    }

    pub fn resume_after(&self, mut confirmations: Output) {
        confirmations.append(&mut self.messages.borrow_mut());
        self.messages.replace(confirmations);
        self.is_paused.set(false);
        self.deliver();
    }

    fn add(&self, kind: ChannelKind, name: &[u8], message: &Frame) {
        // A reload takes effect at once, though the server hears of it a moment later.
        if !self.accepts(kind, name) {
            return;
        }
        let mut messages = self.messages.borrow_mut();
        // A RESP3 message differs from a RESP2 one only in its first byte.
        messages.put(if self.resp3.get() { b">" } else { b"*" });
        messages.put_frame(&message.slice(1..message.len()));
    }

    fn deliver(&self) {
        if !self.is_paused.get()
            && let Some(pipeline) = self.pipeline.upgrade()
        {
            pipeline.push_messages(&mut self.messages.borrow_mut());
        }
    }
}

/// Commands to send, and where to say that the server has dealt with them.
type Round = (Output, oneshot::Sender<Option<Reply>>);

/// | State | Fields | Ended by |
/// |---|---|---|
/// | Listening | `unsent` may hold changes | [`Self::commit`], which sends them and a `PING` |
/// | In a round | The reader holds the [`Round`]'s sender | The reply to that `PING`, or a timeout |
/// | Lost | `task` is `None` or has ended, or the server has moved | The subscriber's next round, which drops it |
pub(super) struct SubscriptionConnection {
    reader: Rc<Reader>,
    /// Whether it has been used for subscriptions that one node of a cluster is enough for.
    pub is_for_broadcasts: bool,
    unsent: Output,
    rounds: mpsc::Sender<Round>,
    task: Option<AbortOnDropHandle<()>>,
}

impl SubscriptionConnection {
    pub fn open(node: Arc<Node>, inbox: Rc<Inbox>) -> SubscriptionConnection {
        let (rounds, receiver) = mpsc::channel(1);
        let reader = Rc::new(Reader {
            node,
            inbox,
            stay: OnceCell::new(),
            subscriptions: RefCell::default(),
        });
        let task = tokio::task::spawn_local(reader.clone().run(receiver));
        SubscriptionConnection {
            reader,
            is_for_broadcasts: false,
            unsent: Output::default(),
            rounds,
            task: Some(AbortOnDropHandle::new(task)),
        }
    }

    pub fn node(&self) -> &Arc<Node> {
        &self.reader.node
    }

    pub fn is_alive(&self) -> bool {
        let has_moved = self.reader.stay.get().is_some_and(|stay| stay.is_over());
        self.task.is_some() && !self.rounds.is_closed() && !has_moved
    }

    pub fn has_subscriptions(&self) -> bool {
        !self.reader.subscriptions.borrow().is_empty()
    }

    /// Notes a change for [`Self::commit`], unless the server has it already.
    pub fn prepare(&mut self, change: Change, subscription @ (kind, name): &Subscription) {
        let is_wanted = change == Change::Subscribe;
        self.is_for_broadcasts |= is_wanted && is_broadcast(subscription);
        if self.reader.subscriptions.borrow().contains(subscription) != is_wanted {
            self.put(&[change.command(*kind).as_bytes(), name]);
        }
    }

    fn put(&mut self, args: &[&[u8]]) {
        encode_batch([&resp::command(args, Dialect::default())].into_iter(), &mut self.unsent);
    }

    /// Waits until the server has made the changes. Returns its refusal of any.
    pub async fn commit(&mut self) -> Option<Reply> {
        if self.unsent.is_empty() {
            return None;
        }
        self.put(&[b"PING"]);
        let pool = self.node().context.pool.load_full();
        let (done, answer) = oneshot::channel();
        self.rounds.try_send((std::mem::take(&mut self.unsent), done)).ok()?;
        let patience = pool.connect_timeout.0 + pool.timeout.0;
        if let Ok(Ok(refusal)) = tokio::time::timeout(patience, answer).await {
            return refusal;
        }
        self.task = None;
        self.reader.inbox.needs_sync.set(true);
        None
    }
}

/// What has happened on a connection since the last check.
#[derive(Clone, Copy, PartialEq)]
enum Liveness {
    Heard,
    Quiet,
    Asked,
}

struct Reader {
    node: Arc<Node>,
    inbox: Rc<Inbox>,
    stay: OnceCell<Arc<Stay>>,
    /// What the server has confirmed.
    subscriptions: RefCell<HashSet<Subscription>>,
}

impl Reader {
    async fn run(self: Rc<Self>, rounds: mpsc::Receiver<Round>) {
        self.read(rounds).await;
        self.inbox.needs_sync.set(true);
    }

    /// Connects, and reads until the connection ends.
    async fn read(&self, mut rounds: mpsc::Receiver<Round>) -> Option<()> {
        if !descriptors::can_lend() {
            return None;
        }
        // The subscriber leaves a drained server at its next look.
        let _in_use = self.node.begin_use().ok()?;
        let (ControlConnection { mut stream, mut input, stay, .. }, _) =
            open_known(&self.node, Dialect::default()).await.ok()?;
        self.stay.set(stay).ok()?;
        let limits = self.node.context.pool.load().reply_limits();
        let mut frames = FrameReader::default();
        let mut intake = MessageIntake::new(&self.inbox.pipeline.upgrade()?);
        let mut waiting = None;
        let mut refusal = None;
        let mut check = pin!(sleep(CHECK_EVERY));
        let mut liveness = Liveness::Heard;
        loop {
            tokio::select! {
                biased;
                round = rounds.recv() => {
                    let (mut commands, done) = round?;
                    poll_fn(|context| poll_drain(&mut stream, context, &mut commands)).await.ok()?;
                    waiting = Some(done);
                }
                count = poll_fn(|context| intake.poll_fill(&mut stream, context, &mut input)) => {
                    count.ok().filter(|&count| count > 0)?;
                    liveness = Liveness::Heard;
                }
                () = &mut check => {
                    liveness = match liveness {
                        // The silence is the proxy's own.
                        _ if intake.is_paused => Liveness::Heard,
                        Liveness::Heard => Liveness::Quiet,
                        Liveness::Quiet => Liveness::Asked,
                        Liveness::Asked => return None,
                    };
                    let mut pause = CHECK_EVERY;
                    if liveness == Liveness::Asked {
                        // With an argument, its reply doesn't pass for the end of a round.
                        let mut ping = Output::default();
                        ping.put(b"*2\r\n$4\r\nPING\r\n$5\r\nalive\r\n");
                        poll_fn(|context| poll_drain(&mut stream, context, &mut ping)).await.ok()?;
                        pause = pause.max(self.node.pool().timeout.0);
                    }
                    check.set(sleep(pause));
                }
            }
            while let Some(frame) = frames.next(&mut input, &limits).ok()? {
                if frame.bytes().starts_with(b"-NOPERM") || frame.bytes().starts_with(b"-ERR") {
                    refusal = Some(frame);
                } else if self.take_in(&frame, waiting.is_some())
                    && let Some(done) = waiting.take()
                {
                    let _ = done.send(refusal.take());
                }
            }
            self.inbox.deliver();
        }
    }

    /// Deals with a frame, and returns whether it is the reply to the `PING` that ends a round.
    fn take_in(&self, frame: &Reply, is_in_round: bool) -> bool {
        let value = Value::of(frame).unwrap_or(Value::Nil);
        let event = value.items().first().unwrap_or(&value).text().unwrap_or_default();
        if matches!(event, b"PONG" | b"pong") {
            return value.items().get(1).and_then(Value::text) != Some(b"alive");
        }
        let Some(Value::Bulk(name)) = value.items().get(1) else {
            // Such as `MOVED`, for a shard channel whose slot no request has followed yet.
            if frame.status() == Status::Refused {
                self.node.context.rediscover.notify_one();
                self.inbox.needs_sync.set(true);
            }
            return false;
        };
        match event {
            b"message" => self.inbox.add(ChannelKind::Channel, name, frame.bytes()),
            b"pmessage" => self.inbox.add(ChannelKind::Pattern, name, frame.bytes()),
            b"smessage" => self.inbox.add(ChannelKind::Shard, name, frame.bytes()),
            _ => self.note_confirmation(event, Bytes::copy_from_slice(name), is_in_round),
        }
        false
    }

    /// A confirmation has the name of the command that it confirms.
    fn note_confirmation(&self, command: &[u8], name: Bytes, is_in_round: bool) {
        let mut subscriptions = self.subscriptions.borrow_mut();
        match resp::command(&[command, &name], Dialect::default()).verb() {
            Some(Verb::Subscribe(kind)) => {
                subscriptions.insert((kind, name));
            }
            Some(Verb::Unsubscribe(kind)) => {
                subscriptions.remove(&(kind, name));
                // A cluster node ends a shard channel by itself when the slot leaves it.
                if !is_in_round || kind == ChannelKind::Shard {
                    self.inbox.needs_sync.set(true);
                }
            }
            _ => {}
        }
    }
}
