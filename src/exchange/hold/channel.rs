//! The two kinds of text that a stream sends in fragments: running text, and a tool call's arguments.

use std::ops::Range;

use crate::framing::array;
use crate::json::{self, FragmentMasker, Leniency};
use crate::segment::{Age, Kind, Mask, Segment, clip, merge, overwrite};

/// A masked number gains quotes, so a mask can change a fragment that lies this near it.
const LONGEST_NUMBER: usize = 40;

/// Running text, which is judged in overlapping windows.
pub struct TextChannel {
    /// All of the text so far, under the kind of its first fragment.
    pub whole: Segment,
    /// More may come, so the tail has to wait.
    pub is_open: bool,
    /// Characters that no scan has covered yet.
    pub unscanned: usize,
    /// The bytes that verdicts have covered.
    judged: usize,
    /// Where the tail of the judged text starts, and so where the next window does.
    tail_start: usize,
    mask: Mask,
    masker: FragmentMasker,
    /// Whether some scan saw only a part.
    was_windowed: bool,
}

/// A tool call. It is judged whole, since half of one means nothing and the client can't use it.
pub struct CallChannel {
    /// The arguments so far, under the tool of the first fragment.
    pub whole: Segment,
    pub is_open: bool,
    /// The index of the whole text that stands for the call, once it is complete.
    pub judged_as: Option<usize>,
    arguments_end: array::Search,
    has_whole_arguments: bool,
    /// How long the arguments were when their first fragment left.
    length_at_release: Option<usize>,
}

/// Which of a call's fragments is leaving.
pub enum CallFragment {
    First,
    Later,
    /// The arguments have grown since the first fragment left.
    AfterGrowth,
}

impl TextChannel {
    pub fn new(first: &Segment) -> Self {
        Self {
            whole: emptied(first),
            is_open: true,
            unscanned: 0,
            judged: 0,
            tail_start: 0,
            mask: Vec::new(),
            masker: FragmentMasker::default(),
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

    /// Whether a scan now would let some text go.
    pub fn gains_from_scan(&self, tail: usize) -> bool {
        self.unscanned > 0 && (!self.is_open || self.judged > 0 || self.unscanned > tail)
    }

    /// The text that is not judged yet, behind the tail of what is.
    pub fn take_window(&mut self) -> (Range<usize>, Segment) {
        let span = self.tail_start..self.whole.text.len();
        self.unscanned = 0;
        self.was_windowed |= self.is_open || span.start > 0;
        let age = if self.was_windowed { Age::Window } else { self.whole.age };
        let text = self.whole.text[span.clone()].to_owned();
        (span, Segment { text, age, ..emptied(&self.whole) })
    }

    /// Notes the verdict on a window. `mask` counts from the window's start.
    pub fn settle_window(&mut self, span: Range<usize>, mask: &[Range<usize>], tail: usize) {
        if !mask.is_empty() {
            self.mask.extend(mask.iter().map(|range| range.start + span.start..range.end + span.start));
            merge(&mut self.mask);
        }
        let in_tail = self.whole.text[..span.end].char_indices().rev().take(tail);
        self.tail_start = in_tail.last().map_or(span.end, |(at, _)| at);
        self.judged = span.end;
    }

    /// Whether the text up to `end` may leave.
    pub fn is_settled(&self, end: usize) -> bool {
        let is_complete = !self.is_open && self.judged == self.whole.text.len();
        is_complete || end <= self.tail_start
    }

    pub fn mask(&self) -> &[Range<usize>] {
        &self.mask
    }

    /// A fragment's text, if a mask changes it.
    pub fn masked_fragment(&mut self, span: Range<usize>) -> Option<String> {
        let near = span.start.saturating_sub(LONGEST_NUMBER)..span.end + LONGEST_NUMBER;
        if clip(&self.mask, near).is_empty() {
            return None;
        }
        let masked = self.masker.mask(&self.whole.text, span.clone(), &self.mask);
        (masked != self.whole.text[span]).then_some(masked)
    }

    /// The answer as the client got it, unless one scan saw it whole and so has cached it.
    pub fn into_windowed_answer(self) -> Option<String> {
        if !self.was_windowed || self.whole.kind != Kind::Response {
            return None;
        }
        Some(if self.mask.is_empty() { self.whole.text } else { overwrite(&self.whole.text, &self.mask) })
    }
}

impl CallChannel {
    pub fn new(first: &Segment) -> Self {
        Self {
            whole: emptied(first),
            is_open: true,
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
        let view = json::view(self.whole.text.as_str().into(), Leniency::Truncated);
        Segment { text: view.text, literals: view.literals, ..emptied(&self.whole) }
    }

    /// Notes that a fragment leaves.
    pub fn next_fragment(&mut self) -> CallFragment {
        match self.length_at_release {
            None => {
                self.length_at_release = Some(self.whole.text.len());
                CallFragment::First
            }
            Some(length) if length == self.whole.text.len() => CallFragment::Later,
            Some(_) => CallFragment::AfterGrowth,
        }
    }
}

fn emptied(segment: &Segment) -> Segment {
    Segment { text: String::new(), tool: segment.tool.clone(), literals: None, ..*segment }
}
