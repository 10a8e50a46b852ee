//! One frame of a reply: reading it, and letting it go with its masks.

use std::borrow::Cow;
use std::ops::Range;

use super::texts::{Source, Texts};
use crate::config::Gate;
use crate::exchange::audit::{Exemption, PhaseAudit};
use crate::exchange::context::RequestContext;
use crate::exchange::inexact_mask;
use crate::formats::mcp::{self, Role};
use crate::formats::{Extraction, Field, Format, Origin, ReplyPart, Seal};
use crate::framing::{Frame, Framing, charset};
use crate::json::{self, Document, Edit, Leniency};
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::{Age, Kind, Segment, clip};

const BYTES_PER_FRAME: usize = 160;
const BYTES_PER_PART: usize = 96;

/// How the frames of one reply are read.
#[derive(Clone, Copy)]
pub struct Layout {
    pub framing: Framing,
    pub part: ReplyPart,
    /// Whether a payload that is not JSON is scanned as plain text instead of being unreadable.
    pub takes_text: bool,
    /// Whether it may be a file that is being downloaded, which counts as media.
    pub takes_binary: bool,
}

/// What one frame says.
#[derive(Default)]
pub struct ParsedFrame {
    pub extraction: Extraction,
    pub format: Option<&'static Format>,
    /// Set for an MCP message.
    pub role: Option<Role>,
    shape: Shape,
}

/// How the JSON that was read relates to the payload.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Shape {
    #[default]
    Json,
    /// It was cut short, and was read with its ending supplied.
    Truncated,
    /// It is plain text, and was read as a JSON string.
    Text,
}

pub struct HeldFrame {
    pub bytes: Vec<u8>,
    pub role: Option<Role>,
    shape: Shape,
    parts: Vec<(Origin, Source)>,
    copies: Vec<Range<usize>>,
}

impl Layout {
    pub fn read(self, frame: &Frame, context: &RequestContext<'_>) -> Result<ParsedFrame, Refusal> {
        if self.takes_binary && charset::is_binary(&frame.bytes) {
            return Ok(ParsedFrame {
                extraction: Extraction { has_media: true, ..Extraction::default() },
                ..ParsedFrame::default()
            });
        }
        let contents = self.framing.open(&frame.bytes)?;
        let mut stray = contents.stray;
        let mut parsed = ParsedFrame::default();
        if let Some(payload) = contents.payload {
            let shapes = [(Shape::Truncated, frame.unterminated), (Shape::Text, self.takes_text)];
            let mut fallbacks = shapes.into_iter().filter(|shape| shape.1).map(|shape| shape.0);
            match self.read_payload(&payload, Shape::Json, context) {
                Ok(read) => parsed = read,
                Err(refusal) if refusal.code == Code::TooLarge => return Err(refusal),
                Err(refusal) => {
                    match fallbacks.find_map(|shape| self.read_payload(&payload, shape, context).ok()) {
                        Some(read) => parsed = read,
                        None if frame.unterminated => stray.push_str(&payload),
                        None => return Err(refusal),
                    }
                }
            }
        }
        if !stray.is_empty() {
            let kind = if context.endpoint.format.is_mcp() { Kind::Other } else { Kind::Response };
            let text = json::unquote(&stray).into_owned();
            let segment = Segment { prose: false, ..Segment::prose(kind, Age::Newest, text) };
            parsed.extraction.fields.push(Field {
                segment,
                origin: Origin::outside_document(),
                channel: None,
            });
        }
        Ok(parsed)
    }

    fn read_payload(
        self,
        payload: &str,
        shape: Shape,
        context: &RequestContext<'_>,
    ) -> Result<ParsedFrame, Refusal> {
        let json = shape.json(payload).ok_or(Code::UnreadableContent)?;
        let document = Document::parse(&json)?;
        let (mut extraction, format) = context.endpoint.read_reply(document.root(), self.part);
        if shape == Shape::Text && payload.contains("\\u") {
            // Broken JSON may still be read by a lenient client, so its escapes must hide nothing.
            let view = json::view(payload.into(), Leniency::Truncated);
            for field in extraction.fields.iter_mut().filter(|field| field.segment.text != view.text) {
                (field.segment.text, field.origin) = (view.text.clone(), Origin::outside_document());
            }
        }
        let role = format.is_mcp().then(|| mcp::role(document.root()));
        Ok(ParsedFrame { extraction, format: Some(format), role, shape })
    }
}

