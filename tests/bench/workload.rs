//! The workloads, and the target for each.

use cacheway_tests::KIB;
use clap::ValueEnum;

use crate::table;

pub const SMALL_VALUE: usize = 100;

#[derive(Clone, Copy, ValueEnum)]
pub enum Workload {
    /// 32 clients, 16 deep
    Pipelined,
    /// 64 clients, 1 deep
    Unpipelined,
    /// 32 clients, 20-key gets
    MultiGet,
    /// 16 clients, 64 KiB values
    Large,
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub name: &'static str,
    pub clients: usize,
    pub servers: usize,
    /// How many requests a client sends at once, before it waits for all their replies.
    pub depth: usize,
    pub keys: usize,
    pub keys_per_read: usize,
    pub value_size: usize,
    pub target: Target,
}

/// For requests per proxy CPU-second, as a multiple of twemproxy's.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    /// No more than a tenth behind, which is about how much runs differ.
    Level,
}

impl Workload {
    pub fn shape(self) -> Shape {
        let small = |name, clients, ratio| Shape {
            name,
            clients,
            servers: 3,
            depth: 1,
            keys: 10_000,
            keys_per_read: 1,
            value_size: SMALL_VALUE,
            target: Target::AtLeast(ratio),
        };
        match self {
            Self::Pipelined => Shape { depth: 16, ..small("32 clients, 16 deep", 32, 3.0) },
            Self::Unpipelined => small("64 clients, 1 deep", 64, 1.0),
            Self::MultiGet => {
                Shape { keys_per_read: 20, ..small("32 clients, 20-key gets", 32, 1.2) }
            }
            Self::Large => Shape {
                keys: 200,
                value_size: 64 * KIB,
                target: Target::Level,
                ..small("16 clients, 64 KiB values", 16, 1.0)
            },
        }
    }
}

impl Target {
    pub fn verdict(self, ratio: f64) -> String {
        match self {
            Self::AtLeast(least) => table::verdict(&format!("{least}x or more"), ratio >= least),
            Self::Level => table::verdict("level (0.9x or more)", ratio >= 0.9),
        }
    }
}
