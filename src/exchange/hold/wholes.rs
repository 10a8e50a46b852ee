//! The texts that come in one piece, and their outcomes.

use std::collections::{HashMap, HashSet};

use crate::exchange::carried::fingerprint;
use crate::guards::Document;
use crate::outcome::Outcome;
use crate::segment::{Age, Kind, Segment};

#[derive(Default)]
pub struct Wholes {
    /// `None` until the text is judged.
    outcomes: Vec<Option<Outcome>>,
    /// The tools of the texts that are calls.
    tool_names: HashMap<usize, String>,
    /// For a reply, whose closing events repeat its text. A request's guards need each text in its place.
    by_fingerprint: Option<HashMap<blake3::Hash, usize>>,
    /// In the order of their indexes.
    waiting: Vec<(usize, Segment)>,
    waiting_documents: Vec<(usize, Document)>,
    waiting_bytes: usize,
    /// The part of that which the model wrote. A request's echo must not use up the first window.
    waiting_new_bytes: usize,
}

impl Wholes {
    /// Gives equal texts one outcome. Those with these fingerprints have passed already.
    pub fn sharing_outcomes(passed: HashSet<blake3::Hash>) -> Self {
        let by_fingerprint = passed.into_iter().map(|fingerprint| (fingerprint, 0)).collect();
        Self { by_fingerprint: Some(by_fingerprint), outcomes: vec![Some(Outcome::Pass)], ..Self::default() }
    }

    /// Returns the index under which the text's outcome will be.
    pub fn add(&mut self, segment: Segment) -> usize {
        if let Some(earlier) = self.share_outcome(&segment) {
            return earlier;
        }
        // A call is judged for its tool's name, whatever its arguments.
        if segment.kind != Kind::ToolCall && segment.text.trim().is_empty() {
            return self.push(&segment, Some(Outcome::Pass));
        }
        let index = self.push(&segment, None);
        self.waiting_bytes += segment.text.len();
        if segment.age != Age::History {
            self.waiting_new_bytes += segment.text.len();
        }
        self.waiting.push((index, segment));
        index
    }

    /// Like `add`, for a text that the policy does not scan.
    pub fn add_out_of_scope(&mut self, segment: Segment) -> usize {
        // A closing event that does not name its tool learns the name from the call that it repeats.
        let earlier = if segment.kind == Kind::ToolCall { self.share_outcome(&segment) } else { None };
        earlier.unwrap_or_else(|| self.push(&segment, Some(Outcome::Pass)))
    }

    pub fn add_document(&mut self, document: Document) -> usize {
        self.waiting_bytes += document.bytes.len();
        self.waiting_new_bytes += document.bytes.len();
        self.waiting_documents.push((self.outcomes.len(), document));
        self.outcomes.push(None);
        self.outcomes.len() - 1
    }

    pub fn take_waiting_documents(&mut self) -> Vec<(usize, Document)> {
        std::mem::take(&mut self.waiting_documents)
    }

    pub fn take_waiting(&mut self) -> Vec<(usize, Segment)> {
        (self.waiting_bytes, self.waiting_new_bytes) = (0, 0);
        std::mem::take(&mut self.waiting)
    }

    pub fn settle(&mut self, index: usize, outcome: Outcome) {
        self.outcomes[index] = Some(outcome);
    }

    pub fn outcome(&self, index: usize) -> Option<&Outcome> {
        self.outcomes[index].as_ref()
    }

    pub fn tool_name(&self, index: usize) -> &str {
        self.tool_names.get(&index).map_or("", String::as_str)
    }

    pub fn awaits_scan(&self) -> bool {
        !self.waiting.is_empty() || !self.waiting_documents.is_empty()
    }

    pub fn count(&self) -> usize {
        self.outcomes.len()
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub fn waiting_new_bytes(&self) -> usize {
        self.waiting_new_bytes
    }

    fn push(&mut self, segment: &Segment, outcome: Option<Outcome>) -> usize {
        let index = self.outcomes.len();
        self.outcomes.push(outcome);
        // Only the calls of a reply are restored.
        if segment.kind == Kind::ToolCall && self.by_fingerprint.is_some() {
            self.tool_names.insert(index, tool_name(segment).to_owned());
        }
        index
    }

    /// The earlier text whose outcome holds for this one. If there is none, the next index is noted for it.
    fn share_outcome(&mut self, segment: &Segment) -> Option<usize> {
        let (known, next) = (self.by_fingerprint.as_mut()?, self.outcomes.len());
        let nameless = fingerprint(segment.kind, &segment.text);
        // A definition is judged with all of its parts, even those that another tool has too.
        if segment.kind == Kind::ToolDefinition {
            return known.get(&nameless).copied();
        }
        let first = *known.entry(nameless).or_insert(next);
        let name = tool_name(segment);
        if name.is_empty() {
            return (first != next).then_some(first);
        }
        // A closing event may have brought the same arguments before, but without the tool's name.
        let is_echo = self.tool_names.get(&first).is_some_and(String::is_empty);
        let waiting = self.waiting.binary_search_by_key(&first, |&(index, _)| index).ok();
        let adopts_echo = is_echo && waiting.is_some();
        if is_echo {
            self.tool_names.insert(first, name.to_owned());
        }
        if adopts_echo && let Some(position) = waiting {
            self.waiting[position].1.tool.clone_from(&segment.tool);
        }
        let named = blake3::Hasher::new().update(nameless.as_bytes()).update(name.as_bytes()).finalize();
        let index = *known.entry(named).or_insert(if adopts_echo { first } else { next });
        (index != next).then_some(index)
    }
}

fn tool_name(segment: &Segment) -> &str {
    segment.tool.as_ref().map_or("", |tool| &tool.name)
}
