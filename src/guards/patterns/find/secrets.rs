//! Keys and tokens: by their prefix, by their shape, or by the name that they are given.

use std::ops::Range;
use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, AhoCorasickKind, MatchKind};
use regex::bytes::{Regex, RegexBuilder};

use super::context::{REACH, before, end_of_run, long_runs, start_of_run, starts_word};
use super::secret_names::is_named_as_secret;
use super::token_shapes::{Alphabet, SHAPES, Shape, UNPREFIXED};
use super::url_password::url_passwords;

/// No token is shorter, so only words of this length are searched.
const SHORTEST_TOKEN: usize = 20;
const SHORTEST_UNPREFIXED: usize = 32;
const LONGEST_QUOTED: usize = 256;
/// How much of a body shows whether it is random.
const SAMPLE: usize = 64;
/// How much of a body must have arrived for a token that a stream's window cuts off to count as one.
const SHORTEST_CUT_BODY: usize = 12;
/// A longer word at a window's end is encoded data, unless it has begun like a token.
const LONGEST_HELD_WORD: usize = 1024;
/// `{"` and a letter in base64, with which the first part of a JWT begins.
const JWT_START: &str = "eyJ";

static SEARCHERS: LazyLock<Searchers> = LazyLock::new(Searchers::new);

/// A table is faster than comparisons, whose outcome the processor can't predict in random text.
static KIND_OF_BYTE: [Byte; 256] = {
    let (mut table, mut byte) = ([Byte::Outside; 256], 0_u8);
    while byte < 128 {
        table[byte as usize] = match byte {
            b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b'_' | b'-' | b'+' | b'/' => Byte::InValue,
            b'.' | b'=' | b':' | b'~' => Byte::BetweenValues,
            _ => Byte::Outside,
        };
        byte += 1;
    }
    table
};

/// Where a byte can stand in a token.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Byte {
    InValue,
    BetweenValues,
    Outside,
}

struct Searchers {
    prefixes: AhoCorasick,
    /// The shape of each prefix.
    shapes: Vec<&'static Shape>,
    unprefixed: Regex,
}

/// All secrets but private keys, in any order. `is_cut` says that the text may go on.
pub fn secrets(text: &str, is_cut: bool) -> Vec<Range<usize>> {
    let mut found: Vec<_> = url_passwords(text).collect();
    for word in long_runs(text, SHORTEST_TOKEN, |byte| KIND_OF_BYTE[usize::from(byte)] != Byte::Outside) {
        find_prefixed(text, word.clone(), is_cut, &mut found);
        if word.len() >= SHORTEST_UNPREFIXED {
            find_jwts(text, word.clone(), is_cut, &mut found);
            find_named(text, word.clone(), &mut found);
            let shaped = SEARCHERS.unprefixed.find_iter(&text.as_bytes()[word.clone()]);
            let spans = shaped.map(|token| word.start + token.start()..word.start + token.end());
            found.extend(spans.filter(|span| looks_random(&text[span.clone()])));
        }
    }
    found
}

/// Where a secret may begin that the end of the text cuts off, with the words before it that would name it.
pub fn unfinished_secret(text: &str, found: &[Range<usize>]) -> usize {
    let mut start = start_of_run(text, text.len(), |byte| byte.is_ascii_graphic() && byte != b'"');
    if text.len() - start > LONGEST_HELD_WORD {
        let last_part = start_of_run(text, text.len(), |byte| Alphabet::Dotted.has(byte));
        let jwt = jwt_starts(text, last_part..text.len()).next();
        let reaching_the_end = found.iter().filter(|span| span.end + 1 >= text.len()).map(|span| span.start);
        start = reaching_the_end.chain(jwt).fold(text.len() - LONGEST_HELD_WORD, usize::min);
    }
    text.floor_char_boundary(start.saturating_sub(REACH))
}

fn find_prefixed(text: &str, word: Range<usize>, is_cut: bool, found: &mut Vec<Range<usize>>) {
    let mut at = word.start;
    while let Some(prefix) = SEARCHERS.prefixes.find(&text[at..word.end]) {
        let (start, body) = (at + prefix.start(), at + prefix.end());
        at = start + 1;
        if starts_word(text, start)
            && let Some(end) = end_of_body(text, body, SEARCHERS.shapes[prefix.pattern()], is_cut)
        {
            found.push(start..end);
            at = end;
        }
    }
}

fn end_of_body(text: &str, start: usize, shape: &Shape, is_cut: bool) -> Option<usize> {
    let (shortest, longest) = (*shape.length.start(), *shape.length.end());
    let end_within = |most: usize| {
        let body = text.as_bytes()[start..].iter().take(most).take_while(|&&byte| shape.alphabet.has(byte));
        start + body.count()
    };
    // The whole body is read only once it is sure to be skipped or known to be short.
    let sample = &text[start..end_within(SAMPLE)];
    if is_placeholder(sample) {
        return None;
    }
    let end = end_within(longest.saturating_add(2));
    if is_cut && end == text.len() && (SHORTEST_CUT_BODY..shortest).contains(&(end - start)) {
        return looks_random(sample).then_some(end);
    }
    // A full stop after a token ends the sentence.
    let end = if end - start > shortest && text[..end].ends_with('.') { end - 1 } else { end };
    let ends_word = !text.as_bytes().get(end).is_some_and(u8::is_ascii_alphanumeric);
    (shape.length.contains(&(end - start)) && ends_word).then_some(end)
}

