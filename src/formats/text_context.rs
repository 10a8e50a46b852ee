//! What the walk knows about the text that it is about to read.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::extraction::ChannelId;
use super::origin::Seal;
use crate::segment::{Age, Kind};

/// Passed down the document, and given to each segment that is found there.
#[derive(Clone, Copy)]
pub(super) struct TextContext {
    pub kind: Kind,
    pub age: Age,
    /// A message's own words. See `Segment::prose`.
    pub prose: bool,
    /// Below a field that an unknown API is taken to give to its model.
    pub is_in_prompt: bool,
    /// The tool group.
    pub tool: Option<usize>,
    pub seal: Seal,
    /// Set where a stream sends the text in fragments.
    pub channel: Option<ChannelId>,
}

impl TextContext {
    pub fn new(kind: Kind, age: Age) -> Self {
        Self { kind, age, prose: false, is_in_prompt: false, tool: None, seal: Seal::None, channel: None }
    }

    pub fn system() -> Self {
        Self::new(Kind::System, Age::History).prose()
    }

    pub fn prompt() -> Self {
        Self::new(Kind::User, Age::Newest).prose()
    }

    pub fn prose(self) -> Self {
        Self { prose: true, ..self }
    }

    /// For text beside a message's own words, such as reasoning or a file.
    pub fn aside(self) -> Self {
        Self { prose: false, ..self }
    }

    /// For text that comes in one piece, even in a stream.
    pub fn whole(self) -> Self {
        Self { channel: None, ..self }
    }

    pub fn sealed(self, seal: Seal) -> Self {
        Self { seal, prose: false, ..self }
    }

    pub fn slot(self, slot: u64) -> Self {
        Self { channel: self.channel.map(|channel| ChannelId { slot, ..channel }), ..self }
    }

    /// For the member `key`, which in a stream is a channel of its own.
    pub fn within(self, key: &str) -> Self {
        let nested = |channel: ChannelId| ChannelId { field: number_for((channel.field, key)), ..channel };
        Self { channel: self.channel.map(nested), ..self }
    }
}

/// A lane or slot for something that has a name instead of an index.
pub(super) fn number_for(name: impl std::hash::Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(name)
}
