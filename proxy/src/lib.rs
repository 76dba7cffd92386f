//! Cacheway, a cache routing proxy for Memcached and Redis.
//!
//! A request travels one way: from a `client` session, through the route tree, to a `backend`
//! connection, and back. All of that happens on one `worker`. `docs/architecture.md` has the rest.

mod admin;
mod allocator;
mod backend;
mod cli;
mod client;
mod clock;
mod control;
mod counters;
mod disk;
mod files;
mod hot_keys;
mod invalidation;
mod journal;
mod logging;
#[cfg(feature = "simulation")]
mod machine;
mod memory;
mod net;
mod recurring;
mod state;
mod sync;
mod systemd;
mod threads;
mod timed_files;
mod timed_io;
mod upkeep;
mod worker;

/// What the simulation needs to run a proxy. It is no stable interface.
#[cfg(feature = "simulation")]
pub mod simulation {
    pub use crate::control::{Operator, Proxy};
    pub use crate::disk::Disk;
    pub use crate::files::Files;
    pub use crate::machine::{Machine, Task, run_on};
}

use std::process::ExitCode;

use clap::Parser;

/// Runs the `cacheway` command, with the process's arguments.
pub fn main() -> ExitCode {
    let result = cli::Cli::parse().run();
    logging::finish(result.as_ref().err());
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
