//! The connections from proxies to servers. Each is TCP as a program sees it: bytes arrive in
//! order, late or never, and either end can close.
//!
//! No request arrives later than the pool's windows allow for. That is the documented limit "a very
//! late write", and [`Connection::send`] and [`Connection::cut`] keep to it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::time::{Instant, sleep, sleep_until};

use super::log::Log;
use super::sentinel::SentinelGroup;
use super::server::{Server, THAW_TIME};
use super::tasks;
use crate::history::Kind;
use crate::random::{milliseconds, one_of, up_to};
use crate::scenario::{Scenario, Timing};
use crate::servers::{self, Flow};

/// The socket buffer in a run with bulky values. A slow link empties it well within a timeout.
const BULKY_BUFFER: usize = 8 * 1024;

/// The way from one proxy to one server.
pub struct Path {
    pub server: Rc<Server>,
    /// As a config names the server.
    pub address: String,
    /// When the proxy said that it had drained the server.
    pub drained_at: Cell<Option<Instant>>,
    proxy: usize,
    sentinel_group: Option<Rc<SentinelGroup>>,
    timing: Timing,
    latency: Duration,
    random: RefCell<Rng>,
    log: Rc<Log>,
    /// Until this time, packets take up to this much longer.
    pub delay: Cell<(Instant, Duration)>,
    /// Until this time, each connection carries only so many bytes a millisecond each way.
    pub bandwidth: Cell<(Instant, usize)>,
    has_bulky_values: bool,
    requests_blocked_until: Cell<Instant>,
    replies_blocked_until: Cell<Instant>,
    /// What befalls the connection that sends next.
    pub next_mishap: Cell<Option<Mishap>>,
    connections: RefCell<Vec<Rc<RefCell<Connection>>>>,
}

#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    /// Nothing more arrives, and nobody is told.
    Loss,
    /// Its requests arrive this much later, while other connections work.
    Stall(Duration),
    /// It closes, and what was on its way is lost.
    Reset,
    /// It closes, and what was on its way still arrives, as through a tunnel.
    LateDelivery,
}

struct Connection {
    /// The network's end of the proxy's socket, until either closes.
    socket: Option<DuplexStream>,
    session: servers::Connection,
    requests: VecDeque<Packet>,
    replies: VecDeque<Packet>,
    loses_everything: bool,
    /// A server that thaws gets to each connection at its own time.
    thaw_lag: Duration,
    waker: Waker,
    upstream: Meter,
    downstream: Meter,
}

/// How many bytes have gone one way in the latest millisecond.
struct Meter {
    at: Instant,
    bytes: usize,
}

impl Meter {
    fn new() -> Meter {
        Meter { at: Instant::now(), bytes: 0 }
    }

    /// How many more may go now.
    fn room(&mut self, path: &Path) -> usize {
        if self.at != Instant::now() {
            *self = Meter::new();
        }
        let (slow_until, most) = path.bandwidth.get();
        if self.at < slow_until { most.saturating_sub(self.bytes) } else { usize::MAX }
    }
}

struct Packet {
    sent: Instant,
    arrives: Instant,
    bytes: Vec<u8>,
}

impl Path {
    pub fn new(
        proxy: usize,
        server: Rc<Server>,
        sentinel_group: Option<Rc<SentinelGroup>>,
        scenario: &Scenario,
        random: Rng,
        log: Rc<Log>,
    ) -> Path {
        let now = Instant::now();
        Path {
            address: scenario.facts.address(server.index),
            drained_at: Cell::new(None),
            server,
            proxy,
            sentinel_group,
            timing: scenario.timing,
            latency: scenario.latency,
            random: RefCell::new(random),
            log,
            delay: Cell::new((now, Duration::ZERO)),
            bandwidth: Cell::new((now, 0)),
            has_bulky_values: scenario.has_bulky_values,
            requests_blocked_until: Cell::new(now),
            replies_blocked_until: Cell::new(now),
            next_mishap: Cell::new(None),
            connections: RefCell::default(),
        }
    }

