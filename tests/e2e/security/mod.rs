//! TLS, users, bounds on clients, and host names.

mod bounds;
pub mod dns;
pub mod tls;
mod users;
