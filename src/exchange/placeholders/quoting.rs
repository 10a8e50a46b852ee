//! A value with a quote, a backslash or a line break is written in two ways: as it is, or escaped between quotes.

use crate::json;

/// A longer line is not searched for its opening quote.
const LONGEST_LINE: usize = 16 * 1024;

pub fn needs_escapes(value: &str) -> bool {
    value.contains(|character: char| matches!(character, '"' | '\\' | '\0'..='\x1f'))
}

pub fn escaped(value: &str) -> String {
    let quoted = json::quote(value);
    quoted[1..quoted.len() - 1].to_owned()
}

/// Whether a double quote is open at the end of `before`, on its last line.
pub fn is_inside_quotes(before: &str) -> bool {
    let near = &before.as_bytes()[before.len().saturating_sub(LONGEST_LINE)..];
    let line = memchr::memrchr(b'\n', near).map_or(near, |end| &near[end + 1..]);
    let (mut is_inside, mut is_escaped) = (false, false);
    for &byte in line {
        if byte == b'"' && !is_escaped {
            is_inside = !is_inside;
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    is_inside
}
