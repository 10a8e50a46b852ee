//! Cuts JSON, whole or truncated, into tokens that together cover every byte.

use std::ops::Range;

use super::specials::specials;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    Open,
    Close,
    /// A comma or a colon.
    Separator,
    Space,
    String,
    /// A string that the text ends in.
    UnclosedString,
    /// A number, a keyword, or anything else outside a string.
    Word,
}

pub struct Tokens<'a> {
    bytes: &'a [u8],
    at: usize,
    /// Whether a string so far has had a control character or a wrong escape.
    pub has_invalid_string: bool,
}

pub fn tokens(text: &str) -> Tokens<'_> {
    Tokens { bytes: text.as_bytes(), at: 0, has_invalid_string: false }
}

impl Iterator for Tokens<'_> {
    type Item = (Token, Range<usize>);

    fn next(&mut self) -> Option<Self::Item> {
        let rest = self.bytes.get(self.at..)?;
        let (token, length) = match classify(*rest.first()?) {
            Token::String => self.string(&rest[1..]),
            run @ (Token::Space | Token::Word) => {
                (run, rest.iter().take_while(|&&byte| classify(byte) == run).count())
            }
            single => (single, 1),
        };
        self.at += length;
        Some((token, self.at - length..self.at))
    }
}

impl Tokens<'_> {
    /// Takes what follows the opening quote, which the length includes.
    fn string(&mut self, content: &[u8]) -> (Token, usize) {
        let mut escaped = usize::MAX;
        for at in specials(content) {
            match content[at] {
                _ if at == escaped => {}
                b'"' => return (Token::String, at + 2),
                b'\\' => {
                    escaped = at + 1;
                    self.has_invalid_string |= !is_escape(&content[escaped..]);
                }
                _ => self.has_invalid_string = true,
            }
        }
        (Token::UnclosedString, content.len() + 1)
    }
}

fn is_escape(after_backslash: &[u8]) -> bool {
    match after_backslash {
        [b'n' | b'"' | b'\\' | b't' | b'r' | b'/' | b'b' | b'f', ..] => true,
        [b'u', rest @ ..] => {
            rest.first_chunk::<4>().is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
        }
        _ => false,
    }
}

fn classify(byte: u8) -> Token {
    match byte {
        b'{' | b'[' => Token::Open,
        b'}' | b']' => Token::Close,
        b',' | b':' => Token::Separator,
        b' ' | b'\t' | b'\n' | b'\r' => Token::Space,
        b'"' => Token::String,
        _ => Token::Word,
    }
}
