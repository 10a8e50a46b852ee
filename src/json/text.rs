//! Text that may itself be JSON: how a scanner should see it.

use std::borrow::Cow;
use std::ops::Range;

use serde::de::IgnoredAny;

use super::lexer::{Token, tokens};
use super::specials::specials;

/// How many layers of JSON inside strings are decoded.
const MAX_LAYERS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leniency {
    /// Only a valid object or array counts as JSON.
    Strict,
    /// So does one that is cut short, as tool arguments are at a token limit.
    Truncated,
}

/// Text as it is scanned: if it is JSON, with its escapes decoded and its spacing dropped.
#[derive(Debug, PartialEq, Eq)]
pub struct View {
    pub text: String,
    /// Where the strings' contents lie, if the text is valid JSON.
    pub literals: Option<Vec<Range<usize>>>,
}

pub fn view(text: Cow<'_, str>, leniency: Leniency) -> View {
    let Some(valid) = json_validity(&text, leniency, 0) else {
        return View { text: text.into_owned(), literals: None };
    };
    let (mut seen, mut literals) = (String::with_capacity(text.len()), Vec::new());
    for piece in pieces(&text, valid) {
        let start = seen.len();
        piece.show(0, &mut seen);
        if piece.token == Token::String {
            literals.push(start + 1..seen.len() - 1);
        }
    }
    View { text: seen, literals: valid.then_some(literals) }
}

/// `None` for plain text, else whether the JSON is valid.
pub(super) fn json_validity(text: &str, leniency: Leniency, layer: usize) -> Option<bool> {
    if layer >= MAX_LAYERS || !text.trim_start().starts_with(['{', '[']) {
        return None;
    }
    let valid = is_valid(text);
    (valid || leniency == Leniency::Truncated).then_some(valid)
}

struct Piece<'a> {
    token: Token,
    source: &'a str,
    shown: bool,
}

fn pieces(text: &str, valid: bool) -> impl Iterator<Item = Piece<'_>> {
    tokens(text).map(move |(token, span)| Piece {
        token,
        source: &text[span],
        shown: !valid || token != Token::Space,
    })
}

impl Piece<'_> {
    fn content(&self) -> Option<Cow<'_, str>> {
        match self.token {
            Token::String => Some(unquote(&self.source[1..self.source.len() - 1])),
            Token::UnclosedString => Some(unquote(&self.source[1..])),
            _ => None,
        }
    }

    fn show(&self, layer: usize, seen: &mut String) {
        let Some(inner) = self.content() else {
            seen.push_str(if self.shown { self.source } else { "" });
            return;
        };
        seen.push('"');
        match json_validity(&inner, Leniency::Strict, layer + 1) {
            Some(valid) => pieces(&inner, valid).for_each(|piece| piece.show(layer + 1, seen)),
            None => seen.push_str(&inner),
        }
        if self.token == Token::String {
            seen.push('"');
        }
    }
}

pub fn is_valid(text: &str) -> bool {
    serde_json::from_str::<IgnoredAny>(text).is_ok()
}

/// The JSON string for `text`.
pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Decodes what stands between a string's quotes. A lone surrogate becomes U+FFFD; a broken escape stays.
pub fn unquote(content: &str) -> Cow<'_, str> {
    if !content.as_bytes().contains(&b'\\') {
        return Cow::Borrowed(content);
    }
    let (mut decoded, mut copied) = (String::with_capacity(content.len()), 0);
    for at in specials(content.as_bytes()) {
        // A backslash may have been part of the escape before it.
        if at < copied || content.as_bytes()[at] != b'\\' {
            continue;
        }
        decoded.push_str(&content[copied..at]);
        let (character, length) = escape(&content[at..]).unwrap_or(('\\', 1));
        decoded.push(character);
        copied = at + length;
    }
    Cow::Owned(decoded + &content[copied..])
}

#[inline]
fn escape(text: &str) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix("\\u").filter(|digits| !digits.starts_with('+'))?;
        u16::from_str_radix(digits, 16).ok()
    };
    let simple = match text.as_bytes().get(1)? {
        b'n' => '\n',
        b't' => '\t',
        b'r' => '\r',
        b'b' => '\u{8}',
        b'f' => '\u{c}',
        &byte @ (b'"' | b'\\' | b'/') => char::from(byte),
        _ => {
            let decoded = char::decode_utf16([unit(0)?].into_iter().chain(unit(6))).next()?;
            let character = decoded.unwrap_or(char::REPLACEMENT_CHARACTER);
            return Some((character, 6 * character.len_utf16()));
        }
    };
    Some((simple, 2))
}

