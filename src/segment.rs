//! The text that formats find and guards judge.

use std::ops::Range;

/// One piece of text from a body, with its escapes decoded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub kind: Kind,
    pub text: String,
    pub age: Age,
    /// A message's own words, as opposed to reasoning, a file name, a citation or an unknown field.
    pub prose: bool,
    pub tool: Option<Tool>,
    /// Set when `text` is a JSON document with decoded strings: where each string's content lies.
    /// Escaping these ranges gives valid JSON again.
    pub literals: Option<Vec<Range<usize>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    System,
    User,
    /// An earlier answer, sent back as history.
    Assistant,
    ToolDefinition,
    ToolCall,
    ToolResult,
    /// Text in a model's reply.
    Response,
    /// Any other text on its way to a model: unknown fields, MCP resources and prompts.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Age {
    /// Likely to have been seen before: earlier turns, system text, definitions, provider errors.
    History,
    /// The newest turn of a request, or a complete text of a reply.
    Newest,
    /// A slice of a running stream. Its verdict holds for no other text, so it is never cached.
    Window,
}

/// The tool that a segment belongs to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tool {
    /// Shared by the parts of one definition, or by a call and its result.
    pub group: usize,
    /// A short identifier, or empty if the body names none. A definition's name is also its first segment.
    pub name: String,
}

/// The byte ranges of a text to overwrite with one `X` per character: sorted, disjoint, on character borders.
pub type Mask = Vec<Range<usize>>;

impl Segment {
    pub fn prose(kind: Kind, age: Age, text: impl Into<String>) -> Self {
        Self { kind, text: text.into(), age, prose: true, tool: None, literals: None }
    }

    pub fn heap_bytes(&self) -> usize {
        let literals = self.literals.as_ref().map_or(0, Vec::capacity) * size_of::<Range<usize>>();
        self.text.len() + literals + self.tool.as_ref().map_or(0, |tool| tool.name.len())
    }
}

impl Kind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::System => "system",
            Self::User => "user",
            Self::Assistant => "assistant",
            Self::ToolDefinition => "tool_definition",
            Self::ToolCall => "tool_call",
            Self::ToolResult => "tool_result",
            Self::Response => "response",
            Self::Other => "other",
        }
    }
}

/// Returns `text` with the masked characters overwritten.
pub fn overwrite(text: &str, mask: &[Range<usize>]) -> String {
    let mut ranges = mask.iter().peekable();
    text.char_indices()
        .map(|(at, character)| {
            while ranges.next_if(|range| range.end <= at).is_some() {}
            if ranges.peek().is_some_and(|range| range.contains(&at)) { 'X' } else { character }
        })
        .collect()
}

/// Whether a masked value that occurs at `span` may be there by chance, as a weak password such as `postgres` is in
/// `/var/lib/postgresql`. In a tool's definition it is left too, since providers refuse a name with brackets in it.
pub(crate) fn is_chance_match(text: &str, span: Range<usize>, kind: Kind) -> bool {
    const LONGEST_WORD: usize = 16;
    const LONGEST_WITH_DIGITS: usize = 8;
    let value = &text[span.clone()];
    let is_weak = value.len() <= LONGEST_WORD && value.chars().all(char::is_alphabetic)
        || value.len() <= LONGEST_WITH_DIGITS && value.chars().all(char::is_alphanumeric);
    let is_name_character = |character: char| character.is_alphanumeric() || character == '_';
    let is_part_of_name =
        text[..span.start].ends_with(is_name_character) || text[span.end..].starts_with(is_name_character);
    is_weak && (is_part_of_name || kind == Kind::ToolDefinition)
}

/// Sorts the ranges and joins those that touch.
pub fn merge(mask: &mut Mask) {
    mask.sort_unstable_by_key(|range| range.start);
    mask.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
}

/// The part of `mask` that lies in `span`, counted from the span's start.
pub fn clip(mask: &[Range<usize>], span: Range<usize>) -> Mask {
    let first = mask.partition_point(|range| range.end <= span.start);
    mask[first..]
        .iter()
        .take_while(|range| range.start < span.end)
        .map(|range| range.start.max(span.start) - span.start..range.end.min(span.end) - span.start)
        .filter(|range| !range.is_empty())
        .collect()
}
