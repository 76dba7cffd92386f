//! How often each key has been used lately: a count-min sketch of 4-bit counters that fade.

const COUNTERS_PER_WORD: usize = 16;
const MAX_COUNT: u64 = 15;
const MIN_WORDS: usize = 64;

/// Every count is halved after this many uses for each entry, so that old popularity fades.
const USES_PER_ENTRY: usize = 10;

/// Odd multipliers, each of which picks one of a key's counters.
const SPREADS: [u64; 4] =
    [0x9E37_79B9_7F4A_7C15, 0xC2B2_AE3D_27D4_EB4F, 0x1656_67B1_9E37_79F9, 0xD6E8_FEB8_6659_FD93];

pub(super) struct Sketch {
    /// The number of words is a power of two, and at least that of the entries.
    words: Vec<u64>,
    uses: usize,
}

impl Sketch {
    pub fn new() -> Sketch {
        Sketch { words: vec![0; MIN_WORDS], uses: 0 }
    }

    pub fn estimate(&self, hash: u64) -> u64 {
        self.counters(hash).map(|counter| self.read(counter)).into_iter().min().unwrap_or(0)
    }

    /// Counts a use of a key, in a cache that now has this many entries.
    pub fn count(&mut self, hash: u64, entries: usize) {
        if entries > self.words.len() {
            // A counter's new place is its old one in either half, so every estimate is kept.
            self.words.extend_from_within(..);
        }
        let least = self.estimate(hash);
        if least == MAX_COUNT {
            return;
        }
        // The higher counters already hold other keys' uses, and raising them would add only error.
        for counter @ (word, shift) in self.counters(hash) {
            self.words[word] += u64::from(self.read(counter) == least) << shift;
        }
        self.uses += 1;
        if self.uses >= entries.max(MIN_WORDS) * USES_PER_ENTRY {
            for word in &mut self.words {
                *word = (*word >> 1) & 0x7777_7777_7777_7777;
            }
            self.uses /= 2;
        }
    }

    /// The word and the shift of each of a key's counters.
    fn counters(&self, hash: u64) -> [(usize, usize); 4] {
        SPREADS.map(|spread| {
            let index = (hash.wrapping_mul(spread) >> 32) as usize;
            ((index / COUNTERS_PER_WORD) & (self.words.len() - 1), index % COUNTERS_PER_WORD * 4)
        })
    }

    fn read(&self, (word, shift): (usize, usize)) -> u64 {
        (self.words[word] >> shift) & MAX_COUNT
    }
}