/// Decodes each `\uXXXX` that a JSON string could also have unescaped, so JSON inside the text keeps its meaning.
pub(crate) fn with_unicode_escapes_decoded(text: &str) -> String {
    let (mut decoded, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(at) = rest.find('\\') {
        decoded.push_str(&rest[..at]);
        let (character, length) = escape(&rest[at..]).unwrap_or(('\\', 1));
        if length >= "\\u0000".len() && !matches!(character, '"' | '\\' | '\0'..='\x1f') {
            decoded.push(character);
        } else {
            decoded.push_str(&rest[at..at + length]);
        }
        rest = &rest[at + length..];
    }
    decoded + rest
}

/// Puts numbers in the place of `NaN` and `Infinity`, which Python writes although JSON has no such values.
pub(crate) fn with_finite_numbers(text: &str) -> String {
    let finite = |(token, span): (Token, Range<usize>)| match (token, &text[span]) {
        (Token::Word, "NaN") => "0",
        (Token::Word, "Infinity") => "1e308",
        (Token::Word, "-Infinity") => "-1e308",
        (_, source) => source,
    };
    tokens(text).map(finite).collect()
}

/// Closes JSON that was cut short, keeping all of its text.
pub fn complete(truncated: &str) -> Option<String> {
    let mut closers = Vec::new();
    let mut stem = truncated.to_owned();
    for (token, span) in tokens(truncated) {
        match token {
            Token::Open => closers.push(if &truncated[span] == "{" { '}' } else { ']' }),
            Token::Close => drop(closers.pop()),
            Token::UnclosedString => {
                stem = truncated[..span.start].to_owned() + &quote(&unquote(&truncated[span][1..]))
            }
            _ => {}
        }
    }
    let closers: String = closers.iter().rev().collect();
    let fillers = ["", "0", ":0", "\"\":0"];
    fillers.iter().map(|filler| format!("{stem}{filler}{closers}")).find(|closed| is_valid(closed))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn masked(text: &str, secret: &str) -> String {
        let seen = view(text.into(), Leniency::Truncated).text;
        let ranges: Vec<_> = seen.match_indices(secret).map(|(at, _)| at..at + secret.len()).collect();
        assert!(!ranges.is_empty(), "{secret} is not in {seen}");
        crate::json::mask(text, Leniency::Truncated, &ranges)
    }

    #[test]
    fn a_view_decodes_each_layer() {
        let seen = view(r#"{ "a": "x\u0041\n", "b": "{\"c\": \"\\u0042\"}" }"#.into(), Leniency::Strict);
        assert_eq!(seen.text, "{\"a\":\"xA\n\",\"b\":\"{\"c\":\"B\"}\"}");
        let literals: Vec<_> = seen.literals.unwrap().into_iter().map(|span| &seen.text[span]).collect();
        assert_eq!(literals, ["a", "xA\n", "b", "{\"c\":\"B\"}"]);
    }

    #[test]
    fn masked_json_stays_valid_and_keeps_the_rest() {
        assert_eq!(masked(r#"{ "n": 4111, "s": "\u00e9" }"#, "4111,"), r#"{ "n": "XXXX", "s": "\u00e9" }"#);
        assert_eq!(masked(r#"["a\u0034\u00e9b"]"#, "4é"), r#"["aXXb"]"#);
        assert_eq!(masked(r#"{"in":"{\"n\": 4111}"}"#, "4111"), r#"{"in":"{\"n\": \"XXXX\"}"}"#);
    }

    #[test]
    fn truncated_json_is_decoded_and_masked() {
        assert_eq!(masked(r#"{"a": "\u0034111 and"#, "4111"), r#"{"a": "XXXX and"#);
    }

    #[test]
    fn json_cut_anywhere_outside_a_keyword_is_completed() {
        let whole = r#"{"a":[{"b":"x\u00e9\"y","c":-1.5},2],"d":"z"}"#;
        for cut in 1..=whole.len() {
            assert!(complete(&whole[..cut]).is_some(), "{}", &whole[..cut]);
        }
        assert_eq!(complete(r#"{"a":["xy"#).unwrap(), r#"{"a":["xy"]}"#);
    }
}
