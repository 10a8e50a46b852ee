//! What a format found in one document.

use std::collections::BTreeSet;
use std::ops::Range;

use super::origin::Origin;
use crate::segment::Segment;

#[derive(Debug, Default)]
pub struct Extraction {
    pub fields: Vec<Field>,
    /// Values such as logprobs, which spell the text out again and so must go when it is masked.
    pub copies: Vec<Range<usize>>,
    pub has_media: bool,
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
