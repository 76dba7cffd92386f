//! One subscriber's connection to one server, and the inbox that its messages go to.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use bytes::Bytes;
use cacheway_protocol::resp::{self, FrameReader, Value};
use cacheway_protocol::{Dialect, Frame, Output, Reply, Status, encode_batch};
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::pubsub::{Kind, Subscription, is_broadcast};
use crate::backend::shared::{ControlConnection, Node};
use crate::client::access;
use crate::client::listener::WorkerListener;
use crate::client::pipeline::Pipeline;
use crate::net::{poll_drain, poll_fill};
use crate::state::Client;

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
    pub fn new(
        listener: Rc<WorkerListener>,
        client: Arc<Client>,
        pipeline: Weak<Pipeline>,
        resp3: bool,
    ) -> Rc<Inbox> {
        let (resp3, (needs_sync, is_paused, messages)) = (Cell::new(resp3), Default::default());
        Rc::new(Inbox { listener, client, pipeline, resp3, needs_sync, is_paused, messages })
    }

    /// Whether the client's user may have a subscription's messages now.
    pub fn accepts(&self, kind: Kind, name: &[u8]) -> bool {
        let config = &self.listener.settings().listener.config;
        access::may_listen(config, &self.client, name, kind == Kind::Pattern)
    }

    /// Keeps messages back, since a channel's first message must not overtake its confirmation.
    pub fn pause_if(&self, pauses: bool) {
        self.is_paused.set(pauses);
    }

    pub fn resume_after(&self, mut confirmations: Output) {
        confirmations.append(&mut self.messages.borrow_mut());
        self.messages.replace(confirmations);
        self.is_paused.set(false);
        self.deliver();
    }

    /// A RESP3 message differs from a RESP2 one only in its first byte.
    fn add(&self, message: &Frame) {
        let mut messages = self.messages.borrow_mut();
        messages.put(if self.resp3.get() { b">" } else { b"*" });
        messages.put_frame(&message.slice(1..message.len()));
    }

    fn deliver(&self) {
        if let Some(pipeline) = self.pipeline.upgrade().filter(|_| !self.is_paused.get()) {
            pipeline.push_messages(&mut self.messages.borrow_mut());
        }
    }
}

/// Commands to send, and where to say that the server has dealt with them.
type Round = (Output, oneshot::Sender<Option<Reply>>);

pub(super) struct SubscriptionConnection {
    pub node: Arc<Node>,
    /// Whether it has been used for subscriptions that one node of a cluster is enough for.
    pub is_for_broadcasts: bool,
    /// What the server has confirmed.
    subscriptions: Rc<RefCell<HashSet<Subscription>>>,
    unsent: Output,
    rounds: mpsc::Sender<Round>,
    inbox: Rc<Inbox>,
    task: Option<AbortOnDropHandle<()>>,
}

impl SubscriptionConnection {
    pub fn open(node: Arc<Node>, inbox: Rc<Inbox>) -> SubscriptionConnection {
        let (subscriptions, (rounds, receiver)) = (Rc::default(), mpsc::channel(1));
        let reader = Reader {
            node: node.clone(),
            inbox: inbox.clone(),
            subscriptions: Rc::clone(&subscriptions),
        };
        let task = AbortOnDropHandle::new(tokio::task::spawn_local(async move {
            reader.run(receiver).await;
            reader.inbox.needs_sync.set(true);
        }));
        SubscriptionConnection {
            node,
            is_for_broadcasts: false,
            subscriptions,
            unsent: Output::default(),
            rounds,
            inbox,
            task: Some(task),
        }
    }

    pub fn is_alive(&self) -> bool {
        self.task.is_some() && !self.rounds.is_closed()
    }

    pub fn has_subscriptions(&self) -> bool {
        !self.subscriptions.borrow().is_empty()
    }

