//! Turning a client's bytes into requests, and sending each on as soon as its turn has come.

use std::fmt::Display;
use std::rc::Rc;
use std::time::Instant;

use cacheway_protocol::{
    Class, Dialect, Incoming, Input, Output, Parts, Place, Protocol, Reply, Request, RequestDecoder,
};
use cacheway_routing::tree::Journey;

use super::action::Action;
use super::listener::{ListenerSettings, WorkerListener};
use super::pipeline::Pipeline;
use super::{access, memcached, redis};
use crate::clock;
use crate::state::ClientPermit;

/// Why no more can be dispatched now. `session.rs` has a table of what each means for the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Input,
    Room,
    Order,
    Exclusive,
    Closed,
}

/// What has been decoded and must wait its turn.
enum Held {
    Request(Request, Place),
    Command(Incoming),
}

pub struct Dispatcher {
    /// When the client's latest bytes were read.
    pub received_at: Instant,
    listener: Rc<WorkerListener>,
    pipeline: Rc<Pipeline>,
    permit: ClientPermit,
    decoder: RequestDecoder,
    /// The keys of a split command that haven't been sent yet.
    parts: Option<Parts>,
    held: Option<Box<Held>>,
    /// Made when a Redis client first sends a command that concerns its connection.
    redis: Option<Rc<redis::RedisSession>>,
    /// Whether the last command must finish before the next starts.
    is_exclusive: bool,
    is_closed: bool,
    /// Whether the client has yet to send a command with a key.
    is_new: bool,
    keeps_reads_repeatable: bool,
}

impl Dispatcher {
    pub fn new(
        listener: Rc<WorkerListener>,
        pipeline: Rc<Pipeline>,
        permit: ClientPermit,
    ) -> Dispatcher {
        Dispatcher {
            received_at: clock::recent(),
            decoder: RequestDecoder::new(permit.registry.protocol),
            listener,
            pipeline,
            permit,
            parts: None,
            held: None,
            redis: None,
            is_exclusive: false,
            is_closed: false,
            is_new: true,
            keeps_reads_repeatable: false,
        }
    }

    pub fn permit(&self) -> &ClientPermit {
        &self.permit
    }

    /// Whether the proxy has chosen to close the connection.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Whether a command waits on a server for as long as the client stays.
    pub fn is_blocking(&self) -> bool {
        self.redis.as_ref().is_some_and(|redis| redis.is_blocking())
    }

    pub fn is_subscribed(&self) -> bool {
        self.redis.as_ref().is_some_and(|redis| redis.is_subscribed())
    }

