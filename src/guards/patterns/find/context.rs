//! What stands around a possible match, which tells a value from a piece of something else.

use std::ops::Range;

/// How many bytes before a value a word may stand and still describe it.
pub const REACH: usize = 64;

/// Words that may stand between a name and its value, as in "the order number is".
const FILLERS: [&str; 6] = ["is", "no", "nr", "num", "number", "was"];

#[rustfmt::skip]
const NAMES_OF_IDS: [&str; 24] = [
    "build", "checksum", "commit", "hash", "id", "ids", "imei", "inode", "invoice", "isbn", "nonce", "offset",
    "order", "part", "seed", "serial", "size", "sku", "span", "ticket", "time", "timestamp", "trace", "tracking",
];

/// Whether a word can begin at `at`: after no letter or digit, or after one that only ends an escape.
pub fn starts_word(text: &str, at: usize) -> bool {
    match &text.as_bytes()[..at] {
        [.., b'\\', b'n' | b'r' | b't'] => true,
        [.., b'%', b'0' | b'2' | b'3', low] if low.is_ascii_hexdigit() => true,
        // A terminal's colour codes, which tools such as grep put around a match.
        [.., 0x1B, b'[', b'K' | b'm'] => true,
        before @ [.., b'm'] => {
            before.iter().rev().skip(1).take(16).find(|byte| !b"0123456789;[".contains(byte)) == Some(&0x1B)
        }
        [.., last] => !last.is_ascii_alphanumeric(),
        [] => true,
    }
}

/// Whether the span is joined to more of an id, a path, a decimal or a sum, and so is no value by itself.
pub fn is_part_of_more(text: &str, span: &Range<usize>) -> bool {
    let joins_before = match &text.as_bytes()[..span.start] {
        [.., letter, b'.'] if letter.is_ascii_alphabetic() => false,
        [.., b'.', b'.'] => false,
        // These are a line of a diff, and Markdown's emphasis.
        [b'+' | b'-' | b'_'] | [.., b'\n', b'+' | b'-' | b'_'] | [.., b' ', b'_'] => false,
        [.., b'.' | b'_' | b'-' | b'/' | b'+'] => true,
        [.., b' ', b'0', b','] | [b'0', b','] => true,
        _ => false,
    };
    let joins_after = match &text.as_bytes()[span.end..] {
        [b'.', next, ..] => next.is_ascii_digit(),
        [b'-' | b'_', next, ..] => next.is_ascii_alphanumeric(),
        _ => false,
    };
    joins_before || joins_after
}

/// Whether the span is the whole or the fraction of a decimal.
pub fn is_in_decimal(text: &str, span: &Range<usize>) -> bool {
    let (before, after) = (&text.as_bytes()[..span.start], &text.as_bytes()[span.end..]);
    matches!(before, [.., b'0'..=b'9', b'.']) || matches!(after, [b'.', b'0'..=b'9', ..])
}

/// Whether the name just before `at` is that of an id, as in `order_id=` or "tracking number".
pub fn is_named_as_id(text: &str, at: usize) -> bool {
    let words = words(before(text, at));
    let name = words.iter().rev().find(|word| !FILLERS.contains(&word.as_str()));
    name.is_some_and(|name| NAMES_OF_IDS.contains(&name.as_str()))
}

/// Whether one of `cues`, which are in lower case, stands near the span.
pub fn has_cue(text: &str, span: &Range<usize>, cues: &[&str]) -> bool {
    let after = &text[span.end..text.floor_char_boundary(span.end + REACH / 2)];
    let rest_of_line = after.lines().next().unwrap_or_default();
    [before(text, span.start), rest_of_line].into_iter().any(|near| {
        let words = words(near);
        // Other scripts inflect their words, or write them without spaces.
        cues.iter().any(|&cue| if cue.is_ascii() { has_phrase(&words, cue) } else { near.contains(cue) })
    })
}

fn has_phrase(words: &[String], phrase: &str) -> bool {
    words.windows(phrase.split(' ').count()).any(|row| phrase.split(' ').eq(row))
}

pub fn before(text: &str, at: usize) -> &str {
    &text[text.ceil_char_boundary(at.saturating_sub(REACH))..at]
}

/// The ASCII words in lower case. `cardNumber` and `card_number` are two words each.
fn words(text: &str) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    let mut previous = ' ';
    for letter in text.chars() {
        let continues =
            previous.is_ascii_uppercase() || previous.is_ascii_lowercase() && letter.is_ascii_lowercase();
        match words.last_mut() {
            _ if !letter.is_ascii_alphabetic() => {}
            Some(word) if continues => word.push(letter.to_ascii_lowercase()),
            _ => words.push(letter.to_ascii_lowercase().into()),
        }
        previous = letter;
    }
    words
}

/// Where the run of bytes that begins at `start` ends.
pub fn end_of_run(text: &str, start: usize, belongs: impl Fn(u8) -> bool) -> usize {
    start + text.as_bytes()[start..].iter().take_while(|&&byte| belongs(byte)).count()
}

/// Where the run of bytes that ends at `end` begins.
pub fn start_of_run(text: &str, end: usize, belongs: impl Fn(u8) -> bool) -> usize {
    end - text.as_bytes()[..end].iter().rev().take_while(|&&byte| belongs(byte)).count()
}

/// The runs of at least `shortest` ASCII bytes that all belong. Most of an ordinary text is never looked at,
/// because a byte that does not belong rules out every run across it.
pub fn long_runs(
    text: &str,
    shortest: usize,
    belongs: impl Fn(u8) -> bool + Copy,
) -> impl Iterator<Item = Range<usize>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        loop {
            let stretch = text.as_bytes().get(start..start + shortest)?;
            if let Some(outsider) = stretch.iter().rposition(|&byte| !belongs(byte)) {
                start += outsider + 1;
                continue;
            }
            let run = start..end_of_run(text, start + shortest, belongs);
            start = run.end + 1;
            return Some(run);
        }
    })
}

/// The length of the space or hyphen at `at`, in any of the forms that word processors give them.
pub fn separator_at(text: &str, at: usize) -> Option<usize> {
    if text[at..].starts_with(" - ") {
        return Some(3);
    }
    let separators =
        [' ', '-', '\u{3000}', '\u{A0}', '\u{2009}', '\u{2010}', '\u{2011}', '\u{2013}', '\u{202F}'];
    let next = text[at..].chars().next()?;
    separators.contains(&next).then_some(next.len_utf8())
}
