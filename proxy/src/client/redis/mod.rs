//! The state of a Redis client's connection, and the commands that depend on it.

mod about;
mod blocking;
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
use cacheway_protocol::{ChannelKind, Dialect, Outcome, Reply, Request, Verb};

use self::pubsub::Change;
use self::subscriber::Subscriber;
use self::subscription_connection::Inbox;
use self::transaction::Transaction;
use super::action::Action;
use super::broadcast;
use super::listener::WorkerListener;
use super::pipeline::Pipeline;
use crate::backend::worker::PinnedConnections;
use crate::net::descriptors;
use crate::state::{Client, ClientPermit};
use crate::sync::lock;

/// What a subscription is taken to cost besides its name.
const SUBSCRIPTION_OVERHEAD: usize = 192;

/// Past this, a client's subscriptions count against the limits as an open transaction does.
const FREE_SUBSCRIPTIONS: usize = 256 * 1024;

/// What becomes of a command depends on the first of these states that holds.
///
/// | State | Holds while | Runs | Any other command |
/// |---|---|---|---|
/// | Only listening | A RESP2 client has subscriptions | Changes to them, `PING`, `QUIT`, `RESET` | Is refused |
/// | In a transaction | `transaction` is open | `MULTI`, `EXEC`, `DISCARD`, `WATCH`, `QUIT`, `RESET` | Is queued or refused |
/// | Plain | Otherwise | Every command | |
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
        Rc::new(RedisSession {
            listener,
            pipeline: Rc::downgrade(pipeline),
            client: permit.client.clone(),
            dialect: Cell::default(),
            transaction: RefCell::default(),
            pinned: Rc::default(),
            subscriber: RefCell::default(),
            is_blocking: Cell::default(),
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
        self.transaction.borrow().bytes + self.subscription_bytes()
    }

    #[inline]
    fn subscription_bytes(&self) -> usize {
        let Some(subscriber) = &*self.subscriber.borrow() else { return 0 };
        let (names, count) = subscriber.size.get();
        // A name is kept as wanted, and again as confirmed.
        (2 * names + count * SUBSCRIPTION_OVERHEAD).saturating_sub(FREE_SUBSCRIPTIONS)
    }

    /// Whether `request` must see the effect of all earlier commands, on whichever server or
    /// connection they went.
    pub fn waits_for_earlier(&self, request: &Request, pipeline: &Pipeline) -> bool {
        let transaction = self.transaction.borrow();
        let publishes = |request: &Request| matches!(request.verb(), Some(Verb::Publish(_)));
        match request.verb() {
            Some(Verb::Exec) => transaction.has_watches(),
            Some(Verb::Reset) => true,
            _ if transaction.is_open() => false,
            None => request.blocking().is_some(),
            // A subscriber may act on what was written before the message.
            Some(Verb::Publish(_)) => !pipeline.holds_only(publishes),
            Some(Verb::Multi | Verb::Discard | Verb::Unwatch | Verb::Quit) => false,
            Some(Verb::Ping | Verb::Echo | Verb::Client | Verb::Info | Verb::Time) => false,
            Some(_) => true,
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
        use Verb::{Discard, Exec, Multi, Ping, Quit, Reset, Subscribe, Unsubscribe, Watch};
        let verb = request.verb();
        if request.is_exec() && request.args().len() > 1 {
            self.end_transaction();
            return Action::Reply(resp::error(
                "EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command",
            ));
        }
        if self.is_only_listening()
            && !matches!(verb, Some(Subscribe(_) | Unsubscribe(_) | Ping | Quit | Reset))
        {
            let name = request.command().name;
            let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
            return Action::Reply(resp::error(format!(
                "ERR Can't execute '{name}': only {allowed} are allowed in this context"
            )));
        }
        if self.transaction.borrow().is_open()
            && !matches!(verb, Some(Multi | Exec | Discard | Watch | Quit | Reset))
        {
            return Action::Reply(self.queue(request));
        }
        match verb {
            Some(verb) => self.run(verb, request),
            None if request.blocking().is_some() => exclusive(self.clone().block(request)),
            None => Action::Route(request),
        }
    }

    fn run(self: &Rc<Self>, verb: Verb, request: Request) -> Action {
        let settings = self.listener.settings();
        match verb {
            Verb::Multi | Verb::Exec | Verb::Discard | Verb::Watch | Verb::Unwatch => {
                self.transact(verb, request)
            }
            Verb::Publish(kind) => Action::Later(pubsub::publish(&settings, kind, request)),
            Verb::PubSub => {
                Action::Later(pubsub::publish(&settings, ChannelKind::Channel, request))
            }
            Verb::Subscribe(_) if !self.is_subscribed() && !descriptors::can_lend() => {
                Action::Reply(resp::error(descriptors::NONE_TO_LEND))
            }
            Verb::Subscribe(_)
                if self.subscription_bytes() + request.size() > settings.limits.request =>
            {
                Action::Reply(resp::error(
                    "ERR subscriptions are larger than the listener's limits.unread_requests",
                ))
            }
            Verb::Subscribe(kind) => {
                exclusive(self.subscriber().change(kind, Change::Subscribe, request))
            }
            Verb::Unsubscribe(kind) => {
                exclusive(self.subscriber().change(kind, Change::Unsubscribe, request))
            }
            Verb::FlushAll | Verb::FlushDb => exclusive(broadcast::flush(settings, request)),
            Verb::Scan | Verb::Keys | Verb::DbSize | Verb::RandomKey => {
                exclusive(keyspace::survey(settings, request))
            }
            Verb::Script | Verb::Function | Verb::Command | Verb::Help => {
                exclusive(scripts::share(settings, request))
            }
            Verb::Select => exclusive(self.clone().select(request)),
            Verb::Quit => Action::Close(Value::ok().reply(false)),
            _ => Action::Reply(match self.answer(verb, &request) {
                Ok(value) => value.reply(self.dialect().resp3),
                Err(refusal) => refusal,
            }),
        }
    }

    /// Answers a command that needs no server.
    fn answer(&self, verb: Verb, request: &Request) -> Result<Value, Reply> {
        let args = request.args();
        match (verb, &args[1..]) {
            (Verb::Ping, [] | [_]) if self.is_only_listening() => Ok(Value::Array(vec![
                Value::bulk("pong"),
                Value::bulk(args.get(1).copied().unwrap_or_default()),
            ])),
            (Verb::Ping, []) => Ok(Value::status("PONG")),
            (Verb::Ping | Verb::Echo, [text]) => Ok(Value::bulk(text)),
            (Verb::Ping, _) => Err(resp::wrong_arity("ping")),
            (Verb::Hello, options) => self.hello(options),
            (Verb::Auth, credentials) => self.authenticate(credentials).map(|()| Value::ok()),
            (Verb::Client, _) => self.client_command(request),
            (Verb::Info, sections) => Ok(about::info(&self.listener, sections)),
            (Verb::Time, _) => Ok(about::time()),
            (Verb::Role, _) => Ok(Value::Array(vec![
                Value::bulk("master"),
                Value::Integer(0),
                Value::Array(Vec::new()),
            ])),
            (Verb::Reset, _) => {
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
        if let Some(subscriber) = &*self.subscriber.borrow() {
            subscriber.set_resp3(dialect.resp3);
        }
    }

    fn subscriber(&self) -> Rc<Subscriber> {
        let make = || Subscriber::new(Inbox::new(self));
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
}

fn exclusive(work: impl Future<Output = Outcome> + 'static) -> Action {
    Action::Exclusive(Box::pin(work))
}