fn find_jwts(text: &str, word: Range<usize>, is_cut: bool, found: &mut Vec<Range<usize>>) {
    let mut read_to = 0;
    for start in jwt_starts(text, word) {
        if start < read_to {
            continue;
        }
        read_to = end_of_run(text, start, |byte| Alphabet::Dotted.has(byte));
        let token = text[start..read_to].trim_end_matches('.');
        // A signed token has three parts, an encrypted one five, and an unsigned one a full stop after two.
        let dots = text[start..read_to].matches('.').count();
        let is_whole = dots >= 2 || dots == 1 && is_cut && read_to == text.len();
        let header = token.split('.').next().unwrap_or_default();
        if is_whole && header.len() >= 15 && token.len() >= header.len() + SHORTEST_CUT_BODY {
            found.push(start..start + token.len());
        }
    }
}

fn jwt_starts(text: &str, word: Range<usize>) -> impl Iterator<Item = usize> {
    let letters = memchr::memchr_iter(b'J', &text.as_bytes()[word.clone()]);
    let starts = letters.filter_map(move |at| Some(word.start + at.checked_sub(2)?));
    starts.filter(|&start| text[start..].starts_with(JWT_START) && starts_word(text, start))
}

/// Values with no mark of their own, such as AWS's secret keys and Azure's account keys.
fn find_named(text: &str, word: Range<usize>, found: &mut Vec<Range<usize>>) {
    let belongs = |byte| KIND_OF_BYTE[usize::from(byte)] == Byte::InValue;
    let mut read_to = 0;
    for value in long_runs(&text[word.clone()], SHORTEST_UNPREFIXED, belongs) {
        let (start, end) = (word.start + value.start, word.start + value.end);
        let (before, sample) = (before(text, start), &text[start..end.min(start + SAMPLE)]);
        let is_named = is_named_as_secret(before) || value.len() == 40 && follows_aws_key_id(before);
        if start >= read_to && is_named && looks_random(sample) && !is_placeholder(sample) {
            // A token of several parts goes on after a full stop.
            read_to = end_of_run(text, end, |byte| byte == b'.' || Alphabet::Base64.has(byte));
            read_to = closing_quote(text, start).map_or(read_to, |end| end.max(read_to));
            found.push(start..text[..read_to].trim_end_matches('.').len());
        }
    }
}

/// Where a value in quotes ends, if it has no space in it. A generated password may have any other character.
fn closing_quote(text: &str, start: usize) -> Option<usize> {
    let quote = *text.as_bytes()[..start].last().filter(|byte| b"\"'".contains(byte))?;
    let rest = text.as_bytes()[start..].iter().take(LONGEST_QUOTED);
    let end =
        start + rest.take_while(|&&byte| byte.is_ascii_graphic() && byte != quote && byte != b'\\').count();
    (text.as_bytes().get(end) == Some(&quote)).then_some(end)
}

/// AWS's console hands a key out as a row of two columns.
fn follows_aws_key_id(before: &str) -> bool {
    let id = before.trim_end_matches(|letter: char| !letter.is_ascii_alphanumeric());
    id.len().checked_sub(20).and_then(|start| id.get(start..)).is_some_and(|id| id.starts_with("AKIA"))
}

/// Whether a body is a mask, or words such as `your-key-goes-here`.
fn is_placeholder(body: &str) -> bool {
    let has = |class: fn(&u8) -> bool| body.as_bytes().iter().any(class);
    let has_both_cases = has(u8::is_ascii_lowercase) && has(u8::is_ascii_uppercase);
    let is_words = body.contains(['-', '_']) && !has(u8::is_ascii_digit) && !has_both_cases;
    is_words
        || body.contains("your-")
        || body.contains("your_")
        || body.contains("xxxxxx")
        || body.contains("XXXXXX")
}

/// Random text changes between small letters, capitals and digits far more often than a name in code does.
fn looks_random(text: &str) -> bool {
    let is_change = |pair: &&[u8]| match (pair[0], pair[1]) {
        (b'a'..=b'z', b'A'..=b'Z') => true,
        (first, second) => {
            first.is_ascii_digit() != second.is_ascii_digit() || second == b'/' || second == b'+'
        }
    };
    let changes = text.as_bytes().windows(2).filter(is_change).count();
    changes * 6 >= text.len() && text.contains(|letter: char| letter.is_ascii_digit() || letter == '+')
}

impl Searchers {
    #[expect(clippy::expect_used, reason = "the patterns are constants, which the tests compile")]
    fn new() -> Self {
        let (prefixes, shapes): (Vec<&str>, Vec<_>) =
            SHAPES.iter().flat_map(|shape| shape.prefixes.iter().map(move |&prefix| (prefix, shape))).unzip();
        let mut builder = AhoCorasick::builder();
        builder.match_kind(MatchKind::LeftmostLongest).kind(Some(AhoCorasickKind::DFA)).prefilter(false);
        Self {
            prefixes: builder.build(prefixes).expect("the prefixes fit"),
            shapes,
            unprefixed: RegexBuilder::new(&UNPREFIXED.join("|"))
                .unicode(false)
                .build()
                .expect("the shapes are valid"),
        }
    }
}
