//! How often each thing happened, by group and name.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

type Name = Cow<'static, str>;

/// A run adds a zero for all that it could have drawn, so that the totals show what never happens.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts(pub BTreeMap<Name, BTreeMap<Name, u64>>);

impl Counts {
    pub fn add(&mut self, group: impl Into<Name>, name: impl Into<Name>, count: u64) {
        *self.0.entry(group.into()).or_default().entry(name.into()).or_default() += count;
    }

    pub fn merge(&mut self, other: Counts) {
        for (group, counts) in other.0 {
            for (name, count) in counts {
                self.add(group.clone(), name, count);
            }
        }
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        for (group, counts) in &self.0 {
            let counts: Vec<_> =
                counts.iter().map(|(name, count)| format!("{name}: {count}")).collect();
            writeln!(formatter, "[{group}] {}\n", counts.join(", "))?;
        }
        Ok(())
    }
}
