//! Which server of a pool holds a key.
//!
//! The same config places a key on the same server on every machine and in every release, so no
//! result here may ever change. `docs/placement.md` has the definitions.

mod ch3;
mod jump;
mod key_hash;
mod key_rule;
mod lookup3;
mod member;
mod rendezvous;
mod share;
mod spooky;
#[cfg(test)]
mod tests;
mod twemproxy;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use ch3::Ch3;
pub use key_hash::KeyHash;
pub use key_rule::KeyRule;
pub use member::{Member, PlacementError};
use rendezvous::Rendezvous;
pub(crate) use share::Positions;
use twemproxy::{Ketama, Modula};

/// Keeps a ketama ring under 13 MiB.
const MAX_MEMBERS: usize = 10_000;

type Ranking = SmallVec<[usize; 4]>;

/// How a pool spreads keys over its servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Algorithm {
    /// Takes weights, ignores the order of the list, and moves the fewest keys.
    #[default]
    Rendezvous,
    /// Jump hash by list position, as in memcached's built-in proxy.
    Jump,
    /// The ring of twemproxy and libmemcached.
    Ketama,
    /// twemproxy's hash modulo the total weight.
    Modula,
    /// mcrouter's Ch3, or its WeightedCh3 if any weight is below 1.
    Ch3,
    /// mcrouter's Crc32.
    McrouterCrc32,
}

/// A pool's mapping from keys to members.
#[derive(Clone, Debug)]
pub struct Placement {
    rule: KeyRule,
    scheme: Scheme,
    members: usize,
}

#[derive(Clone, Debug)]
enum Scheme {
    Rendezvous(Rendezvous),
    Jump,
    Ketama(Ketama),
    Modula(Modula),
    Ch3(Ch3),
    McrouterCrc32,
}

impl Placement {
    /// Only ketama and modula use `hash`.
    pub fn new(
        algorithm: Algorithm,
        hash: KeyHash,
        rule: KeyRule,
        members: &[Member],
    ) -> Result<Self, PlacementError> {
        let count = members.len();
        if !(1..=MAX_MEMBERS).contains(&count) {
            let message =
                format!("a pool takes 1 to {MAX_MEMBERS} servers, and this one has {count}");
            return Err(PlacementError::of_pool(message));
        }
        if rule.stop.as_ref().is_some_and(Vec::is_empty) {
            let message = "an empty `hash_stop` would put every key on one server";
            return Err(PlacementError::of_pool(message.to_owned()));
        }
        let unweighted = |scheme, name| {
            let need =
                format!("{name} gives every server the same share; rendezvous takes weights");
            member::check_weights(members, |weight| weight == 1.0, &need).map(|()| scheme)
        };
        let scheme = match algorithm {
            Algorithm::Rendezvous => Scheme::Rendezvous(Rendezvous::new(members)?),
            Algorithm::Jump => unweighted(Scheme::Jump, "jump")?,
            Algorithm::Ketama => Scheme::Ketama(Ketama::new(hash, members)?),
            Algorithm::Modula => Scheme::Modula(Modula::new(hash, members)?),
            Algorithm::Ch3 => Scheme::Ch3(Ch3::new(members)?),
            Algorithm::McrouterCrc32 => unweighted(Scheme::McrouterCrc32, "mcrouter_crc32")?,
        };
        Ok(Self { rule, scheme, members: count })
    }

    /// The index of the member that holds `key`.
    #[inline(always)]
    pub fn owner(&self, key: &[u8]) -> usize {
        if self.members == 1 {
            return 0;
        }
        self.rule.with_hashed_bytes(key, |hashed| match &self.scheme {
            // The default gets a copy of its own, free of the others' large stack frames.
            Scheme::Rendezvous(rendezvous) => rendezvous.owner(hashed),
            _ => self.owner_of_hashed(hashed),
        })
    }

    /// `count` distinct members, or all if there are fewer, with the owner first.
    ///
    /// A shorter ranking of a key is always the start of a longer one.
    pub fn ranked(&self, key: &[u8], count: usize) -> SmallVec<[usize; 4]> {
        let count = count.min(self.members);
        self.rule.with_hashed_bytes(key, |hashed| match &self.scheme {
            Scheme::Rendezvous(rendezvous) => rendezvous.ranked(hashed, count),
            Scheme::Ketama(ketama) => ketama.ranked(hashed, count),
            Scheme::Modula(modula) => modula.ranked(hashed, count),
            Scheme::Ch3(ch3) => ch3.ranked(hashed, count),
            Scheme::Jump | Scheme::McrouterCrc32 => {
                circle_from(self.owner_of_hashed(hashed), self.members).take(count).collect()
            }
        })
    }

    #[inline(never)]
    fn owner_of_hashed(&self, hashed: &[u8]) -> usize {
        match &self.scheme {
            Scheme::Rendezvous(rendezvous) => rendezvous.owner(hashed),
            Scheme::Jump => jump::owner(hashed, self.members),
            Scheme::Ketama(ketama) => ketama.owner(hashed),
            Scheme::Modula(modula) => modula.owner(hashed),
            Scheme::Ch3(ch3) => ch3.owner(hashed),
            Scheme::McrouterCrc32 => {
                (crc32fast::hash(hashed) & 0x7FFF_FFFF) as usize % self.members
            }
        }
    }
}

/// Every index below `length` once, starting at `first` and wrapping.
fn circle_from(first: usize, length: usize) -> impl Iterator<Item = usize> + Clone {
    (first..length).chain(0..first)
}

/// Up to eight bytes as a little-endian number.
fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
}
