//! Puts placeholders into a request.

use std::ops::Range;

use aho_corasick::{AhoCorasick, AhoCorasickKind, MatchKind};

use super::values::{Counts, Placeholders, Value};
use super::{quoting, syntax};
use crate::json::{self, Leaf, LeafKind, NewLeaf};
use crate::outcome::{Edits, Label};
use crate::refusal::{Code, Refusal};
use crate::segment::{Kind, Segment, is_chance_match};

/// A shorter value occurs everywhere by chance, so it is masked only where a guard found it.
const SHORTEST_SOUGHT: usize = 4;
const BYTES_PER_LOOKALIKE: usize = 80;

impl Placeholders {
    /// Learns the values that `edits` cover in one leaf.
    pub fn collect(&mut self, leaf: Leaf<'_>, edits: &Edits) -> Result<(), Refusal> {
        for (range, label) in found_in(leaf, edits) {
            self.value_at(leaf, range, label.as_deref())?;
        }
        Ok(())
    }

    /// For when all values are known. `hide` then masks them wherever they occur.
    pub fn prepare_to_hide(&mut self) -> Result<(), Refusal> {
        if self.values.is_empty() {
            return Ok(());
        }
        let (mut patterns, mut indexes) = (Vec::new(), Vec::new());
        for (index, value) in
            self.values.iter().enumerate().filter(|(_, value)| value.text.len() >= SHORTEST_SOUGHT)
        {
            patterns.push(value.text.clone());
            if quoting::needs_escapes(&value.text) {
                patterns.push(quoting::escaped(&value.text));
            }
            indexes.resize(patterns.len(), index);
        }
        // The faster kinds of automaton take memory out of all proportion to their patterns.
        let mut builder = AhoCorasick::builder();
        builder.match_kind(MatchKind::LeftmostLongest).kind(Some(AhoCorasickKind::ContiguousNFA));
        let finder =
            builder.build(patterns).map_err(|_| Refusal::because(Code::TooLarge, "too much needs a mask"))?;
        self.finder = Some((finder, indexes));
        Ok(())
    }

    /// The leaf with placeholders for what `edits` cover and for every known value, if it has any.
    /// `must_stay_json` says that the API parses the outermost JSON around the leaf.
    pub fn hide(
        &mut self,
        leaf: Leaf<'_>,
        edits: &Edits,
        kind: Kind,
        must_stay_json: bool,
        counts: &mut Counts,
    ) -> Result<Option<NewLeaf>, Refusal> {
        let all = Edits::new(found_in(leaf, edits).chain(self.occurrences(leaf.text, kind)), false);
        if all.ranges().is_empty() {
            return Ok(None);
        }
        let is_json_value = must_stay_json && leaf.layer == 0;
        let (mut hidden, mut copied) = (String::new(), 0);
        for (range, label) in all.iter() {
            let value = self.value_at(leaf, range.clone(), label.as_deref())?;
            // This is a string in a JSON file, which the model saw with its escapes.
            value.was_escaped |= leaf.kind == LeafKind::String && !is_json_value;
            if is_json_value && range.len() == leaf.text.len() {
                value.was_number |= leaf.kind == LeafKind::Word;
                value.was_string |= leaf.kind == LeafKind::String;
            }
            Value::count_once(&value.label, &mut value.is_masked, counts);
            hidden.extend([&leaf.text[copied..range.start], &value.placeholder]);
            copied = range.end;
        }
        hidden.push_str(&leaf.text[copied..]);
        // Quotes around a number in a file would still be there when the model writes the file back.
        let stays_bare = leaf.kind == LeafKind::Word && !is_json_value;
        Ok(Some(if stays_bare { NewLeaf::Bare(hidden) } else { NewLeaf::Text(hidden) }))
    }

    /// Learns which placeholders the model may know besides those of this request, and which only look like some.
    pub fn note_request(&mut self, segments: &[Segment], has_stored_history: bool) -> Result<(), Refusal> {
        // Signed thinking keeps its placeholders even when the client has dropped the text with their values.
        let has_placeholder = |segment: &Segment| {
            let mut found = syntax::bracketed(&segment.text);
            found.any(|found| self.labels.contains(found.label) && syntax::digest(found.digits).is_some())
        };
        let is_from_model = |segment: &&Segment| segment.kind == Kind::Assistant;
        self.has_lost_values |=
            has_stored_history || segments.iter().filter(is_from_model).any(has_placeholder);
        if !self.concern_the_reply() {
            return Ok(());
        }
        for segment in segments.iter().filter(|segment| !is_from_model(segment)) {
            for found in syntax::bracketed(&segment.text) {
                if self.has_label(found.label)
                    && self.lookalikes.insert(blake3::hash(segment.text[found.span].as_bytes()))
                {
                    self.charge(BYTES_PER_LOOKALIKE)?;
                }
            }
        }
        Ok(())
    }

    fn occurrences(&self, text: &str, kind: Kind) -> Vec<(Range<usize>, Option<Label>)> {
        let Some((finder, indexes)) = &self.finder else { return Vec::new() };
        let mut occurrences = Vec::new();
        for found in finder.find_iter(text) {
            let value = &self.values[indexes[found.pattern()]];
            if is_chance_match(text, found.range(), kind) {
                continue;
            }
            occurrences.push((found.range(), Some(value.label.as_str().into())));
        }
        occurrences
    }

    /// The value that is written at this range of the leaf.
    fn value_at(
        &mut self,
        leaf: Leaf<'_>,
        range: Range<usize>,
        label: Option<&str>,
    ) -> Result<&mut Value, Refusal> {
        let written = &leaf.text[range.clone()];
        if !quoting::needs_escapes(written) {
            return self.value(written, label, false);
        }
        if !quoting::is_inside_quotes(&leaf.text[..range.start]) {
            return self.value(written, label, false);
        }
        let decoded = json::unquote(written);
        if quoting::escaped(&decoded) == written {
            self.value(&decoded, label, true)
        } else {
            self.value(written, label, false)
        }
    }
}

/// The ranges of `edits` in this leaf, counted from its start.
fn found_in(leaf: Leaf<'_>, edits: &Edits) -> impl Iterator<Item = (Range<usize>, Option<Label>)> {
    edits.within(leaf.span()).map(move |(range, label)| {
        // AIRS has been seen to mask the punctuation after a number too, which would make one value two.
        let value = leaf.text[range.clone()].trim_end_matches([',', '.', '*', ';', ' ']);
        let is_number =
            value.ends_with(|last: char| last.is_ascii_digit()) && !value.contains(char::is_alphabetic);
        (if is_number { range.start..range.start + value.len() } else { range }, label)
    })
}
