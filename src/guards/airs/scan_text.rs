//! Text put together for AIRS, which remembers where each part came from.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use crate::json;
use crate::outcome::Label;

#[derive(Debug, Default)]
pub struct ScanText<'a> {
    text: Cow<'a, str>,
    /// In order. What lies between them is glue: speakers, newlines and JSON syntax of our own.
    runs: Vec<Run>,
}

/// A stretch of the scan text that stands for a stretch of a segment. If their lengths differ, it has escapes.
#[derive(Debug)]
struct Run {
    here: Range<usize>,
    segment: usize,
    there: Range<usize>,
}

/// The part of a scan text that one scan carries.
#[derive(Clone, Debug)]
pub struct Piece<'a> {
    scan_text: Arc<ScanText<'a>>,
    span: Range<usize>,
}

/// A range to mask in a segment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mark {
    pub segment: usize,
    pub range: Range<usize>,
    pub label: Option<Label>,
}

impl<'a> ScanText<'a> {
    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
    }

    pub fn glue(&mut self, glue: &str) {
        self.text.to_mut().push_str(glue);
    }

    /// Adds part of a segment on a line of its own.
    pub fn line(&mut self, speaker: &str, segment: usize, text: &'a str, there: Range<usize>) {
        if !self.is_empty() {
            self.glue("\n");
        }
        if !speaker.is_empty() {
            self.glue(speaker);
        }
        self.verbatim(segment, text, there);
    }

    pub fn verbatim(&mut self, segment: usize, text: &'a str, there: Range<usize>) {
        if let Some(part) = text.get(there.clone()) {
            self.push(Cow::Borrowed(part), segment, there);
        }
    }

    /// Adds part of a segment as the content of a JSON string.
    pub fn escaped(&mut self, segment: usize, text: &'a str, there: Range<usize>) {
        if let Some(part) = text.get(there.clone()) {
            let quoted = json::quote(part);
            self.push(quoted[1..quoted.len() - 1].to_owned().into(), segment, there);
        }
    }

    pub fn append(&mut self, other: Self) {
        let shift = self.text.len();
        self.glue(&other.text);
        let shifted = |run: Run| Run { here: run.here.start + shift..run.here.end + shift, ..run };
        self.runs.extend(other.runs.into_iter().map(shifted));
    }

    fn push(&mut self, part: Cow<'a, str>, segment: usize, there: Range<usize>) {
        if part.is_empty() {
            return;
        }
        let start = self.text.len();
        // Most scan texts are one segment, and then nothing is copied.
        self.text += part;
        self.runs.push(Run { here: start..self.text.len(), segment, there });
    }

    fn runs_in(&self, span: Range<usize>) -> impl Iterator<Item = &Run> {
        let first = self.runs.partition_point(|run| run.here.end <= span.start);
        self.runs[first..].iter().take_while(move |run| run.here.start < span.end)
    }
}

impl<'a> Piece<'a> {
    pub fn new(scan_text: &Arc<ScanText<'a>>, span: Range<usize>) -> Self {
        Self { scan_text: Arc::clone(scan_text), span }
    }

    pub fn whole(scan_text: ScanText<'a>) -> Self {
        Self { span: 0..scan_text.text.len(), scan_text: Arc::new(scan_text) }
    }

    pub fn text(&self) -> &str {
        &self.scan_text.text[self.span.clone()]
    }

    /// The segments that have text in this piece. One may come several times in a row.
    pub fn segments(&self) -> impl Iterator<Item = usize> {
        self.scan_text.runs_in(self.span.clone()).map(|run| run.segment)
    }

    /// The stretch of each segment that a piece made by `whole` carries.
    pub fn stretches(&self) -> Vec<(usize, Range<usize>)> {
        let by_segment = self.scan_text.runs.chunk_by(|one, next| one.segment == next.segment);
        by_segment
            .map(|runs| (runs[0].segment, runs[0].there.start..runs[runs.len() - 1].there.end))
            .collect()
    }

