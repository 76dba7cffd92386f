//! Adding, removing and restarting servers.

mod discovery;
mod drain;
mod forget;
mod operator;
mod restored;
mod snapshots;
mod refill;
mod sweep;
