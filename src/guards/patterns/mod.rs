//! The guards that need nothing but the policy: patterns and tool rules.
//!
//! `find` has the built-in patterns, `custom` runs the policy's own, `findings` applies both to one segment, and
//! `tools` judges tools by their names.

mod custom;
mod find;
mod findings;
mod repeats;
#[cfg(test)]
mod tests;
mod tools;

use super::blocking::compute_in_place;
use super::contract::{Evidence, Guard, GuardInput, GuardResult, Outcomes};
use crate::config::{Action, Masks, Policy};
use crate::outcome::{Edits, Outcome};
use crate::refusal::{Code, Phase, Refusal};
use custom::MOST_MATCHES;
use findings::Findings;
pub use tools::ToolGuard;

pub struct PatternGuard;

impl Guard for PatternGuard {
    async fn check(&self, policy: &Policy, input: &GuardInput) -> GuardResult {
        let bytes = input.segments.iter().map(|segment| segment.text.len()).sum();
        let mut evidence = Evidence::default();
        let ruling = compute_in_place(bytes, || outcomes(policy, input, &mut evidence));
        GuardResult { ruling, evidence }
    }
}

fn outcomes(policy: &Policy, input: &GuardInput, evidence: &mut Evidence) -> Result<Outcomes, Refusal> {
    let replaceable = input.replaceable(policy);
    let mut outcomes = Vec::with_capacity(input.segments.len());
    let (mut refusal, mut masks) = (Evidence::default(), 0);
    for (index, segment) in input.segments.iter().enumerate() {
        let findings = Findings::in_segment(segment, policy)?;
        let blockers: Vec<_> = findings.detectors(Action::Block).collect();
        if blockers.is_empty() {
            masks += findings.count();
            if masks > MOST_MATCHES {
                return Err(Refusal::because(Code::TooLarge, "it has too many values to mask"));
            }
            evidence.detectors.extend(findings.detectors(Action::Mask));
            // A reply's tool call can't take a mask, and a model may well write an address into a file.
            let mut edits = Edits::new(findings.labelled_spans(), input.phase == Phase::Prompt);
            edits.unfinished_from = findings.unfinished_from;
            outcomes.push(Outcome::of(edits));
            continue;
        }
        outcomes.push(Outcome::Block);
        if replaceable[index] {
            evidence.detectors.extend(blockers);
        } else {
            refusal.detectors.extend(blockers);
            refusal.suspects.push(index);
        }
    }
    if refusal.suspects.is_empty() {
        if policy.masks == Masks::Reversible && input.phase == Phase::Prompt {
            repeats::mask_repeats(&input.segments, &mut outcomes);
        }
        return Ok(Outcomes::new(outcomes));
    }
    // The client is told only what it has to remove.
    *evidence = refusal;
    Err(input.phase.blocked().into())
}
