//! Adding, removing and restarting servers.

mod discovery;
mod drain;
mod forget;
mod operator;
mod refill;
mod restored;
mod snapshots;
mod sweep;
