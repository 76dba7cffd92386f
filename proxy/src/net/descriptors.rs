//! Keeping file descriptors back from clients, for servers, the journal and the admin port.
//!
//! The kernel gives out the lowest number that is free. So a descriptor's number shows how many are left at
//! most, and whoever is refused the highest numbers can't take the last ones. Nothing needs counting, and
//! descriptors that libraries open are covered too. Like the limit, this is the whole process's.
//!
//! | The highest numbers, from the top | May go to |
//! |---|---|
//! | The reserve | Shared connections to servers, probes, replay, the journal, DNS, Kafka and the admin port |
//! | As many as are kept to lend | Those, and the connections for `WATCH`, blocking commands and subscribers |
//! | The rest | Those, and clients |
//!
//! What a config could need may be more than there is. So no more is kept back than clients have.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use cacheway_protocol::Failure;
use socket2::{Domain, Socket, Type};

/// This many clients are let in, however few descriptors there are.
const MIN_CLIENTS: usize = 8;

/// The part of all descriptors that is kept for lending, if there is a Redis listener.
const SHARE_TO_LEND: usize = 16;

pub const NONE_TO_LEND: &str =
    "ERR the proxy is short of file descriptors for a connection of this client's own";

static RESERVE: AtomicUsize = AtomicUsize::new(0);
static LENDS: AtomicBool = AtomicBool::new(false);

/// How many clients there were when one was last refused. No more than that was kept back.
static REFUSED_AT: AtomicUsize = AtomicUsize::new(0);

/// A bit for each Redis database that has been selected, since each has its own connections.
static DATABASES: AtomicU64 = AtomicU64::new(1);

pub fn keep_back(reserve: usize, lends: bool) {
    RESERVE.store(reserve, Relaxed);
    LENDS.store(lends, Relaxed);
}

pub fn kept_back() -> usize {
    RESERVE.load(Relaxed) + if LENDS.load(Relaxed) { limit() / SHARE_TO_LEND } else { 0 }
}

pub fn note_database(database: u16) {
    DATABASES.fetch_or(1 << (u32::from(database) % u64::BITS), Relaxed);
}

pub fn databases() -> usize {
    DATABASES.load(Relaxed).count_ones() as usize
}

/// It is read each time, since it can be changed from outside.
pub fn limit() -> usize {
    let soft = rlimit::Resource::NOFILE.get_soft().unwrap_or(u64::MAX);
    soft.try_into().unwrap_or(usize::MAX)
}

fn left_above(descriptor: RawFd) -> usize {
    limit().saturating_sub(descriptor as usize + 1)
}

/// Whether a new client may keep `descriptor`, beside `clients` others.
pub fn is_free_for_client(descriptor: RawFd, clients: usize) -> bool {
    let is_free = clients < MIN_CLIENTS || left_above(descriptor) >= kept_back().min(clients);
    if !is_free {
        REFUSED_AT.store(clients, Relaxed);
    }
    is_free
}

/// Whether `descriptor` is outside the reserve.
pub fn is_spare(descriptor: RawFd) -> bool {
    let most = match REFUSED_AT.load(Relaxed) {
        0 => limit() / 2,
        clients => clients * 3 / 4,
    };
    left_above(descriptor) >= RESERVE.load(Relaxed).min(most)
}

/// Whether a connection may be opened now for one client alone.
pub fn can_lend() -> bool {
    #[cfg(feature = "simulation")]
    if crate::machine::current().is_some() {
        return true;
    }
    match Socket::new(Domain::UNIX, Type::STREAM, None) {
        Ok(next) => is_spare(next.as_raw_fd()),
        Err(error) => !matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)),
    }
}

/// Whether a connection failed for want of a descriptor, which says nothing of its server. A failure
/// keeps only the text of the system's error.
pub fn is_shortage(failure: &Failure) -> bool {
    let text = failure.text();
    let tells_of = |code| text.contains(&io::Error::from_raw_os_error(code).to_string());
    tells_of(libc::EMFILE) || tells_of(libc::ENFILE)
}
