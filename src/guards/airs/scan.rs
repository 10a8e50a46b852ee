//! One call to AIRS: a profile, and the one piece of content that it judges.

use super::scan_text::Piece;
use crate::config::Policy;
use crate::segment::{Kind, Segment};

/// An input that needs more scans than this is refused.
pub const MOST_SCANS: usize = 1000;

/// A segment and its index in the input.
pub type Member<'a> = (usize, &'a Segment);

#[derive(Debug)]
pub struct Scan<'a> {
    pub profile: &'a str,
    pub content: Content<'a>,
}

#[derive(Debug)]
pub enum Content<'a> {
    Prompt(Piece<'a>),
    Response { text: Piece<'a>, context: Context<'a> },
    ToolCall { name: &'a str, input: Option<Piece<'a>>, output: Option<Piece<'a>> },
    ToolList(Piece<'a>),
}

/// Text that has been judged already, and goes along only so that a reply is understood.
#[derive(Clone, Copy, Debug, Default)]
pub struct Context<'a> {
    pub prompt: Option<&'a str>,
    /// What the reply should be grounded in.
    pub grounding: Option<&'a str>,
}

/// The texts of a scan that AIRS reports on separately.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Prompt,
    Response,
    ToolInput,
    ToolOutput,
}

impl Side {
    pub const ALL: [Self; 4] = [Self::Prompt, Self::Response, Self::ToolInput, Self::ToolOutput];
}

impl<'a> Scan<'a> {
    /// The text that is to be judged on this side.
    pub fn piece(&self, side: Side) -> Option<&Piece<'a>> {
        match (&self.content, side) {
            (Content::Prompt(text), Side::Prompt)
            | (Content::Response { text, .. }, Side::Response)
            | (Content::ToolList(text), Side::ToolOutput) => Some(text),
            (Content::ToolCall { input, .. }, Side::ToolInput) => input.as_ref(),
            (Content::ToolCall { output, .. }, Side::ToolOutput) => output.as_ref(),
            _ => None,
        }
    }

    pub fn pieces(&self) -> impl Iterator<Item = &Piece<'a>> {
        Side::ALL.into_iter().filter_map(|side| self.piece(side))
    }

    /// The segments that have text in this scan. One may come several times.
    pub fn segments(&self) -> impl Iterator<Item = usize> {
        self.pieces().flat_map(Piece::segments)
    }

    /// All the text that is sent, and so billed.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        let Context { prompt, grounding } = self.context();
        self.pieces().map(Piece::text).chain(prompt).chain(grounding)
    }

    pub fn context(&self) -> Context<'a> {
        match self.content {
            Content::Response { context, .. } => context,
            _ => Context::default(),
        }
    }

    pub fn is_tool_event(&self) -> bool {
        matches!(self.content, Content::ToolCall { .. } | Content::ToolList(_))
    }
}

/// The profile that judges this kind of text.
pub fn profile_for(policy: &Policy, kind: Kind) -> &str {
    let own = match kind {
        Kind::Response => &policy.response_profile,
        Kind::ToolDefinition | Kind::ToolCall | Kind::ToolResult => &policy.tool_profile,
        Kind::System | Kind::User | Kind::Assistant | Kind::Other => &None,
    };
    own.as_deref().or(policy.profile.as_deref()).unwrap_or_default()
}

/// The name of the segment's tool, which is empty if it has none.
pub fn tool_name(segment: &Segment) -> &str {
    segment.tool.as_ref().map_or("", |tool| &tool.name)
}

/// What the parts of one definition share, and so do a call and its result.
pub fn tool_group(segment: &Segment) -> Option<usize> {
    segment.tool.as_ref().map(|tool| tool.group)
}
