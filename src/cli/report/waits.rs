//! How long exchanges waited for verdicts.

use std::collections::BTreeMap;

/// A longer wait counts as this long.
const LONGEST_MS: u64 = 100_000;

#[derive(Default)]
pub struct Waits {
    /// How many waits took each whole number of milliseconds.
    counts: BTreeMap<u64, u64>,
}

impl Waits {
    pub fn add(&mut self, milliseconds: f64) {
        *self.counts.entry((milliseconds.round() as u64).min(LONGEST_MS)).or_default() += 1;
    }

    /// The milliseconds within which this percentage of the waits ended. `None` if there were none.
    pub fn percentile(&self, percent: u64) -> Option<u64> {
        let rank = (self.counts.values().sum::<u64>() * percent).div_ceil(100);
        let mut seen = 0;
        for (&milliseconds, count) in &self.counts {
            seen += count;
            if seen >= rank {
                return Some(milliseconds);
            }
        }
        None
    }
}
