//! What a format found in one document.

use std::collections::BTreeSet;
use std::ops::Range;

use super::origin::Origin;
use crate::segment::{Age, Kind, Segment, Tool};

#[derive(Debug, Default)]
pub struct Extraction {
    pub fields: Vec<Field>,
    /// Values such as logprobs, which spell the text out again and so must go when it is masked.
    pub copies: Vec<Range<usize>>,
    pub has_media: bool,
    /// Files whose text can be extracted.
    pub documents: Vec<Attachment>,
    /// The reply has vectors, which are not text.
    pub has_embedding: bool,
    /// The client's own name for a line of a batch, if that is an identifier.
    pub batch_line_id: Option<String>,
    /// The request builds on text that the provider keeps.
    pub has_stored_history: bool,
    pub has_tool_result: bool,
    /// The provider will not answer this request with a generation, provided that it has no text at all.
    pub generates_nothing: bool,
    /// Why some part can't be read as text. The fields hold the rest.
    pub unreadable: Option<&'static str>,
    pub too_many_fields: bool,
    /// The client's own id for the conversation.
    pub conversation: Option<String>,
    /// The tool that an MCP request calls, which its result does not name again.
    pub called_tool: Option<String>,
    pub closes: Closes,
    /// How many tool groups the fields use.
    pub tool_groups: usize,
}

/// A file whose bytes are a PDF, a ZIP archive or an old binary Office file.
#[derive(Debug)]
pub struct Attachment {
    /// Decoded from base64.
    pub bytes: Vec<u8>,
    /// The kind, age and tool that a segment in its place would have.
    pub kind: Kind,
    pub age: Age,
    pub tool: Option<Tool>,
    pub origin: Origin,
}

#[derive(Debug)]
pub struct Field {
    pub segment: Segment,
    pub origin: Origin,
    /// Set when the text is a fragment that continues a channel of a stream.
    pub channel: Option<ChannelId>,
}

/// One run of text in a stream. Channels interleave, so fragments are joined by channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ChannelId {
    /// The choice, block or output item.
    pub lane: u64,
    /// The tool call or part within the lane.
    pub slot: u64,
    /// Tells apart the fields other than the answer itself, such as reasoning.
    pub field: u64,
}

/// The channels that an event ends.
#[derive(Debug, Default, PartialEq, Eq)]
pub enum Closes {
    #[default]
    Nothing,
    Lanes(BTreeSet<u64>),
    All,
}

impl Closes {
    pub fn covers(&self, lane: u64) -> bool {
        match self {
            Self::Nothing => false,
            Self::Lanes(lanes) => lanes.contains(&lane),
            Self::All => true,
        }
    }

    pub(super) fn add(&mut self, lane: u64) {
        match self {
            Self::Nothing => *self = Self::Lanes([lane].into()),
            Self::Lanes(lanes) => {
                lanes.insert(lane);
            }
            Self::All => {}
        }
    }
}

impl Extraction {
    /// Each model has its own vocabulary, so nothing tells what such numbers spell.
    pub(super) fn set_not_text(&mut self) {
        self.unreadable = Some("token ids and tensors can't be read as text; send the text instead");
    }
}
