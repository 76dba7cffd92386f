//! Drawing from a seeded generator.

use std::time::Duration;

use fastrand::Rng;

pub fn milliseconds(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A whole number of milliseconds, which is as fine as the runtime's timers are.
pub fn up_to(random: &mut Rng, most: Duration) -> Duration {
    milliseconds(random.u64(..=most.as_millis() as u64))
}

pub fn one_in(random: &mut Rng, count: u32) -> bool {
    random.u32(..count) == 0
}

pub fn one_of<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// Some choice must have a weight.
pub fn weighted<T: Copy>(random: &mut Rng, choices: &[T], weight: impl Fn(&T) -> u32) -> T {
    let mut left = random.u32(..choices.iter().map(&weight).sum::<u32>());
    for choice in choices {
        match left.checked_sub(weight(choice)) {
            Some(rest) => left = rest,
            None => return *choice,
        }
    }
    unreachable!("the draw is below the sum of the weights")
}
