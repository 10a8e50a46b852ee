//! A frame whose text has been found.

use std::borrow::Cow;

use crate::exchange::exemption::Exemption;
use crate::formats::mcp::Role;
use crate::formats::{Extraction, Field, Format};
use crate::framing::{Framing, form};
use crate::json;
use crate::segment::{Age, Kind, Tool};

pub struct ParsedFrame {
    pub bytes: Vec<u8>,
    pub framing: Framing,
    pub syntax: Syntax,
    pub extraction: Extraction,
    /// Fields that the policy does not scan, but that may have values to hide or to restore.
    pub out_of_scope: Vec<Field>,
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
    /// JSON with `NaN` or `Infinity`, as Python writes it, read with numbers in their place.
    NonFiniteJson,
    /// Plain text, read as a JSON string.
    Text,
    /// A form, read as a flat object.
    Form,
    /// A line such as `0:"Hello"`, read as an object with that one member.
    PrefixedJson,
}

impl ParsedFrame {
    /// A frame in which no text has been found, which leaves under this exemption unless some is added.
    pub fn without_text(bytes: Vec<u8>, framing: Framing, exemption: Exemption) -> Self {
        let extraction = Extraction::default();
        Self {
            bytes,
            framing,
            syntax: Syntax::Json,
            extraction,
            out_of_scope: Vec::new(),
            format: None,
            role: None,
            exemption,
        }
    }

    /// Whether this is JSON of no known API, with no file in it.
    pub fn is_free_form(&self) -> bool {
        let found = &self.extraction;
        let has_file = found.has_media || !found.documents.is_empty();
        self.format.is_some_and(Format::is_generic) && found.batch_line_id.is_none() && !has_file
    }

    /// Sets aside the fields and documents that the policy does not scan, and says whether there were any. Such
    /// fields are dropped unless `has_placeholders`, and such documents count as media.
    pub fn keep_in_scope(
        &mut self,
        has_placeholders: bool,
        is_in_scope: impl Fn(Kind, Age, Option<&Tool>) -> bool,
    ) -> bool {
        let Extraction { fields, documents, has_media, .. } = &mut self.extraction;
        let found = documents.len();
        documents.retain(|document| is_in_scope(document.kind, document.age, document.tool.as_ref()));
        *has_media |= documents.len() < found;
        let is_left_out = |field: &mut Field| {
            !is_in_scope(field.segment.kind, field.segment.age, field.segment.tool.as_ref())
        };
        let left_out: Vec<_> = fields.extract_if(.., is_left_out).collect();
        if left_out.is_empty() && documents.len() == found {
            return false;
        }
        self.exemption = Exemption::OutOfScope;
        if has_placeholders {
            self.out_of_scope = left_out;
        }
        true
    }
}

impl Syntax {
    pub fn to_json(self, payload: &str) -> Option<Cow<'_, str>> {
        match self {
            Self::Json => Some(payload.into()),
            Self::Truncated => json::complete(payload).map(Cow::Owned),
            Self::NonFiniteJson => Some(json::with_finite_numbers(payload).into()),
            Self::Text => Some(json::quote(payload).into()),
            Self::Form => Some(form::to_json(payload).into()),
            Self::PrefixedJson => match split_prefix(payload)? {
                // An SSE event in a stream that began as NDJSON.
                ("data", value) => Some(value.into()),
                (prefix, value) => Some(format!("{{\"{prefix}\":{value}}}").into()),
            },
        }
    }

    /// The payload for a document that `to_json` made of `original` and that has been edited since.
    pub fn to_payload(self, edited: &str, original: &str) -> Option<String> {
        match self {
            Self::Json | Self::Truncated | Self::NonFiniteJson => Some(edited.to_owned()),
            Self::Text => serde_json::from_str(edited).ok(),
            Self::Form => form::with_values(original, edited),
            Self::PrefixedJson => match split_prefix(original)? {
                ("data", _) => Some(format!("data:{edited}")),
                (prefix, _) => Some(format!("{prefix}:{}", edited.split_once(':')?.1.strip_suffix('}')?)),
            },
        }
    }
}

fn split_prefix(line: &str) -> Option<(&str, &str)> {
    let (prefix, value) = line.split_once(':')?;
    let is_prefix = prefix == "data" || prefix.len() == 1 && prefix.as_bytes()[0].is_ascii_alphanumeric();
    (is_prefix && json::is_valid(value)).then_some((prefix, value))
}
