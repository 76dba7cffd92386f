//! The load: many clients on one thread, as cheap as can be since it shares the servers' core.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use cacheway_tests::{Address, KIB, PATIENCE};
use fastrand::Rng;
use hdrhistogram::Histogram;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::WARM_UP;
use crate::traffic::Traffic;
use crate::workload::Shape;

/// Clients that stay connected from round to round.
pub struct Load<'a> {
    traffic: &'a Traffic,
    depth: usize,
    poll: Poll,
    clients: Vec<LoadClient<'a>>,
    random: Rng,
}

struct LoadClient<'a> {
    stream: TcpStream,
    unsent: Vec<u8>,
    /// What is still to come of each reply.
    awaited: VecDeque<&'a [u8]>,
    sent_at: Instant,
}

impl<'a> Load<'a> {
    /// Stores every key, connects, and runs for [`WARM_UP`].
    pub fn warmed_up(proxy: &Address, shape: &Shape, traffic: &'a Traffic) -> Self {
        traffic.fill(proxy);
        let mut load = Self::connect(proxy, shape, traffic);
        load.run(WARM_UP);
        load
    }

    pub fn connect(proxy: &Address, shape: &Shape, traffic: &'a Traffic) -> Self {
        let poll = Poll::new().expect("create a poller");
        let connect = |index| {
            let socket = proxy.connect().expect("connect to the proxy");
            socket.set_nonblocking(true).expect("make a socket non-blocking");
            let mut stream = TcpStream::from_std(socket.into());
            let interest = Interest::READABLE | Interest::WRITABLE;
            poll.registry().register(&mut stream, Token(index), interest).expect("watch a socket");
            LoadClient {
                stream,
                unsent: Vec::new(),
                awaited: VecDeque::new(),
                sent_at: Instant::now(),
            }
        };
        let clients = (0..shape.clients).map(connect).collect();
        Self { traffic, depth: shape.depth, poll, clients, random: Rng::with_seed(1) }
    }

    /// Keeps every client busy for `length`, then waits for the last replies.
    /// Returns each request's latency in microseconds, and panics on any wrong reply.
    pub fn run(&mut self, length: Duration) -> Histogram<u64> {
        let mut latencies = Histogram::new(3).expect("create a histogram");
        let mut events = Events::with_capacity(self.clients.len());
        let mut buffer = vec![0; 256 * KIB];
        let end = Instant::now() + length;
        let mut busy = self.clients.len();
        for index in 0..busy {
            self.send_batch(index);
        }
        while busy > 0 {
            match self.poll.poll(&mut events, Some(PATIENCE)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                outcome => outcome.expect("poll"),
            }
            assert!(!events.is_empty(), "the proxy has stopped answering");
            for event in &events {
                let client = &mut self.clients[event.token().0];
                client.flush();
                if !event.is_readable() {
                    continue;
                }
                match client.receive(&mut buffer, &mut latencies) {
                    Some(finished) if finished < end => self.send_batch(event.token().0),
                    Some(_) => busy -= 1,
                    None => {}
                }
            }
        }
        latencies
    }

    fn send_batch(&mut self, index: usize) {
        let client = &mut self.clients[index];
        for _ in 0..self.depth {
            let exchange = self.traffic.pick(&mut self.random);
            client.unsent.extend_from_slice(&exchange.request);
            client.awaited.push_back(&exchange.reply);
        }
        client.sent_at = Instant::now();
        client.flush();
    }
}

impl LoadClient<'_> {
    fn flush(&mut self) {
        while !self.unsent.is_empty() {
            match self.stream.write(&self.unsent) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                written => self.unsent.drain(..written.expect("write to the proxy")),
            };
        }
    }

    /// Reads and checks what has arrived. If that completes the batch, returns the time.
    fn receive(&mut self, buffer: &mut [u8], latencies: &mut Histogram<u64>) -> Option<Instant> {
        loop {
            let length = match self.stream.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                length => length.expect("read from the proxy"),
            };
            assert!(length > 0, "the proxy closed a connection");
            let now = Instant::now();
            let completed = self.check(&buffer[..length]);
            let latency = (now - self.sent_at).as_micros() as u64;
            latencies.record_n(latency, completed).expect("record a latency");
            // A short read has emptied the socket, and asking again would cost a system call.
            if self.awaited.is_empty() || length < buffer.len() {
                return self.awaited.is_empty().then_some(now);
            }
        }
    }

    /// Returns how many replies these bytes complete.
    fn check(&mut self, mut received: &[u8]) -> u64 {
        let mut completed = 0;
        while !received.is_empty() {
            let awaited = self.awaited.front_mut().expect("every reply has a request");
            let length = received.len().min(awaited.len());
            assert!(
                received[..length] == awaited[..length],
                "wrong reply: expected {:?}, got {:?}",
                String::from_utf8_lossy(&awaited[..length.min(200)]),
                String::from_utf8_lossy(&received[..received.len().min(200)]),
            );
            received = &received[length..];
            *awaited = &awaited[length..];
            if awaited.is_empty() {
                self.awaited.pop_front();
                completed += 1;
            }
        }
        completed
    }
}
