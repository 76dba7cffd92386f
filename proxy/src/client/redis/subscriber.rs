//! One client's subscriptions, and keeping the servers in step with them.

use std::cell::{Cell, RefCell};

use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{ChannelKind, Outcome, Output, Reply, Request};
use cacheway_routing::config::Address;
use futures_util::future::join_all;
use indexmap::IndexSet;

use super::pubsub::{Change, Subscription, sources};
use super::subscription_connection::{Inbox, SubscriptionConnection};
use crate::backend::shared::Node;
use crate::backend::worker::PoolMember;
use crate::sync::lock;

/// How often a subscriber looks for lost connections, and for changes in its shards and its user.
const CHECK_EVERY: Duration = Duration::from_millis(100);

const MAX_SUBSCRIPTIONS: usize = 100_000;

/// How many nodes a subscriber remembers having lost.
const MAX_LOST: usize = 64;

/// A round of changes takes each subscription from what the servers have to what is wanted.
///
/// | State | In `wanted` | Confirmed on its connections | Ended by |
/// |---|---|---|---|
/// | Subscribing | Yes | Not yet. Messages wait in the inbox | The round: the client gets its confirmation, or a server's refusal |
/// | Live | Yes | Yes | Unsubscribing, a lost connection, or the user's losing the right to it |
/// | Lost | Yes | Not on every shard | The round that [`keep_subscribed`] starts |
/// | Unsubscribing | No | Still | The round: the client gets its confirmation |
pub(super) struct Subscriber {
    inbox: Rc<Inbox>,
    wanted: RefCell<IndexSet<Subscription>>,
    shard_channels: Cell<usize>,
    /// The lengths of the wanted names, and how many they are.
    pub size: Cell<(usize, usize)>,
    /// The nodes whose connections have failed, the latest last. One that gets no requests is never
    /// marked as down, and must not be picked again and again.
    lost: RefCell<IndexSet<Address>>,
    /// Held across each round of changes.
    connections: tokio::sync::Mutex<Vec<SubscriptionConnection>>,
}

impl Subscriber {
    pub fn new(inbox: Inbox) -> Rc<Subscriber> {
        let subscriber = Rc::new(Subscriber {
            inbox: Rc::new(inbox),
            wanted: RefCell::default(),
            shard_channels: Cell::default(),
            size: Cell::default(),
            lost: RefCell::default(),
            connections: Default::default(),
        });
        tokio::task::spawn_local(keep_subscribed(Rc::downgrade(&subscriber)));
        subscriber
    }

    pub fn has_subscriptions(&self) -> bool {
        !self.wanted.borrow().is_empty()
    }

    pub fn set_resp3(&self, resp3: bool) {
        self.inbox.resp3.set(resp3);
    }

    /// Runs a command that subscribes or unsubscribes. It is confirmed once the servers have it,
    /// so no message after the confirmation is missed, and none comes after the last.
    pub async fn change(
        self: Rc<Self>,
        kind: ChannelKind,
        change: Change,
        request: Request,
    ) -> Outcome {
        let subscribes = change == Change::Subscribe;
        let subscription = |name: &&[u8]| (kind, Bytes::copy_from_slice(name));
        let mut named: Vec<Subscription> = request.args()[1..].iter().map(subscription).collect();
        if named.is_empty() {
            named.extend(self.wanted.borrow().iter().filter(|(other, _)| *other == kind).cloned());
        }
        let key_limit = self.inbox.listener.settings().limits.key;
        let are_too_many = self.wanted.borrow().len() + named.len() > MAX_SUBSCRIPTIONS;
        if subscribes && (are_too_many || named.iter().any(|(_, name)| name.len() > key_limit)) {
            return Ok(resp::error(format!(
                "ERR a client may have {MAX_SUBSCRIPTIONS} subscriptions, with names within limits.key"
            )));
        }

        let mut connections = self.connections.lock().await;
        let mut confirmations = Output::default();
        let mut changed = Vec::new();
        if named.is_empty() {
            self.confirm(kind, change, Value::Nil, &mut confirmations);
        }
        for subscription in &named {
            if self.want(change, subscription) {
                changed.push(subscription.clone());
            }
            self.confirm(kind, change, Value::bulk(&subscription.1), &mut confirmations);
        }
        if subscribes {
            self.inbox.pause();
        }
        if let Some(refusal) = self.sync(&mut connections, &named).await
            && subscribes
        {
            changed.retain(|subscription| self.want(Change::Unsubscribe, subscription));
            self.sync(&mut connections, &changed).await;
            self.inbox.resume_after(Output::default());
            return Ok(refusal);
        }
        self.inbox.resume_after(confirmations);
        Ok(Reply::done(""))
    }

