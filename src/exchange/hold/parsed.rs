//! A frame whose text has been found.

use std::borrow::Cow;

use crate::exchange::exemption::Exemption;
use crate::formats::mcp::Role;
use crate::formats::{Extraction, Field, Format};
use crate::framing::Framing;
use crate::json::{self, Document};

pub struct ParsedFrame {
    pub bytes: Vec<u8>,
    pub framing: Framing,
    pub syntax: Syntax,
    pub extraction: Extraction,
    /// The format that read the payload, if the frame has one.
    pub format: Option<&'static Format>,
    /// Set for an MCP message.
    pub role: Option<Role>,
    /// Why the frame may leave if it has no text to judge.
    pub exemption: Exemption,
}

/// How a payload is written. The formats read only JSON, so any other payload is turned into JSON for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    Json,
    /// JSON that was cut short, read with its ending supplied.
    Truncated,
    /// Plain text, read as a JSON string.
    Text,
}

impl ParsedFrame {
    /// A frame in which no text has been found, which leaves under this exemption unless some is added.
    pub fn without_text(bytes: Vec<u8>, framing: Framing, exemption: Exemption) -> Self {
        let extraction = Extraction::default();
        Self { bytes, framing, syntax: Syntax::Json, extraction, format: None, role: None, exemption }
    }

    /// Leaves out the fields that the policy does not scan.
    pub fn keep_in_scope(&mut self, is_in_scope: impl Fn(&Field) -> bool) {
        let found = self.extraction.fields.len();
        self.extraction.fields.retain(is_in_scope);
        if self.extraction.fields.len() < found {
            self.exemption = Exemption::OutOfScope;
        }
    }
}

impl Syntax {
    pub fn to_json(self, payload: &str) -> Option<Cow<'_, str>> {
        match self {
            Self::Json => Some(payload.into()),
            Self::Truncated => json::complete(payload).map(Cow::Owned),
            Self::Text => Some(json::quote(payload).into()),
        }
    }

    /// The payload for a document that `to_json` made and that has been edited since.
    pub fn to_payload<'a>(self, edited: &'a Document<'a>, source: &'a str) -> Option<Cow<'a, str>> {
        match self {
            Self::Json | Self::Truncated => Some(source.into()),
            Self::Text => edited.root().as_str(),
        }
    }
}
