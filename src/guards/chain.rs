//! Runs guards one after another, each on the text as those before it have left it.

use std::ops::Range;
use std::sync::Arc;

use super::contract::{Guard, GuardInput, GuardResult};
use crate::config::Policy;
use crate::outcome::{NOTICE, Outcome};
use crate::segment::Segment;

pub struct Chain<'a> {
    policy: &'a Policy,
    input: &'a GuardInput,
    /// The input with what was masked or blocked so far taken out, once there is any.
    edited: Option<GuardInput>,
    so_far: GuardResult,
}

impl<'a> Chain<'a> {
    pub fn new(policy: &'a Policy, input: &'a GuardInput) -> Self {
        Self { policy, input, edited: None, so_far: GuardResult::pass() }
    }

    /// Does nothing once a guard has refused.
    pub async fn run(&mut self, guard: &impl Guard) {
        let Ok(outcomes) = &mut self.so_far.ruling else { return };
        if outcomes.by_segment.iter().any(|outcome| *outcome != Outcome::Pass) {
            self.edited = Some(edited(self.input, &outcomes.by_segment));
        }
        let result = guard.check(self.policy, self.edited.as_ref().unwrap_or(self.input)).await;
        self.so_far.evidence.combine(result.evidence);
        let later = match result.ruling {
            Ok(later) => later,
            Err(refusal) => {
                self.so_far.ruling = Err(refusal);
                return;
            }
        };
        outcomes.failed_open |= later.failed_open;
        if outcomes.by_segment.len() < later.by_segment.len() {
            outcomes.by_segment.resize(later.by_segment.len(), Outcome::Pass);
        }
        for (outcome, later) in outcomes.by_segment.iter_mut().zip(later.by_segment) {
            outcome.combine(later);
        }
    }

    pub fn finish(self) -> GuardResult {
        self.so_far
    }
}

fn edited(input: &GuardInput, outcomes: &[Outcome]) -> GuardInput {
    let mut segments = input.segments.clone();
    for (segment, outcome) in segments.iter_mut().zip(outcomes) {
        match outcome {
            Outcome::Pass => {}
            Outcome::Edit(edits) => edits.ranges().iter().for_each(|range| hide(segment, range.clone())),
            Outcome::Block => (segment.text, segment.literals) = (NOTICE.to_owned(), None),
        }
    }
    GuardInput {
        phase: input.phase,
        segments,
        prompt: input.prompt.clone(),
        caller: Arc::clone(&input.caller),
    }
}

/// Writes one `X` for each byte, so that a later guard's positions hold for the original text too.
fn hide(segment: &mut Segment, range: Range<usize>) {
    let is_inside_a_string = |literals: &Vec<Range<usize>>| {
        let next = literals.partition_point(|literal| literal.end < range.end);
        literals.get(next).is_some_and(|literal| literal.start <= range.start)
    };
    // With a number overwritten, the text is no longer JSON.
    segment.literals.take_if(|literals| !is_inside_a_string(literals));
    segment.text.replace_range(range.clone(), &"X".repeat(range.len()));
}
