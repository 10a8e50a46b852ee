//! One pass over the digits of a text, for card numbers, IBANs and Social Security numbers.

use std::ops::Range;

use super::context::{end_of_run, separator_at, starts_word};
use super::{card, iban, ssn};

/// A card has at most five groups, and those after it tell whether it stands in a table.
const MOST_GROUPS: usize = 8;

#[derive(Debug, Default)]
pub struct Numbers {
    pub cards: Vec<Range<usize>>,
    pub ibans: Vec<Range<usize>>,
    pub ssns: Vec<Range<usize>>,
}

pub fn numbers(text: &str) -> Numbers {
    let mut found = Numbers::default();
    let mut groups = Vec::with_capacity(MOST_GROUPS);
    let mut at = 0;
    while let Some(start) = next_digit(text, at) {
        at = end_of_run(text, start, |byte| byte.is_ascii_digit());
        // An IBAN goes first, because its groups could pass for a card.
        if let Some(iban) = iban::around_check_digits(text, start..at) {
            at = iban.end;
            found.ibans.push(iban);
            continue;
        }
        if at - start < 3 || !starts_word(text, start) {
            continue;
        }
        read_groups(text, start..at, &mut groups);
        if let Some(card) = card::at_start_of(text, &groups, found.cards.last()) {
            at = card.end;
            found.cards.push(card);
        } else if let Some(ssn) = ssn::at_start_of(text, &groups) {
            at = ssn.end;
            found.ssns.push(ssn);
        }
    }
    found
}

fn next_digit(text: &str, from: usize) -> Option<usize> {
    let rest = &text.as_bytes()[from..];
    // With no early exit inside a block, the compiler tests all of its bytes at once.
    let has_no_digit =
        |block: &&[u8; 16]| block.iter().fold(true, |none, byte| none & !byte.is_ascii_digit());
    let skipped = 16 * rest.as_chunks().0.iter().take_while(has_no_digit).count();
    Some(from + skipped + rest[skipped..].iter().position(u8::is_ascii_digit)?)
}

/// Reads the groups of digits that follow one another with one space or hyphen between them.
fn read_groups(text: &str, mut group: Range<usize>, groups: &mut Vec<Range<usize>>) {
    groups.clear();
    while !group.is_empty() && groups.len() < MOST_GROUPS {
        // Digits that run into letters belong to a word, such as a hash.
        if text.as_bytes().get(group.end).is_some_and(u8::is_ascii_alphabetic) {
            return;
        }
        groups.push(group.clone());
        let Some(separator) = separator_at(text, group.end) else { return };
        let start = group.end + separator;
        group = start..end_of_run(text, start, |byte| byte.is_ascii_digit());
    }
}
