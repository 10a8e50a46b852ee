//! Finds the values that AIRS masked, by comparing its masked copy with the text.
//!
//! AIRS also gives each pattern's locations, but in no documented unit. They never decide what is hidden. They only
//! give a value its label, and tell an `X` in the value from an `X` beside it.

use std::cmp::Reverse;
use std::ops::Range;

use super::label;
use crate::outcome::Label;

/// A data pattern that AIRS matched.
#[derive(Debug)]
pub struct Pattern {
    pub name: String,
    pub locations: Vec<Range<usize>>,
}

#[derive(Clone, Copy)]
enum Unit {
    Characters,
    Bytes,
    Utf16,
}

#[derive(Clone, Copy, Default)]
struct Offset {
    characters: usize,
    bytes: usize,
    utf16: usize,
}

/// A run of `X`s in the copy, of which at least one hides another character.
struct Run {
    start: Offset,
    end: Offset,
    /// The bytes from the first hidden character to the last.
    changed: Range<usize>,
}

/// The byte range and the label of each masked value. `None` if the copy is not the text with some `X`s in it.
pub fn values(text: &str, copy: &str, patterns: &[Pattern]) -> Option<Vec<(Range<usize>, Option<Label>)>> {
    let runs = runs(text, copy)?;
    let labels: Vec<_> = patterns.iter().map(|pattern| label::of_pattern(&pattern.name)).collect();
    // With only one label in question, a value needs no location to have it.
    let only_label = match labels.split_first() {
        Some((first, others)) if others.iter().all(|other| other == first) => first.clone(),
        _ => None,
    };
    let unit = likeliest_unit(&runs, patterns);
    let mut matches = vec![Vec::new(); runs.len()];
    for (pattern, label) in patterns.iter().zip(&labels) {
        for location in &pattern.locations {
            if let Some(run) = run_around(&runs, location, unit) {
                matches[run].push((location, label));
            }
        }
    }
    let mut values = Vec::new();
    for (run, matches) in runs.iter().zip(matches) {
        let range = run.extent(matches.iter().map(|&(location, _)| location), unit);
        // The choice does not depend on the order of the patterns, so a value always gets the same label.
        let best = matches.into_iter().max_by_key(|&(location, label)| {
            (location.len(), label.as_deref().is_some_and(label::is_common), Reverse(label))
        });
        values.push((range, best.map_or(&only_label, |(_, label)| label).clone()));
    }
    Some(values)
}

fn runs(text: &str, copy: &str) -> Option<Vec<Run>> {
    let (mut runs, mut copy) = (Vec::<Run>::new(), copy.chars());
    let (mut at, mut start_of_xs) = (Offset::default(), Offset::default());
    for character in text.chars() {
        let after = at.after(character);
        match copy.next()? {
            'X' => match runs.last_mut() {
                Some(run) if run.end.bytes == at.bytes => {
                    run.end = after;
                    if character != 'X' {
                        run.changed.end = after.bytes;
                    }
                }
                _ if character == 'X' => {}
                _ => runs.push(Run { start: start_of_xs, end: after, changed: at.bytes..after.bytes }),
            },
            same if same == character => start_of_xs = after,
            _ => return None,
        }
        at = after;
    }
    copy.next().is_none().then_some(runs)
}

/// The unit in which the most locations fall on masked text. Of equally good ones, the last is taken.
fn likeliest_unit(runs: &[Run], patterns: &[Pattern]) -> Unit {
    let hits = |unit: &Unit| {
        let locations = patterns.iter().flat_map(|pattern| &pattern.locations);
        locations.filter_map(|location| run_around(runs, location, *unit)).count()
    };
    [Unit::Utf16, Unit::Bytes, Unit::Characters].into_iter().max_by_key(hits).unwrap_or(Unit::Characters)
}

fn run_around(runs: &[Run], location: &Range<usize>, unit: Unit) -> Option<usize> {
    let index = runs.partition_point(|run| run.end.get(unit) < location.end);
    let is_inside = runs.get(index)?.start.get(unit) <= location.start && !location.is_empty();
    is_inside.then_some(index)
}

impl Run {
    /// The bytes of the value: the whole run, less the text's own `X`s at either end that no location covers.
    fn extent<'l>(
        &self,
        locations: impl Iterator<Item = &'l Range<usize>> + Clone,
        unit: Unit,
    ) -> Range<usize> {
        let before = locations.clone().map(|location| location.start - self.start.get(unit)).min();
        let after = locations.map(|location| self.end.get(unit) - location.end).min();
        let start = self.start.bytes + before.unwrap_or(0);
        let end = self.end.bytes - after.unwrap_or(0);
        start.min(self.changed.start)..end.max(self.changed.end)
    }
}

impl Offset {
    fn after(self, character: char) -> Self {
        Self {
            characters: self.characters + 1,
            bytes: self.bytes + character.len_utf8(),
            utf16: self.utf16 + character.len_utf16(),
        }
    }

    fn get(self, unit: Unit) -> usize {
        match unit {
            Unit::Characters => self.characters,
            Unit::Bytes => self.bytes,
            Unit::Utf16 => self.utf16,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each value, followed by its label. The patterns have one location each.
    fn found(text: &str, copy: &str, patterns: &[(&str, Range<usize>)]) -> Vec<String> {
        let pattern = |(name, location): &(&str, Range<usize>)| Pattern {
            name: name.to_string(),
            locations: vec![location.clone()],
        };
        let values = values(text, copy, &Vec::from_iter(patterns.iter().map(pattern))).unwrap();
        values
            .into_iter()
            .map(|(range, label)| format!("{}:{}", &text[range], label.unwrap_or_default()))
            .collect()
    }

    #[test]
    fn an_inexact_copy_gives_no_values() {
        for copy in ["", "aX", "aXcX", "a*c"] {
            assert_eq!(values("abc", copy, &[]), None, "{copy}");
        }
    }

    #[test]
    fn a_value_with_an_x_of_its_own_is_one_range() {
        assert_eq!(found("XX X1X2X, é3", "XX XXXXX, XX", &[]), ["X1X2X:", "é3:"]);
        assert_eq!(found("XX1X2XX", "XXXXXXX", &[("Passport", 1..6)]), ["X1X2X:PASSPORT"]);
        assert_eq!(found("FAX1234", "FAXXXXX", &[("Phone", 3..5)]), ["1234:PHONE"]);
    }

    #[test]
    fn the_longest_match_gives_the_label_in_any_unit() {
        for (unit, start) in [("characters", 3), ("UTF-16", 5), ("bytes", 9)] {
            let patterns = [
                ("Tax Id", start..start + 2),
                ("Account", start..start + 4),
                ("Credit Card Number", start..start + 4),
                ("Tax Id", start + 5..start + 7),
            ];
            assert_eq!(
                found("😀😀 1234 56", "😀😀 XXXX XX", &patterns),
                ["1234:CARD", "56:TAX_ID"],
                "{unit}"
            );
        }
    }

    #[test]
    fn wrong_locations_change_no_range() {
        assert_eq!(found("a 12", "a XX", &[("SSN", 0..usize::MAX)]), ["12:SSN"]);
        assert_eq!(found("a 12", "a XX", &[("SSN", 0..1), ("IBAN", 3..3)]), ["12:"]);
    }
}