    /// Takes effect at [`Self::commit`].
    pub fn set(&mut self, subscription @ (kind, name): &Subscription, is_wanted: bool) {
        self.is_for_broadcasts |= is_wanted && is_broadcast(subscription);
        if self.subscriptions.borrow().contains(subscription) != is_wanted {
            let command =
                resp::command(&[kind.command(is_wanted).as_bytes(), name], Dialect::default());
            encode_batch([&command].into_iter(), &mut self.unsent);
        }
    }

    /// Waits until the server has made the changes. Returns its refusal of any.
    pub async fn commit(&mut self) -> Option<Reply> {
        if self.unsent.is_empty() {
            return None;
        }
        encode_batch([&resp::command(&["PING"], Dialect::default())].into_iter(), &mut self.unsent);
        let (pool, (done, answer)) = (self.node.context.pool.load_full(), oneshot::channel());
        self.rounds.try_send((std::mem::take(&mut self.unsent), done)).ok()?;
        let answer = tokio::time::timeout(pool.connect_timeout.0 + pool.timeout.0, answer)
            .await
            .ok()
            .and_then(Result::ok);
        if answer.is_none() {
            self.task = None;
            self.inbox.needs_sync.set(true);
        }
        answer?
    }
}

struct Reader {
    node: Arc<Node>,
    inbox: Rc<Inbox>,
    subscriptions: Rc<RefCell<HashSet<Subscription>>>,
}

impl Reader {
    /// Ends when the connection does.
    async fn run(&self, mut rounds: mpsc::Receiver<Round>) -> Option<()> {
        let ControlConnection { mut stream, mut input, .. } =
            ControlConnection::open(&self.node, Dialect::default()).await.ok()?;
        let limits = self.node.context.pool.load().reply_limits();
        let (mut frames, mut waiting, mut refusal) = (FrameReader::default(), None, None);
        loop {
            tokio::select! {
                round = rounds.recv() => {
                    let (mut commands, done) = round?;
                    poll_fn(|context| poll_drain(&mut stream, context, &mut commands)).await.ok()?;
                    waiting = Some(done);
                }
                count = poll_fn(|context| poll_fill(&mut stream, context, &mut input)) => drop(count.ok().filter(|&count| count > 0)?),
            }
            while let Some(frame) = frames.next(&mut input, &limits).ok()? {
                if frame.bytes().starts_with(b"-NOPERM") || frame.bytes().starts_with(b"-ERR") {
                    refusal = Some(frame);
                } else if self.take_in(&frame, waiting.is_some()) {
                    waiting.take().map(|done| done.send(refusal.take()));
                }
            }
            self.inbox.deliver();
        }
    }

    /// Returns whether the frame is the reply to the `PING` that ends a round.
    fn take_in(&self, frame: &Reply, is_in_round: bool) -> bool {
        let value = Value::of(frame).unwrap_or(Value::Nil);
        match (
            value.items().first().unwrap_or(&value).text().unwrap_or_default(),
            value.items().get(1),
        ) {
            (b"PONG" | b"pong", _) => return true,
            (event @ (b"message" | b"pmessage" | b"smessage"), Some(Value::Bulk(name))) => {
                // A reload takes effect at once, though the server hears of it a moment later.
                let is_allowed = self.inbox.accepts(Kind::of(event), name);
                is_allowed.then(|| self.inbox.add(frame.bytes()));
            }
            (event, Some(Value::Bulk(name))) => {
                let (subscription, mut subscriptions) = (
                    (Kind::of(event), Bytes::copy_from_slice(name)),
                    self.subscriptions.borrow_mut(),
                );
                let has_ended = event.ends_with(b"unsubscribe");
                if has_ended {
                    subscriptions.remove(&subscription);
                } else {
                    subscriptions.insert(subscription);
                }
                // A cluster node ends a shard channel by itself when the slot leaves it.
                self.inbox.needs_sync.update(|needs| {
                    needs || (has_ended && (!is_in_round || event == b"sunsubscribe"))
                });
            }
            // Such as `MOVED`, for a shard channel whose slot no request has followed yet.
            _ if frame.status() == Status::Refused => {
                self.node.context.rediscover.notify_one();
                self.inbox.needs_sync.set(true);
            }
            _ => {}
        }
        false
    }
}
