//! What the guards decide for one segment.

use std::ops::Range;
use std::sync::Arc;

use crate::segment::Mask;

/// What stands in the place of blocked context. It never varies, so that prompt caching keeps working.
pub const NOTICE: &str = "[This content was removed by the security policy.]";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Outcome {
    #[default]
    Pass,
    /// The segment may leave once parts of it are masked.
    Edit(Edits),
    /// The segment must not leave, but the rest of its body may leave without it.
    Block,
}

/// What kind of value a range holds, in capitals and underscores, such as `CARD`.
pub type Label = Arc<str>;

/// The ranges of a segment to mask. The policy's `masks` setting says what replaces them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Edits {
    ranges: Mask,
    /// One for each range.
    labels: Vec<Option<Label>>,
    /// Whether the guard blocks the text unless it is masked. If not, it allowed the text and only offered a mask.
    pub is_required: bool,
    /// In a window of a stream: where a match may begin whose end has not arrived yet.
    pub unfinished_from: Option<usize>,
}

impl Outcome {
    /// An edit, unless there is nothing to do.
    pub fn of(edits: Edits) -> Self {
        if edits.ranges.is_empty() && edits.unfinished_from.is_none() {
            Self::Pass
        } else {
            Self::Edit(edits)
        }
    }

    /// The ranges to mask, which are none for a pass or a block.
    pub fn ranges(&self) -> &[Range<usize>] {
        match self {
            Self::Edit(edits) => edits.ranges(),
            Self::Pass | Self::Block => &[],
        }
    }

    /// Adds what a later guard decided for the same segment.
    pub fn combine(&mut self, later: Self) {
        match (&mut *self, later) {
            (Self::Block, _) | (_, Self::Pass) => {}
            (Self::Edit(edits), Self::Edit(more)) => edits.extend(more),
            (_, later) => *self = later,
        }
    }
}

impl Edits {
    /// Takes ranges in any order. Those that overlap or touch become one, with the first label among them.
    pub fn new(found: impl IntoIterator<Item = (Range<usize>, Option<Label>)>, is_required: bool) -> Self {
        let mut found: Vec<_> = found.into_iter().filter(|(range, _)| !range.is_empty()).collect();
        found.sort_by_key(|(range, _)| range.start);
        let mut edits = Self { is_required: is_required && !found.is_empty(), ..Self::default() };
        for (range, label) in found {
            match (edits.ranges.last_mut(), edits.labels.last_mut()) {
                (Some(last), Some(last_label)) if range.start <= last.end => {
                    last.end = last.end.max(range.end);
                    *last_label = last_label.take().or(label);
                }
                _ => {
                    edits.ranges.push(range);
                    edits.labels.push(label);
                }
            }
        }
        edits
    }

    pub fn unlabelled(mask: Mask, is_required: bool) -> Self {
        Self::new(mask.into_iter().map(|range| (range, None)), is_required)
    }

    /// Sorted, disjoint and on character borders.
    pub fn ranges(&self) -> &[Range<usize>] {
        &self.ranges
    }

    pub fn iter(&self) -> impl Iterator<Item = (Range<usize>, Option<Label>)> {
        self.ranges.iter().cloned().zip(self.labels.iter().cloned())
    }

    /// The parts of the ranges that lie in `span`, counted from its start.
    pub fn within(&self, span: Range<usize>) -> impl Iterator<Item = (Range<usize>, Option<Label>)> {
        let first = self.ranges.partition_point(|range| range.end <= span.start);
        let overlapping = self.ranges[first..].iter().take_while(move |range| range.start < span.end);
        let clipped = overlapping
            .map(move |range| range.start.max(span.start) - span.start..range.end.min(span.end) - span.start);
        clipped.zip(self.labels[first..].iter().cloned()).filter(|(range, _)| !range.is_empty())
    }

    pub fn extend(&mut self, more: Self) {
        let unfinished_from = self.unfinished_from.into_iter().chain(more.unfinished_from).min();
        let both = Self::new(self.iter().chain(more.iter()), self.is_required || more.is_required);
        *self = Self { unfinished_from, ..both };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_edits_of_two_guards_merge_and_a_block_wins() {
        let mut outcome = Outcome::of(Edits::unlabelled(vec![8..9, 0..4], false));
        outcome.combine(Outcome::of(Edits::new([(2..6, Some("CARD".into()))], true)));
        outcome.combine(Outcome::Pass);
        assert_eq!(outcome, Outcome::Edit(Edits::new([(0..6, Some("CARD".into())), (8..9, None)], true)));
        outcome.combine(Outcome::Block);
        outcome.combine(Outcome::of(Edits::unlabelled(vec![0..1, 2..3], true)));
        assert_eq!(outcome, Outcome::Block);
    }
}
