//! Puts glyphs together into words and lines. A PDF need not draw spaces, so they are read from the gaps.

use std::rc::Rc;

use hayro_font::kurbo::{Point, Vec2};

/// In font sizes. Kerning stays below this gap, and the narrowest space between words above it.
const WORD_GAP: f64 = 0.13;
/// In font sizes. Superscripts and subscripts are closer than this to their line.
const LINE_GAP: f64 = 0.6;

/// A glyph on the page.
pub struct Placed {
    pub text: Rc<str>,
    pub origin: Point,
    /// The direction of writing, with a length of one.
    pub direction: Vec2,
    pub width: f64,
    pub size: f64,
}

#[derive(Default)]
pub struct Lines {
    text: String,
    /// The origin, direction and size of the current line's first glyph.
    baseline: (Point, Vec2, f64),
    line: Vec<OnLine>,
}

#[derive(Clone)]
struct OnLine {
    text: Rc<str>,
    start: f64,
    end: f64,
    size: f64,
}

impl Lines {
    pub fn add(&mut self, glyph: Placed) {
        let (origin, direction, size) = self.baseline;
        let is_on_line = direction.dot(glyph.direction) > 0.9
            && direction.cross(glyph.origin - origin).abs() <= LINE_GAP * size.max(glyph.size);
        if !is_on_line {
            self.end_line();
            self.baseline = (glyph.origin, glyph.direction, glyph.size);
        }
        let start = self.baseline.1.dot(glyph.origin - self.baseline.0);
        self.line.push(OnLine { text: glyph.text, start, end: start + glyph.width, size: glyph.size });
    }

    /// About how many bytes of text there are so far.
    pub fn size(&self) -> usize {
        self.text.len() + self.line.len()
    }

    pub fn finish(mut self) -> String {
        self.end_line();
        self.text
    }

    fn end_line(&mut self) {
        let line = in_visual_order(std::mem::take(&mut self.line));
        let mut pieces: Vec<&str> = Vec::with_capacity(line.len());
        let mut previous: Option<&OnLine> = None;
        for glyph in &line {
            if let Some(previous) = previous {
                if glyph.overprints(previous) {
                    continue;
                }
                if glyph.is_apart_from(previous) && pieces.last() != Some(&" ") {
                    pieces.push(" ");
                }
            }
            if &*glyph.text != " " || pieces.last() != Some(&" ") {
                pieces.push(&glyph.text);
            }
            previous = Some(glyph);
        }
        put_in_reading_order(&mut pieces);
        if !pieces.is_empty() {
            self.text.push_str(pieces.concat().trim());
            self.text.push('\n');
        }
    }
}

impl OnLine {
    fn is_apart_from(&self, previous: &Self) -> bool {
        let size = self.size.max(previous.size);
        self.start - previous.end > WORD_GAP * size || previous.start - self.end > size
    }

    /// Bold type is sometimes made by drawing each glyph twice.
    fn overprints(&self, previous: &Self) -> bool {
        (self.start - previous.start).abs() < 0.1 * (self.end - self.start) && self.text == previous.text
    }

    fn overlaps(&self, next: &Self) -> bool {
        let narrower = (self.end - self.start).min(next.end - next.start);
        narrower > 0.0 && self.end - next.start > narrower / 2.0
    }
}

/// Glyphs can be drawn in any order. Texts that lie on top of each other keep theirs, or they would be shuffled.
fn in_visual_order(line: Vec<OnLine>) -> Vec<OnLine> {
    if line.is_sorted_by(|a, b| a.start <= b.start) {
        return line;
    }
    let mut sorted = line.clone();
    sorted.sort_by(|a, b| a.start.total_cmp(&b.start));
    if sorted.windows(2).any(|pair| pair[0].overlaps(&pair[1])) { line } else { sorted }
}

/// Hebrew and Arabic are drawn from the left, like everything else, but read from the right.
fn put_in_reading_order(pieces: &mut [&str]) {
    let count = |is_counted: fn(&str) -> bool| pieces.iter().filter(|piece| is_counted(piece)).count();
    let right_to_left = count(is_right_to_left);
    if right_to_left == 0 {
        return;
    }
    // Digits have no say in the direction of a line.
    if right_to_left > count(|piece| is_left_to_right(piece) && piece.starts_with(char::is_alphabetic)) {
        pieces.reverse();
        reverse_runs(pieces, is_left_to_right, is_right_to_left);
    } else {
        reverse_runs(pieces, is_right_to_left, is_left_to_right);
    }
}

/// A run reaches from one member to another, over the spaces and punctuation between them.
fn reverse_runs(pieces: &mut [&str], is_member: fn(&str) -> bool, ends_run: fn(&str) -> bool) {
    for stretch in pieces.split_mut(|piece| ends_run(piece)) {
        let first = stretch.iter().position(|piece| is_member(piece));
        let last = stretch.iter().rposition(|piece| is_member(piece));
        if let (Some(first), Some(last)) = (first, last) {
            let run = &mut stretch[first..=last];
            if run.iter().any(|piece| piece.starts_with(char::is_alphabetic)) {
                run.reverse();
            } else {
                // Numbers with only spaces between them follow one another from the right, like the words.
                run.split_mut(|piece| *piece == " ").for_each(<[_]>::reverse);
            }
        }
    }
}

fn is_right_to_left(piece: &str) -> bool {
    !piece.is_ascii() && piece.starts_with(|c: char| matches!(c, '\u{590}'..='\u{8ff}') && !c.is_numeric())
}

fn is_left_to_right(piece: &str) -> bool {
    piece.starts_with(char::is_alphanumeric) && !is_right_to_left(piece)
}

#[cfg(test)]
mod tests {
    #[test]
    fn groups_of_digits_in_hebrew_are_read_from_the_right() {
        let mut pieces = ["3", "4", " ", "1", "2", " ", "ב", "א"];
        super::put_in_reading_order(&mut pieces);
        assert_eq!(pieces.concat(), "אב 12 34");
    }
}
