//! The two kinds of text that a stream sends in fragments: running text, and a tool call's arguments.

use std::ops::Range;

use crate::exchange::placeholders;
use crate::framing::array;
use crate::json::{self, FragmentMasker, Leniency};
use crate::outcome::Outcome;
use crate::segment::{Age, Kind, Mask, Segment, clip, merge, overwrite};

/// A masked number gains quotes, so a mask can change a fragment that lies this near it.
const LONGEST_NUMBER: usize = 40;

/// What the end of an open channel keeps back.
#[derive(Clone, Copy)]
pub struct Tail {
    pub characters: usize,
    /// Whether the beginning of a placeholder has to wait for its end.
    pub has_placeholders: bool,
}

/// Running text, which is judged in overlapping windows.
pub struct TextChannel {
    /// All of the text so far, under the kind of its first fragment.
    pub whole: Segment,
    /// False for text that the policy does not scan.
    pub is_judged: bool,
    /// More may come, so the tail has to wait.
    pub is_open: bool,
    /// Characters that no scan has covered yet.
    pub unscanned: usize,
    /// The bytes that verdicts have covered.
    judged: usize,
    /// Where the tail of the judged text starts, and so where the next window does.
    tail_start: usize,
    /// How long the text was when it last seemed to have ended. That much need not wait for what has come since.
    paused_at: usize,
    mask: Mask,
    masker: FragmentMasker,
    /// Stretches that repeat the text from a later position, and so share its mask.
    copies: Vec<(Range<usize>, usize)>,
    /// Where the placeholder begins whose value left last.
    pub last_restored: Option<usize>,
    /// Whether the tail holds the start of a match whose end has not arrived.
    is_unfinished: bool,
    /// Whether some scan saw only a part.
    was_windowed: bool,
}

/// A tool call. It is judged whole, since half of one means nothing and the client can't use it.
pub struct CallChannel {
    /// The arguments so far, under the tool of the first fragment.
    pub whole: Segment,
    /// False for a call that the policy does not scan.
    pub is_judged: bool,
    pub is_open: bool,
    /// Whether its first fragment has left with all of the arguments, edited.
    pub is_edited: bool,
    /// The index of the whole text that stands for the call, once it is complete.
    pub judged_as: Option<usize>,
    arguments_end: array::Search,
    has_whole_arguments: bool,
    /// How long the arguments were when their first fragment left.
    length_at_release: Option<usize>,
}

impl TextChannel {
    pub fn new(first: &Segment, is_judged: bool) -> Self {
        Self {
            whole: emptied(first),
            is_judged,
            is_open: true,
            unscanned: 0,
            judged: 0,
            tail_start: 0,
            paused_at: 0,
            mask: Vec::new(),
            masker: FragmentMasker::default(),
            copies: Vec::new(),
            last_restored: None,
            is_unfinished: false,
            was_windowed: false,
        }
    }

    /// Returns where the fragment lies in the whole text.
    pub fn append(&mut self, fragment: &str) -> Range<usize> {
        let start = self.whole.text.len();
        self.whole.text.push_str(fragment);
        self.unscanned += fragment.chars().count();
        self.is_open = true;
        start..self.whole.text.len()
    }

    /// Ends a channel that no event ends. It may still go on.
    pub fn pause(&mut self) {
        (self.is_open, self.paused_at) = (false, self.whole.text.len());
    }

    /// Notes that the text at `copy` stands again at `original`.
    pub fn note_copy(&mut self, copy: Range<usize>, original: usize) {
        self.copies.push((copy, original));
    }

    /// Whether a scan now would let some text go.
    pub fn gains_from_scan(&self, tail: Tail) -> bool {
        let has_paused = !self.is_open || self.paused_at > self.judged;
        self.unscanned > 0 && (has_paused || self.judged > 0 || self.unscanned > tail.characters)
    }

    /// The text that is not judged yet, behind the tail of what is.
    pub fn take_window(&mut self) -> (Range<usize>, Segment) {
        let span = self.tail_start..self.whole.text.len();
        self.unscanned = 0;
        self.was_windowed |= self.is_open || span.start > 0;
        let age = if self.was_windowed { Age::Window } else { self.whole.age };
        let mut text = self.whole.text[span.clone()].to_owned();
        // The tail may have lost the start of a match, without which no guard would hide the rest from the next one.
        for masked in clip(&self.mask, span.clone()) {
            let may_go_on = span.start + masked.end >= self.judged || self.is_unfinished;
            if !may_go_on {
                text.replace_range(masked.clone(), &"X".repeat(masked.len()));
            }
        }
        (span, Segment { text, age, ..emptied(&self.whole) })
    }

