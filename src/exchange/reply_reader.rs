//! From the bytes of a reply to parsed frames.

use std::collections::VecDeque;

use super::context::RequestContext;
use super::exemption::Exemption;
use super::hold::{ParsedFrame, Syntax};
use super::message::Headers;
use crate::documents;
use crate::formats::{
    Attachment, Closes, Endpoint, Extraction, Field, Format, Operation, Origin, ReplyPart, mcp,
};
use crate::framing::compression::Decoder;
use crate::framing::detect::Detector;
use crate::framing::{Frame, Framing, Splitter, charset, form, media_type};
use crate::json::{self, Document, Leniency, Value};
use crate::refusal::{Code, Refusal};
use crate::segment::{Age, Kind, Segment};

pub struct ReplyReader {
    /// What the head announces, until the first bytes have shown what it is.
    pub framing: Framing,
    pub is_error: bool,
    /// The bytes could not be decompressed or cut into frames.
    pub is_undecodable: bool,
    endpoint: Endpoint,
    content_type: String,
    /// Whether an event has had the shape of the endpoint's own format.
    has_own_events: bool,
    decoder: Option<Decoder>,
    has_input: bool,
    cutter: Cutter,
    /// Frames that were taken and are to be read again.
    put_back: VecDeque<Vec<u8>>,
}

enum Cutter {
    Detecting(Detector, Vec<u8>),
    Splitting(Splitter),
}

