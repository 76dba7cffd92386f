//! A TCP relay in front of a server, which plays the part of a bad network.

use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use nix::libc::MSG_DONTWAIT;
use nix::poll::PollFlags;
use socket2::{SockRef, Socket};

use super::{Acceptor, wait_for_socket};
use crate::{Address, KIB};

/// Long enough that the receiver nearly always reads the pieces of a split burst separately.
const PAUSE_BETWEEN_PIECES: Duration = Duration::from_millis(1);

/// The longest that one connection has a limited link to itself, and the most that the link makes up
/// for a thread that woke late.
const TURN: Duration = Duration::from_millis(2);
const CATCH_UP: Duration = Duration::from_millis(10);

/// How the proxy's first questions on a connection end, and the answers to them.
const GREETING_ENDS: [&[u8]; 5] =
    [b"version\r\nmn\r\n", b"MN\r\n", b"EN\r\n", b"ERROR\r\n", b"$8\r\ncacheway\r\n"];

#[derive(Clone, Copy, Debug)]
pub enum Direction {
    Requests,
    Replies,
}

pub struct Relay {
    acceptor: Acceptor,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    cut: bool,
    refuses: bool,
    /// Connections numbered below this carry no more bytes.
    dead_below: usize,
    /// The requests of connections numbered below this wait.
    delayed_below: usize,
    lanes: [Lane; 2],
}

/// One direction of all connections.
#[derive(Default)]
struct Lane {
    /// How many more bytes may pass, if that is limited.
    allowance: Option<usize>,
    split_offsets: Vec<usize>,
    passed: usize,
    /// The bytes a second, if that is limited, and when the turns that have been given out end.
    link: Option<(usize, Instant)>,
    /// A burst that has this text, in either case, waits.
    stalling_text: Option<&'static str>,
}

impl Relay {
    pub fn start(server: &Address) -> Self {
        let shared = Arc::<Shared>::default();
        let server = server.clone();
        let for_connections = shared.clone();
        let acceptor =
            Acceptor::start(move |number, client| for_connections.relay(number, client, &server));
        Self { acceptor, shared }
    }

    pub fn address(&self) -> &Address {
        self.acceptor.address()
    }

    /// How many connections there have been, closed ones included.
    pub fn accepted(&self) -> usize {
        self.acceptor.accepted()
    }

    /// How many bytes have been let through.
    pub fn passed(&self, direction: Direction) -> usize {
        self.shared.state().lanes[direction as usize].passed
    }

    /// Closes every connection, and each new one as it arrives, until [`Self::heal`].
    pub fn cut(&self) {
        self.change(|state| state.cut = true);
        self.close_connections();
    }

    /// Closes each new connection as it arrives, until [`Self::heal`]. The present ones work.
    pub fn refuse_new_connections(&self) {
        self.change(|state| state.refuses = true);
    }

    /// Holds bytes back, without losing any, until [`Self::heal`]. The proxy's first questions on a
    /// connection still pass, so that it is a request which is caught.
    pub fn stall(&self, direction: Direction) {
        self.stall_after(direction, 0);
    }

    pub fn stall_after(&self, direction: Direction, bytes: usize) {
        self.change(|state| state.lanes[direction as usize].allowance = Some(bytes));
    }

    /// Holds back each burst that has `text`, and what follows it on its connection, until [`Self::heal`].
    pub fn stall_at(&self, direction: Direction, text: &'static str) {
        self.change(|state| state.lanes[direction as usize].stalling_text = Some(text));
    }

    /// Lets so many bytes a second pass until [`Self::heal`]. Connections share them, and take turns.
    pub fn limit_rate(&self, direction: Direction, bytes: usize) {
        self.change(|state| state.lanes[direction as usize].link = Some((bytes, Instant::now())));
    }

    /// Like a tunnel with trouble further on: takes what the present connections send for a
    /// `time`, closes them, and delivers that at [`Self::heal`]. New connections work.
    pub fn close_and_deliver_later(&self, time: Duration) {
        let accepted = self.accepted();
        self.change(|state| state.delayed_below = accepted);
        thread::sleep(time);
        self.acceptor.close_first(accepted);
    }

    /// Ends a cut, a stall, a delay or a limit on the rate.
    pub fn heal(&self) {
        self.change(|state| {
            state.cut = false;
            state.refuses = false;
            state.delayed_below = 0;
            for lane in &mut state.lanes {
                lane.allowance = None;
                lane.link = None;
                lane.stalling_text = None;
            }
        });
    }

    /// Closes the present connections, as a server's idle timeout does. Held bytes are lost.
    pub fn close_connections(&self) {
        self.forget_connections();
        let dead_below = self.shared.state().dead_below;
        self.acceptor.close_first(dead_below);
    }

