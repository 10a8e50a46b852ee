//! US Social Security numbers. They have no check digit, so their grouping or a cue must tell.

use std::ops::Range;

use super::context::{has_cue, is_in_decimal, is_named_as_id, is_part_of_more};

const CUES: [&str; 6] = ["national id", "social security", "ssn", "ssns", "tax id", "taxpayer"];

/// The number that begins with the first of these groups of digits.
pub fn at_start_of(text: &str, groups: &[Range<usize>]) -> Option<Range<usize>> {
    let span = match groups {
        [area, group, serial, ..] if [area.len(), group.len(), serial.len()] == [3, 2, 4] => {
            area.start..serial.end
        }
        [unbroken, ..] if unbroken.len() == 9 => unbroken.clone(),
        _ => return None,
    };
    let digits: String = text[span.clone()].chars().filter(char::is_ascii_digit).collect();
    let (area, group, serial) = (&digits[..3], &digits[3..5], &digits[5..]);
    if area == "000" || area == "666" || group == "00" || serial == "0000" || is_in_decimal(text, &span) {
        return None;
    }
    let is_evident = span.len() > 9
        && !area.starts_with('9')
        && !is_in_a_row_of_numbers(text, &span)
        && !is_part_of_more(text, &span)
        && !is_named_as_id(text, span.start);
    (is_evident || has_cue(text, &span, &CUES)).then_some(span)
}

/// With spaces between its groups, the span may be a piece of a telephone number or of a table.
fn is_in_a_row_of_numbers(text: &str, span: &Range<usize>) -> bool {
    let (before, after) = (&text.as_bytes()[..span.start], &text.as_bytes()[span.end..]);
    let has_neighbour =
        matches!(before, [.., b'0'..=b'9' | b')', b' ']) || matches!(after, [b' ', b'0'..=b'9', ..]);
    // A listing pads its columns, a path in SVG has letters for commands, and sizes are powers of two.
    let is_in_data = matches!(before, [.., b' ', b' '] | [.., b' ' | b'"', b'A'..=b'Z', b' '])
        || text[span.end - 4..span.end].parse().is_ok_and(u16::is_power_of_two);
    (has_neighbour || is_in_data) && text[span.clone()].contains(' ')
}
