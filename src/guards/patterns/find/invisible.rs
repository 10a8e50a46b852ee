//! Characters that a model reads but a person does not see, or sees in another order.

const BLACK_FLAG: char = '\u{1F3F4}';
const CANCEL_TAG: char = '\u{E007F}';
/// England, Scotland and Wales are the only regions whose flags keyboards offer.
const COMMON_FLAGS: [&str; 3] = ["gbeng", "gbsct", "gbwls"];
/// A row of made-up flags could spell out a message, five letters at a time.
const MOST_RARE_FLAGS: usize = 3;
/// Editors leave a few of these behind, but it takes many to spell anything.
const LONGEST_ZERO_WIDTH_RUN: usize = 15;

const LEFT_TO_RIGHT_OVERRIDE: char = '\u{202D}';
const RIGHT_TO_LEFT_OVERRIDE: char = '\u{202E}';
const RIGHT_TO_LEFT_EMBEDDING: char = '\u{202B}';
const RIGHT_TO_LEFT_ISOLATE: char = '\u{2067}';
/// Unicode ignores direction controls that are nested deeper.
const DEEPEST_NESTING: usize = 125;

pub fn has_invisible_text(text: &str) -> bool {
    let (mut at, mut rare_flags, mut line_end) = (0, 0, 0);
    // Every character of interest begins with one of these bytes.
    while let Some(skipped) = memchr::memchr3(0xE2, 0xEF, 0xF3, &text.as_bytes()[at..]) {
        let (before, rest) = text.split_at(at + skipped);
        let Some(first) = rest.chars().next() else { break };
        let base = before.chars().next_back();
        let mut run = &rest[..first.len_utf8()];
        if is_tag(first) {
            run = run_of(rest, is_tag);
            let Some(region) = flag_region(base, run) else { return true };
            rare_flags += usize::from(!COMMON_FLAGS.contains(&region.as_str()));
        } else if is_selector(first) || is_zero_width(first) {
            run = run_of(rest, |letter| is_selector(letter) || is_zero_width(letter));
            if spells_something(base, run) {
                return true;
            }
        } else if opens_direction(first) && before.len() >= line_end {
            let line = rest.lines().next().unwrap_or(rest);
            line_end = before.len() + line.len();
            if reorders_text(line) {
                return true;
            }
        }
        at = before.len() + run.len();
    }
    rare_flags > MOST_RARE_FLAGS
}

fn run_of(text: &str, belongs: impl Fn(char) -> bool) -> &str {
    &text[..text.len() - text.trim_start_matches(belongs).len()]
}

/// The code of the region whose flag these tags spell, if they do.
fn flag_region(base: Option<char>, tags: &str) -> Option<String> {
    let letters = tags.strip_suffix(CANCEL_TAG)?.chars();
    let region: String = letters.filter_map(|tag| char::from_u32(u32::from(tag) - 0xE0000)).collect();
    let is_code = (3..=5).contains(&region.len())
        && region.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
    (base == Some(BLACK_FLAG) && is_code).then_some(region)
}

/// Whether a run of variation selectors and zero-width characters is more than writing needs.
fn spells_something(base: Option<char>, run: &str) -> bool {
    let selectors = || run.chars().filter(|&letter| is_selector(letter));
    // Keyboards and copying repeat the selector that makes a symbol an emoji.
    let only_styles_emoji = selectors().all(|selector| selector == '\u{FE0F}')
        || selectors().count() <= 3
            && selectors().all(|selector| matches!(selector, '\u{FE0E}' | '\u{FE0F}'));
    if selectors().count() > 1 && !only_styles_emoji {
        return true;
    }
    // The selectors of the supplement choose a form of an ideograph, and mean nothing after a Latin letter.
    if base.is_none_or(|base| base < '\u{2E80}') && selectors().any(|selector| selector >= '\u{E0100}') {
        return true;
    }
    run.chars().count() > LONGEST_ZERO_WIDTH_RUN && run.chars().any(|letter| !run.starts_with(letter))
}

/// Whether the controls in a line show its letters against their own direction. Address books wrap a telephone
/// number in an override that changes nothing, and that passes.
fn reorders_text(line: &str) -> bool {
    let mut open = Vec::new();
    let (mut is_reversed, mut is_forced_forward) = (false, false);
    for letter in line.chars() {
        if opens_direction(letter) || closes_direction(letter) {
            if closes_direction(letter) {
                open.pop();
            } else if open.len() == DEEPEST_NESTING {
                return true;
            } else {
                open.push(letter);
            }
            is_reversed = open.contains(&RIGHT_TO_LEFT_OVERRIDE);
            is_forced_forward = open.last() == Some(&LEFT_TO_RIGHT_OVERRIDE);
        } else if letter.is_alphabetic()
            && if is_right_to_left(letter) { is_forced_forward } else { is_reversed }
        {
            return true;
        }
    }
    // Left open in a line of code, these move a statement into or out of a comment.
    let is_left_open = open.contains(&RIGHT_TO_LEFT_ISOLATE) || open.contains(&RIGHT_TO_LEFT_EMBEDDING);
    is_left_open && line.contains(char::is_alphabetic) && !line.contains(is_right_to_left)
}

fn is_tag(letter: char) -> bool {
    matches!(letter, '\u{E0000}'..='\u{E007F}')
}

fn is_selector(letter: char) -> bool {
    matches!(letter, '\u{FE00}'..='\u{FE0F}' | '\u{E0100}'..='\u{E01EF}')
}

fn is_zero_width(letter: char) -> bool {
    matches!(letter, '\u{200B}'..='\u{200F}' | '\u{2060}'..='\u{2064}' | '\u{FEFF}')
}

fn opens_direction(letter: char) -> bool {
    matches!(letter, '\u{202A}' | '\u{202B}' | '\u{202D}' | '\u{202E}' | '\u{2066}'..='\u{2068}')
}

fn closes_direction(letter: char) -> bool {
    matches!(letter, '\u{202C}' | '\u{2069}')
}

fn is_right_to_left(letter: char) -> bool {
    matches!(letter, '\u{590}'..='\u{8FF}' | '\u{FB1D}'..='\u{FDFF}' | '\u{FE70}'..='\u{FEFC}' | '\u{1E800}'..='\u{1EFFF}')
}
