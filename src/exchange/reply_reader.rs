//! From the bytes of a reply to parsed frames.

use super::context::RequestContext;
use super::exemption::Exemption;
use super::hold::{ParsedFrame, Syntax};
use super::message::Headers;
use super::reply_cutter::ReplyCutter;
use crate::documents;
use crate::formats::{
    self, Attachment, Closes, Endpoint, Extraction, Field, Format, Operation, Origin, ReplyPart, Seal, mcp,
};
use crate::framing::compression::Decoder;
use crate::framing::{Frame, Framing, charset, form, media_type, sse};
use crate::json::{self, Document, Leniency, Value};
use crate::refusal::{Code, Refusal};
use crate::segment::{Age, Kind, Segment};

pub struct ReplyReader {
    pub cutter: ReplyCutter,
    pub is_error: bool,
    /// The bytes could not be decompressed or cut into frames.
    pub is_undecodable: bool,
    endpoint: Endpoint,
    content_type: String,
    is_file: bool,
    /// Whether an event has had the shape of the endpoint's own format.
    has_own_events: bool,
    decoder: Option<Decoder>,
    has_input: bool,
    /// Whether an event has had a fragment of text in a known format.
    has_known_fragments: bool,
    /// Whether an event has had plain text as its data.
    has_raw_tokens: bool,
    /// How many events have had a known format's keys, but their text elsewhere than that format has it.
    lookalikes: usize,
    /// The events so far were read in a format that has turned out not to be theirs.
    pub misread_earlier_events: bool,
}

