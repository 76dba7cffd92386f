//! Runs in which memory is short: `max_buffered` is a few values, sockets hold less than one, and clients
//! stop reading for a while.

use std::time::Duration;

use fastrand::Rng;

use super::Protocol;
use crate::random::{milliseconds, one_in, one_of};

#[derive(Clone, Copy)]
pub struct Pressure {
    pub max_buffered: usize,
    /// How much a client's socket holds in each direction.
    pub socket_size: usize,
    /// What is added to most values. Every Memcached server takes it.
    pub padding: usize,
}

impl Pressure {
    /// `None` in most runs.
    pub fn draw(seed: u64, protocol: Protocol) -> Option<Pressure> {
        let random = &mut Rng::with_seed(!seed);
        if !one_in(random, 5) {
            return None;
        }
        Some(Pressure {
            max_buffered: one_of(random, &[2, 12, 24, 48, 96]) * 1024,
            socket_size: one_of(random, &[100, 700, 4000]),
            padding: if protocol == Protocol::Redis { one_of(random, &[700, 2000]) } else { 700 },
        })
    }

    /// How long a client leaves its replies unread, if it does. The longest outlasts the proxy's patience.
    pub fn draw_stall(random: &mut Rng) -> Option<Duration> {
        if one_in(random, 3000) {
            Some(milliseconds(11_000))
        } else if one_in(random, 40) {
            Some(milliseconds(one_of(random, &[5, 5, 50, 450])))
        } else {
            None
        }
    }
}
