//! A copy by type: a key's contents, read and stored with ordinary commands, for servers that refuse
//! `DUMP` or `RESTORE`.
//!
//! Both directions take several requests, which they send through a `call` of the caller's. All are
//! in RESP2, whatever the client speaks, so that each reply has one form. A refusal is a failure.

mod read;
mod requests;
mod scratch;
mod store;
mod stream;
#[cfg(test)]
mod tests;

pub(super) use requests::{is_own, renamed};

use crate::command::Protocol::Redis;
use crate::request::{Cause, Expiry, Failure, Frame};

/// The most fields, elements, members or stream entries of a key that is copied by type.
const MAX_ELEMENTS: i64 = 1_000_000;

/// The most bytes of them.
const MAX_BYTES: usize = 64 << 20;

/// A Redis key's value and remaining time, in a form that any version can store.
#[derive(Clone, Debug)]
pub struct Contents {
    body: Body,
    pub expiry: Expiry,
}

#[derive(Clone, Debug)]
enum Body {
    String(Frame),
    /// The commands that build it in an absent key.
    Structure(Vec<Step>),
}

/// A command, without its key.
#[derive(Clone, Debug)]
struct Step {
    /// With its subcommand, after a space.
    name: &'static str,
    operands: Vec<Frame>,
    /// Further operands, which set a stream's counters. Redis 6.2 has none of those.
    counters: Vec<Frame>,
}

impl Step {
    fn new(name: &'static str, operands: impl Into<Vec<Frame>>) -> Step {
        Step { name, operands: operands.into(), counters: Vec::new() }
    }
}

impl Contents {
    /// Roughly how many bytes it holds.
    pub fn size(&self) -> usize {
        match &self.body {
            Body::String(value) => value.len(),
            Body::Structure(steps) => {
                steps.iter().flat_map(|step| &step.operands).map(|operand| operand.len()).sum()
            }
        }
    }
}

fn failure(text: &str) -> Failure {
    Failure::new(Redis, Cause::Error, text)
}
