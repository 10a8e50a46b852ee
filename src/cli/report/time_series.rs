//! Outcomes over time, in intervals that widen as the period grows. Lines may come in any order.

use std::collections::BTreeMap;

use super::audit_line::{Mode, Outcome};
use super::ranking::Count;

const MOST_INTERVALS: u64 = 100;
const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;
/// In seconds. Each is a multiple of the one before, so that intervals merge whole. Past the last, the width doubles.
const WIDTHS: [u64; 10] =
    [1, 10, MINUTE, 5 * MINUTE, 15 * MINUTE, 30 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR, DAY];

pub struct TimeSeries {
    /// The length of an interval, in seconds.
    pub width: u64,
    /// The seconds in which the first and the last exchange began.
    pub first: u64,
    pub last: u64,
    /// By the second in which an interval begins.
    counts: BTreeMap<(u64, Outcome), Count>,
}

impl Default for TimeSeries {
    fn default() -> Self {
        Self { width: 1, first: u64::MAX, last: 0, counts: BTreeMap::new() }
    }
}

impl TimeSeries {
    pub fn add(&mut self, second: u64, outcome: Outcome, mode: Mode) {
        self.first = self.first.min(second);
        self.last = self.last.max(second);
        while self.last / self.width - self.first / self.width >= MOST_INTERVALS {
            self.widen();
        }
        self.count_mut(second, outcome).add(mode, 1);
    }

    /// The second in which each interval begins, empty ones included.
    pub fn starts(&self) -> Vec<u64> {
        (self.first / self.width..=self.last / self.width).map(|index| index * self.width).collect()
    }

    pub fn count(&self, start: u64, outcome: Outcome) -> Count {
        self.counts.get(&(start, outcome)).copied().unwrap_or_default()
    }

    /// All exchanges of an interval.
    pub fn total(&self, start: u64) -> u64 {
        self.counts.iter().filter(|((at, _), _)| *at == start).map(|(_, count)| count.total()).sum()
    }

    fn widen(&mut self) {
        self.width = WIDTHS.into_iter().find(|&width| width > self.width).unwrap_or(2 * self.width);
        for ((start, outcome), count) in std::mem::take(&mut self.counts) {
            let merged = self.count_mut(start, outcome);
            merged.enforced += count.enforced;
            merged.monitored += count.monitored;
        }
    }

    fn count_mut(&mut self, second: u64, outcome: Outcome) -> &mut Count {
        self.counts.entry((second - second % self.width, outcome)).or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_in_any_order_makes_quarters_of_an_hour() {
        let mut series = TimeSeries::default();
        for minute in (720..1440).chain(0..720) {
            series.add(DAY + minute * MINUTE, Outcome::Allowed, Mode::Enforce);
        }
        let totals: Vec<_> = series.starts().into_iter().map(|start| series.total(start)).collect();
        assert_eq!(totals, [15; 96]);

        series.add(5000 * DAY, Outcome::Blocked, Mode::Monitor);
        assert!(series.starts().len() <= 100);
        assert_eq!(series.total(0), 1440);
    }
}
