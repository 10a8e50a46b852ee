//! How much one scan may carry, and where longer text is split.

use std::ops::{Add, Range, Sub};

/// What a piece repeats of the one before, so that a match on the border is seen whole.
const OVERLAP: usize = 1024;
/// How far a border moves to fall between words.
const WORD: usize = 64;
const COMMON_ENDINGS: [&str; 12] =
    ["com", "org", "net", "io", "ai", "co", "edu", "gov", "de", "uk", "cn", "ru"];

/// What a text uses of a scan's limits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    /// As serialized in a JSON string.
    pub bytes: usize,
    pub urls: usize,
}

impl Load {
    /// AIRS takes 2 MB, but this much already takes it up to 1.6 s, and pieces are scanned side by side.
    pub const MOST: Self = Self { bytes: 100_000, urls: 100 };

    pub fn of(text: &str) -> Self {
        Self { bytes: text.bytes().map(serialized_size).sum(), urls: urls(text).count() }
    }

    pub fn fits(self) -> bool {
        self.bytes <= Self::MOST.bytes && self.urls <= Self::MOST.urls
    }
}

impl Add for Load {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, urls: self.urls + other.urls }
    }
}

impl Sub for Load {
    type Output = Self;

    /// Some room is always left, so that splitting makes progress.
    fn sub(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.saturating_sub(other.bytes).max(OVERLAP),
            urls: self.urls.saturating_sub(other.urls).max(10),
        }
    }
}

/// Overlapping spans that cover `text`, each with at most this load.
pub fn spans(text: &str, most: Load) -> impl Iterator<Item = Range<usize>> {
    let mut next = (!text.is_empty()).then_some(0);
    std::iter::from_fn(move || {
        let start = next.take()?;
        let rest = &text[start..];
        let mut length = longest_prefix(rest, most);
        if length < rest.len() {
            length = word_start(rest, length);
            let step = rest.floor_char_boundary(length - OVERLAP.min(length / 2));
            next = Some(start + word_start(rest, step));
        }
        Some(start..start + length)
    })
}

fn longest_prefix(text: &str, most: Load) -> usize {
    let text = &text[..text.floor_char_boundary(most.bytes)];
    let text = &text[..urls(text).nth(most.urls).unwrap_or(text.len())];
    let mut length = text.len();
    if length > most.bytes / serialized_size(0) {
        let mut size = 0;
        let past_limit = |byte| {
            size += serialized_size(byte);
            size > most.bytes
        };
        length = text.bytes().position(past_limit).map_or(length, |at| text.floor_char_boundary(at));
    }
    length
}

/// Moves `at` back to just after a space, if one is near. The result is never zero unless `at` is.
fn word_start(text: &str, at: usize) -> usize {
    let from = at - WORD.min(at / 4);
    text.as_bytes()[from..at].iter().rposition(u8::is_ascii_whitespace).map_or(at, |space| from + space + 1)
}

const fn serialized_size(byte: u8) -> usize {
    match byte {
        b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 2,
        ..0x20 => 6,
        _ => 1,
    }
}

/// A position in each thing that AIRS may count as a URL. It finds them without a scheme too.
/// The domain of an e-mail address is none.
fn urls(text: &str) -> impl Iterator<Item = usize> {
    let bytes = text.as_bytes();
    let in_host = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-');
    let mut counted_to = 0;
    memchr::memchr2_iter(b':', b'.', bytes).filter(move |&at| {
        let (before, after) = bytes.split_at(at);
        let (host, is_url) = match after {
            _ if at < counted_to => return false,
            [b':', b'/', b'/', host @ ..] => (host, true),
            [b'.', host @ ..] if before.ends_with(b"www") || ends_host(before, host) => {
                (host, before.iter().rev().find(|byte| !in_host(byte)) != Some(&b'@'))
            }
            _ => return false,
        };
        counted_to = bytes.len() - host.len() + host.iter().take_while(in_host).count();
        is_url
    })
}

/// Whether the dot between these two is the last one of a host name.
fn ends_host(before: &[u8], after: &[u8]) -> bool {
    let (ending, rest) = after.split_at(after.iter().take_while(|byte| byte.is_ascii_alphabetic()).count());
    let common = || COMMON_ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known.as_bytes()));
    before.last().is_some_and(u8::is_ascii_alphanumeric)
        && ending.len() >= 2
        && (rest.starts_with(b"/") || common())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn checked_spans(text: &str, least_overlap: usize) -> Vec<Range<usize>> {
        let spans: Vec<_> = spans(text, Load::MOST).collect();
        assert_eq!((spans[0].start, spans.last().unwrap().end), (0, text.len()));
        for pair in spans.windows(2) {
            assert!(
                pair[0].start < pair[1].start && pair[1].start + least_overlap <= pair[0].end,
                "{pair:?}"
            );
        }
        for span in &spans {
            let piece = &text[span.clone()];
            assert!(serde_json::to_string(piece).unwrap().len() <= Load::MOST.bytes + 2);
            assert!(piece.matches("://").count() <= Load::MOST.urls);
        }
        spans
    }

    #[test]
    fn text_within_the_limits_stays_whole() {
        assert_eq!(checked_spans(&"a".repeat(Load::MOST.bytes), 0).len(), 1);
        assert_eq!(checked_spans(&"https://www.example.com/a ".repeat(Load::MOST.urls), 0).len(), 1);
    }

    #[test]
    fn size_is_counted_as_serialized() {
        for (unit, pieces) in [("word ", 3), ("語", 2), ("\u{1}", 4), ("\"😀", 4)] {
            assert_eq!(checked_spans(&unit.repeat(50_000), OVERLAP).len(), pieces, "{unit:?}");
        }
    }

    #[test]
    fn every_url_is_whole_in_some_piece() {
        let links: Vec<_> = (0..450).map(|n| format!("https://host{n}.example/päge")).collect();
        let text = links.join(" ");
        let spans = checked_spans(&text, OVERLAP);
        assert!(links.iter().all(|link| spans.iter().any(|span| text[span.clone()].contains(link))));
        checked_spans(&"://".repeat(1000), 128);
    }

    #[test]
    fn hosts_without_a_scheme_count_and_code_does_not() {
        assert_eq!(urls("www.a.example, b.example/path and shop.co.uk.").count(), 3);
        assert_eq!(urls("self.items.len() is 3.14. See main.rs: done").count(), 0);
        assert_eq!(urls("ana@example.com,bo.li@mail.shop.co.uk <c@www.example.org>").count(), 0);
        assert_eq!(urls("https://ana@example.com/a or ana@example.com, example.org").count(), 2);
    }
}