impl Shape {
    fn json(self, payload: &str) -> Option<Cow<'_, str>> {
        match self {
            Self::Json => Some(payload.into()),
            Self::Truncated => json::complete(payload).map(Cow::Owned),
            Self::Text => Some(json::quote(payload).into()),
        }
    }
}

impl HeldFrame {
    pub fn new(frame: Frame, mut parsed: ParsedFrame, texts: &mut Texts) -> Result<Self, Refusal> {
        let sources = texts.add(&mut parsed.extraction.fields, &parsed.extraction.closes)?;
        let parts = parsed.extraction.fields.into_iter().map(|field| field.origin).zip(sources).collect();
        Ok(Self {
            bytes: frame.bytes,
            role: parsed.role,
            shape: parsed.shape,
            parts,
            copies: parsed.extraction.copies,
        })
    }

    pub fn weight(&self) -> usize {
        self.bytes.len() + BYTES_PER_FRAME + self.parts.len() * BYTES_PER_PART
    }

    pub fn is_cleared(&self, texts: &Texts) -> bool {
        self.parts.iter().all(|(_, source)| texts.has_cleared(source))
    }

    /// The frame with its masks, if there are any to apply.
    pub fn masked(
        &self,
        framing: Framing,
        texts: &mut Texts,
        signed_thinking: Gate,
        audit: &mut PhaseAudit,
    ) -> Result<Option<Vec<u8>>, Refusal> {
        let inexact = || inexact_mask(Phase::Response);
        let mut changes = Vec::new();
        for (origin, source) in &self.parts {
            let Some(change) = change(origin, source, texts).map_err(|()| inexact())? else { continue };
            match (origin.seal, signed_thinking) {
                (Seal::None, _) => changes.push((origin, change)),
                (Seal::Signed, Gate::Allow) => audit.note(Exemption::SignedThinking),
                (Seal::Signed, Gate::Block) => {
                    return Err(Refusal::because(Code::ResponseBlocked, "signed thinking needs a mask"));
                }
                (Seal::Fixed, _) => return Err(inexact()),
            }
        }
        // A token may be reported in another event than its text, so after one mask no copy is safe.
        let copies = if texts.is_masked { &self.copies[..] } else { &[] };
        if changes.is_empty() && copies.is_empty() {
            return Ok(None);
        }
        let payload = framing.open(&self.bytes)?.payload.ok_or_else(inexact)?;
        let json = self.shape.json(&payload).ok_or_else(inexact)?;
        let mut edits: Vec<_> = copies.iter().cloned().map(Edit::null).collect();
        for (origin, change) in changes {
            edits.push(match change {
                Change::Replace(text) => origin.replace(&text),
                Change::Mask(mask) => origin.mask(&json, &mask).ok_or_else(inexact)?,
            });
        }
        let masked = json::splice(&json, edits);
        // Two masked keys may have become the same.
        let document = Document::parse(&masked).map_err(|_| inexact())?;
        let text = document.root().as_str().filter(|_| self.shape == Shape::Text);
        audit.is_masked = true;
        framing.rewrite(&self.bytes, text.as_deref().unwrap_or(&masked)).map(Some)
    }
}

enum Change {
    Replace(String),
    Mask(Vec<Range<usize>>),
}

fn change(origin: &Origin, source: &Source, texts: &mut Texts) -> Result<Option<Change>, ()> {
    let mask = |mask: Vec<_>| (!mask.is_empty()).then_some(Change::Mask(mask));
    Ok(match *source {
        Source::Fragment { channel, ref span } => {
            texts.channels[channel].masked_fragment(span.clone()).map(Change::Replace)
        }
        Source::Echo { channel, length } => mask(clip(texts.channels[channel].mask(), 0..length)),
        Source::Whole { index } => mask(texts.whole_mask(index).to_vec()),
        Source::Call { .. } if origin.opens_call() => None,
        Source::Call { channel } => texts.masked_call_fragment(channel)?.map(Change::Replace),
    })
}
