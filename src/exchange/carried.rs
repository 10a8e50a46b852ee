//! What is kept of a request for the scans of its reply.

use std::borrow::Cow;
use std::collections::HashSet;

use crate::config::Policy;
use crate::formats::Format;
use crate::guards::Outcomes;
use crate::outcome::Outcome;
use crate::segment::{Age, Kind, Segment, overwrite};

const MAX_BYTES: usize = 8 * 1024;
/// AIRS takes 100,000 characters of context.
const MAX_GROUNDING_BYTES: usize = 400_000;
const MAX_TEXTS: usize = 2048;

#[derive(Default)]
pub struct Carried {
    /// The newest user text, with its masks.
    pub prompt: Option<String>,
    /// With `grounding`: the newest turn's documents, tool results and attached texts, with their masks.
    pub grounding: Option<String>,
    /// The fingerprints of texts that have passed and that the reply will repeat.
    pub passed: HashSet<blake3::Hash>,
    /// The tool that an MCP request calls, which its result does not name again.
    pub tool_name: Option<String>,
    pub tool_arguments: Option<Segment>,
}

impl Carried {
    pub fn keep(&mut self, segments: &[Segment], outcomes: &Outcomes, policy: &Policy, format: &Format) {
        let (mut prompt, mut grounding) = (Vec::new(), outcomes.document_text.clone());
        let mut earlier_prompt = None;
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
                (Kind::User | Kind::ToolResult, Age::Newest) if policy.grounding => {
                    let text = masked();
                    let room = MAX_GROUNDING_BYTES.saturating_sub(grounding.len());
                    grounding
                        .extend([&text[..text.floor_char_boundary(room)], if room > 0 { "\n" } else { "" }]);
                }
                // After a tool result, the question that the answer is about lies in the history.
                (Kind::User, Age::History) if segment.prose && policy.grounding => {
                    earlier_prompt = Some(masked())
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

/// Tells a text that was judged already from one that was not.
pub fn fingerprint(kind: Kind, text: &str) -> blake3::Hash {
    blake3::Hasher::new().update(&[kind as u8]).update(text.as_bytes()).finalize()
}