    /// The size of an open transaction, and of very many subscriptions.
    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.redis.as_ref().map_or(0, |redis| redis.queued_bytes())
    }

    /// Leaves nothing of the client on any server.
    pub fn end(self) -> ClientPermit {
        if let Some(redis) = self.redis {
            redis.leave();
        }
        self.permit
    }

    pub fn log_disconnect(&self, settings: &ListenerSettings, reason: impl Display) {
        tracing::warn!(
            listener = settings.listener.name,
            client = self.permit.client.peer_text(),
            "disconnected a client: {reason}"
        );
    }

    /// Dispatches all that it can.
    #[inline]
    pub fn run(
        &mut self,
        input: &mut Input,
        output: &mut Output,
        settings: &ListenerSettings,
    ) -> Wait {
        self.keeps_reads_repeatable = self.pipeline.keeps_reads_repeatable();
        let resumed = self.resume(output, settings);
        let decoded = resumed.and_then(|()| self.decode_all(input, output, settings));
        decoded.err().unwrap_or(Wait::Input)
    }

    /// Goes on with whatever had to wait.
    #[inline]
    fn resume(&mut self, output: &mut Output, settings: &ListenerSettings) -> Result<(), Wait> {
        if self.pipeline.has_dropped() {
            self.read_again(output.len(), settings);
            return Err(Wait::Room);
        }
        if self.is_exclusive && !self.pipeline.is_empty() {
            return Err(Wait::Exclusive);
        }
        self.is_exclusive = false;
        match self.held.take().map(|held| *held) {
            Some(Held::Request(request, place)) => self.route(request, place, settings)?,
            Some(Held::Command(incoming)) => self.start(incoming, output, settings)?,
            None if self.is_closed => return Err(Wait::Closed),
            None => {}
        }
        if self.parts.is_some() { self.route_parts(output.len(), settings) } else { Ok(()) }
    }

    /// Sends the reads whose replies were let go, as far as there is room.
    #[cold]
    fn read_again(&self, unwritten: usize, settings: &ListenerSettings) {
        for (number, request, reply_to) in self.pipeline.revive_dropped(unwritten) {
            let mut router = settings.router.clone();
            if settings.listener.needs_client {
                let is_hot = settings.sampler.hot_keys.is_hot(&request);
                router = router.for_client(self.permit.client.id, is_hot);
            }
            router.dispatch(settings.root, request, reply_to);
            self.pipeline.mark_indirect(number);
        }
    }

    /// Not inlined, so that its loop has the registers to itself.
    #[inline(never)]
    fn decode_all(
        &mut self,
        input: &mut Input,
        output: &mut Output,
        settings: &ListenerSettings,
    ) -> Result<(), Wait> {
        if input.is_empty() {
            return Ok(());
        }
        if self.is_new {
            self.decode_first(input, output, settings)?;
        }
        let window = self.pipeline.window();
        while !input.is_empty() {
            if !self.pipeline.has_room(window, output.len()) {
                return Err(Wait::Room);
            }
            let dialect = self.redis.as_ref().map_or(Dialect::default(), |redis| redis.dialect());
            let is_plain = self.is_plain();
            let is_open = settings.listener.config.users.is_empty();
            if is_open
                && is_plain
                && let Some(get) = self.decoder.decode_get(input, &settings.limits, dialect)
            {
                settings.counters.requests[Class::Read as usize].add(1);
                self.route_inline(get, Place::ONLY, settings)?;
                continue;
            }
            let incoming = if is_open {
                self.decoder.decode(input, &settings.limits, dialect)
            } else {
                self.decode_guarded(input, dialect, settings)
            };
            match incoming {
                Some(Incoming::Keyed(request)) if is_plain && !request.command().blocks => {
                    settings.counters.requests[request.class() as usize].add(1);
                    self.route(request, Place::ONLY, settings)?;
                }
                Some(incoming) => {
                    settings.counters.requests[incoming.class() as usize].add(1);
                    self.start(incoming, output, settings)?;
                }
                None => break,
            }
        }
        Ok(())
    }

    /// Decodes up to the first command with a key, if that could be a login meant for the servers.
    #[cold]
    fn decode_first(
        &mut self,
        input: &mut Input,
        output: &mut Output,
        settings: &ListenerSettings,
    ) -> Result<(), Wait> {
        self.is_new = !settings.server_users.is_empty();
        while self.is_new {
            if !self.pipeline.has_room(self.pipeline.window(), output.len()) {
                return Err(Wait::Room);
            }
            let incoming = self.decoder.decode(input, &settings.limits, Dialect::default());
            let incoming = incoming.ok_or(Wait::Input)?;
            self.is_new = !matches!(incoming, Incoming::Keyed(_) | Incoming::Split(_));
            settings.counters.requests[incoming.class() as usize].add(1);
            match access::withhold_login(&settings.server_users, incoming) {
                Incoming::Keyed(request) => self.route(request, Place::ONLY, settings)?,
                incoming => self.start(incoming, output, settings)?,
            }
        }
        Ok(())
    }

    /// Whether the client's requests go straight to the routes: no transaction or subscription is open.
    #[inline(always)]
    fn is_plain(&self) -> bool {
        self.redis.as_ref().is_none_or(|redis| redis.is_plain())
    }

    /// Decodes on a listener that has users.
    #[inline(never)]
    fn decode_guarded(
        &mut self,
        input: &mut Input,
        dialect: Dialect,
        settings: &ListenerSettings,
    ) -> Option<Incoming> {
        let config = &settings.listener.config;
        let client = &self.permit.client;
        let user = access::user_of(config, client);
        let limits = if user.is_some() { &settings.limits } else { &access::STRANGER_LIMITS };
        let incoming = self.decoder.decode(input, limits, dialect)?;
        Some(access::guard(config, client, user, incoming))
    }

    #[inline(never)]
    fn route(
        &mut self,
        request: Request,
        place: Place,
        settings: &ListenerSettings,
    ) -> Result<(), Wait> {
        self.route_inline(request, place, settings)
    }

    /// [`Self::route`] for the loops over gets and parts, where a request need never leave the registers.
    #[inline(always)]
    fn route_inline(
        &mut self,
        request: Request,
        place: Place,
        settings: &ListenerSettings,
    ) -> Result<(), Wait> {
        if self.pipeline.would_overtake(&request) {
            self.held = Some(Box::new(Held::Request(request, place)));
            return Err(Wait::Order);
        }
        let (number, reply_to) = self.pipeline.push(request.clone(), place, self.received_at);
        settings.sampler.observe(&request);
        let for_client;
        let router = if settings.listener.needs_client {
            let is_hot = settings.sampler.hot_keys.is_hot(&request);
            for_client = settings.router.for_client(self.permit.client.id, is_hot);
            &for_client
        } else {
            &settings.router
        };
        if router.dispatch_kept(settings.root, request, reply_to) == Journey::Indirect {
            self.pipeline.mark_indirect(number);
        } else if self.keeps_reads_repeatable {
            self.pipeline.keep_repeatable(number);
        }
        Ok(())
    }

    #[inline(never)]
    fn route_parts(&mut self, unwritten: usize, settings: &ListenerSettings) -> Result<(), Wait> {
        let mut room = 0;
        while let Some(parts) = &mut self.parts {
            if room == 0 {
                room = self.pipeline.room_for_parts(parts, unwritten);
            }
            room = room.checked_sub(1).ok_or(Wait::Room)?;
            let next = parts.next();
            if next.as_ref().is_none_or(|(_, place)| place.is_last()) {
                self.parts = None;
            }
            if let Some((request, place)) = next {
                self.route_inline(request, place, settings)?;
            }
        }
        Ok(())
    }

    /// Starts anything but a plain request on a plain connection.
    #[inline(never)]
    fn start(
        &mut self,
        mut incoming: Incoming,
        output: &mut Output,
        settings: &ListenerSettings,
    ) -> Result<(), Wait> {
        let protocol = self.permit.registry.protocol;
        let waits = match &incoming {
            Incoming::Oversized { invalidation, .. } => self.pipeline.would_overtake(invalidation),
            Incoming::Session(request) if protocol == Protocol::Memcached => {
                request.effect().writes() && !self.pipeline.is_empty()
            }
            Incoming::Session(request) | Incoming::Keyed(request) => {
                !self.pipeline.is_empty()
                    && self.redis_session().waits_for_earlier(request, &self.pipeline)
            }
            _ => false,
        };
        if waits {
            self.held = Some(Box::new(Held::Command(incoming)));
            return Err(Wait::Order);
        }
        if let Incoming::Split(parts) = &incoming
            && !self.is_plain()
        {
            incoming = Incoming::Keyed(parts.whole());
        }
        let (request, action) = match incoming {
            Incoming::Split(parts) => {
                self.parts = Some(parts);
                return self.route_parts(output.len(), settings);
            }
            Incoming::Oversized { invalidation, refusal } => {
                self.pipeline.push_invalidation(invalidation, Ok(refusal));
                return Ok(());
            }
            Incoming::Answered(reply) => {
                if let Some(redis) = &self.redis {
                    redis.note_refusal();
                }
                self.answer(reply, output);
                return Ok(());
            }
            Incoming::Close { reply, reason } => {
                if let Some(reason) = reason {
                    self.log_disconnect(settings, reason);
                }
                return self.close(reply, output);
            }
            Incoming::Session(request) if protocol == Protocol::Memcached => {
                (request.clone(), memcached::act(request, &self.listener))
            }
            Incoming::Session(request) | Incoming::Keyed(request) => {
                (request.clone(), self.redis_session().act(request))
            }
        };
        self.is_exclusive = matches!(action, Action::Exclusive(_));
        match action {
            Action::Reply(reply) => self.answer(reply, output),
            Action::Close(reply) => return self.close(reply, output),
            Action::Route(request) => return self.route(request, Place::ONLY, settings),
            Action::Later(task) | Action::Exclusive(task) => {
                let reply_to = self.pipeline.push_own(request, self.received_at);
                tokio::task::spawn_local(async move { reply_to.deliver(task.await) });
            }
        }
        if self.is_exclusive { Err(Wait::Exclusive) } else { Ok(()) }
    }

    fn answer(&mut self, reply: Reply, output: &mut Output) {
        if self.pipeline.is_empty() {
            output.put_frame(reply.bytes())
        } else {
            self.pipeline.push_ready(reply)
        }
    }

    fn close(&mut self, reply: Reply, output: &mut Output) -> Result<(), Wait> {
        self.answer(reply, output);
        self.is_closed = true;
        Err(Wait::Closed)
    }

    fn redis_session(&mut self) -> Rc<redis::RedisSession> {
        let make = || redis::RedisSession::new(self.listener.clone(), &self.pipeline, &self.permit);
        self.redis.get_or_insert_with(make).clone()
    }
}
