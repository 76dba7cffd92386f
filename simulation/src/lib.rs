//! A deterministic simulation of proxies, their network and their servers. `docs/simulation.md` is
//! its manual.
//!
//! A seed gives a `scenario`. The `world` runs it while the `workload`'s clients record a `history`,
//! and `check` holds that to the promise.

mod campaign;
mod check;
mod counts;
mod history;
mod panics;
mod random;
mod recovery;
mod rolling;
mod run;
mod scenario;
pub mod servers;
mod story;
mod workload;
mod world;

pub use campaign::{Campaign, Totals};
pub use counts::Counts;
pub use history::{Finding, Kind};
pub use recovery::Recoveries;
pub use run::{Report, run};
pub use story::Detail;
