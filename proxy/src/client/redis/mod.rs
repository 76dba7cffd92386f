//! The state of a Redis client's connection, and the commands that depend on it.

mod about;
mod clients;
mod handshake;
mod keyspace;
mod pubsub;
mod scripts;
mod subscriber;
mod subscription_connection;
mod transaction;

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use cacheway_protocol::resp::{self, Value};
use cacheway_protocol::{Dialect, Outcome, Request, Scope};

use self::subscriber::Subscriber;
use self::transaction::Transaction;
use super::action::Action;
use super::broadcast;
use super::listener::WorkerListener;
use super::pipeline::Pipeline;
use crate::backend::worker::PinnedConnections;
use crate::state::{Client, ClientPermit};
use crate::sync::lock;

pub struct RedisSession {
    listener: Rc<WorkerListener>,
    pipeline: Weak<Pipeline>,
    client: Arc<Client>,
    dialect: Cell<Dialect>,
    transaction: RefCell<Transaction>,
    pinned: Rc<PinnedConnections>,
    subscriber: RefCell<Option<Rc<Subscriber>>>,
    is_blocking: Cell<bool>,
}

impl RedisSession {
    pub fn new(
        listener: Rc<WorkerListener>,
        pipeline: &Rc<Pipeline>,
        permit: &ClientPermit,
    ) -> Rc<RedisSession> {
        let (dialect, transaction, pinned, subscriber, is_blocking) = Default::default();
        let (pipeline, client) = (Rc::downgrade(pipeline), permit.client.clone());
        Rc::new(RedisSession {
            listener,
            pipeline,
            client,
            dialect,
            transaction,
            pinned,
            subscriber,
            is_blocking,
        })
    }

    #[inline]
    pub fn dialect(&self) -> Dialect {
        self.dialect.get()
    }

    /// Whether keyed commands simply go to the route tree.
    #[inline]
    pub fn is_plain(&self) -> bool {
        !self.transaction.borrow().is_open() && !self.is_only_listening()
    }

    pub fn is_blocking(&self) -> bool {
        self.is_blocking.get()
    }

