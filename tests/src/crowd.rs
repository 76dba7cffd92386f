//! Many clients that all send the same bytes, and read only when they are told to.

use std::io::{ErrorKind, Read};
use std::thread;
use std::time::{Duration, Instant};

use socket2::Socket;

use crate::{Address, KIB, PATIENCE};

/// Sending ends when nothing has been taken for this long.
const QUIET: Duration = Duration::from_millis(500);

const PAUSE: Duration = Duration::from_millis(2);

pub struct Crowd {
    members: Vec<Member>,
    request: Vec<u8>,
}

struct Member {
    socket: Socket,
    sent: usize,
    received: usize,
    is_closed: bool,
}

impl Crowd {
    pub fn connect(address: &Address, count: usize) -> Self {
        let member = |_| {
            let socket = address.connect().expect("connect");
            socket.set_nonblocking(true).expect("stop blocking");
            Member { socket, sent: 0, received: 0, is_closed: false }
        };
        Self { members: (0..count).map(member).collect(), request: Vec::new() }
    }

    /// Sends as much as is taken. The rest follows while the clients read.
    pub fn offer(&mut self, bytes: impl AsRef<[u8]>) {
        self.request.extend_from_slice(bytes.as_ref());
        let mut moved_at = Instant::now();
        while moved_at.elapsed() < QUIET {
            let mut is_done = true;
            for member in &mut self.members {
                if member.send(&self.request) {
                    moved_at = Instant::now();
                }
                is_done &= member.is_closed || member.sent == self.request.len();
            }
            if is_done {
                return;
            }
            thread::sleep(PAUSE);
        }
    }

    /// All read at once. Panics on any byte but those of `reply`, and returns how many were closed first.
    pub fn read_together(&mut self, reply: impl AsRef<[u8]>) -> usize {
        read(&mut self.members, &self.request, reply.as_ref())
    }

    /// Like [`Self::read_together`], but each reads all of its reply before the next begins. The newest
    /// is first, so the others have had every chance to get in its way.
    pub fn read_in_turn(&mut self, reply: impl AsRef<[u8]>) -> usize {
        let members = self.members.chunks_mut(1).rev();
        members.map(|member| read(member, &self.request, reply.as_ref())).sum()
    }
}

fn read(members: &mut [Member], request: &[u8], reply: &[u8]) -> usize {
    let mut buffer = vec![0; 256 * KIB];
    let mut moved_at = Instant::now();
    let is_busy = |member: &Member| !member.is_closed && member.received < reply.len();
    while members.iter().any(is_busy) {
        let mut has_moved = false;
        for member in members.iter_mut().filter(|member| is_busy(member)) {
            has_moved |= member.send(request) | member.receive(reply, &mut buffer);
        }
        if has_moved {
            moved_at = Instant::now();
        } else {
            assert!(moved_at.elapsed() < PATIENCE, "gave up waiting for a crowd's replies");
            thread::sleep(PAUSE / 10);
        }
    }
    let closed = members.iter().filter(|member| member.received < reply.len()).count();
    for member in members {
        member.received = 0;
    }
    closed
}

impl Member {
    /// Returns whether anything has changed, as [`Self::receive`] does.
    fn send(&mut self, request: &[u8]) -> bool {
        if self.is_closed || self.sent == request.len() {
            return false;
        }
        match self.socket.send(&request[self.sent..]) {
            Ok(count) => self.sent += count,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Err(_) => self.is_closed = true,
        }
        true
    }

    fn receive(&mut self, reply: &[u8], buffer: &mut [u8]) -> bool {
        let expected = &reply[self.received..];
        let most = expected.len().min(buffer.len());
        match self.socket.read(&mut buffer[..most]) {
            Ok(count @ 1..) => {
                let shown = buffer[..count.min(100)].escape_ascii();
                assert!(buffer[..count] == expected[..count], "at {}: {shown}", self.received);
                self.received += count;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            _ => self.is_closed = true,
        }
        true
    }
}
