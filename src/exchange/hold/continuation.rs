//! How a string continues its channel in a stream of an unknown format. docs/streaming.md states the rule.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::channel::TextChannel;

/// A token may well begin with the token before it, so a shorter string is never taken for the text so far.
const SHORTEST_SNAPSHOT: usize = 12;
/// A card number may be the same token many times over, but a string that comes more often is a label.
const MOST_REPEATS: usize = 24;
const MOST_REPEATED_BYTES: usize = 128;
/// The same for a path that has never had another string, and so is most likely a label.
const MOST_REPEATED_LABEL_BYTES: usize = 24;
/// A channel has ended once this many events have added text elsewhere.
const LEFT_BEHIND_AFTER: usize = 16;
/// A channel of notes has fallen behind once each of the others has had this many strings for each of its own.
const STRINGS_PER_NOTE: usize = 3;
/// The mean length of strings below which they are tokens, and not whole messages.
const LONGEST_TOKEN: usize = 16;
/// A shorter word with digits is not taken for the start of a card number or a key.
const SHORTEST_VALUE: usize = 4;
/// How much longer than `max_wait` a model may pause in the middle of a sentence.
const MID_SENTENCE_PATIENCE: u32 = 4;

pub struct Continuation {
    /// Where the path's latest string lies in the channel.
    latest: Range<usize>,
    /// How often that has come again unchanged.
    repeats: usize,
    /// How many strings began with the one before them, and how many did not.
    extensions: usize,
    breaks: usize,
    /// Whether the latest string was the whole text so far.
    is_snapshot: bool,
    /// Earlier strings with which the latest one begins, and that were too short to tell.
    short_snapshots: Vec<Range<usize>>,
    is_of_known_format: bool,
    grew_at: Instant,
    /// How many events have added text to other channels since.
    events_missed: usize,
    /// The same since its first string.
    all_events_missed: usize,
}

impl Continuation {
    pub fn new(now: Instant) -> Self {
        Self {
            latest: 0..0,
            repeats: 0,
            extensions: 0,
            breaks: 0,
            is_snapshot: false,
            short_snapshots: Vec::new(),
            is_of_known_format: false,
            grew_at: now,
            events_missed: 0,
            all_events_missed: 0,
        }
    }

    /// Adds what is new in `string` to the channel. Returns where all of it lies there.
    pub fn add(&mut self, string: &str, channel: &mut TextChannel, now: Instant) -> Range<usize> {
        let known = self.latest.len();
        match string.strip_prefix(&channel.whole.text[self.latest.clone()]) {
            _ if known == 0 => self.latest = channel.append(string),
            Some("") => {
                let has_varied = self.extensions + self.breaks > 0;
                let most_bytes = if has_varied { MOST_REPEATED_BYTES } else { MOST_REPEATED_LABEL_BYTES };
                let is_label = self.repeats >= MOST_REPEATS || self.repeats * known >= most_bytes;
                if self.is_snapshot || is_label {
                    return self.latest.clone();
                }
                self.repeats += 1;
                self.append_beside_latest(string, channel);
            }
            Some(new) => {
                (self.extensions, self.repeats) = (self.extensions + 1, 0);
                self.is_snapshot = known >= SHORTEST_SNAPSHOT && self.extensions > self.breaks;
                if self.is_snapshot {
                    for copy in self.short_snapshots.drain(..) {
                        channel.note_copy(copy, self.latest.start);
                    }
                    self.latest.end = channel.append(new).end;
                } else {
                    self.append_beside_latest(string, channel);
                }
            }
            None => {
                (self.breaks, self.repeats, self.is_snapshot) = (self.breaks + 1, 0, false);
                self.short_snapshots.clear();
                self.separate_messages(string, channel);
                self.latest = channel.append(string);
            }
        }
        (self.grew_at, self.events_missed) = (now, 0);
        self.latest.clone()
    }

    /// Like `add`, for a known format, whose fragments repeat nothing.
    pub fn add_fragment(&mut self, string: &str, channel: &mut TextChannel, now: Instant) -> Range<usize> {
        self.is_of_known_format = true;
        self.breaks += usize::from(!self.latest.is_empty());
        self.separate_messages(string, channel);
        (self.latest, self.grew_at, self.events_missed) = (channel.append(string), now, 0);
        self.latest.clone()
    }

    /// Notes an event that added text to other channels only. Returns whether this one has ended.
    pub fn miss_event(&mut self, channel: &TextChannel, other_channels: usize) -> bool {
        self.events_missed += 1;
        self.all_events_missed += 1;
        // A note that comes now and then, such as "5%", would take most of the stream to fill its tail.
        let strings = 1 + self.extensions + self.breaks + self.repeats;
        let is_sparse =
            self.all_events_missed >= LEFT_BEHIND_AFTER + strings * STRINGS_PER_NOTE * other_channels;
        self.events_missed >= LEFT_BEHIND_AFTER || is_sparse && !self.has_running_text(channel)
    }

    /// Tokens have spaces between them and none inside. Scripts with no spaces get the benefit of the doubt.
    fn has_running_text(&self, channel: &TextChannel) -> bool {
        let text = &channel.whole.text;
        let end = &text[text.floor_char_boundary(text.len().saturating_sub(MOST_REPEATED_BYTES))..];
        let is_token = self.latest.len() < LONGEST_TOKEN && !text[self.latest.clone()].trim().contains(' ');
        self.is_snapshot || is_token && (end.contains(' ') || !end.is_ascii())
    }

    /// When the channel counts as ended unless it grows.
    pub fn idle_at(&self, channel: &TextChannel, max_wait: Duration) -> Option<Instant> {
        let (text, strings) = (&channel.whole.text, 1 + self.extensions + self.breaks);
        let has_tokens = strings > 1 && text.len() < strings * LONGEST_TOKEN;
        let last_word = text.rsplit(char::is_whitespace).next().unwrap_or_default();
        let may_end_in_a_value =
            last_word.len() >= SHORTEST_VALUE && last_word.contains(|last: char| last.is_ascii_digit());
        let is_mid_sentence = (has_tokens || may_end_in_a_value && self.is_of_known_format)
            && !text.trim_end().ends_with(['.', '!', '?', '。']);
        self.grew_at.checked_add(if is_mid_sentence { max_wait * MID_SENTENCE_PATIENCE } else { max_wait })
    }

    /// Where whole messages follow one another with no space, the last word of one must not run into the next.
    fn separate_messages(&self, next: &str, channel: &mut TextChannel) {
        let latest = &channel.whole.text[self.latest.clone()];
        let word = next.split([' ', ':', ',', '.', '!']).next().unwrap_or_default().as_bytes();
        let is_word =
            word.len() >= 2 && word[0].is_ascii_alphabetic() && word[1..].iter().all(u8::is_ascii_lowercase);
        let begins_anew = is_word
            && match latest.as_bytes().last() {
                Some(last) if last.is_ascii_digit() => true,
                Some(last) => !last.is_ascii_whitespace() && word[0].is_ascii_uppercase(),
                None => false,
            };
        if !begins_anew || !latest.trim().contains(' ') {
            return;
        }
        if latest.ends_with(|last: char| last.is_ascii_alphanumeric()) {
            channel.append("\n");
        }
        channel.pause();
    }

    fn append_beside_latest(&mut self, string: &str, channel: &mut TextChannel) {
        self.short_snapshots.push(std::mem::replace(&mut self.latest, channel.append(string)));
    }
}
