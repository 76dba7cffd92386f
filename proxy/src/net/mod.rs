//! Sockets of either family, and moving bytes between them and buffers.

mod buffers;
pub mod descriptors;
mod dialer;
mod members;
mod names;
mod socket;
mod stream;
mod tls;

pub use buffers::{
    GROW_FROM, SCRATCH_SIZE, borrow_buffer, next_capacity, poll_drain, poll_drain_in_two,
    poll_fill, poll_fill_exactly, return_buffer,
};
pub use dialer::{Destination, Dialer, Doubt};
pub use names::Names;
pub use socket::{Accepted, Socket};
pub use stream::Stream;
pub use tls::Tls;
