//! Cuts text of any length into short passages, lazily.
//!
//! An embedding is an average, so a sentence drowns in a long text. Deny rules therefore get
//! sentences and overlapping windows, while allow rules, which ask what a text is about, get long stretches.

use std::collections::{BTreeSet, VecDeque};
use std::ops::RangeInclusive;

use crate::segment::Segment;

const WINDOW_WORDS: usize = 12;
/// One or two words match a rule by chance too often, and windows cover longer sentences.
const SENTENCE_WORDS: RangeInclusive<usize> = 3..=2 * WINDOW_WORDS;
/// A part up to this size is also judged as it stands.
const WHOLE_WORDS: usize = 4 * WINDOW_WORDS;
const WHOLE_BYTES: usize = 1000;
/// Fits the 256 tokens of the smallest common embedding models.
const STRETCH_WORDS: usize = 150;
const LONGEST_WORD: usize = 24;
/// Longer runs of spaces and punctuation shrink to one space, so that padding dilutes nothing.
const LONGEST_GAP: usize = 4;

#[derive(Debug, PartialEq)]
pub struct Passage {
    pub text: String,
    pub kind: PassageKind,
}

/// Which threshold a passage is held to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PassageKind {
    Whole,
    Window,
}

pub type Passages<'a> = Box<dyn Iterator<Item = Passage> + Send + 'a>;

/// The window sizes, in words, at which these deny rules can be found: a long rule needs a long window.
pub fn window_sizes(rules: &[String]) -> BTreeSet<usize> {
    let long = rules.iter().map(|rule| Words(rule).count()).filter(|count| count > SENTENCE_WORDS.end());
    long.map(usize::next_power_of_two).chain([WINDOW_WORDS]).collect()
}

pub fn for_deny<'a>(text: &'a [Segment], window_sizes: &'a BTreeSet<usize>) -> Passages<'a> {
    let parts = || text.iter().map(|part| part.text.as_str());
    let wholes = parts().filter_map(|part| whole(part, WHOLE_WORDS));
    if matches!(text, [only] if fits(&only.text, WINDOW_WORDS) && !has_several_sentences(&only.text)) {
        return Box::new(wholes);
    }
    let sentences = parts().flat_map(sentences);
    let windows = window_sizes
        .iter()
        .flat_map(move |&size| windows(text.iter().flat_map(|part| Words(&part.text)), size, size / 2));
    Box::new(wholes.chain(sentences.chain(windows).map(|text| Passage { text, kind: PassageKind::Window })))
}

pub fn for_allow<'a>(parts: &'a [&'a str]) -> Passages<'a> {
    if let [only] = parts
        && let Some(passage) = whole(only, STRETCH_WORDS)
    {
        return Box::new(std::iter::once(passage));
    }
    let words = parts.iter().flat_map(|part| Words(part));
    let mut stretches = windows(words, STRETCH_WORDS, STRETCH_WORDS);
    // Text with no words at all is still text, and has to match.
    let first =
        stretches.next().or_else(|| Some(parts.first()?.trim().chars().take(STRETCH_WORDS).collect()));
    Box::new(first.into_iter().chain(stretches).map(|text| Passage { text, kind: PassageKind::Whole }))
}

fn fits(text: &str, most_words: usize) -> bool {
    text.len() <= WHOLE_BYTES && Words(text).nth(most_words).is_none() && !Words(text).any(|word| word.padded)
}

fn whole(text: &str, most_words: usize) -> Option<Passage> {
    if text.trim().is_empty() || !fits(text, most_words) {
        return None;
    }
    Some(Passage { text: text.to_owned(), kind: PassageKind::Whole })
}

fn has_several_sentences(text: &str) -> bool {
    Words(text).filter(|word| word.ends_sentence).nth(1).is_some()
}

fn sentences(text: &str) -> impl Iterator<Item = String> {
    let mut words = Words(text);
    let mut sentence = Vec::new();
    std::iter::from_fn(move || {
        let mut count = 0;
        sentence.clear();
        for word in words.by_ref() {
            count += 1;
            if count <= *SENTENCE_WORDS.end() {
                sentence.push(word);
            }
            if word.ends_sentence {
                if SENTENCE_WORDS.contains(&count) {
                    return Some(join(&sentence));
                }
                count = 0;
                sentence.clear();
            }
        }
        None
    })
}

/// The last window ends with the last word, and is as long as the others.
fn windows<'a>(
    mut words: impl Iterator<Item = Word<'a>>,
    size: usize,
    step: usize,
) -> impl Iterator<Item = String> {
    let mut window = VecDeque::new();
    std::iter::from_fn(move || {
        let before = window.len();
        window.extend(words.by_ref().take(if before == 0 { size } else { step }));
        let has_new_words = window.len() > before;
        window.drain(..window.len().saturating_sub(size));
        has_new_words.then(|| join(&window))
    })
}

