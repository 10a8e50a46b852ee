//! One run of text in a stream, and how much of it has been judged.

use std::ops::Range;

use crate::framing::array;
use crate::json::{self, FragmentMasker, Leniency};
use crate::segment::{Age, Kind, Mask, Segment, clip, merge, overwrite};

/// A masked number gains quotes, so a mask can change a fragment that lies this near it.
const LONGEST_NUMBER: usize = 40;

pub struct Channel {
    /// All of the text so far, under the kind and tool of its first fragment.
    pub whole: Segment,
    /// More may come, so the tail has to wait.
    pub is_open: bool,
    /// Characters that no scan has covered yet.
    pub fresh: usize,
    /// The bytes that verdicts have covered.
    judged: usize,
    /// Where the tail of the judged text starts, and so where the next window does.
    settled: usize,
    mask: Mask,
    masker: FragmentMasker,
    /// For a tool call: looks for the end of its arguments.
    arguments_end: array::Search,
    has_whole_arguments: bool,
    /// For a tool call: the whole text that stands for it once it is complete.
    pub verdict: Option<usize>,
    /// For a tool call: how long it was when its first fragment left.
    length_at_release: Option<usize>,
    /// Whether some scan saw only a part.
    was_windowed: bool,
}

impl Channel {
    pub fn new(first: &Segment) -> Self {
        Self {
            whole: Segment { text: String::new(), tool: first.tool.clone(), literals: None, ..*first },
            is_open: true,
            fresh: 0,
            judged: 0,
            settled: 0,
            mask: Vec::new(),
            masker: FragmentMasker::default(),
            arguments_end: array::Search::default(),
            has_whole_arguments: false,
            verdict: None,
            length_at_release: None,
            was_windowed: false,
        }
    }

    /// A call is judged whole, since half of one means nothing and the client can't use it.
    pub fn is_call(&self) -> bool {
        self.whole.kind == Kind::ToolCall
    }

    /// Whether the text so far has a whole JSON object. It reads each byte once, however often it is asked.
    pub fn has_whole_arguments(&mut self) -> bool {
        self.has_whole_arguments =
            self.has_whole_arguments || self.arguments_end.frame_length(self.whole.text.as_bytes()).is_some();
        self.has_whole_arguments
    }

    pub fn append(&mut self, fragment: &str) -> Range<usize> {
        let start = self.whole.text.len();
        self.whole.text.push_str(fragment);
        self.fresh += fragment.chars().count();
        (self.is_open, self.verdict) = (true, None);
        start..self.whole.text.len()
    }

    /// Whether there is something for the next scan.
    pub fn awaits_scan(&self) -> bool {
        if self.is_call() { !self.is_open && self.verdict.is_none() } else { self.fresh > 0 }
    }

    /// Whether a scan now would let some text go.
    pub fn gains_from_scan(&self, tail: usize) -> bool {
        self.awaits_scan() && (!self.is_open || self.judged > 0 || self.fresh > tail)
    }

    /// The text that is not judged yet, behind the tail of what is.
    pub fn take_window(&mut self) -> (Range<usize>, Segment) {
        let span = self.settled..self.whole.text.len();
        self.fresh = 0;
        self.was_windowed |= self.is_open || span.start > 0;
        let age = if self.was_windowed { Age::Window } else { self.whole.age };
        let text = self.whole.text[span.clone()].to_owned();
        (span, Segment { text, age, tool: self.whole.tool.clone(), literals: None, ..self.whole })
    }

    pub fn take_call(&mut self) -> Segment {
        self.fresh = 0;
        let view = json::view(self.whole.text.as_str().into(), Leniency::Truncated);
        Segment { text: view.text, literals: view.literals, tool: self.whole.tool.clone(), ..self.whole }
    }

    pub fn clear_window(&mut self, span: Range<usize>, mask: &[Range<usize>], tail: usize) {
        if !mask.is_empty() {
            self.mask.extend(mask.iter().map(|range| range.start + span.start..range.end + span.start));
            merge(&mut self.mask);
        }
        let in_tail = self.whole.text[..span.end].char_indices().rev().take(tail);
        (self.judged, self.settled) = (span.end, in_tail.last().map_or(span.end, |(at, _)| at));
    }

    /// Whether the text up to `end` may leave.
    pub fn has_cleared(&self, end: usize) -> bool {
        let is_complete = !self.is_open && self.judged == self.whole.text.len();
        end <= if is_complete { self.judged } else { self.settled }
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

    /// What a call's next fragment should hold, if `mask` changes it: the first gets all of the masked
    /// arguments and the others none, as a fragment may end inside an escape. An error means that a part
    /// has left already.
    pub fn masked_call_fragment(&mut self, mask: &[Range<usize>]) -> Result<Option<String>, ()> {
        let (earlier, length) = (self.length_at_release, self.whole.text.len());
        self.length_at_release.get_or_insert(length);
        match earlier {
            _ if mask.is_empty() => Ok(None),
            None => Ok(Some(json::mask(&self.whole.text, Leniency::Truncated, mask))),
            Some(earlier) if earlier == length => Ok(Some(String::new())),
            Some(_) => Err(()),
        }
    }

    /// The answer as the client got it, unless one scan saw it whole and so has cached it.
    pub fn into_windowed_answer(self) -> Option<String> {
        let text =
            self.was_windowed.then_some(self.whole.text).filter(|_| self.whole.kind == Kind::Response)?;
        Some(if self.mask.is_empty() { text } else { overwrite(&text, &self.mask) })
    }
}
