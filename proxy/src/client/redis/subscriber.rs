//! One client's subscriptions, and keeping the servers in step with them.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Outcome, Output, Reply, Request};
use cacheway_routing::config::Address;
use futures_util::future::join_all;
use indexmap::IndexSet;

use super::pubsub::{Kind, Subscription, sources};
use super::subscription_connection::{Inbox, SubscriptionConnection};
use crate::backend::shared::Node;
use crate::backend::worker::PoolMember;
use crate::client::listener::WorkerListener;
use crate::client::pipeline::Pipeline;
use crate::state::Client;
use crate::sync::lock;

/// How often a subscriber looks for lost connections, and for changes in its shards and its user.
const CHECK_EVERY: Duration = Duration::from_millis(100);

const MAX_SUBSCRIPTIONS: usize = 100_000;

/// How many nodes a subscriber remembers having lost.
const MAX_LOST: usize = 64;

pub(super) struct Subscriber {
    inbox: Rc<Inbox>,
    wanted: RefCell<IndexSet<Subscription>>,
    shard_channels: Cell<usize>,
    /// The nodes whose connections have failed, the latest last. One that gets no requests is never
    /// marked as down, and must not be picked again and again.
    lost: RefCell<IndexSet<Address>>,
    /// Held across each round of changes.
    connections: tokio::sync::Mutex<Vec<SubscriptionConnection>>,
}

impl Subscriber {
    pub fn new(
        listener: Rc<WorkerListener>,
        client: Arc<Client>,
        pipeline: Weak<Pipeline>,
        resp3: bool,
    ) -> Rc<Subscriber> {
        let (wanted, shard_channels, lost, connections) = Default::default();
        let inbox = Inbox::new(listener, client, pipeline, resp3);
        let subscriber = Rc::new(Subscriber { inbox, wanted, shard_channels, lost, connections });
        tokio::task::spawn_local(keep_subscribed(Rc::downgrade(&subscriber)));
        subscriber
    }

    pub fn has_subscriptions(&self) -> bool {
        !self.wanted.borrow().is_empty()
    }

    pub fn set_resp3(&self, resp3: bool) {
        self.inbox.resp3.set(resp3);
    }

    /// Any of the six commands that subscribe and unsubscribe. It is confirmed once the servers
    /// have it, so no message after the confirmation is missed, and none comes after the last.
    pub async fn change(self: Rc<Self>, request: Request) -> Outcome {
        let name = request.command().name;
        let (kind, subscribes) = (Kind::of(name.as_bytes()), !name.contains("unsub"));
        let mut named: Vec<Subscription> = request.args()[1..]
            .iter()
            .map(|channel| (kind, Bytes::copy_from_slice(channel)))
            .collect();
        if named.is_empty() {
            named =
                self.wanted.borrow().iter().filter(|(other, _)| *other == kind).cloned().collect();
        }
        let key_limit = self.inbox.listener.settings().limits.key;
        if subscribes
            && (self.wanted.borrow().len() + named.len() > MAX_SUBSCRIPTIONS
                || named.iter().any(|(_, name)| name.len() > key_limit))
        {
            return Ok(resp::error(format!(
                "ERR a client may have {MAX_SUBSCRIPTIONS} subscriptions, with names within limits.key"
            )));
        }

        let mut connections = self.connections.lock().await;
        let (mut confirmations, mut added) = (Output::default(), Vec::new());
        if named.is_empty() {
            self.confirm(kind, subscribes, Value::Nil, &mut confirmations);
        }
        for subscription in &named {
            added.extend(self.set_wanted(subscription, subscribes).then(|| subscription.clone()));
            self.confirm(kind, subscribes, Value::bulk(&subscription.1), &mut confirmations);
        }
        self.inbox.pause_if(subscribes);
        let refusal = self.sync(&mut connections, &named).await.filter(|_| subscribes);
        if refusal.is_some() {
            added.retain(|subscription| self.set_wanted(subscription, false));
            self.sync(&mut connections, &added).await;
            confirmations = Output::default();
        }
        self.inbox.resume_after(confirmations);
        Ok(refusal.unwrap_or(Reply::done("")))
    }