    fn confirm(&self, kind: ChannelKind, change: Change, name: Value, out: &mut Output) {
        let sharded = self.shard_channels.get();
        let others = self.wanted.borrow().len() - sharded;
        let count = if kind == ChannelKind::Shard { sharded } else { others };
        let fields = vec![Value::bulk(change.command(kind)), name, Value::Integer(count as i64)];
        out.put(Value::Push(fields).reply(self.inbox.resp3.get()).bytes());
    }

    /// Ends the subscriptions that the client may no longer have, and makes the others again.
    async fn renew(&self) {
        let mut connections = self.connections.lock().await;
        let all: Vec<Subscription> = self.wanted.borrow().iter().cloned().collect();
        let mut notices = Output::default();
        for subscription @ (kind, name) in &all {
            if !self.inbox.accepts(*kind, name) {
                self.want(Change::Unsubscribe, subscription);
                self.confirm(*kind, Change::Unsubscribe, Value::bulk(name), &mut notices);
            }
        }
        self.inbox.resume_after(notices);
        self.sync(&mut connections, &all).await;
    }

    /// Changes what is wanted, and returns whether that made a difference.
    fn want(&self, change: Change, subscription: &Subscription) -> bool {
        let mut wanted = self.wanted.borrow_mut();
        let (has_changed, step) = match change {
            Change::Subscribe => (wanted.insert(subscription.clone()), 1),
            Change::Unsubscribe => (wanted.swap_remove(subscription), -1),
        };
        if has_changed {
            let length = step * subscription.1.len() as isize;
            self.size.update(|(bytes, _)| (bytes.saturating_add_signed(length), wanted.len()));
        }
        if has_changed && subscription.0 == ChannelKind::Shard {
            self.shard_channels.update(|count| count.saturating_add_signed(step));
        }
        has_changed
    }

    /// Makes the servers agree with what is wanted of `subscriptions`. Returns a server's refusal.
    async fn sync(
        &self,
        connections: &mut Vec<SubscriptionConnection>,
        subscriptions: &[Subscription],
    ) -> Option<Reply> {
        let settings = self.inbox.listener.settings();
        self.drop_lost(connections);
        for subscription in subscriptions {
            let rank = |node: &Arc<Node>| {
                let is_in_use = connections.iter().any(|connection| {
                    Arc::ptr_eq(connection.node(), node) && connection.is_for_broadcasts
                });
                (!is_in_use, self.lost.borrow().get_index_of(&node.address))
            };
            let mut nodes = Vec::new();
            if self.wanted.borrow().contains(subscription) {
                nodes.extend(settings.real.iter().flat_map(|it| sources(it, subscription, rank)));
            }
            for node in &nodes {
                if !connections.iter().any(|connection| connection.node().address == node.address) {
                    connections
                        .push(SubscriptionConnection::open(node.clone(), self.inbox.clone()));
                }
            }
            for connection in connections.iter_mut() {
                let is_source = nodes.iter().any(|node| node.address == connection.node().address);
                let change = if is_source { Change::Subscribe } else { Change::Unsubscribe };
                connection.prepare(change, subscription);
            }
        }
        drop(settings);
        let refusals = join_all(connections.iter_mut().map(SubscriptionConnection::commit)).await;
        self.drop_lost(connections);
        connections.retain(SubscriptionConnection::has_subscriptions);
        refusals.into_iter().flatten().next()
    }

    fn drop_lost(&self, connections: &mut Vec<SubscriptionConnection>) {
        let mut lost = self.lost.borrow_mut();
        for connection in connections.extract_if(.., |connection| !connection.is_alive()) {
            lost.shift_remove(&connection.node().address);
            lost.insert(connection.node().address.clone());
        }
        let excess = lost.len().saturating_sub(MAX_LOST);
        lost.drain(..excess);
    }
}

/// Renews the subscriptions after a lost connection, a reload, a login, or a change in a shard.
async fn keep_subscribed(subscriber: Weak<Subscriber>) {
    let mut known_settings = Weak::new();
    let mut known_state = None;
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let Some(subscriber) = subscriber.upgrade() else { return };
        let inbox = &subscriber.inbox;
        let backend_state = |member: &Rc<PoolMember>| {
            let version = member.backend().version();
            let nodes = member.backend().topology().nodes();
            (version, nodes.iter().map(|node| node.is_up()).collect::<Vec<_>>())
        };
        let backends: Vec<_> = inbox.listener.settings().real.iter().map(backend_state).collect();
        let state = Some((backends, lock(&inbox.client.details).user.clone()));
        let settings = Rc::downgrade(&inbox.listener.settings());
        if inbox.needs_sync.take() || state != known_state || !settings.ptr_eq(&known_settings) {
            subscriber.renew().await;
            known_settings = settings;
            known_state = state;
        }
    }
}
