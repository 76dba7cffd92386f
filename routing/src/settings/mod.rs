//! The parts of the config that routes and the tree are built from. `config/` has the whole file.

mod address;
mod dns;
mod findings;
pub(crate) mod forms;
mod handoff;
mod kafka_options;
mod pool;
mod secret;
mod source;
mod tls;
mod user;

pub use address::Address;
pub(crate) use dns::DiscoveryFields;
pub use dns::{Discovery, Dns, Found};
pub(crate) use findings::Findings;
pub(crate) use handoff::{Handoff, MAX_SETTLE};
pub(crate) use pool::Server;
pub use pool::{Health, Location, Pool, PoolProtocol, ReadErrors, WhenRestored};
pub use secret::Secret;
pub use source::{Format, Kafka, Mechanism, Source, Template, WhenBehind};
pub use tls::{ListenerTls, ServerTls};
pub use user::User;