    /// Maps sorted ranges of this piece's text back to the segments.
    pub fn marks(&self, values: Vec<(Range<usize>, Option<Label>)>) -> Vec<Mark> {
        let mut marks = Vec::new();
        let mut cursor = Cursor::default();
        for (range, label) in values {
            let range = range.start + self.span.start..range.end + self.span.start;
            for run in self.scan_text.runs_in(range.clone()) {
                let first = cursor.locate(&self.scan_text, run, range.start.max(run.here.start));
                let last = cursor.locate(&self.scan_text, run, range.end.min(run.here.end) - 1);
                marks.push(Mark { segment: run.segment, range: first..last + 1, label: label.clone() });
            }
        }
        marks
    }
}

/// Walks a scan text forwards, so that many masks in one run with escapes cost one pass over it.
#[derive(Default)]
struct Cursor {
    here: usize,
    there: usize,
}

impl Cursor {
    /// The byte of the run's segment that the scan text's byte `at` stands for, or is part of the escape of.
    fn locate(&mut self, scan_text: &ScanText, run: &Run, at: usize) -> usize {
        if run.here.len() == run.there.len() {
            return run.there.start + at - run.here.start;
        }
        if self.here <= run.here.start {
            *self = Self { here: run.here.start, there: run.there.start };
        }
        loop {
            let width = match scan_text.text.as_bytes()[self.here..] {
                [b'\\', b'u', ..] => 6,
                [b'\\', ..] => 2,
                _ => 1,
            };
            if at < self.here + width {
                return self.there;
            }
            *self = Self { here: self.here + width, there: self.there + 1 };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::masked_copy;
    use super::*;

    fn marks(piece: &Piece, copy: &str) -> Vec<(usize, Range<usize>)> {
        let values = masked_copy::values(piece.text(), copy, &[]).unwrap();
        piece.marks(values).into_iter().map(|mark| (mark.segment, mark.range)).collect()
    }

    fn dialogue() -> ScanText<'static> {
        let mut scan_text = ScanText::default();
        scan_text.line("user: ", 3, "né 12", 0..6);
        scan_text.line("assistant: ", 5, "34 ok", 0..5);
        scan_text
    }

    #[test]
    fn a_mask_across_segments_maps_to_each_and_not_to_the_glue() {
        let marks = marks(&Piece::whole(dialogue()), "user: nX XXXXXXXXXXXXXXXX ok");
        assert_eq!(marks, [(3, 1..3), (3, 4..6), (5, 0..2)]);
    }

    #[test]
    fn a_later_piece_maps_from_its_own_start() {
        let piece = Piece::new(&Arc::new(dialogue()), 25..29);
        assert_eq!(piece.text(), "4 ok");
        assert_eq!(marks(&piece, "X ok"), [(5, 1..2)]);
        assert_eq!(piece.segments().collect::<Vec<_>>(), [5]);
    }

    #[test]
    fn an_escape_maps_as_a_whole() {
        let mut scan_text = ScanText::default();
        scan_text.escaped(0, "a\"b\u{1}c", 0..5);
        assert_eq!(scan_text.text(), r#"a\"b\u0001c"#);
        assert_eq!(marks(&Piece::whole(scan_text), r#"aX"b\u00XXX"#), [(0, 1..2), (0, 3..5)]);
    }

    #[test]
    fn each_run_with_escapes_maps_from_its_own_start() {
        let mut scan_text = ScanText::default();
        scan_text.escaped(0, "\n\\u12", 0..5);
        scan_text.escaped(1, "..\té3", 2..6);
        assert_eq!(scan_text.text(), r"\n\\u12\té3");
        assert_eq!(marks(&Piece::whole(scan_text), r"\n\\uX2\tXX"), [(0, 3..4), (1, 3..6)]);
    }
}
