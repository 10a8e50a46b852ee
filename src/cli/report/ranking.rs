//! Counts by name, such as by user, in bounded memory.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::audit_line::Mode;

/// When there are this many names, the rarer half is forgotten.
const MOST_NAMES: usize = 20_000;
const LONGEST_NAME: usize = 256;

#[derive(Default)]
pub struct Ranking {
    counts: HashMap<String, Count>,
    /// Over all names, forgotten ones too.
    pub sum: Count,
    /// Whether names were forgotten, so that a count may be too low.
    pub is_approximate: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Count {
    pub enforced: u64,
    pub monitored: u64,
}

impl Count {
    pub fn add(&mut self, mode: Mode, amount: u64) {
        match mode {
            Mode::Enforce => self.enforced += amount,
            Mode::Monitor => self.monitored += amount,
        }
    }

    pub fn total(self) -> u64 {
        self.enforced + self.monitored
    }
}

impl Ranking {
    pub fn add(&mut self, name: &str, mode: Mode, amount: u64) {
        let name = &name[..name.floor_char_boundary(LONGEST_NAME)];
        if self.counts.len() >= MOST_NAMES {
            let mut counts: Vec<_> = self.counts.drain().collect();
            counts.sort_unstable_by_key(|(_, count)| Reverse(count.total()));
            self.counts.extend(counts.into_iter().take(MOST_NAMES / 2));
            self.is_approximate = true;
        }
        self.counts.entry(name.to_owned()).or_default().add(mode, amount);
        self.sum.add(mode, amount);
    }

    /// The most frequent names, in order.
    pub fn top(&self, length: usize) -> Vec<(&str, Count)> {
        let mut counts: Vec<_> = self.counts.iter().map(|(name, count)| (name.as_str(), *count)).collect();
        counts.sort_unstable_by_key(|(name, count)| (Reverse(count.total()), *name));
        counts.truncate(length);
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frequent_name_that_comes_late_is_found_among_many_rare_ones() {
        let mut ranking = Ranking::default();
        for number in 0..3 * MOST_NAMES {
            ranking.add(&number.to_string(), Mode::Enforce, 1);
            if number >= 2 * MOST_NAMES && number % 100 == 50 {
                ranking.add("frequent", Mode::Monitor, 1);
            }
        }
        let (name, count) = ranking.top(1)[0];
        assert_eq!((name, count.monitored), ("frequent", 200));
        assert!(ranking.is_approximate && ranking.counts.len() <= MOST_NAMES);
        assert_eq!(ranking.sum.enforced, 3 * MOST_NAMES as u64);
    }
}
