//! TLS, users, bounds on clients, and host names.

mod bounds;
pub mod dns;
mod tls;
mod users;
