//! Turning a client's bytes into requests, and sending each on as soon as its turn has come.

use std::rc::Rc;
use std::time::Instant;

use cacheway_protocol::{
    Class, Dialect, Incoming, Input, Output, Parts, Place, Protocol, Reply, Request, RequestDecoder,
};
use cacheway_routing::tree::Journey;

use super::frontend::{Binding, Frontend};
use super::port::Ticket;
use super::replies::Replies;
use super::{Action, access, memcached, redis};
use crate::clock;

/// Why no more can be dispatched now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Input,
    /// For replies to arrive or to be written.
    Room,
    /// For an earlier request on the next one's key.
    Order,
    /// For a command that must finish before the next starts.
    Exclusive,
    Closed,
}

/// What has been decoded and must wait its turn.
enum Held {
    Request(Request, Place),
    Command(Incoming),
}

pub struct Dispatcher {
    pub received_at: Instant,
    frontend: Rc<Frontend>,
    replies: Rc<Replies>,
    ticket: Ticket,
    decoder: RequestDecoder,
    /// The keys of a split command that haven't been sent yet.
    parts: Option<Parts>,
    held: Option<Box<Held>>,
    /// Made when a Redis client first sends a command that concerns its connection.
    redis: Option<Rc<redis::Connection>>,
    is_exclusive: bool,
    is_closed: bool,
}

impl Dispatcher {
    pub fn new(frontend: Rc<Frontend>, replies: Rc<Replies>, ticket: Ticket) -> Dispatcher {
        Dispatcher {
            received_at: clock::recent(),
            decoder: RequestDecoder::new(ticket.port.protocol),
            frontend,
            replies,
            ticket,
            parts: None,
            held: None,
            redis: None,
            is_exclusive: false,
            is_closed: false,
        }
    }

    pub fn ticket(&self) -> &Ticket {
        &self.ticket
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

    /// The size of an open transaction.
    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.redis.as_ref().map_or(0, |redis| redis.queued_bytes())
    }

    /// Leaves nothing of the client on any server.
    pub fn end(self) -> Ticket {
        self.redis.inspect(|redis| redis.leave());
        self.ticket
    }

    pub fn log_disconnect(&self, binding: &Binding, reason: &str) {
        tracing::warn!(
            listener = binding.listener.name,
            client = self.ticket.client.peer_text(),
            "disconnected a client: {reason}"
        );
    }

    /// Dispatches all that it can.
    #[inline]
    pub fn run(&mut self, input: &mut Input, output: &mut Output, binding: &Binding) -> Wait {
        match self.resume(output, binding).and_then(|()| self.decode_all(input, output, binding)) {
            Ok(()) => Wait::Input,
            Err(wait) => wait,
        }
    }

    #[inline]
    fn resume(&mut self, output: &mut Output, binding: &Binding) -> Result<(), Wait> {
        if self.replies.resend_dropped(binding, output.len()) {
            return Err(Wait::Room);
        }
        if self.is_exclusive && !self.replies.is_empty() {
            return Err(Wait::Exclusive);
        }
        self.is_exclusive = false;
        match self.held.take().map(|held| *held) {
            Some(Held::Request(request, place)) => self.route(request, place, binding)?,
            Some(Held::Command(incoming)) => self.start(incoming, output, binding)?,
            None if self.is_closed => return Err(Wait::Closed),
            None => {}
        }
        if self.parts.is_some() { self.route_parts(output.len(), binding) } else { Ok(()) }
    }