    pub async fn connect(self: Rc<Self>) -> io::Result<DuplexStream> {
        self.check_drain("a connection");
        if let Some(group) = &self.sentinel_group {
            group.note_connection(self.proxy, self.server.index);
        }
        let blocked_until = self.requests_blocked_until.get().max(self.replies_blocked_until.get());
        sleep_until(self.arrival(blocked_until)).await;
        if Instant::now() < self.server.down_until.get() {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let random = &mut *self.random.borrow_mut();
        // A small buffer splits requests and replies at odd places.
        let buffer = one_of(random, &[23, 200, 1 << 16, 1 << 16, 1 << 16]);
        let (near, far) =
            tokio::io::duplex(if self.has_bulky_values { BULKY_BUFFER } else { buffer });
        let connection = Rc::new(RefCell::new(Connection {
            socket: Some(far),
            session: servers::Connection::default(),
            requests: VecDeque::new(),
            replies: VecDeque::new(),
            loses_everything: false,
            thaw_lag: up_to(random, THAW_TIME),
            waker: Waker::noop().clone(),
            upstream: Meter::new(),
            downstream: Meter::new(),
        }));
        self.connections.borrow_mut().push(connection.clone());
        tasks::spawn(self.clone().carry(connection));
        Ok(near)
    }

    fn check_drain(&self, what: &str) {
        if self.drained_at.get().is_some_and(|at| at < Instant::now()) {
            let (proxy, server) = (self.proxy, self.server.index);
            let text =
                format!("server {server} got {what} from proxy {proxy}, which has drained it");
            self.log.report(Kind::DrainIgnored, text, Vec::new());
        }
    }

    pub fn block(&self, until: Instant) {
        self.requests_blocked_until.update(|known| known.max(until));
        self.block_replies(until);
    }

    pub fn block_replies(&self, until: Instant) {
        self.replies_blocked_until.update(|known| known.max(until));
    }

    /// Closes the connections that lose everything, as TCP does in the end.
    pub fn heal(&self) {
        self.next_mishap.take();
        for connection in self.connections.borrow().iter() {
            let mut connection = connection.borrow_mut();
            if connection.loses_everything {
                connection.cut(self);
            }
        }
    }

    /// Nothing that the open connections send from now on arrives, and nobody is told.
    pub fn silence(&self) {
        for connection in self.connections.borrow().iter() {
            connection.borrow_mut().loses_everything = true;
        }
    }

    /// Closes every connection. Requests on their way that were sent before `kept_before` arrive.
    pub fn close_all(&self, kept_before: Option<Instant>) {
        // Behind a bulky value, a request of any age may not have timed out, and so have no hold.
        let kept_before = if self.has_bulky_values { None } else { kept_before };
        for connection in self.connections.borrow().iter() {
            let mut connection = connection.borrow_mut();
            connection.requests.retain(|packet| Some(packet.sent) < kept_before);
            connection.close();
        }
    }

    async fn carry(self: Rc<Self>, shared: Rc<RefCell<Connection>>) {
        let mut timer = pin!(sleep(Duration::ZERO));
        poll_fn(|context| {
            let connection = &mut *shared.borrow_mut();
            connection.waker.clone_from(context.waker());
            loop {
                let next_bytes = connection.take_requests(&self, context);
                let next_request = connection.serve(&self);
                let next_reply = connection.hand_over_replies(&self, context);
                let Some(next) = [next_bytes, next_request, next_reply].into_iter().flatten().min()
                else {
                    return if connection.socket.is_some() {
                        Poll::Pending
                    } else {
                        Poll::Ready(())
                    };
                };
                if timer.deadline() != next {
                    timer.as_mut().reset(next);
                }
                if timer.as_mut().poll(context).is_pending() {
                    return Poll::Pending;
                }
            }
        })
        .await;
        self.connections.borrow_mut().retain(|other| !Rc::ptr_eq(other, &shared));
    }

    /// Makes the server what it is to this path's proxy.
    fn set_role(&self) {
        let Some(group) = &self.sentinel_group else { return };
        let mut model = self.server.model.borrow_mut();
        model.set_role(group.role(self.server.index, self.proxy));
        // A reply that was meant for another proxy could call it a master.
        if group.is_deposed(self.server.index) {
            model.cancel_slip();
        }
    }

    /// When a packet that is sent now arrives.
    fn arrival(&self, blocked_until: Instant) -> Instant {
        let now = Instant::now();
        let (delayed_until, delay) = self.delay.get();
        let most = if now < delayed_until { self.latency + delay } else { self.latency };
        now.max(blocked_until) + up_to(&mut self.random.borrow_mut(), most)
    }
}

impl Connection {
    /// Takes what the proxy has written. Returns when the link has room for more, if it is full.
    fn take_requests(&mut self, path: &Path, context: &mut Context) -> Option<Instant> {
        let mut next = None;
        let mut bytes = Vec::new();
        let mut has_closed = false;
        while let Some(socket) = &mut self.socket {
            let mut space = [0; 1024];
            let room = self.upstream.room(path).min(space.len());
            if room == 0 {
                next = Some(Instant::now() + milliseconds(1));
                break;
            }
            let mut buffer = ReadBuf::new(&mut space[..room]);
            if Pin::new(socket).poll_read(context, &mut buffer).is_pending() {
                break;
            }
            if buffer.filled().is_empty() {
                has_closed = true;
                break;
            }
            self.upstream.bytes += buffer.filled().len();
            bytes.extend_from_slice(buffer.filled());
        }
        if !bytes.is_empty() && !self.loses_everything {
            self.send(bytes, path);
        }
        if has_closed {
            // The windows count from when the proxy wrote, and a slow link takes its bytes later.
            if path.has_bulky_values {
                self.requests.clear();
            }
            self.close();
        }
        next
    }

