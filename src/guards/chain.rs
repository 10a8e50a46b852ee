//! Runs guards one after another, each on the text as those before it have left it.

use std::ops::Range;
use std::sync::Arc;

use super::contract::{Guard, GuardInput, GuardResult};
use crate::config::Policy;
use crate::outcome::{NOTICE, Outcome};
use crate::segment::{Kind, Segment};

pub struct Chain<'a> {
    policy: &'a Policy,
    input: &'a GuardInput,
    /// The input as the next guard sees it, once that differs.
    edited: Option<Edited>,
    /// Whether `edited` lacks something that is known by now.
    is_stale: bool,
    so_far: GuardResult,
}

/// An input with what was masked or blocked so far taken out.
struct Edited {
    input: GuardInput,
    /// The index that each of its segments has in the original.
    indexes: Vec<usize>,
}

impl<'a> Chain<'a> {
    pub fn new(policy: &'a Policy, input: &'a GuardInput) -> Self {
        Self { policy, input, edited: None, is_stale: false, so_far: GuardResult::pass() }
    }

    /// Does nothing once a guard has refused.
    pub async fn run(&mut self, guard: &impl Guard) {
        let Ok(outcomes) = &mut self.so_far.ruling else { return };
        if self.is_stale {
            self.edited = Some(Edited::new(self.input, &outcomes.by_segment, self.policy));
        }
        let input = self.edited.as_ref().map_or(self.input, |edited| &edited.input);
        let original = |index: usize| self.edited.as_ref().map_or(index, |edited| edited.indexes[index]);
        let GuardResult { ruling, mut evidence } = guard.check(self.policy, input).await;
        for index in evidence.suspects.iter_mut().chain(&mut evidence.remembered_blocks) {
            *index = original(*index);
        }
        let later = match ruling {
            Ok(later) => later,
            Err(refusal) => {
                // What earlier guards masked or took out is not why the client is refused.
                if refusal.code.is_verdict() {
                    self.so_far.evidence.detectors.clear();
                }
                self.so_far.evidence.combine(evidence);
                self.so_far.ruling = Err(refusal);
                return;
            }
        };
        self.so_far.evidence.combine(evidence);
        self.is_stale = later.by_segment.iter().any(|outcome| *outcome != Outcome::Pass)
            || input.segments.iter().any(|segment| is_for_tool_rules_alone(segment, self.policy));
        outcomes.failed_open |= later.failed_open;
        if !later.by_segment.is_empty() {
            outcomes.by_segment.resize(self.input.segments.len(), Outcome::Pass);
        }
        for (index, later) in later.by_segment.into_iter().enumerate() {
            outcomes.by_segment[original(index)].combine(later);
        }
    }

    pub fn finish(self) -> GuardResult {
        self.so_far
    }
}

impl Edited {
    fn new(input: &GuardInput, outcomes: &[Outcome], policy: &Policy) -> Self {
        let (mut segments, mut indexes) = (Vec::new(), Vec::new());
        for (index, segment) in input.segments.iter().enumerate() {
            let outcome = outcomes.get(index).unwrap_or(&Outcome::Pass);
            let is_left_out = *outcome == Outcome::Block && segment.kind == Kind::ToolDefinition;
            if !is_left_out && !is_for_tool_rules_alone(segment, policy) {
                segments.push(with_outcome(segment, outcome));
                indexes.push(index);
            }
        }
        let (prompt, caller) = (input.prompt.clone(), Arc::clone(&input.caller));
        Self { input: GuardInput { phase: input.phase, segments, prompt, caller }, indexes }
    }
}

/// Tool rules, which run first, need calls and definitions even if `scan` leaves them out.
fn is_for_tool_rules_alone(segment: &Segment, policy: &Policy) -> bool {
    matches!(segment.kind, Kind::ToolCall | Kind::ToolDefinition)
        && !policy.tools.is_empty()
        && !policy.scans(segment.kind)
}

fn with_outcome(segment: &Segment, outcome: &Outcome) -> Segment {
    if *outcome == Outcome::Block {
        let text = if segment.kind == Kind::ToolCall { "{}" } else { NOTICE };
        return Segment { text: text.to_owned(), tool: segment.tool.clone(), literals: None, ..*segment };
    }
    let mut segment = segment.clone();
    for range in outcome.ranges() {
        hide(&mut segment, range.clone());
    }
    segment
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
