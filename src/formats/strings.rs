//! Tells the strings that can't hold a sentence from those that can.

const LONGEST_ID: usize = 256;

pub(super) fn is_identifier(text: &str) -> bool {
    text.len() <= LONGEST_ID && is_unbroken(text)
}

/// Whether the text has only the characters of ids and base64, and so no spaces.
pub(super) fn is_unbroken(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.:/+=@|$".contains(&byte))
}

/// Whether the text is at most one word, as a model's token is.
pub(super) fn is_token(text: &str) -> bool {
    let words = text.split_whitespace().filter(|word| word.contains(char::is_alphanumeric));
    words.count() <= 1 && text.chars().filter(|character| character.is_alphanumeric()).count() <= 32
}