    /// Not inlined, so that its loop has the registers to itself.
    #[inline(never)]
    fn decode_all(
        &mut self,
        input: &mut Input,
        output: &mut Output,
        binding: &Binding,
    ) -> Result<(), Wait> {
        if input.is_empty() {
            return Ok(());
        }
        let window = self.replies.window();
        while !input.is_empty() {
            if !self.replies.has_room(window, output.len()) {
                return Err(Wait::Room);
            }
            let (dialect, is_plain) = self
                .redis
                .as_ref()
                .map_or((Dialect::default(), true), |redis| (redis.dialect(), redis.is_plain()));
            let is_open = binding.listener.settings.users.is_empty();
            if is_open
                && is_plain
                && let Some(get) = self.decoder.decode_get(input, &binding.limits, dialect)
            {
                binding.counters.requests[Class::Read as usize].add(1);
                self.route_inline(get, Place::ONLY, binding)?;
                continue;
            }
            let incoming = match is_open {
                true => self.decoder.decode(input, &binding.limits, dialect),
                false => self.decode_guarded(input, dialect, binding),
            };
            match incoming {
                Some(Incoming::Keyed(request)) if is_plain && !request.command().blocks => {
                    binding.counters.requests[request.class() as usize].add(1);
                    self.route(request, Place::ONLY, binding)?;
                }
                Some(incoming) => {
                    binding.counters.requests[incoming.class() as usize].add(1);
                    self.start(incoming, output, binding)?;
                }
                None => break,
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn decode_guarded(
        &mut self,
        input: &mut Input,
        dialect: Dialect,
        binding: &Binding,
    ) -> Option<Incoming> {
        let (settings, client) = (&binding.listener.settings, &self.ticket.client);
        let user = access::user_of(settings, client);
        let incoming = self.decoder.decode(
            input,
            if user.is_some() { &binding.limits } else { &access::STRANGER_LIMITS },
            dialect,
        )?;
        Some(access::guard(settings, client, user, incoming))
    }

    #[inline(never)]
    fn route(&mut self, request: Request, place: Place, binding: &Binding) -> Result<(), Wait> {
        self.route_inline(request, place, binding)
    }

    /// For the loops over gets and parts, where a request need never leave the registers.
    #[inline(always)]
    fn route_inline(
        &mut self,
        request: Request,
        place: Place,
        binding: &Binding,
    ) -> Result<(), Wait> {
        if self.replies.would_overtake(&request) {
            self.held = Some(Box::new(Held::Request(request, place)));
            return Err(Wait::Order);
        }
        let (number, reply_to) = self.replies.push(request.clone(), place, self.received_at);
        binding.sampler.observe(&request);
        let for_client;
        let router = match binding.listener.needs_client {
            false => &binding.router,
            true => {
                for_client = binding
                    .router
                    .for_client(self.ticket.client.id, binding.sampler.hot_keys.is_hot(&request));
                &for_client
            }
        };
        if router.dispatch_kept(binding.root, request, reply_to) == Journey::Indirect {
            self.replies.mark_indirect(number);
        }
        Ok(())
    }

    #[inline(never)]
    fn route_parts(&mut self, unwritten: usize, binding: &Binding) -> Result<(), Wait> {
        let mut room = 0;
        while let Some(parts) = &mut self.parts {
            if room == 0 {
                room = self.replies.room_for_parts(parts.writes(), unwritten);
            }
            room = room.checked_sub(1).ok_or(Wait::Room)?;
            let next = parts.next();
            self.parts.take_if(|_| next.as_ref().is_none_or(|(_, place)| place.is_last()));
            if let Some((request, place)) = next {
                self.route_inline(request, place, binding)?;
            }
        }
        Ok(())
    }

    /// Anything but a plain request on a plain connection.
    #[inline(never)]
    fn start(
        &mut self,
        mut incoming: Incoming,
        output: &mut Output,
        binding: &Binding,
    ) -> Result<(), Wait> {
        let is_plain = self.redis.as_ref().is_none_or(|redis| redis.is_plain());
        let protocol = self.ticket.port.protocol;
        let waits = match &incoming {
            Incoming::Oversized { invalidation, .. } => self.replies.would_overtake(invalidation),
            Incoming::Session(request) if protocol == Protocol::Memcached => {
                request.effect().writes() && !self.replies.is_empty()
            }
            Incoming::Session(request) | Incoming::Keyed(request) => {
                !self.replies.is_empty()
                    && self.redis_connection().waits_for_earlier(request, &self.replies)
            }
            _ => false,
        };
        if waits {
            self.held = Some(Box::new(Held::Command(incoming)));
            return Err(Wait::Order);
        }
        if let (false, Incoming::Split(parts)) = (is_plain, &incoming) {
            incoming = Incoming::Keyed(parts.whole());
        }
        let (request, action) = match incoming {
            Incoming::Split(parts) => {
                self.parts = Some(parts);
                return self.route_parts(output.len(), binding);
            }
            Incoming::Oversized { invalidation, refusal } => {
                self.replies.push_invalidation(invalidation, Ok(refusal), binding);
                return Ok(());
            }
            Incoming::Answered(reply) => {
                self.redis.iter().for_each(|redis| redis.note_refusal());
                self.answer(reply, output);
                return Ok(());
            }
            Incoming::Close { reply, reason } => {
                reason.inspect(|reason| self.log_disconnect(binding, reason));
                return self.close(reply, output);
            }
            Incoming::Session(request) if protocol == Protocol::Memcached => {
                (request.clone(), memcached::act(request, &self.frontend))
            }
            Incoming::Session(request) | Incoming::Keyed(request) => {
                (request.clone(), self.redis_connection().act(request))
            }
        };
        self.is_exclusive = matches!(action, Action::Exclusive(_));
        match action {
            Action::Reply(reply) => self.answer(reply, output),
            Action::Close(reply) => return self.close(reply, output),
            Action::Route(request) => return self.route(request, Place::ONLY, binding),
            Action::Later(task) | Action::Exclusive(task) => {
                let (_, reply_to) = self.replies.push(request, Place::ONLY, self.received_at);
                tokio::task::spawn_local(async move { reply_to.deliver(task.await) });
            }
        }
        if self.is_exclusive { Err(Wait::Exclusive) } else { Ok(()) }
    }

    fn answer(&mut self, reply: Reply, output: &mut Output) {
        if self.replies.is_empty() {
            output.put_frame(reply.bytes())
        } else {
            self.replies.push_ready(reply)
        }
    }

    fn close(&mut self, reply: Reply, output: &mut Output) -> Result<(), Wait> {
        self.answer(reply, output);
        self.is_closed = true;
        Err(Wait::Closed)
    }

    fn redis_connection(&mut self) -> Rc<redis::Connection> {
        let make = || redis::Connection::new(self.frontend.clone(), &self.replies, &self.ticket);
        self.redis.get_or_insert_with(make).clone()
    }
}
