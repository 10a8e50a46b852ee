//! From the bytes of a reply to parsed frames.

use super::context::RequestContext;
use super::exemption::Exemption;
use super::hold::{ParsedFrame, Syntax};
use super::message::Headers;
use crate::formats::mcp;
use crate::formats::{Field, Origin, ReplyPart};
use crate::framing::compression::Decoder;
use crate::framing::{Frame, Framing, Splitter, charset, media_type};
use crate::json::{self, Document, Leniency};
use crate::refusal::{Code, Refusal};
use crate::segment::{Age, Kind, Segment};

pub struct ReplyReader {
    pub framing: Framing,
    pub part: ReplyPart,
    /// Whether a payload that is not JSON is scanned as plain text instead of being unreadable.
    takes_text: bool,
    /// Whether it may be a file that is being downloaded, which counts as media.
    takes_binary: bool,
    decoder: Option<Decoder>,
    has_input: bool,
    /// The bytes could not be decompressed or cut into frames.
    pub is_undecodable: bool,
    splitter: Splitter,
}

impl ReplyReader {
    pub fn new(context: &RequestContext<'_>, headers: &Headers) -> Result<Self, Refusal> {
        let (format, content_type) = (context.endpoint.format, headers.get("content-type"));
        charset::check_declared(content_type)?;
        let is_error = !headers.get(":status").starts_with('2');
        let framing = match Framing::of(content_type) {
            Framing::Whole if context.streams_json_array && !is_error => Framing::JsonArray,
            // The ChatGPT backend, which Codex calls, streams with no content type.
            Framing::Whole if content_type.is_empty() && context.asks_for_stream && !is_error => Framing::Sse,
            framing => framing,
        };
        let part = match framing {
            Framing::Whole if is_error => ReplyPart::Error,
            Framing::Whole => ReplyPart::Whole,
            _ => ReplyPart::Event,
        };
        let media_type = media_type(content_type);
        let takes_text =
            is_error || format.is_mcp() || !context.endpoint.is_known && !media_type.ends_with("json");
        let takes_binary =
            takes_text && format.is_generic() && part == ReplyPart::Whole && !media_type.starts_with("text/");
        let decoder = Decoder::new(&headers.list("content-encoding"))?;
        Ok(Self {
            framing,
            part,
            takes_text,
            takes_binary,
            decoder,
            has_input: false,
            is_undecodable: false,
            splitter: Splitter::new(framing),
        })
    }

    /// `room` is how many more bytes may be held, after decompression.
    pub fn push(&mut self, mut bytes: Vec<u8>, end: bool, room: usize) -> Result<(), Refusal> {
        self.has_input |= !bytes.is_empty();
        // An empty body is no valid compressed stream, but there is nothing in it to hide.
        if self.has_input
            && let Some(decoder) = &mut self.decoder
        {
            bytes = decoder.decode(&bytes, end, room).inspect_err(|_| self.is_undecodable = true)?;
        }
        if bytes.len() > room {
            return Err(Code::TooLarge.into());
        }
        self.splitter.push(bytes);
        if end {
            self.splitter.end();
        }
        Ok(())
    }

    pub fn next_frame(&mut self, limit: usize) -> Result<Option<Frame>, Refusal> {
        self.splitter.next_frame(limit).inspect_err(|_| self.is_undecodable = true)
    }

    /// Adds the frame's text to `parsed`, which has its bytes.
    pub fn parse(
        &self,
        parsed: &mut ParsedFrame,
        is_unterminated: bool,
        context: &RequestContext<'_>,
    ) -> Result<(), Refusal> {
        if self.takes_binary && charset::is_binary(&parsed.bytes) {
            parsed.extraction.has_media = true;
            parsed.exemption = Exemption::Media;
            return Ok(());
        }
        let contents = self.framing.open(&parsed.bytes)?;
        let mut stray = contents.stray;
        let mut read = None;
        if let Some(payload) = contents.payload {
            match self.read_payload(&payload, is_unterminated, context) {
                Ok(found) => read = Some(found),
                Err(refusal) if is_unterminated && refusal.code != Code::TooLarge => stray.push_str(&payload),
                Err(refusal) => return Err(refusal),
            }
        }
        if let Some(read) = read {
            *parsed = ParsedFrame { bytes: std::mem::take(&mut parsed.bytes), ..read };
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
        Ok(())
    }

    /// Whether the reply has ended and every frame was taken.
    pub fn is_spent(&self) -> bool {
        self.splitter.is_spent()
    }

    pub fn is_compressed(&self) -> bool {
        self.decoder.is_some()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.splitter.buffered()
    }

    pub fn decoder_bytes(&self) -> usize {
        self.decoder.as_ref().map_or(0, Decoder::bytes)
    }

    /// Tries each syntax that the payload may have. The error is the one for JSON.
    fn read_payload(
        &self,
        payload: &str,
        is_unterminated: bool,
        context: &RequestContext<'_>,
    ) -> Result<ParsedFrame, Refusal> {
        let not_json = match self.read_as(Syntax::Json, payload, context) {
            Err(refusal) if refusal.code != Code::TooLarge => refusal,
            read => return read,
        };
        if is_unterminated && let Ok(read) = self.read_as(Syntax::Truncated, payload, context) {
            return Ok(read);
        }
        if self.takes_text
            && let Ok(read) = self.read_as(Syntax::Text, payload, context)
        {
            return Ok(read);
        }
        Err(not_json)
    }

    fn read_as(
        &self,
        syntax: Syntax,
        payload: &str,
        context: &RequestContext<'_>,
    ) -> Result<ParsedFrame, Refusal> {
        let json = syntax.to_json(payload).ok_or(Code::UnreadableContent)?;
        let document = Document::parse(&json)?;
        let (mut extraction, format) = context.endpoint.read_reply(document.root(), self.part);
        if syntax == Syntax::Text && payload.contains("\\u") {
            // Broken JSON may still be read by a lenient client, so its escapes must hide nothing.
            let view = json::view(payload.into(), Leniency::Truncated);
            for field in extraction.fields.iter_mut().filter(|field| field.segment.text != view.text) {
                (field.segment.text, field.origin) = (view.text.clone(), Origin::outside_document());
            }
        }
        let role = format.is_mcp().then(|| mcp::role(document.root()));
        let empty = ParsedFrame::without_text(Vec::new(), self.framing, Exemption::Structural);
        Ok(ParsedFrame { syntax, extraction, format: Some(format), role, ..empty })
    }
}
