//! What is kept of a request for the scans of its reply.

use std::borrow::Cow;
use std::collections::HashSet;

use crate::config::Policy;
use crate::formats::Format;
use crate::guards::Outcomes;
use crate::outcome::Outcome;
use crate::segment::{Age, Kind, Segment, overwrite};

const MAX_BYTES: usize = 8 * 1024;
/// As much context as the grounding detector is sent.
const MAX_GROUNDING_BYTES: usize = 100_000;
const MAX_TEXTS: usize = 2048;

#[derive(Default)]
pub struct Carried {
    /// The newest user text, with its masks.
    pub prompt: Option<String>,
    /// With `grounding`: the documents, attached texts and tool results since the user's prompt, with their masks.
    pub grounding: Option<String>,
    /// The fingerprints of texts that have passed and that the reply will repeat.
    pub passed: HashSet<blake3::Hash>,
    /// The tool that an MCP request calls, which its result does not name again.
    pub tool_name: Option<String>,
    pub tool_arguments: Option<Segment>,
}

impl Carried {
    pub fn keep(&mut self, segments: &[Segment], outcomes: &Outcomes, policy: &Policy, format: &Format) {
        let (mut prompt, mut sources, mut earlier_prompt) = (Vec::new(), Vec::new(), None);
        let turn_start = if policy.grounding { start_of_turn(segments) } else { 0 };
        for (index, segment) in segments.iter().enumerate() {
            if *outcomes.of(index) == Outcome::Block {
                continue;
            }
            let mask = outcomes.mask(index);
            let masked = || {
                if mask.is_empty() { Cow::from(&segment.text) } else { overwrite(&segment.text, mask).into() }
            };
            match (segment.kind, segment.age) {
                (Kind::User, Age::Newest) if segment.prose && (policy.include_prompt || policy.grounding) => {
                    prompt.push(masked())
                }
                // After a tool result, the question that the answer is about lies in the history.
                (Kind::User, Age::History) if segment.prose && policy.grounding => {
                    earlier_prompt = Some(masked())
                }
                (Kind::User | Kind::ToolResult, age)
                    if policy.grounding && (age == Age::Newest || index >= turn_start) =>
                {
                    sources.push(masked())
                }
                (Kind::System | Kind::ToolDefinition | Kind::Other, _)
                    if format.echoes_request && self.passed.len() < MAX_TEXTS =>
                {
                    self.passed.insert(fingerprint(segment.kind, &masked()));
                }
                (Kind::ToolCall, _) if format.is_mcp() && mask.is_empty() => {
                    let is_arguments = segment.literals.is_some() && segment.text.len() <= MAX_BYTES;
                    self.tool_arguments =
                        is_arguments.then(|| Segment { age: Age::History, ..segment.clone() });
                }
                _ => {}
            }
        }
        let grounding = join_sources(&outcomes.document_text, &sources);
        if !grounding.is_empty() {
            self.grounding = Some(grounding);
            if prompt.is_empty() {
                prompt.extend(earlier_prompt);
            }
        }
        let prompt = prompt.join("\n");
        let end = &prompt[prompt.ceil_char_boundary(prompt.len().saturating_sub(MAX_BYTES))..];
        self.prompt = (!end.is_empty()).then(|| end.to_owned());
    }
}

/// The index of the first segment that came with the user's last prompt or after it.
fn start_of_turn(segments: &[Segment]) -> usize {
    let prompt = segments.iter().rposition(|segment| segment.kind == Kind::User && segment.prose);
    let before = segments[..prompt.unwrap_or(0)].iter().rposition(|segment| segment.kind != Kind::User);
    before.map_or(0, |index| index + 1)
}

/// If there is not room for all of the sources, the newest ones are kept.
fn join_sources(document_text: &str, sources: &[Cow<'_, str>]) -> String {
    let mut room = MAX_GROUNDING_BYTES.saturating_sub(document_text.len());
    let mut kept = Vec::new();
    for source in sources.iter().rev() {
        if room == 0 {
            break;
        }
        kept.push(&source[..source.floor_char_boundary(room - 1)]);
        room = room.saturating_sub(source.len() + 1);
    }
    let mut joined = document_text.to_owned();
    for source in kept.into_iter().rev() {
        joined.extend([source, "\n"]);
    }
    joined
}

/// Tells a text that was judged already from one that was not.
pub fn fingerprint(kind: Kind, text: &str) -> blake3::Hash {
    blake3::Hasher::new().update(&[kind as u8]).update(text.as_bytes()).finalize()
}
