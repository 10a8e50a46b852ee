//! Masks a text that is still arriving.

use std::ops::Range;

use serde::de::IgnoredAny;

use super::lexer::{Token, tokens};
use crate::segment::{clip, overwrite};

/// How far ahead a word is read.
const LOOKAHEAD: usize = 1024;
const LONG_TEXT: usize = 16 * 1024;

/// Masks one text's fragments, in order. If the text is shaping up as JSON, they still join to valid JSON.
#[derive(Debug, Default)]
pub struct FragmentMasker {
    /// Where the next unit starts, so that no fragment has to read the text from its start.
    at: usize,
    in_string: bool,
    /// How long the text was when it was last checked, and whether it has stopped being JSON.
    checked: usize,
    is_plain: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Unit {
    Quote,
    Syntax,
    /// A number or a keyword, which has to become a string.
    Word,
    /// A character of a string, or an escape, of which half would not be valid.
    Content,
}

impl FragmentMasker {
    /// Masks the `span` of `text`, with ranges that count from the text's start.
    pub fn mask(&mut self, text: &str, span: Range<usize>, ranges: &[Range<usize>]) -> String {
        let plain = |span: Range<usize>| overwrite(&text[span.clone()], &clip(ranges, span));
        if !self.may_be_json(text) {
            return plain(span);
        }
        // A stream that repeats its text has fragments that go back.
        if span.start < self.at {
            (self.at, self.in_string) = (0, false);
        }
        let mut masked = String::with_capacity(span.len());
        let mut next = Self { ..*self };
        while next.at < span.end {
            if next.at <= span.start {
                *self = Self { ..next };
            }
            let (unit, at) = next.advance(text);
            if at.end <= span.start {
                continue;
            }
            let part = at.start.max(span.start)..at.end.min(span.end);
            let quote_if = |wanted: bool| if wanted { "\"" } else { "" };
            let quotes = [quote_if(part.start == at.start), quote_if(part.end == at.end)];
            match (unit, clip(ranges, at).is_empty()) {
                (Unit::Word, false) => masked.extend([quotes[0], &plain(part), quotes[1]]),
                (Unit::Content, false) => masked.extend(text[part].chars().map(|_| 'X')),
                _ => masked.push_str(&text[part]),
            }
        }
        masked
    }

    /// Whether the text is a JSON object or array, or the beginning of one.
    fn may_be_json(&mut self, text: &str) -> bool {
        // A long text is checked again only once it has grown by an eighth, which keeps the work linear.
        let unchecked_growth = if self.checked > LONG_TEXT { self.checked / 8 } else { 0 };
        if !self.is_plain && text.len() > self.checked + unchecked_growth {
            self.checked = text.len();
            let is_beginning =
                serde_json::from_str::<IgnoredAny>(text).err().is_none_or(|error| error.is_eof());
            self.is_plain = !text.trim_start().starts_with(['{', '[']) || !is_beginning;
        }
        !self.is_plain
    }

    fn advance(&mut self, text: &str) -> (Unit, Range<usize>) {
        let (start, rest) = (self.at, &text[self.at..]);
        let (unit, length) = match rest.as_bytes() {
            [b'"', ..] => (Unit::Quote, 1),
            [b'\\', b'u', ..] if self.in_string => (Unit::Content, 6),
            [b'\\', ..] if self.in_string => (Unit::Content, 2),
            _ if self.in_string => (Unit::Content, 1),
            _ => match tokens(ahead(rest)).next() {
                Some((Token::Word, word)) => (Unit::Word, word.end),
                _ => (Unit::Syntax, 1),
            },
        };
        self.in_string ^= unit == Unit::Quote;
        self.at += rest.ceil_char_boundary(length);
        (unit, start..self.at)
    }
}

fn ahead(text: &str) -> &str {
    &text[..text.floor_char_boundary(LOOKAHEAD)]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_joins_to(text: &str, ranges: &[Range<usize>], expected: &str) {
        for cut in 0..=text.len() {
            let mut masker = FragmentMasker::default();
            let joined = masker.mask(text, 0..cut, ranges) + &masker.mask(text, cut..text.len(), ranges);
            assert_eq!(joined, expected);
        }
    }

    #[test]
    fn fragments_of_json_join_to_valid_json_wherever_they_are_cut() {
        assert_joins_to(r#"{"n": 4111, "s": "4111"}"#, &[6..11, 18..23], r#"{"n": "XXXX", "s": "XXXX"}"#);
    }

    #[test]
    fn text_is_masked_as_it_is_in_one_piece() {
        for text in [r#"{"a": 1} The card is 4111"#, "[4111, 2]", "[4111 1111, 2]", "[1] says 4111"] {
            let mask = [text.find("4111").map(|at| at..at + 4).unwrap()];
            let expected =
                if text == "[4111, 2]" { r#"["XXXX", 2]"#.into() } else { text.replace("4111", "XXXX") };
            assert_joins_to(text, &mask, &expected);
        }
    }

    #[test]
    fn an_escape_is_masked_whole() {
        assert_joins_to(r#"["\nme@a.io\"","\u00e9"]"#, &[3..12, 20..21], r#"["XXXXXXXXXXX","XXXXXX"]"#);
    }
}
