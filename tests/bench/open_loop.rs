//! Load at a fixed rate, whether or not replies come.
//!
//! Clients that wait for replies send little during a stall, and so hide it from the percentiles.
//! Here a request's latency runs from when it was due, even if it couldn't be sent then.

use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use cacheway_tests::{Address, Connection, PATIENCE};
use hdrhistogram::Histogram;
use socket2::Socket;

use crate::traffic::Exchange;

/// Enough to bring `batch_delay` into play, if the rate is high enough too.
const CLIENTS: usize = 32;

/// Time for the clients to connect before the first request is due.
const LEAD: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub struct Schedule {
    start: Instant,
    per_second: usize,
}

impl Schedule {
    pub fn starting_soon(per_second: usize) -> Self {
        Self { start: Instant::now() + LEAD, per_second }
    }

    pub fn wait_for_turn(self, request: usize) {
        thread::sleep(self.due(request).saturating_duration_since(Instant::now()));
    }

    pub fn microseconds_since_due(self, request: usize) -> u64 {
        self.due(request).elapsed().as_micros() as u64
    }

    fn due(self, request: usize) -> Instant {
        self.start + Duration::from_secs_f64(request as f64 / self.per_second as f64)
    }
}

/// How many requests there are in this time: at least one.
pub fn count(per_second: usize, length: Duration) -> usize {
    ((per_second as f64 * length.as_secs_f64()) as usize).max(1)
}

/// The clients take turns. Returns the latencies in microseconds, and panics on any wrong reply.
pub fn run(address: &Address, schedule: Schedule, exchanges: &[&Exchange]) -> Histogram<u64> {
    let sockets: Vec<Socket> = (0..CLIENTS).map(|_| address.connect().expect("connect")).collect();
    let receive = |client: usize| {
        let socket = sockets[client].try_clone().expect("share a socket");
        socket.set_read_timeout(Some(PATIENCE)).expect("set a timeout");
        socket.set_write_timeout(Some(PATIENCE)).expect("set a timeout");
        let mut connection = Connection::from(socket);
        let mut latencies = histogram();
        for (request, exchange) in exchanges.iter().enumerate().skip(client).step_by(CLIENTS) {
            connection.expect(&exchange.reply);
            latencies.record(schedule.microseconds_since_due(request)).expect("record a latency");
        }
        latencies
    };
    // Threads that block, because a poller's timeout is no finer than a millisecond, and spinning
    // would take the core from the servers.
    thread::scope(|scope| {
        let receivers: Vec<_> =
            (0..CLIENTS).map(|client| scope.spawn(move || receive(client))).collect();
        // By default Linux may end a sleep 50 µs late, which is more than a direct request takes.
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_timerslack(1).expect("ask for exact timers");
        for (request, exchange) in exchanges.iter().enumerate() {
            schedule.wait_for_turn(request);
            (&sockets[request % CLIENTS]).write_all(&exchange.request).expect("send a request");
        }
        receivers
            .into_iter()
            .fold(histogram(), |all, receiver| all + receiver.join().expect("every reply is right"))
    })
}

pub fn histogram() -> Histogram<u64> {
    Histogram::new(3).expect("create a histogram")
}