    fn confirm(&self, kind: Kind, subscribes: bool, name: Value, out: &mut Output) {
        let (all, sharded) = (self.wanted.borrow().len(), self.shard_channels.get());
        let count = if kind == Kind::Shard { sharded } else { all - sharded };
        let fields =
            vec![Value::bulk(kind.command(subscribes)), name, Value::Integer(count as i64)];
        out.put(Value::Push(fields).reply(self.inbox.resp3.get()).bytes());
    }

    /// Ends the subscriptions that the client may no longer have, and makes the others again.
    async fn renew(&self) {
        let mut connections = self.connections.lock().await;
        let all: Vec<Subscription> = self.wanted.borrow().iter().cloned().collect();
        let mut notices = Output::default();
        for subscription @ (kind, name) in &all {
            if !self.inbox.accepts(*kind, name) {
                self.set_wanted(subscription, false);
                self.confirm(*kind, false, Value::bulk(name), &mut notices);
            }
        }
        self.inbox.resume_after(notices);
        self.sync(&mut connections, &all).await;
    }

    /// Returns whether that changed anything.
    fn set_wanted(&self, subscription: &Subscription, is_wanted: bool) -> bool {
        let mut wanted = self.wanted.borrow_mut();
        let has_changed = if is_wanted {
            wanted.insert(subscription.clone())
        } else {
            wanted.swap_remove(subscription)
        };
        if has_changed && subscription.0 == Kind::Shard {
            self.shard_channels.set(if is_wanted {
                self.shard_channels.get() + 1
            } else {
                self.shard_channels.get() - 1
            });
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
                    Arc::ptr_eq(&connection.node, node) && connection.is_for_broadcasts
                });
                (!is_in_use, self.lost.borrow().get_index_of(&node.address))
            };
            let backends =
                settings.real.iter().filter(|_| self.wanted.borrow().contains(subscription));
            let mut nodes: Vec<Arc<Node>> =
                backends.flat_map(|member| sources(member, subscription, rank)).collect();
            for connection in connections.iter_mut() {
                let is_here =
                    nodes.extract_if(.., |node| node.address == connection.node.address).count()
                        > 0;
                connection.set(subscription, is_here);
            }
            let mut seen = HashSet::new();
            for node in nodes.into_iter().filter(|node| seen.insert(node.address.clone())) {
                connections.push(SubscriptionConnection::open(node, self.inbox.clone()));
                connections
                    .last_mut()
                    .into_iter()
                    .for_each(|connection| connection.set(subscription, true));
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
            lost.shift_remove(&connection.node.address);
            lost.insert(connection.node.address.clone());
        }
        let excess = lost.len().saturating_sub(MAX_LOST);
        lost.drain(..excess);
    }
}

/// Renews the subscriptions after a lost connection, a reload, a login, or a change in a shard.
async fn keep_subscribed(subscriber: Weak<Subscriber>) {
    let (mut known_settings, mut known_state) = (Weak::new(), None);
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let Some(subscriber) = subscriber.upgrade() else { return };
        let inbox = &subscriber.inbox;
        let backend_state = |member: &Rc<PoolMember>| {
            let (version, nodes) =
                (member.backend().version(), member.backend().topology().nodes());
            (version, nodes.iter().map(|node| node.is_up()).collect::<Vec<_>>())
        };
        let backends: Vec<_> = inbox.listener.settings().real.iter().map(backend_state).collect();
        let state = Some((backends, lock(&inbox.client.details).user.clone()));
        let settings = Rc::downgrade(&inbox.listener.settings());
        if inbox.needs_sync.take() || state != known_state || !settings.ptr_eq(&known_settings) {
            subscriber.renew().await;
            (known_settings, known_state) = (settings, state);
        }
    }
}
