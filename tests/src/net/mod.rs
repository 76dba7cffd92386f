//! Loopback addresses, and the faults that can be put between two of them.

mod acceptor;
mod address;
mod endpoint;
mod relay;

use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

pub(crate) use acceptor::Acceptor;
pub use address::Address;
pub use endpoint::Endpoint;
pub use relay::{Direction, Relay};

/// Blocks until the socket is ready or broken. It may return sooner, so callers try in a loop.
fn wait_for_socket(socket: impl AsFd, readiness: PollFlags) {
    let _ = poll(&mut [PollFd::new(socket.as_fd(), readiness)], PollTimeout::NONE);
}
