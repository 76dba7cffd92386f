//! mcrouter's Ch3 and WeightedCh3, matched key for key.

use murmur2::murmur64a;

use super::key_rule::KeyBuffer;
use super::member::check_weights;
use super::{Member, PlacementError, Ranking, circle_from, spooky};

const TRIES: u8 = 32;
const BIT_STRIDE: usize = 23;
const STREAM_SEED: u64 = 4_193_360_111;
const ACCEPT_SEED: u64 = 0xFACE_2014;

#[derive(Clone, Debug)]
pub(super) struct Ch3 {
    /// A member accepts a key whose second hash is below its threshold.
    thresholds: Box<[u32]>,
    weighted: bool,
}

impl Ch3 {
    pub(super) fn new(members: &[Member]) -> Result<Self, PlacementError> {
        let need = "ch3 takes weights from 0 to 1, as mcrouter does";
        check_weights(members, |weight| (0.0..=1.0).contains(&weight), need)?;
        let threshold = |member: &Member| (member.weight * f64::from(u32::MAX)) as u32;
        Ok(Self {
            thresholds: members.iter().map(threshold).collect(),
            weighted: members.iter().any(|member| member.weight < 1.0),
        })
    }

    pub(super) fn owner(&self, key: &[u8]) -> usize {
        let members = self.thresholds.len();
        let mut member = position(key, members);
        if !self.weighted || self.accepts(member, key) {
            return member;
        }
        let mut attempt = KeyBuffer::from_slice(key);
        for retry in 0..TRIES - 1 {
            // The retry's number follows the key, lowest digit first.
            attempt.truncate(key.len());
            attempt.push(b'0' + retry % 10);
            if retry >= 10 {
                attempt.push(b'0' + retry / 10);
            }
            member = position(&attempt, members);
            if self.accepts(member, &attempt) {
                break;
            }
        }
        member
    }

    /// The members after the owner in the list. A weight of 0 drains a server, so those come last.
    pub(super) fn ranked(&self, key: &[u8], count: usize) -> Ranking {
        let owner = self.owner(key);
        let others = circle_from(owner, self.thresholds.len()).skip(1);
        let serving = others.clone().filter(|&member| self.thresholds[member] > 0);
        let drained = others.filter(|&member| self.thresholds[member] == 0);
        [owner].into_iter().chain(serving).chain(drained).take(count).collect()
    }

    fn accepts(&self, member: usize, attempt: &[u8]) -> bool {
        spooky::hash32(attempt, ACCEPT_SEED) < self.thresholds[member]
    }
}

/// Draws numbers from the key's bits until one is below `members`.
fn position(key: &[u8], members: usize) -> usize {
    if members <= 1 {
        return 0;
    }
    let mut stream = BitStream::new(key);
    let mut width = (members - 1).ilog2() as usize + 1;
    let mut at = width;
    for _ in 0..TRIES {
        while stream.bit(at) == 0 {
            width -= 1;
            if width == 0 {
                return 0;
            }
            at = width;
        }
        let number =
            (1..width).fold(1, |high, step| high << 1 | stream.bit(at + BIT_STRIDE * step));
        at += BIT_STRIDE * width;
        if number < members {
            return number;
        }
    }
    0
}

/// Endless bits from a key: each word is the hash of the one before.
///
/// Reads only move forward or return to the first word, so no other word is kept.
struct BitStream {
    first: u64,
    current: u64,
    current_index: usize,
}

impl BitStream {
    fn new(key: &[u8]) -> Self {
        let first = murmur64a(key, STREAM_SEED);
        Self { first, current: first, current_index: 0 }
    }

    fn bit(&mut self, at: usize) -> usize {
        if at / 64 < self.current_index {
            self.current = self.first;
            self.current_index = 0;
        }
        while self.current_index < at / 64 {
            self.current = murmur64a(&self.current.to_le_bytes(), STREAM_SEED);
            self.current_index += 1;
        }
        (self.current >> (at % 64) & 1) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_answers() {
        for (key, answers) in [
            ("key0", [0, 0, 0, 4, 7, 22, 950, 59045]),
            ("a", [0, 1, 1, 4, 4, 34, 900, 55594]),
            ("user:12345:profile", [0, 1, 1, 4, 4, 77, 712, 96279]),
        ] {
            let sizes = [1, 2, 3, 5, 10, 100, 1000, 100_000];
            assert_eq!(sizes.map(|members| position(key.as_bytes(), members)), answers, "{key}");
        }
    }
}
