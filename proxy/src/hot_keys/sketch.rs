//! A count-min sketch whose counts fade, so that they stand for recent rates.

const ROWS: usize = 2;
const COLUMNS: usize = 4096;

/// Instead of fading every count, later additions weigh more, and all is scaled back now and then.
const MAX_WEIGHT: f32 = 1e6;

pub struct Sketch {
    counts: Box<[[f32; COLUMNS]; ROWS]>,
    total: f32,
    weight: f32,
}

impl Default for Sketch {
    fn default() -> Sketch {
        Sketch { counts: Box::new([[0.0; COLUMNS]; ROWS]), total: 0.0, weight: 1.0 }
    }
}

impl Sketch {
    /// Returns the key's count, less what other keys are likely to have added to it.
    pub fn add(&mut self, hash: u64, amount: f32) -> f32 {
        let amount = amount * self.weight;
        self.total += amount;
        let mut least = f32::MAX;
        for (row, counts) in self.counts.iter_mut().enumerate() {
            let count = &mut counts[(hash >> (12 + 16 * row)) as usize % COLUMNS];
            *count += amount;
            least = least.min(*count);
        }
        (least - self.total / COLUMNS as f32) / self.weight
    }

    /// Multiplies every count by `factor`, which is at most 1.
    pub fn fade(&mut self, factor: f32) {
        self.weight /= factor.max(1e-12);
        if self.weight > MAX_WEIGHT {
            for count in self.counts.iter_mut().flatten().chain([&mut self.total]) {
                let scaled = *count / self.weight;
                *count = if scaled > 1e-3 { scaled } else { 0.0 };
            }
            self.weight = 1.0;
        }
    }
}
