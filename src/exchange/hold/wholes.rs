//! The texts that come in one piece, and their outcomes.

use std::collections::{HashMap, HashSet};

use crate::exchange::carried::fingerprint;
use crate::outcome::Outcome;
use crate::segment::{Age, Segment};

/// How many texts back a streamed call looks for the closing event that repeats it.
const ECHO_DISTANCE: usize = 64;

#[derive(Default)]
pub struct Wholes {
    /// `None` until the text is judged.
    outcomes: Vec<Option<Outcome>>,
    /// For a reply, whose closing events repeat its text. A request's guards need each text in its place.
    by_fingerprint: Option<HashMap<blake3::Hash, usize>>,
    waiting: Vec<(usize, Segment)>,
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
        let index = self.outcomes.len();
        if let Some(known) = &mut self.by_fingerprint {
            let first = *known.entry(fingerprint(segment.kind, &segment.text)).or_insert(index);
            if first != index {
                return first;
            }
        }
        if matches!(segment.text.trim(), "" | "{}") {
            self.outcomes.push(Some(Outcome::Pass));
            return index;
        }
        self.outcomes.push(None);
        self.waiting_bytes += segment.text.len();
        if segment.age != Age::History {
            self.waiting_new_bytes += segment.text.len();
        }
        self.waiting.push((index, segment));
        index
    }

    /// Like `add`, for a call that was put together from fragments.
    pub fn add_streamed_call(&mut self, call: Segment) -> usize {
        // A closing event may have brought the same arguments, but without the tool's name.
        let mut recent = self.waiting.iter_mut().rev().take(ECHO_DISTANCE);
        if let Some((_, echo)) = recent.find(|(_, echo)| echo.kind == call.kind && echo.text == call.text) {
            echo.tool.clone_from(&call.tool);
        }
        self.add(call)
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

    pub fn awaits_scan(&self) -> bool {
        !self.waiting.is_empty()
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
}
