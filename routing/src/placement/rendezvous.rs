//! Weighted rendezvous hashing, in integers so that every platform agrees.
//!
//! Each server draws a score for the key. With equal weights the highest score wins; otherwise the
//! lowest `-log2(score) / weight` does, which gives each server its weight's share of the keys.

use std::cmp::Ordering;

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::member::{check_weights, distinct_names};
use super::{Member, PlacementError, Ranking};

/// Entry `i` is `log2(1 + i / 256)` with 32 bits after the point, rounded down.
static LOG2: [u64; 257] = log2_table();

#[derive(Clone, Debug)]
pub(super) struct Rendezvous {
    seeds: Box<[u64]>,
    /// In thousandths. `None` when all are equal, which spares the logarithms.
    weights: Option<Box<[u32]>>,
}

impl Rendezvous {
    pub(super) fn new(members: &[Member]) -> Result<Self, PlacementError> {
        let need = "rendezvous takes weights from 0.001 to 1000000";
        check_weights(members, |weight| (0.001..=1e6).contains(&weight), need)?;
        let names = distinct_names(members, str::to_owned)?;
        let weights: Box<[u32]> =
            members.iter().map(|member| (member.weight * 1000.0).round() as u32).collect();
        Ok(Self {
            seeds: names.iter().map(|name| begin_mix(xxh3_64(name.as_bytes()))).collect(),
            weights: weights.windows(2).any(|pair| pair[0] != pair[1]).then_some(weights),
        })
    }

    #[inline(always)]
    pub(super) fn owner(&self, key: &[u8]) -> usize {
        if self.weights.is_some() {
            return self.weighted_owner(key);
        }
        let mut owner = 0;
        let mut highest = 0;
        for (member, score) in self.scores(key).enumerate() {
            // Who leads is random, so a branch here would often be mispredicted.
            owner = std::hint::select_unpredictable(score > highest, member, owner);
            highest = highest.max(score);
        }
        owner
    }

    #[inline(never)]
    fn weighted_owner(&self, key: &[u8]) -> usize {
        self.bids(key).min_by(Bid::best_first).map_or(0, |bid| bid.member)
    }

    pub(super) fn ranked(&self, key: &[u8], count: usize) -> Ranking {
        let mut best = SmallVec::<[Bid; 8]>::new();
        for bid in self.bids(key) {
            let rank = best.partition_point(|ahead| ahead.best_first(&bid).is_le());
            if rank < count {
                best.truncate(count - 1);
                best.insert(rank, bid);
            }
        }
        best.iter().map(|bid| bid.member).collect()
    }

    #[inline]
    fn scores(&self, key: &[u8]) -> impl Iterator<Item = u64> {
        let hash = begin_mix(xxh3_64(key));
        self.seeds.iter().map(move |seed| finish_mix(hash ^ seed))
    }

    fn bids(&self, key: &[u8]) -> impl Iterator<Item = Bid> {
        self.scores(key).enumerate().map(|(member, score)| match &self.weights {
            Some(weights) => Bid { member, score, cost: cost(score), weight: weights[member] },
            None => Bid { member, score, cost: 0, weight: 1 },
        })
    }
}

struct Bid {
    member: usize,
    score: u64,
    cost: u64,
    weight: u32,
}

impl Bid {
    /// Cost never rises with the score, and the score breaks ties. So servers of one weight rank by
    /// score alone, whatever the other weights are.
    fn best_first(&self, other: &Self) -> Ordering {
        let ours = u128::from(self.cost) * u128::from(other.weight);
        let theirs = u128::from(other.cost) * u128::from(self.weight);
        ours.cmp(&theirs).then(other.score.cmp(&self.score))
    }
}

/// The first step of SplitMix64's finalizer. It distributes over XOR, so the key's hash and each
/// seed take it once, and not once for each pair.
#[inline]
fn begin_mix(bits: u64) -> u64 {
    bits ^ bits >> 30
}

/// The rest of that finalizer. It is one-to-one, so different seeds never tie.
#[inline]
fn finish_mix(bits: u64) -> u64 {
    let bits = bits.wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^ bits >> 31
}

/// `-log2(score / 2^64)` with 32 bits after the point, interpolated between table entries.
fn cost(score: u64) -> u64 {
    let score = score | 1;
    let zeros = score.leading_zeros();
    let fraction = score << zeros << 1;
    let entry = (fraction >> 56) as usize;
    let part = (fraction >> 24) & 0xFFFF_FFFF;
    let log = LOG2[entry] + (((LOG2[entry + 1] - LOG2[entry]) * part) >> 32);
    (u64::from(zeros + 1) << 32) - log
}

/// Squaring a number doubles its logarithm, which moves the next bit in front of the point.
const fn log2_table() -> [u64; 257] {
    const POINT: u32 = 62;
    let mut table = [1 << 32; 257];
    let mut entry = 0;
    while entry < 256 {
        let mut number = (256 + entry as u128) << (POINT - 8);
        let mut log = 0;
        let mut bits = 0;
        while bits < 32 {
            number = (number * number) >> POINT;
            let bit = number >> (POINT + 1);
            number >>= bit;
            log = log << 1 | bit as u64;
            bits += 1;
        }
        table[entry] = log;
        entry += 1;
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_holds_logarithms_rounded_down() {
        for (entry, &log) in LOG2.iter().enumerate() {
            let exact = (1.0 + entry as f64 / 256.0).log2() * 2f64.powi(32);
            assert_eq!(log, exact as u64, "entry {entry}");
        }
    }

    #[test]
    fn cost_never_rises_with_the_score() {
        let edges = (0..56).flat_map(|shift| (256..512u64).map(move |top| top << shift));
        for score in edges.chain([1, 2, u64::MAX]) {
            assert!(cost(score - 1) >= cost(score), "{score:#x}");
        }
        assert_eq!([0, 1 << 63, u64::MAX].map(cost), [64 << 32, 1 << 32, 1]);
    }
}