impl ReplyReader {
    pub fn new(context: &RequestContext<'_>, headers: &Headers) -> Result<Self, Refusal> {
        let content_type = headers.get("content-type");
        charset::check_declared(content_type)?;
        let is_error = !headers.get(":status").starts_with('2');
        let framing = match Framing::of(content_type) {
            Framing::Whole if context.streams_json_array && !is_error => Framing::JsonArray,
            // The ChatGPT backend, which Codex calls, streams with no content type.
            Framing::Whole if content_type.is_empty() && context.asks_for_stream && !is_error => Framing::Sse,
            framing => framing,
        };
        Ok(Self {
            framing,
            is_error,
            is_undecodable: false,
            endpoint: context.endpoint,
            content_type: content_type.to_owned(),
            has_own_events: false,
            decoder: Decoder::new(&headers.list("content-encoding"))?,
            has_input: false,
            cutter: Cutter::Detecting(Detector::new(framing), Vec::new()),
            put_back: VecDeque::new(),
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
        if let Cutter::Detecting(detector, start) = &mut self.cutter {
            if start.is_empty() {
                *start = bytes
            } else {
                start.extend(bytes)
            }
            let Some(framing) = detector.detect(start, end) else { return Ok(()) };
            bytes = std::mem::take(start);
            (self.framing, self.cutter) = (framing, Cutter::Splitting(Splitter::new(framing)));
        }
        if let Cutter::Splitting(splitter) = &mut self.cutter {
            splitter.push(bytes);
            if end {
                splitter.end();
            }
        }
        Ok(())
    }

    pub fn next_frame(&mut self, limit: usize) -> Result<Option<Frame>, Refusal> {
        if let Some(bytes) = self.put_back.pop_front() {
            return Ok(Some(Frame { bytes, unterminated: self.is_spent() }));
        }
        match &mut self.cutter {
            Cutter::Detecting(..) => Ok(None),
            Cutter::Splitting(splitter) => {
                splitter.next_frame(limit).inspect_err(|_| self.is_undecodable = true)
            }
        }
    }

    /// Makes these the next frames.
    pub fn put_back(&mut self, frames: impl DoubleEndedIterator<Item = Vec<u8>>) {
        frames.rev().for_each(|frame| self.put_back.push_front(frame));
    }

    /// Reads all later frames as MCP messages, whatever their shape.
    pub fn expect_mcp(&mut self) {
        self.endpoint = Endpoint { format: &mcp::FORMAT, dialect: mcp::FORMAT.dialect, ..self.endpoint };
    }

    pub fn is_mcp(&self) -> bool {
        self.endpoint.format.is_mcp()
    }

    /// Adds the frame's text to `parsed`, which has its bytes.
    pub fn parse(&mut self, parsed: &mut ParsedFrame, is_unterminated: bool) -> Result<(), Refusal> {
        if self.is_document(&parsed.bytes) {
            let (bytes, origin) = (parsed.bytes.clone(), Origin::outside_document());
            let document = Attachment { bytes, kind: Kind::Response, age: Age::History, tool: None, origin };
            parsed.extraction.documents.push(document);
            parsed.exemption = Exemption::Media;
            // A text that only begins like a PDF must not pass as a damaged one.
            if std::str::from_utf8(&parsed.bytes).is_err() || parsed.bytes.contains(&0) {
                return Ok(());
            }
        } else if self.may_be_download() && charset::is_binary(&parsed.bytes) {
            parsed.extraction.has_media = true;
            parsed.exemption = Exemption::Media;
            return Ok(());
        }
        let contents = self.framing.open(&parsed.bytes)?;
        let mut stray = contents.stray;
        let mut read = None;
        match contents.payload.map(|payload| (self.read_payload(&payload, is_unterminated), payload)) {
            Some((Ok(found), _)) => read = Some(found),
            Some((Err(refusal), payload)) if is_unterminated && refusal.code != Code::TooLarge => {
                stray.push_str(&payload);
            }
            Some((Err(refusal), _)) => return Err(refusal),
            None if parsed.bytes.trim_ascii_end().ends_with(b"[DONE]") => {
                parsed.extraction.closes = Closes::All
            }
            None => {}
        }
        if let Some(mut read) = read {
            read.extraction.documents.append(&mut parsed.extraction.documents);
            *parsed = ParsedFrame { bytes: std::mem::take(&mut parsed.bytes), ..read };
        }
        if !stray.is_empty() {
            let kind = if self.is_mcp() { Kind::Other } else { Kind::Response };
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
        self.put_back.is_empty() && matches!(&self.cutter, Cutter::Splitting(splitter) if splitter.is_spent())
    }

    pub fn is_compressed(&self) -> bool {
        self.decoder.is_some()
    }

    pub fn buffered_bytes(&self) -> usize {
        let uncut = match &self.cutter {
            Cutter::Detecting(_, start) => start.len(),
            Cutter::Splitting(splitter) => splitter.buffered(),
        };
        uncut + self.put_back.iter().map(Vec::len).sum::<usize>()
    }

    pub fn decoder_bytes(&self) -> usize {
        self.decoder.as_ref().map_or(0, Decoder::bytes)
    }

    fn is_document(&self, bytes: &[u8]) -> bool {
        let is_download = self.framing == Framing::Whole && self.endpoint.operation != Operation::Generate;
        is_download && documents::is_document(bytes)
    }

    fn may_be_download(&self) -> bool {
        let media_type = media_type(&self.content_type);
        let is_labelled_text = media_type.starts_with("text/") || media_type.ends_with("json");
        self.framing == Framing::Whole
            && !self.is_error
            && self.endpoint.format.is_generic()
            && !is_labelled_text
    }

    /// Tries each syntax that the payload may have. The error is the one for JSON.
    fn read_payload(&mut self, payload: &str, is_unterminated: bool) -> Result<ParsedFrame, Refusal> {
        let not_json = match self.read_as(Syntax::Json, payload) {
            Err(refusal) if refusal.code != Code::TooLarge => refusal,
            read => return read,
        };
        let others = [
            (Syntax::Truncated, is_unterminated),
            (Syntax::PrefixedJson, self.framing == Framing::Ndjson),
            (Syntax::Form, form::is_form(&self.content_type, payload.as_bytes())),
            (Syntax::Text, self.may_be_text(payload)),
        ];
        let mut possible = others.into_iter().filter(|&(_, is_possible)| is_possible);
        possible.find_map(|(syntax, _)| self.read_as(syntax, payload).ok()).ok_or(not_json)
    }

    /// Where JSON is expected, a lenient client may find text in broken JSON that a scan of its source would not.
    fn may_be_text(&self, payload: &str) -> bool {
        let expects_json = self.endpoint.is_known || media_type(&self.content_type).ends_with("json");
        let is_broken_json = payload.trim_start().trim_start_matches('[').trim_start().starts_with('{');
        let is_binary = payload.contains('\0');
        self.is_error || self.is_mcp() || !expects_json || !is_broken_json && !is_binary
    }

    fn read_as(&mut self, syntax: Syntax, payload: &str) -> Result<ParsedFrame, Refusal> {
        let json = syntax.to_json(payload).ok_or(Code::UnreadableContent)?;
        let document = Document::parse_reply(&json)?;
        let (mut extraction, format) = self.extract(document.root(), syntax);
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

    fn extract(&mut self, root: Value<'_>, syntax: Syntax) -> (Extraction, &'static Format) {
        let part = match self.framing {
            Framing::Whole if self.is_error => ReplyPart::Error,
            Framing::Whole => ReplyPart::Whole,
            _ => ReplyPart::Event,
        };
        // Applications have paths such as /api/chat too, so the path counts only once an event has borne it out.
        let is_in_doubt = part == ReplyPart::Event && !self.has_own_events || syntax == Syntax::Text;
        if !is_in_doubt || self.is_mcp() || !self.endpoint.is_known {
            return self.endpoint.read_reply(root, part);
        }
        let unknown = Endpoint { operation: Operation::Other, is_known: false, ..self.endpoint };
        let (extraction, format) = unknown.read_reply(root, part);
        self.has_own_events |= std::ptr::eq(format, self.endpoint.format);
        (extraction, format)
    }
}
