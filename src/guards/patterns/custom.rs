//! The regular expressions that a policy brings.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::config::{Action, CustomPattern};
use crate::refusal::{Code, Refusal};

/// One search is linear, but an expression such as `a.*z|a` can read to the end of the text for each of its
/// matches. This allowance, which is many times what other expressions need, keeps the sum linear too.
const BASE_TIME: Duration = Duration::from_secs(1);
const NANOSECONDS_PER_BYTE: u64 = 250;
/// Each match takes memory that the budget does not count.
pub const MOST_MATCHES: usize = 200_000;
/// A label of 32 characters, and the hash after it.
const LONGEST_PLACEHOLDER: usize = 64;

pub fn matches(pattern: &CustomPattern, text: &str) -> Result<Vec<Range<usize>>, Refusal> {
    let deadline =
        Instant::now() + BASE_TIME + Duration::from_nanos(NANOSECONDS_PER_BYTE * text.len() as u64);
    let mut spans = Vec::new();
    for found in pattern.regex.0.find_iter(text) {
        if !found.is_empty() && !is_masked_already(text, found.range()) {
            spans.push(found.range());
            if pattern.action == Action::Block {
                break;
            }
        }
        if spans.len() > MOST_MATCHES || Instant::now() > deadline {
            return Err(Refusal::because(Code::TooLarge, "a custom pattern matches too often"));
        }
    }
    Ok(spans)
}

/// Masks come back in replies and as history, where they are no finding.
fn is_masked_already(text: &str, span: Range<usize>) -> bool {
    span.len() > 3 && text[span.clone()].bytes().all(|byte| byte == b'X') || is_in_placeholder(text, span)
}

/// Whether the span lies in something like `[CARD_7f3a9c21]`.
fn is_in_placeholder(text: &str, span: Range<usize>) -> bool {
    let bytes = text.as_bytes();
    let Some(open) = (0..=span.start).rev().take(LONGEST_PLACEHOLDER).find(|&at| bytes[at] == b'[') else {
        return false;
    };
    let Some(close) = (open..bytes.len()).take(LONGEST_PLACEHOLDER).find(|&at| bytes[at] == b']') else {
        return false;
    };
    let Some((label, hash)) = text[open + 1..close].rsplit_once('_') else { return false };
    span.end <= close + 1
        && label.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_'))
        && hash.len() >= 8
        && hash.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}