    fn send(&mut self, bytes: Vec<u8>, path: &Path) {
        // A slow link may still be taking a bulky value that has timed out.
        if !path.has_bulky_values {
            path.check_drain("a request");
        }
        let sent = Instant::now();
        let mishap = path.next_mishap.take();
        let mut arrives = path.arrival(path.requests_blocked_until.get());
        if let Some(Mishap::Stall(time)) = mishap {
            arrives += time;
        }
        if let Some(last) = self.requests.back() {
            arrives = arrives.max(last.arrives);
        }
        if let Some(mishap) = mishap {
            let (proxy, server) = (path.proxy, path.server.index);
            path.log
                .event(format!("{mishap:?} on a connection of proxy {proxy} to server {server}"));
        }
        if matches!(mishap, Some(Mishap::Loss)) || arrives >= sent + path.timing.late_write_window {
            self.loses_everything = true;
            return;
        }
        self.requests.push_back(Packet { sent, arrives, bytes });
        match mishap {
            Some(Mishap::Reset) => {
                self.requests.clear();
                self.close();
            }
            Some(Mishap::LateDelivery) => self.cut(path),
            _ => {}
        }
    }

    /// Closes the proxy's end, and has what is on its way arrive within `lost_write_window`.
    fn cut(&mut self, path: &Path) {
        let window = path.timing.lost_write_window.min(path.timing.late_write_window);
        let lateness = up_to(&mut path.random.borrow_mut(), window - milliseconds(1));
        let arrives = Instant::now() + lateness;
        for packet in &mut self.requests {
            packet.arrives = arrives.min(packet.sent + path.timing.late_write_window);
        }
        self.close();
    }

    fn close(&mut self) {
        self.socket = None;
        self.replies.clear();
        self.waker.wake_by_ref();
    }

    /// Gives the server what has arrived. Returns when there is more to give.
    fn serve(&mut self, path: &Path) -> Option<Instant> {
        let now = Instant::now();
        loop {
            let arrives = self.requests.front()?.arrives;
            let thaws = path.server.frozen_until.get();
            let due = thaws.map_or(arrives, |thaws| arrives.max(thaws + self.thaw_lag));
            if now < due {
                return Some(due);
            }
            let request = self.requests.pop_front()?;
            let mut bytes = Vec::new();
            let mut sent = now;
            let observe = |asked: &[u8], answered: &[u8]| {
                sent = sent.max(path.server.holds_until(asked, answered).unwrap_or(now));
                path.log.served(path.proxy, path.server.index, request.sent, asked, answered);
            };
            path.set_role();
            let flow = path.server.receive(&mut self.session, &request.bytes, &mut bytes, observe);
            if flow == Flow::Closed {
                self.requests.clear();
                self.close();
            } else if self.socket.is_some() && !bytes.is_empty() {
                let arrives = path.arrival(path.replies_blocked_until.get().max(sent));
                self.replies.push_back(Packet { sent, arrives, bytes });
            }
        }
    }

    /// Gives the proxy what has arrived. Returns when there is more to give.
    fn hand_over_replies(&mut self, path: &Path, context: &mut Context) -> Option<Instant> {
        let now = Instant::now();
        loop {
            let reply = self.replies.front_mut()?;
            if now < reply.arrives {
                return Some(reply.arrives);
            }
            let room = self.downstream.room(path).min(reply.bytes.len());
            if room == 0 {
                return Some(now + milliseconds(1));
            }
            let written = Pin::new(self.socket.as_mut()?).poll_write(context, &reply.bytes[..room]);
            if let Poll::Ready(Ok(count)) = written {
                self.downstream.bytes += count;
            }
            match written {
                Poll::Ready(Ok(count)) if count < reply.bytes.len() => {
                    drop(reply.bytes.drain(..count))
                }
                Poll::Ready(_) => drop(self.replies.pop_front()),
                Poll::Pending => return None,
            }
        }
    }
}