    /// In RESP2, a client with subscriptions can't tell replies from messages.
    #[inline]
    fn is_only_listening(&self) -> bool {
        !self.dialect().resp3 && self.is_subscribed()
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.subscriber.borrow().as_ref().is_some_and(|subscriber| subscriber.has_subscriptions())
    }

    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.transaction.borrow().bytes
    }

    /// Whether `request` must see the effect of all earlier commands, on whichever server or
    /// connection they went.
    pub fn waits_for_earlier(&self, request: &Request, pipeline: &Pipeline) -> bool {
        let transaction = self.transaction.borrow();
        match request.command().name {
            "exec" => transaction.has_watches(),
            "reset" => true,
            _ if transaction.is_open() => false,
            _ if request.command().scope == Scope::Keyed => request.blocking().is_some(),
            // A subscriber may act on what was written before the message.
            "publish" | "spublish" => {
                !pipeline.holds_only(|earlier| earlier.command().name.ends_with("publish"))
            }
            name => !matches!(
                name,
                "ping"
                    | "echo"
                    | "multi"
                    | "discard"
                    | "unwatch"
                    | "client"
                    | "info"
                    | "time"
                    | "quit"
            ),
        }
    }

    /// The decoder has refused a command, which spoils an open transaction.
    pub fn note_refusal(&self) {
        self.transaction.borrow_mut().spoil();
    }

    pub fn leave(&self) {
        self.pinned.leave();
        self.subscriber.take();
    }

    pub(super) fn act(self: &Rc<Self>, request: Request) -> Action {
        let name = request.command().name;
        if name == "exec" && request.args().len() > 1 {
            self.end_transaction();
            return Action::Reply(resp::error(
                "EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command",
            ));
        }
        if self.is_only_listening()
            && !(name.ends_with("subscribe") || matches!(name, "ping" | "quit" | "reset"))
        {
            let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
            return Action::Reply(resp::error(format!(
                "ERR Can't execute '{name}': only {allowed} are allowed in this context"
            )));
        }
        if self.transaction.borrow().is_open()
            && !matches!(name, "multi" | "exec" | "discard" | "watch" | "quit" | "reset")
        {
            return Action::Reply(self.queue(request));
        }
        let settings = self.listener.settings();
        match name {
            _ if request.blocking().is_some() => {
                Action::Exclusive(Box::pin(self.clone().block(request)))
            }
            _ if request.command().scope == Scope::Keyed => Action::Route(request),
            "multi" | "exec" | "discard" | "watch" | "unwatch" => self.transact(request),
            "publish" | "spublish" | "pubsub" => Action::Later(pubsub::publish(&settings, request)),
            _ if name.ends_with("subscribe") => {
                Action::Exclusive(Box::pin(self.subscriber().change(request)))
            }
            "flushall" | "flushdb" => {
                Action::Exclusive(Box::pin(broadcast::flush(settings, request)))
            }
            "scan" | "keys" | "dbsize" | "randomkey" => {
                Action::Exclusive(Box::pin(keyspace::survey(settings, request)))
            }
            "script" | "function" | "command" => {
                Action::Exclusive(Box::pin(scripts::share(settings, request)))
            }
            _ if name.ends_with("|help") => {
                Action::Exclusive(Box::pin(scripts::share(settings, request)))
            }
            "select" => Action::Exclusive(Box::pin(self.clone().select(request))),
            "quit" => Action::Close(Value::ok().reply(false)),
            _ => Action::Reply(
                self.answer(&request)
                    .map_or_else(|refusal| refusal, |value| value.reply(self.dialect().resp3)),
            ),
        }
    }

    /// The commands that need no server.
    fn answer(&self, request: &Request) -> Result<Value, cacheway_protocol::Reply> {
        let args = request.args();
        match (request.command().name, &args[1..]) {
            ("ping", [] | [_]) if self.is_only_listening() => Ok(Value::Array(vec![
                Value::bulk("pong"),
                Value::bulk(args.get(1).copied().unwrap_or_default()),
            ])),
            ("ping", []) => Ok(Value::status("PONG")),
            ("ping" | "echo", [text]) => Ok(Value::bulk(text)),
            ("ping", _) => Err(resp::wrong_arity("ping")),
            ("hello", options) => self.hello(options),
            ("auth", credentials) => self.authenticate(credentials).map(|()| Value::ok()),
            ("client", _) => self.client_command(request),
            ("info", sections) => Ok(about::info(&self.listener, sections)),
            ("time", _) => Ok(about::time()),
            ("role", _) => Ok(Value::Array(vec![
                Value::bulk("master"),
                Value::Integer(0),
                Value::Array(Vec::new()),
            ])),
            ("reset", _) => {
                self.end_transaction();
                self.subscriber.take();
                *lock(&self.client.details) = Default::default();
                self.set_dialect(Dialect::default());
                Ok(Value::status("RESET"))
            }
            _ => Err(resp::error("ERR This instance has cluster support disabled")),
        }
    }

    fn set_dialect(&self, dialect: Dialect) {
        self.dialect.set(dialect);
        lock(&self.client.details).dialect = dialect;
        self.subscriber.borrow().iter().for_each(|subscriber| subscriber.set_resp3(dialect.resp3));
    }

    fn subscriber(&self) -> Rc<Subscriber> {
        let make = || {
            let (listener, client) = (self.listener.clone(), self.client.clone());
            Subscriber::new(listener, client, self.pipeline.clone(), self.dialect().resp3)
        };
        self.subscriber.borrow_mut().get_or_insert_with(make).clone()
    }

    /// Routes a request on the client's own server connections.
    async fn call_pinned(&self, request: Request) -> Outcome {
        let settings = self.listener.settings();
        // `lease` must know its holder, or it would take the client's own write for a rival's.
        let router = settings.router.for_client(self.client.id, false);
        let call = router.for_caller(self.pinned.clone()).call(settings.root, request);
        // A command that blocks for ever must not keep an old config alive.
        drop((router, settings));
        call.await
    }

    async fn block(self: Rc<Self>, request: Request) -> Outcome {
        self.is_blocking.set(true);
        // The client may have left already, and the session must get to see that it was blocking.
        self.pipeline.upgrade().inspect(|pipeline| pipeline.wake());
        let outcome = self.call_pinned(request).await;
        self.is_blocking.set(false);
        self.pinned.release_idle();
        outcome
    }
}