    /// Notes the outcome of a window, whose positions count from its start.
    pub fn settle_window(&mut self, span: Range<usize>, outcome: &Outcome, tail: Tail) {
        let shifted = |range: &Range<usize>, by: usize| range.start + by..range.end + by;
        if !outcome.ranges().is_empty() {
            self.mask.extend(outcome.ranges().iter().map(|range| shifted(range, span.start)));
            merge(&mut self.mask);
            for (copy, original) in &self.copies {
                let shared = clip(&self.mask, *original..original + copy.len());
                self.mask.extend(shared.iter().map(|range| shifted(range, copy.start)));
                merge(&mut self.mask);
            }
        }
        let judged = &self.whole.text[..span.end];
        let in_tail = judged.char_indices().rev().take(tail.characters);
        self.tail_start = in_tail.last().map_or(span.end, |(at, _)| at);
        self.is_unfinished = false;
        if let Outcome::Edit(edits) = outcome
            && let Some(start) =
                edits.unfinished_from.map(|start| judged.floor_char_boundary(span.start + start))
        {
            (self.tail_start, self.is_unfinished) = (self.tail_start.min(start), true);
        }
        if tail.has_placeholders
            && let Some(start) = placeholders::unfinished_from(judged)
        {
            self.tail_start = self.tail_start.min(start);
        }
        self.judged = span.end;
    }

    /// Settles all text so far without a scan.
    pub fn skip_scan(&mut self) {
        self.unscanned = 0;
        let span = self.tail_start..self.whole.text.len();
        self.settle_window(span, &Outcome::Pass, Tail { characters: 0, has_placeholders: true });
    }

    /// Whether the text up to `end` may leave.
    pub fn is_settled(&self, end: usize) -> bool {
        let is_complete = !self.is_open && self.judged == self.whole.text.len();
        is_complete || end <= self.tail_start || end <= self.paused_at.min(self.judged)
    }

    pub fn mask(&self) -> &[Range<usize>] {
        &self.mask
    }

    /// A fragment's text, if a mask changes it.
    pub fn masked(&mut self, span: Range<usize>) -> Option<String> {
        let near = span.start.saturating_sub(LONGEST_NUMBER)..span.end + LONGEST_NUMBER;
        if clip(&self.mask, near).is_empty() {
            return None;
        }
        let masked = self.masker.mask(&self.whole.text, span.clone(), &self.mask);
        (masked != self.whole.text[span]).then_some(masked)
    }

    pub fn masked_or_plain(&mut self, span: Range<usize>) -> String {
        self.masked(span.clone()).unwrap_or_else(|| self.whole.text[span].to_owned())
    }

    /// Whether the text begins as a JSON answer does.
    pub fn opens_like_json(&self) -> bool {
        let text = self.whole.text.trim_start();
        text.starts_with(['{', '['])
            && text.trim_start_matches(['{', '[', ' ', '\n', '\r', '\t']).starts_with('"')
    }

    /// The answer as the client got it, unless one scan saw it whole and so has cached it.
    pub fn into_windowed_answer(self) -> Option<String> {
        if !self.was_windowed || !self.is_judged || self.whole.kind != Kind::Response {
            return None;
        }
        Some(if self.mask.is_empty() { self.whole.text } else { overwrite(&self.whole.text, &self.mask) })
    }
}

impl CallChannel {
    pub fn new(first: &Segment, is_judged: bool) -> Self {
        Self {
            whole: emptied(first),
            is_judged,
            is_open: true,
            is_edited: false,
            judged_as: None,
            arguments_end: array::Search::default(),
            has_whole_arguments: false,
            length_at_release: None,
        }
    }

    pub fn append(&mut self, fragment: &str) {
        self.whole.text.push_str(fragment);
        self.is_open = true;
        self.judged_as = None;
    }

    pub fn awaits_scan(&self) -> bool {
        !self.is_open && self.judged_as.is_none()
    }

    /// Whether the text so far has a whole JSON object. It reads each byte once, however often it is asked.
    pub fn has_whole_arguments(&mut self) -> bool {
        if !self.has_whole_arguments {
            self.has_whole_arguments = self.arguments_end.frame_length(self.whole.text.as_bytes()).is_some();
        }
        self.has_whole_arguments
    }

    pub fn segment(&self) -> Segment {
        let arguments = if self.whole.text.trim().is_empty() { "{}" } else { &self.whole.text };
        let view = json::view(arguments.into(), Leniency::Truncated);
        Segment { text: view.text, literals: view.literals, ..emptied(&self.whole) }
    }

    /// Whether a fragment has left, and the arguments are as they were then.
    pub fn has_left_whole(&self) -> bool {
        self.length_at_release == Some(self.whole.text.len())
    }

    /// Whether a fragment has left, and the arguments have grown since.
    pub fn has_left_in_part(&self) -> bool {
        self.length_at_release.is_some() && !self.has_left_whole()
    }

    pub fn note_release(&mut self, is_edited: bool) {
        (self.length_at_release, self.is_edited) = (Some(self.whole.text.len()), is_edited);
    }
}

fn emptied(segment: &Segment) -> Segment {
    Segment { text: String::new(), tool: segment.tool.clone(), literals: None, ..*segment }
}
