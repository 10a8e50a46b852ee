//! Masks a text that is still arriving.

use std::ops::Range;

use super::lexer::{Token, tokens};
use crate::segment::{clip, overwrite};

/// How far ahead a word, or the opening of a text, is read.
const LOOKAHEAD: usize = 1024;

/// Masks one text's fragments, in order. If the text is shaping up as JSON, they still join to valid JSON.
#[derive(Debug, Default)]
pub struct FragmentMasker {
    /// Where the next unit starts, so that no fragment has to read the text from its start.
    at: usize,
    in_string: bool,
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
        let mut opening = tokens(ahead(text)).map(|(token, _)| token).filter(|&token| token != Token::Space);
        if opening.next() != Some(Token::Open) || !matches!(opening.next(), Some(Token::Open | Token::String))
        {
            return plain(span);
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
    fn an_escape_is_masked_whole() {
        assert_joins_to(r#"["\nme@a.io\"","\u00e9"]"#, &[3..12, 20..21], r#"["XXXXXXXXXXX","XXXXXX"]"#);
    }
}
