//! Cuts JSON, whole or truncated, into tokens that together cover every byte.

use std::ops::Range;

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

pub fn tokens(text: &str) -> impl Iterator<Item = (Token, Range<usize>)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let rest = text.as_bytes().get(at..)?;
        let (token, length) = match classify(*rest.first()?) {
            Token::String => string(rest),
            run @ (Token::Space | Token::Word) => {
                (run, rest.iter().take_while(|&&byte| classify(byte) == run).count())
            }
            single => (single, 1),
        };
        at += length;
        Some((token, at - length..at))
    })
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

/// Looks for quotes alone, since source code has far more escapes than quotes.
fn string(bytes: &[u8]) -> (Token, usize) {
    for at in memchr::memchr_iter(b'"', &bytes[1..]) {
        let backslashes = bytes[..=at].iter().rev().take_while(|&&byte| byte == b'\\').count();
        if backslashes % 2 == 0 {
            return (Token::String, at + 2);
        }
    }
    (Token::UnclosedString, bytes.len())
}