    /// Like a firewall that has dropped its state: the present connections look healthy until
    /// they are next used, and then close without passing anything on.
    pub fn forget_connections(&self) {
        let accepted = self.accepted();
        self.change(|state| state.dead_below = accepted);
    }

    /// From now on, delivers each burst of bytes in pieces that end at these offsets into it.
    pub fn split_at(&self, direction: Direction, offsets: impl IntoIterator<Item = usize>) {
        self.change(|state| {
            state.lanes[direction as usize].split_offsets = offsets.into_iter().collect();
        });
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.state());
        self.shared.changed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.cut();
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("lock the relay")
    }

    fn relay(&self, number: usize, client: &TcpStream, server: &Address) {
        if self.state().cut || self.state().refuses {
            return;
        }
        let Ok(server) = server.connect() else { return };
        let client = SockRef::from(client);
        let is_greeting = AtomicBool::new(false);
        let carry = |direction, from: &Socket, to: &Socket| {
            // A clean end is passed on as one, since bytes may still be going the other way.
            let clean = self.pump(number, direction, from, to, &is_greeting).is_ok();
            let _ = to.shutdown(if clean { Shutdown::Write } else { Shutdown::Both });
        };
        thread::scope(|scope| {
            scope.spawn(|| carry(Direction::Requests, &client, &server));
            carry(Direction::Replies, &server, &client);
        });
    }

    fn pump(
        &self,
        number: usize,
        direction: Direction,
        mut from: &Socket,
        to: &Socket,
        is_greeting: &AtomicBool,
    ) -> io::Result<()> {
        let mut buffer = vec![0; 64 * KIB];
        let mut is_first = true;
        loop {
            let length = from.read(&mut buffer)?;
            if length == 0 {
                return Ok(());
            }
            let ends_greeting = GREETING_ENDS.iter().any(|end| buffer[..length].ends_with(end));
            let passes = match direction {
                Direction::Requests => std::mem::take(&mut is_first) && ends_greeting,
                Direction::Replies => is_greeting.load(SeqCst),
            };
            if passes {
                is_greeting
                    .store(matches!(direction, Direction::Requests) || !ends_greeting, SeqCst);
                to.send(&buffer[..length])?;
                continue;
            }
            let mut start = 0;
            while start < length {
                let turn_end = start + self.wait_for_turn(direction, length - start);
                match self.pass_piece(number, direction, to, &buffer[..turn_end], start) {
                    Ok(end) => start = end,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        wait_for_socket(to, PollFlags::POLLOUT);
                    }
                    Err(error) => return Err(error),
                }
                if start < turn_end {
                    thread::sleep(PAUSE_BETWEEN_PIECES);
                }
            }
        }
    }

    /// Returns how many of the `waiting` bytes the link has had time for.
    fn wait_for_turn(&self, direction: Direction, waiting: usize) -> usize {
        let mut state = self.state();
        let Some((rate, free_at)) = &mut state.lanes[direction as usize].link else {
            return waiting;
        };
        let bytes = waiting.min((*rate as f64 * TURN.as_secs_f64()).ceil() as usize);
        let now = Instant::now();
        let time = Duration::from_secs_f64(bytes as f64 / *rate as f64);
        *free_at = (*free_at).max(now - CATCH_UP) + time;
        let pause = free_at.saturating_duration_since(now);
        drop(state);
        thread::sleep(pause);
        bytes
    }

    /// Waits until the piece of `burst` at `start` may pass, sends it, and returns where it ends.
    /// It is sent under the lock, so that no byte passes after a cut or a stall has begun.
    fn pass_piece(
        &self,
        number: usize,
        direction: Direction,
        to: &Socket,
        burst: &[u8],
        start: usize,
    ) -> io::Result<usize> {
        let dead = |state: &State| state.cut || number < state.dead_below;
        let held = |state: &mut State| {
            let is_delayed =
                matches!(direction, Direction::Requests) && number < state.delayed_below;
            let lane = &state.lanes[direction as usize];
            let has_text = lane.stalling_text.is_some_and(|text| {
                burst.windows(text.len()).any(|bytes| bytes.eq_ignore_ascii_case(text.as_bytes()))
            });
            !dead(state) && (is_delayed || has_text || lane.allowance == Some(0))
        };
        let mut state = self.changed.wait_while(self.state(), held).expect("lock the relay");
        if dead(&state) {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        let lane = &mut state.lanes[direction as usize];
        let splits = lane.split_offsets.iter().copied().filter(|&offset| offset > start);
        let end =
            splits.chain(lane.allowance.map(|bytes| start + bytes)).fold(burst.len(), usize::min);
        let sent = to.send_with_flags(&burst[start..end], MSG_DONTWAIT)?;
        lane.allowance = lane.allowance.map(|bytes| bytes - sent);
        lane.passed += sent;
        Ok(start + sent)
    }
}