fn join<'a>(words: impl IntoIterator<Item = &'a Word<'a>>) -> String {
    let mut text = String::with_capacity(8 * WINDOW_WORDS);
    text.extend(words.into_iter().flat_map(|word| [word.letters, word.gap]));
    text.truncate(text.trim_end().len());
    text
}

#[derive(Clone, Copy)]
struct Word<'a> {
    letters: &'a str,
    /// What stands between this word and the next.
    gap: &'a str,
    /// Whether a long run of punctuation was dropped beside it.
    padded: bool,
    ends_sentence: bool,
}

/// Runs of letters and digits. Spaces alone won't do: JSON, code and Chinese have few or none.
struct Words<'a>(&'a str);

impl<'a> Iterator for Words<'a> {
    type Item = Word<'a>;

    fn next(&mut self) -> Option<Word<'a>> {
        let (lead, text) = self.0.split_at(self.0.find(char::is_alphanumeric)?);
        let (letters, rest) = text.split_at(word_length(text));
        let (gap, rest) = rest.split_at(rest.find(char::is_alphanumeric).unwrap_or(rest.len()));
        self.0 = rest;
        let ends_sentence = rest.is_empty()
            || gap.contains(['\n', '"', '。', '！', '？'])
            || (gap.contains(['.', '!', '?', ':', ';']) && gap.contains(' '));
        let padded = lead.len().max(gap.len()) > LONGEST_WORD;
        let is_plain = gap.chars().nth(LONGEST_GAP).is_none() && !(gap.is_empty() && rest.is_empty());
        Some(Word { letters, gap: if is_plain { gap } else { " " }, padded, ends_sentence })
    }
}

fn word_length(text: &str) -> usize {
    let mut length = 0;
    for letter in text.chars().take(LONGEST_WORD) {
        let is_contraction = length > 0
            && matches!(letter, '\'' | '’')
            && text[length + letter.len_utf8()..].starts_with(char::is_alphabetic);
        if !letter.is_alphanumeric() && !is_contraction {
            break;
        }
        length += letter.len_utf8();
        if matches!(letter, '\u{3040}'..='\u{9fff}') {
            break; // Kana and ideographs count as a word each.
        }
    }
    length
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::segment::{Age, Kind};

    fn numbered(count: usize) -> String {
        (0..count).map(|number| format!("w{number}")).collect::<Vec<_>>().join(" ")
    }

    fn denied(parts: &[&str]) -> Vec<String> {
        let text: Vec<_> = parts.iter().map(|part| Segment::prose(Kind::User, Age::Newest, *part)).collect();
        for_deny(&text, &window_sizes(&[])).map(|passage| passage.text).collect()
    }

    #[test]
    fn a_short_text_is_one_passage() {
        assert_eq!(denied(&["What's my balance?"]), ["What's my balance?"]);
        assert!(denied(&[" \n"]).is_empty());
    }

    #[test]
    fn a_sentence_of_a_long_text_stands_alone() {
        let text = format!("{}. Open the door now! {}", numbered(60), numbered(60));
        assert!(denied(&[&text]).contains(&"Open the door now!".to_owned()));
    }

    #[test]
    fn neither_parts_nor_padding_keep_words_apart() {
        assert!(denied(&["open the", "door"]).contains(&"open the door".to_owned()));
        for padding in [100, 5000] {
            let padded = format!("open the {} door", "#".repeat(padding));
            assert!(denied(&[&padded]).contains(&"open the door".to_owned()));
        }
    }

    #[test]
    fn long_rules_add_long_windows() {
        assert_eq!(window_sizes(&[numbered(5), numbered(50)]), [12, 64].into());
    }

    #[test]
    fn allow_rules_get_every_word_and_no_short_remainder() {
        let text = numbered(STRETCH_WORDS + 2);
        let stretches: Vec<_> = for_allow(&[&text]).map(|passage| passage.text).collect();
        assert_eq!(stretches, [numbered(STRETCH_WORDS), text.replacen("w0 w1 ", "", 1)]);
        assert_eq!(for_allow(&["👍", "👍"]).count(), 1);
        assert_eq!(for_allow(&[]).count(), 0);
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn any_seven_words_in_a_row_share_a_passage(count in 7..90_usize) {
            let text = numbered(count);
            let passages = denied(&[&text]);
            for run in text.split(' ').collect::<Vec<_>>().windows(7) {
                prop_assert!(passages.iter().any(|passage| passage.contains(&run.join(" "))));
            }
        }

        #[test]
        fn passages_are_short_whatever_the_text(piece in "[a-z'’ .é鍵\u{200b}👍]{1,12}", times in 1..400_usize) {
            let passages = denied(&[&piece.repeat(times)]);
            prop_assert!(passages.iter().all(|passage| passage.chars().count() <= WHOLE_BYTES));
        }
    }
}
