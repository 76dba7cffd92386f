//! Runs Cacheway as a black box between real clients and real servers, all on loopback.
//!
//! Most tests start from [`Setup`]. Whatever is started here stops when its handle is dropped.
//! Trouble in the harness itself is a panic, so that no test can pass by being skipped.

mod client;
mod crowd;
mod net;
mod process;
mod protocol;
mod proxy;
mod rig;
mod servers;
mod usage;
mod wait;

use std::path::{Path, PathBuf};

pub use client::{Client, Connection, Failure, Outcome, Resp, hit, resp};
pub use crowd::Crowd;
pub use net::{Address, Direction, Endpoint, Relay};
pub use nix::sys::signal::Signal;
pub use process::{Process, run_to_end};
pub use protocol::Protocol;
pub use proxy::{Admin, Config, Listener, Pool, Proxy, cacheway, cacheway_binary};
pub use rig::{Rig, Setup};
pub use servers::{Action, Release, ScriptedServer, Server, Twemproxy};
pub use usage::Usage;
pub use wait::{PATIENCE, wait_for, wait_until};

pub const KIB: usize = 1024;
pub const MIB: usize = 1024 * KIB;

/// The absolute form of a path given from the top of the repository.
pub fn repository_path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(relative)
}
