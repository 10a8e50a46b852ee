//! Values that a pattern knows only by their surroundings, where they occur without those.
//!
//! A restored answer comes back as history, in which a URL's password may stand alone. Reversible masks hide it
//! from the provider anyway. Finding it here hides it from the later guards too.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use aho_corasick::{AhoCorasick, MatchKind};

use super::custom::MOST_MATCHES;
use crate::outcome::{Edits, Outcome};
use crate::segment::{Segment, is_chance_match};

/// A shorter value occurs by chance, and a longer one is a key that shows what it is.
const CHARACTERS: RangeInclusive<usize> = 4..=256;
const MOST_VALUES: usize = 1000;

/// Adds to each segment's outcome the places where it has a value that is masked anywhere.
pub fn mask_repeats(segments: &[Segment], outcomes: &mut [Outcome]) {
    let mut labels = BTreeMap::new();
    for (segment, outcome) in segments.iter().zip(outcomes.iter()) {
        let Outcome::Edit(edits) = outcome else { continue };
        for (span, label) in edits.iter() {
            let value = &segment.text[span];
            if labels.len() < MOST_VALUES && CHARACTERS.contains(&value.chars().count()) {
                labels.insert(value, label);
            }
        }
    }
    if labels.is_empty() {
        return;
    }
    let Ok(values) = AhoCorasick::builder().match_kind(MatchKind::LeftmostLongest).build(labels.keys())
    else {
        return;
    };
    let mut room = MOST_MATCHES;
    for (segment, outcome) in segments.iter().zip(outcomes) {
        let spans = values.find_iter(&segment.text).map(|found| found.range());
        let spans =
            spans.filter(|span| !is_chance_match(&segment.text, span.clone(), segment.kind)).take(room);
        let repeats: Vec<_> = spans.map(|span| (span.clone(), labels[&segment.text[span]].clone())).collect();
        room -= repeats.len();
        outcome.combine(Outcome::of(Edits::new(repeats, false)));
    }
}
