//! How a placeholder is written: `[CARD_7f3a9c21]`.

use std::ops::Range;

const LONGEST_LABEL: usize = 32;
pub const DIGITS: usize = 8;
pub const LONGEST: usize = LONGEST_LABEL + DIGITS + "[_]".len();
/// For a value of which no guard knows the kind.
pub const NO_LABEL: &str = "DATA";

/// Something in brackets that may be a placeholder, or what a model has made of one.
pub struct Bracketed<'a> {
    pub span: Range<usize>,
    pub label: &'a str,
    pub digits: &'a str,
}

/// A label as it can stand in a placeholder.
pub fn label(name: Option<&str>) -> String {
    let allowed = |character: char| {
        if character.is_ascii_alphanumeric() { character.to_ascii_uppercase() } else { '_' }
    };
    name.filter(|name| !name.is_empty())
        .unwrap_or(NO_LABEL)
        .chars()
        .map(allowed)
        .take(LONGEST_LABEL)
        .collect()
}

pub fn write(label: &str, digest: u32) -> String {
    format!("[{label}_{digest:08x}]")
}

/// Reads exactly eight hexadecimal digits.
pub fn digest(digits: &str) -> Option<u32> {
    let is_digest = digits.len() == DIGITS && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    if is_digest { u32::from_str_radix(digits, 16).ok() } else { None }
}

/// Each `[WORD_WORD]` in the text.
pub fn bracketed(text: &str) -> impl Iterator<Item = Bracketed<'_>> {
    memchr::memchr_iter(b'[', text.as_bytes()).filter_map(|start| {
        let length = text[start + 1..].bytes().take(LONGEST).take_while(is_word_byte).count();
        let (inside, after) = text[start + 1..].split_at(length);
        let (label, digits) = inside.rsplit_once('_')?;
        after.starts_with(']').then(|| Bracketed { span: start..start + length + 2, label, digits })
    })
}

/// Where a placeholder may begin that the text ends in.
pub fn unfinished_from(text: &str) -> Option<usize> {
    let length = text.bytes().rev().take(LONGEST).take_while(is_word_byte).count();
    text[..text.len() - length].strip_suffix('[').map(str::len)
}

fn is_word_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_'
}
