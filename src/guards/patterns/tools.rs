//! `tools.allow` and `tools.deny`.

use std::collections::HashSet;

use crate::config::{Policy, ToolRules};
use crate::guards::contract::{Evidence, Guard, GuardInput, GuardResult, Outcomes};
use crate::outcome::Outcome;
use crate::refusal::Phase;
use crate::segment::{Age, Kind, Segment};

const DETECTOR: &str = "tools";

/// The Responses API defines its built-in tools under one type, and calls them under another.
const BUILT_IN_CALLS: [(&str, &[&str]); 8] = [
    ("apply_patch_call", &["apply_patch"]),
    ("code_interpreter_call", &["code_interpreter"]),
    ("computer_call", &["computer", "computer_use_preview"]),
    ("file_search_call", &["file_search"]),
    ("local_shell_call", &["local_shell"]),
    ("shell_call", &["shell"]),
    ("tool_search_call", &["tool_search"]),
    ("web_search_call", &["web_search", "web_search_preview"]),
];

pub struct ToolGuard;

impl Guard for ToolGuard {
    async fn check(&self, policy: &Policy, input: &GuardInput) -> GuardResult {
        // A call in a request's history has happened already, and its result must keep its partner.
        let is_new_call = |segment: &Segment| {
            segment.kind == Kind::ToolCall && (input.phase == Phase::Response || segment.age != Age::History)
        };
        let denied_definitions: HashSet<_> = input
            .segments
            .iter()
            .filter(|segment| segment.kind == Kind::ToolDefinition && is_denied(segment, &policy.tools))
            .map(group)
            .collect();
        let mut evidence = Evidence::default();
        let mut outcomes = vec![Outcome::Pass; input.segments.len()];
        for (index, segment) in input.segments.iter().enumerate() {
            if segment.kind == Kind::ToolDefinition && denied_definitions.contains(&group(segment)) {
                outcomes[index] = Outcome::Block;
            } else if is_new_call(segment) && is_denied(segment, &policy.tools) {
                evidence.suspects.push(index);
            }
        }
        let has_denied_call = !evidence.suspects.is_empty();
        if has_denied_call || !denied_definitions.is_empty() {
            evidence.detectors.insert(DETECTOR.to_owned());
        }
        let ruling =
            if has_denied_call { Err(input.phase.blocked().into()) } else { Ok(Outcomes::new(outcomes)) };
        GuardResult { ruling, evidence }
    }
}

fn group(segment: &Segment) -> Option<usize> {
    segment.tool.as_ref().map(|tool| tool.group)
}

fn is_denied(segment: &Segment, rules: &ToolRules) -> bool {
    let name = segment.tool.as_ref().map_or("", |tool| tool.name.as_str());
    if segment.kind == Kind::ToolCall
        && let Some((_, defined_as)) = BUILT_IN_CALLS.iter().find(|(call, _)| *call == name)
    {
        let mut names = defined_as.iter().copied().chain([name]);
        return names.clone().any(|name| rules.deny.matches(name)) || names.all(|name| rules.denies(name));
    }
    // A name that is no identifier is not kept as the tool's name, but is one of its segments. No list allows it,
    // since an argument could pose as that segment.
    let may_be_the_name = name.is_empty() && segment.literals.is_none();
    rules.denies(name) || may_be_the_name && rules.deny.matches(segment.text.trim())
}