impl ReplyReader {
    /// `streams` says whether the policy and the proxy let text leave window by window.
    pub fn new(context: &RequestContext<'_>, headers: &Headers, streams: bool) -> Result<Self, Refusal> {
        let content_type = headers.get("content-type");
        charset::check_declared(content_type)?;
        let is_error = !headers.get(":status").starts_with('2');
        let framing = match Framing::of(content_type) {
            Framing::Whole if context.streams_json_array && !is_error => Framing::JsonArray,
            // The ChatGPT backend, which Codex calls, streams with no content type.
            Framing::Whole if content_type.is_empty() && context.asks_for_stream && !is_error => Framing::Sse,
            framing => framing,
        };
        let expects_stream = context.is_post && (context.asks_for_stream || context.path_names_stream);
        let is_labelled_form = form::is_form(content_type, b"");
        let has_length = !headers.get("content-length").is_empty();
        let may_stream_text = streams && context.is_post && !is_error && !has_length && !is_labelled_form;
        Ok(Self {
            cutter: ReplyCutter::new(
                framing,
                expects_stream,
                may_stream_text && !context.endpoint.format.is_mcp(),
            ),
            is_error,
            is_undecodable: false,
            endpoint: context.endpoint,
            content_type: content_type.to_owned(),
            is_file: context.asks_for_file && !is_error,
            has_own_events: false,
            decoder: Decoder::new(&headers.list("content-encoding"))?,
            has_input: false,
            has_known_fragments: false,
            has_raw_tokens: false,
            lookalikes: 0,
            misread_earlier_events: false,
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
        self.cutter.push(bytes, end);
        Ok(())
    }

    pub fn next_frame(&mut self, limit: usize) -> Result<Option<Frame>, Refusal> {
        self.cutter.next_frame(limit).inspect_err(|_| self.is_undecodable = true)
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
        let contents = self.cutter.framing.open(&parsed.bytes)?;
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
            // In a stream of raw tokens, a space is a token like any other.
            None if self.has_raw_tokens && sse::has_blank_data(&parsed.bytes) => {
                read = self.read_as(Syntax::Text, " ").ok()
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

    pub fn is_compressed(&self) -> bool {
        self.decoder.is_some()
    }

    pub fn decoder_bytes(&self) -> usize {
        self.decoder.as_ref().map_or(0, Decoder::bytes)
    }

    fn is_document(&self, bytes: &[u8]) -> bool {
        let is_download = !self.cutter.is_stream() && self.endpoint.operation != Operation::Generate;
        is_download && documents::is_document(bytes)
    }

    fn may_be_download(&self) -> bool {
        let media_type = media_type(&self.content_type);
        let is_labelled_text = media_type.starts_with("text/") || media_type.ends_with("json");
        !self.cutter.is_stream() && !self.is_error && self.endpoint.format.is_generic() && !is_labelled_text
    }

    /// Tries each syntax that the payload may have. The error is the one for JSON.
    fn read_payload(&mut self, payload: &str, is_unterminated: bool) -> Result<ParsedFrame, Refusal> {
        if self.cutter.is_raw_text() || is_bare_token(payload) {
            self.has_raw_tokens = true;
            return self.read_as(Syntax::Text, payload);
        }
        if self.cutter.framing == Framing::Ndjson && sse::is_line_without_text(payload) {
            return Ok(ParsedFrame::without_text(Vec::new(), Framing::Ndjson, Exemption::Structural));
        }
        let not_json = match self.read_as(Syntax::Json, payload) {
            Err(refusal) if refusal.code != Code::TooLarge => refusal,
            // In a file of data, the keys and numbers are text too.
            Ok(read) if self.is_file && read.is_free_form() => return self.read_as(Syntax::Text, payload),
            read => return read,
        };
        let others = [
            (Syntax::Truncated, is_unterminated),
            (Syntax::NonFiniteJson, payload.contains("NaN") || payload.contains("Infinity")),
            (Syntax::PrefixedJson, self.cutter.framing == Framing::Ndjson),
            (Syntax::Form, form::is_form(&self.content_type, payload.as_bytes())),
            (Syntax::Text, self.may_be_text(payload)),
        ];
        let mut possible = others.into_iter().filter(|&(_, is_possible)| is_possible);
        let read = possible.find_map(|(syntax, _)| self.read_as(syntax, payload).ok()).ok_or(not_json)?;
        self.has_raw_tokens |= read.syntax == Syntax::Text;
        Ok(read)
    }

    /// Where JSON is expected, a lenient client may find text in broken JSON that a scan of its source would not.
    fn may_be_text(&self, payload: &str) -> bool {
        let expects_json = self.endpoint.is_known || media_type(&self.content_type).ends_with("json");
        let object = payload.trim_start().trim_start_matches('[').trim_start().strip_prefix('{');
        let is_broken_json =
            object.is_some_and(|members| self.has_known_fragments || members.contains([':', '"']));
        // Valid JSON gets here if it is nested too deeply.
        let is_broken_json = is_broken_json || json::is_valid(payload);
        let is_binary = payload.contains('\0');
        self.is_error || self.is_mcp() || !expects_json || !is_broken_json && !is_binary
    }

    fn read_as(&mut self, syntax: Syntax, payload: &str) -> Result<ParsedFrame, Refusal> {
        let json = syntax.to_json(payload).ok_or(Code::UnreadableContent)?;
        let document = Document::parse_reply(&json)?;
        let (mut extraction, format) = self.extract(document.root(), syntax);
        if syntax == Syntax::Text && !self.cutter.is_raw_text() && payload.contains("\\u") {
            // Broken JSON may still be read by a lenient client, so its escapes must hide nothing.
            let mut text = json::view(payload.into(), Leniency::Truncated).text;
            // Socket.IO puts a number before its JSON.
            if text == payload
                && payload.trim_start_matches(|first: char| first.is_ascii_digit()).starts_with("[\"")
            {
                text = json::with_unicode_escapes_decoded(payload);
            }
            for field in extraction.fields.iter_mut().filter(|field| field.segment.text != text) {
                (field.segment.text, field.origin) = (text.clone(), Origin::outside_document());
            }
        }
        let role = format.is_mcp().then(|| mcp::role(document.root()));
        let empty = ParsedFrame::without_text(Vec::new(), self.cutter.framing, Exemption::Structural);
        Ok(ParsedFrame { syntax, extraction, format: Some(format), role, ..empty })
    }

    fn extract(&mut self, root: Value<'_>, syntax: Syntax) -> (Extraction, &'static Format) {
        if !self.cutter.is_stream() || self.is_file {
            return self.read_in_best_format(
                root,
                syntax,
                if self.is_error { ReplyPart::Error } else { ReplyPart::Whole },
            );
        }
        let (extraction, format) = self.read_in_best_format(root, syntax, ReplyPart::Event);
        if self.has_known_fragments || format.is_generic() || format.is_mcp() || format.echoes_request {
            return (extraction, format);
        }
        self.has_known_fragments = extraction.fields.iter().any(|field| field.channel.is_some());
        let is_whole_answer = |field: &Field| {
            field.channel.is_none() && field.segment.kind == Kind::Response && field.origin.seal == Seal::None
        };
        let is_batch_or_file = extraction.batch_line_id.is_some() || !extraction.documents.is_empty();
        if is_batch_or_file || !extraction.fields.iter().all(is_whole_answer) {
            return (extraction, format);
        }
        // One such event may be an error or a whole answer. A second shows that they carry tokens.
        if !extraction.fields.is_empty() {
            self.lookalikes += 1;
            self.misread_earlier_events |= self.lookalikes == 2;
        }
        if self.lookalikes < 2 {
            return (extraction, format);
        }
        let (unknown, generic) = formats::read_unknown_event(root);
        (Extraction { closes: extraction.closes, ..unknown }, generic)
    }

    fn read_in_best_format(
        &mut self,
        root: Value<'_>,
        syntax: Syntax,
        part: ReplyPart,
    ) -> (Extraction, &'static Format) {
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

/// A number or a keyword is valid JSON, but as a whole payload it is a model's token.
fn is_bare_token(payload: &str) -> bool {
    !payload.contains(['"', '{']) && json::is_valid(payload) && !payload.contains(',')
}
