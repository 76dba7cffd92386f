//! Turning another proxy's config into ours, with every key on the same server.
//!
//! Nothing is dropped in silence: what can't be carried over as it is becomes a warning or an error
//! at its place in the file. What comes out has passed the checks of [`crate::config::load`].

mod draft;
mod mcrouter;
mod twemproxy;

use std::collections::BTreeSet;

pub use mcrouter::{McrouterFlags, mcrouter};
pub use twemproxy::twemproxy;

use crate::yaml::{Position, Problem};

pub struct Imported {
    pub yaml: String,
    /// In the order of the imported file, whose positions they have.
    pub warnings: Vec<Problem>,
}

type Fallible<T> = Result<T, Problem>;

fn refuse<T>(at: Position, message: impl Into<String>, hint: impl Into<String>) -> Fallible<T> {
    Err(Problem::new(at, message).with_hint(hint))
}

/// Sorted by position, and each only once.
#[derive(Default)]
struct Warnings(BTreeSet<(Position, String, String)>);

impl Warnings {
    fn add(&mut self, at: Position, message: impl Into<String>, hint: impl Into<String>) {
        self.0.insert((at, message.into(), hint.into()));
    }

    fn into_problems(self) -> Vec<Problem> {
        let problem = |(at, message, hint)| Problem::new(at, message).with_hint(hint);
        self.0.into_iter().map(problem).collect()
    }
}
