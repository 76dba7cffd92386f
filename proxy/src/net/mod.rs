//! Sockets of either family, and moving bytes between them and buffers.

mod buffers;
mod dialer;
mod names;
mod socket;
mod stream;
mod tls;

pub use buffers::{borrow_buffer, poll_drain, poll_drain_in_two, poll_fill, return_buffer};
pub use dialer::{Destination, Dialer, Doubt};
pub use names::Names;
pub use socket::{Accepted, Socket};
pub use stream::Stream;
pub use tls::Tls;
