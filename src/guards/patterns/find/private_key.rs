//! Private keys in PEM, OpenSSH and PGP armour.

use std::ops::Range;

use memchr::memmem;

use super::context::{end_of_run, long_runs};

const BEGIN: &str = "---BEGIN ";
const END: &str = "---END ";
const LONGEST_LABEL: usize = 48;
/// Headers such as `Proc-Type` and `Comment` may stand between the first line and the key.
const LONGEST_PREAMBLE: usize = 320;
/// The shortest first line that is taken for a key, and the same if other text stands before it.
const SHORTEST_FIRST_LINE: usize = 16;
const SHORTEST_LATER_LINE: usize = 40;

/// What may stand between two lines of a key: quotes, line numbers, or what a log puts around each line.
const LONGEST_GAP: usize = 512;
/// The same for a line that is too short to be sure of.
const LONGEST_GAP_TO_SHORT_LINE: usize = 120;

#[derive(Debug, Default)]
pub struct PrivateKeys {
    pub found: Vec<Range<usize>>,
    /// Where a key begins, or may begin, of which the text does not have the end.
    pub unfinished_from: Option<usize>,
}

/// A key with no last line ends with its lines of base64, or with the JSON string among `literals` that holds it.
pub fn private_keys(text: &str, literals: &[Range<usize>]) -> PrivateKeys {
    let mut keys = PrivateKeys::default();
    let (begin, mut at) = (memmem::Finder::new(BEGIN), 0);
    while let Some(skipped) = begin.find(&text.as_bytes()[at..]) {
        let start = text[..at + skipped].strip_suffix("--").map_or(at + skipped, str::len);
        at += skipped + BEGIN.len();
        let Some(body) = end_of_private_label(text, at) else { continue };
        let preamble = &text[body..text.floor_char_boundary(body + LONGEST_PREAMBLE)];
        let Some(key) = start_of_key(preamble) else {
            // Code that reads keys has this line too, so it is no finding by itself.
            if body + LONGEST_PREAMBLE > text.len() && !preamble.contains(END) {
                keys.unfinished_from.get_or_insert(start);
            }
            continue;
        };
        let holder = literals.get(literals.partition_point(|literal| literal.end <= body + key));
        let limit = match holder {
            Some(literal) if literal.start <= start => literal.end,
            _ => text.len(),
        };
        // A last line that comes after another first line is another key's.
        let next_key =
            begin.find(&text.as_bytes()[body + key..limit]).map_or(limit, |next| body + key + next);
        let last_line = memmem::find(&text.as_bytes()[body..next_key], END.as_bytes());
        if let Some(end) = last_line.and_then(|line| end_of_label(text, body + line + END.len())) {
            at = end;
        } else {
            at = end_of_lines(&text[..next_key], body + key);
            if text.len() - at < LONGEST_GAP + LONGEST_LABEL {
                keys.unfinished_from.get_or_insert(start);
            }
        }
        keys.found.push(start..at);
    }
    keys
}

/// Where the lines of base64 end, of which the first begins at `start`.
fn end_of_lines(text: &str, start: usize) -> usize {
    let mut end = end_of_run(text, start, is_base64);
    for line in long_runs(&text[start..], SHORTEST_FIRST_LINE, is_base64) {
        let line = start + line.start..start + line.end;
        if line.start > end + LONGEST_GAP {
            break;
        }
        let is_near = line.len() >= SHORTEST_LATER_LINE || line.start <= end + LONGEST_GAP_TO_SHORT_LINE;
        if is_near && text[line.clone()].bytes().filter(u8::is_ascii_uppercase).count() * 5 >= line.len() {
            end = line.end;
        }
    }
    // The last line may be short.
    let line_end = ["\n", "\r\n", "\\n"].into_iter().find(|line_end| text[end..].starts_with(line_end));
    let last = end_of_run(text, end + line_end.map_or(0, str::len), |byte| is_base64(byte) || byte == b'=');
    if last > end + 2 && !text[last..].starts_with([' ', ':', '(']) { last } else { end }
}

fn is_base64(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'+' || byte == b'/'
}

fn end_of_private_label(text: &str, start: usize) -> Option<usize> {
    let end = end_of_label(text, start)?;
    text[start..end].contains("PRIVATE KEY").then_some(end)
}

/// Where the dashes after a label such as `RSA PRIVATE KEY` end.
fn end_of_label(text: &str, start: usize) -> Option<usize> {
    let end =
        end_of_run(text, start, |byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b' ');
    (end - start <= LONGEST_LABEL && text[end..].starts_with("-----")).then_some(end + 5)
}

fn start_of_key(preamble: &str) -> Option<usize> {
    let preamble = preamble.split("-----").next()?;
    let is_key = |line: &Range<usize>| {
        let is_first = preamble[..line.start].chars().all(|letter| letter.is_whitespace() || letter == '\\');
        let letters = &preamble[line.clone()];
        let is_filler = letters.bytes().skip(1).all(|byte| byte.eq_ignore_ascii_case(&b'x'));
        let is_encoded =
            line.len() >= SHORTEST_LATER_LINE && letters.contains(|letter: char| letter.is_ascii_uppercase());
        !is_filler && (is_first || is_encoded)
    };
    Some(long_runs(preamble, SHORTEST_FIRST_LINE, is_base64).find(is_key)?.start)
}
