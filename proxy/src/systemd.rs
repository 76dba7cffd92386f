//! systemd's side of a service: the sockets that it passes in, and the notices that it waits for.
//! Under any other parent there are no sockets, and notices go nowhere.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use listenfd::ListenFd;
use sd_notify::NotifyState;
use socket2::{SockAddr, Socket};

/// Kept open for good, so that a listener which one reload removes can come back with the next.
static PASSED: OnceLock<Vec<Passed>> = OnceLock::new();

struct Passed {
    socket: Socket,
    address: SockAddr,
    is_used: AtomicBool,
}

impl Passed {
    fn receive(descriptors: &mut ListenFd, index: usize) -> io::Result<Passed> {
        let socket = match descriptors.take_tcp_listener(index) {
            Ok(tcp) => tcp.map(Socket::from),
            Err(_) => descriptors.take_unix_listener(index)?.map(Socket::from),
        };
        // With `Accept=yes` it is one client's connection.
        let socket = socket.filter(|socket| socket.peer_addr().is_err());
        let socket = socket.ok_or_else(|| io::Error::other("it is not listening"))?;
        socket.set_nonblocking(true)?;
        Ok(Passed { address: socket.local_addr()?, socket, is_used: false.into() })
    }

    /// As the config would spell it.
    fn address_text(&self) -> String {
        match (self.address.as_socket(), self.address.as_pathname()) {
            (Some(address), _) => address.to_string(),
            (_, Some(path)) => format!("unix:{}", path.display()),
            _ => "an abstract socket".to_owned(),
        }
    }
}

/// Call this before opening anything, which could take the number of a descriptor that is missing.
pub fn receive_sockets() -> Result<(), String> {
    let mut descriptors = ListenFd::from_env();
    let sockets = (0..descriptors.len()).map(|index| Passed::receive(&mut descriptors, index));
    let sockets = sockets.collect::<io::Result<Vec<_>>>().map_err(|error| {
        format!("can't use a socket from systemd: {error}; use `ListenStream=` and `Accept=no`")
    })?;
    for socket in PASSED.get_or_init(|| sockets) {
        tracing::info!(address = socket.address_text(), "received a socket from systemd");
    }
    Ok(())
}

/// The passed socket whose address `is_wanted`, if there is one.
pub fn socket(is_wanted: impl Fn(&SockAddr) -> bool) -> io::Result<Option<Socket>> {
    let found = PASSED.get().into_iter().flatten().find(|passed| is_wanted(&passed.address));
    let Some(passed) = found else { return Ok(None) };
    passed.is_used.store(true, Relaxed);
    passed.socket.try_clone().map(Some)
}

pub fn warn_of_unused_sockets() {
    for passed in PASSED.get().into_iter().flatten().filter(|passed| !passed.is_used.load(Relaxed))
    {
        tracing::warn!(
            address = passed.address_text(),
            "no listener has the address of this socket from systemd, so its clients get no answer"
        );
    }
}

pub fn notify_ready() {
    notify(&[NotifyState::Ready]);
}

/// To be followed by [`notify_ready`], whether or not the reload works.
pub fn notify_reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
}

/// Also asks not to be killed for `time`, whatever the unit's `TimeoutStopSec=` says.
pub fn notify_stopping(time: Duration) {
    let micros = time.as_micros().try_into().unwrap_or(u32::MAX);
    notify(&[NotifyState::Stopping, NotifyState::ExtendTimeoutUsec(micros)]);
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "can't notify systemd");
    }
}
