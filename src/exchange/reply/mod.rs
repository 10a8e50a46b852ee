//! Hold, scan, release. A JSON reply is a stream of one frame, so every reply takes this one path.

mod channel;
mod frame;
mod pace;
mod texts;

use std::collections::VecDeque;
use std::time::Instant;

use super::audit::{Exemption, PhaseAudit};
use super::context::RequestContext;
use super::local_reply::Grounds;
use super::{Headers, Moment, request::passes, vet};
use crate::config::Stream;
use crate::formats::mcp::{self, Role};
use crate::formats::{ClientError, Dialect, Field, ReplyPart};
use crate::framing::compression::Decoder;
use crate::framing::{Frame, Framing, Splitter, charset, media_type, sse};
use crate::guards::Outcomes;
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::{Kind, Segment, Tool};
use frame::{HeldFrame, Layout, ParsedFrame};
use pace::Pace;
use texts::Texts;

/// How far reading runs ahead of a scan before the upstream is made to wait.
const READ_AHEAD_BYTES: usize = 512 * 1024;

pub(super) struct Hold {
    layout: Layout,
    /// The API whose events the client is getting.
    dialect: &'static Dialect,
    decoder: Option<Decoder>,
    has_input: bool,
    splitter: Splitter,
    frames: VecDeque<HeldFrame>,
    frame_bytes: usize,
    texts: Texts,
    /// Absent when the reply is judged whole.
    pace: Option<Pace>,
    /// MCP: each message is judged and released by itself.
    is_message_stream: bool,
    tool_groups: usize,
    /// Why the rest of the stream can't be read. What came before is still judged.
    broken: Option<Refusal>,
    /// Bytes that may leave.
    pub released: Vec<u8>,
    pub events_released: u64,
    pub is_changed: bool,
}

pub(super) enum Step {
    Judge(Vec<Segment>),
    Wait,
    Finished,
}

impl Hold {
    /// `can_stream` says whether bytes that are released early can reach the client early.
    pub fn new(
        context: &mut RequestContext<'_>,
        headers: &Headers,
        can_stream: bool,
    ) -> Result<Self, Refusal> {
        let (policy, format, content_type) =
            (context.policy, context.endpoint.format, headers.get("content-type"));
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
        let takes_text = is_error
            || format.is_mcp()
            || !context.endpoint.is_known && !media_type(content_type).ends_with("json");
        let takes_binary = takes_text
            && format.is_generic()
            && part == ReplyPart::Whole
            && !media_type(content_type).starts_with("text/");
        let wants_windows = policy.stream == Stream::Windowed && policy.semantic.response.is_empty();
        let is_windowed = can_stream && wants_windows && part == ReplyPart::Event && !is_error;
        Ok(Self {
            layout: Layout { framing, part, takes_text, takes_binary },
            dialect: context.endpoint.dialect,
            decoder: Decoder::new(&headers.list("content-encoding"))?,
            has_input: false,
            splitter: Splitter::new(framing),
            frames: VecDeque::new(),
            frame_bytes: 0,
            texts: Texts::already_judged(std::mem::take(&mut context.carried.judged)),
            pace: is_windowed.then(|| Pace::new(policy.windows)),
            is_message_stream: format.is_mcp() && framing == Framing::Sse,
            tool_groups: 0,
            broken: None,
            released: Vec::new(),
            events_released: 0,
            is_changed: false,
        })
    }

    pub fn push(
        &mut self,
        mut bytes: Vec<u8>,
        end: bool,
        context: &RequestContext<'_>,
    ) -> Result<(), Refusal> {
        if self.broken.is_some() {
            return Ok(());
        }
        self.has_input |= !bytes.is_empty();
        let room = context.limits.held_reply().saturating_sub(self.bytes());
        if let Some(decoder) = self.decoder.as_mut().filter(|_| self.has_input) {
            bytes = decoder.decode(&bytes, end, room)?;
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

    /// Reads what has arrived, releases what is cleared, and says what has to happen next.
    pub fn advance(
        &mut self,
        context: &RequestContext<'_>,
        audit: &mut PhaseAudit,
        moment: Moment,
    ) -> Result<Step, Refusal> {
        loop {
            let is_caught_up = self.take_frames(context, audit)?;
            let is_spent = self.splitter.is_spent() || self.broken.is_some();
            if is_spent {
                self.texts.close_all();
            }
            self.release(context, audit)?;
            if self.frames.is_empty() {
                match (is_spent, is_caught_up) {
                    (true, _) => return self.broken.take().map_or(Ok(Step::Finished), Err),
                    (_, true) => return Ok(Step::Wait),
                    _ => continue,
                }
            }
            let is_due = self.pace.as_mut().is_some_and(|pace| pace.is_due(&self.texts, moment));
            if self.texts.is_scanning()
                || !self.texts.awaits_scan()
                || !(is_due || is_spent || self.is_message_stream)
            {
                return Ok(Step::Wait);
            }
            let mut segments = self.texts.begin_scan(context.policy.windows.tail);
            self.pace.iter_mut().for_each(|pace| pace.window_closed(!segments.is_empty()));
            if !segments.is_empty() {
                add_call_to_result(&mut segments, context);
                return Ok(Step::Judge(segments));
            }
        }
    }

    pub fn clear(&mut self, outcomes: &Outcomes, context: &RequestContext<'_>) {
        self.texts.clear(outcomes, context.policy.windows.tail);
    }

    /// Puts an error in the place of a refused MCP message, so that the stream can go on.
    /// Returns false if this is not such a stream.
    pub fn replace_message(&mut self, grounds: &Grounds, context: &RequestContext<'_>) -> bool {
        let Some(frame) = self.frames.pop_back_if(|_| self.is_message_stream) else { return false };
        // What came before a stream turned out to be MCP goes with it.
        self.frames.clear();
        (self.frame_bytes, self.texts, self.is_changed) = (0, Texts::default(), true);
        let rpc_id = match frame.role {
            // An id with words in it may be the very text that was refused.
            Some(Role::Response(id)) if mcp::is_plain_id(&id) => id,
            // The server would wait for an answer forever, and the caller with it.
            Some(Role::Request(_) | Role::Response(_)) => context.rpc_id.clone(),
            _ => serde_json::Value::Null,
        };
        if !rpc_id.is_null() {
            let error = (mcp::FORMAT.dialect.body)(&ClientError { rpc_id, ..grounds.client_error(context) });
            self.released.extend(sse::id_lines(&frame.bytes));
            self.released.extend(sse::event(Some("message"), &error.to_string()));
        }
        self.events_released += 1;
        true
    }

    /// The event that ends the stream with an error.
    pub fn error_event(&self, grounds: &Grounds, context: &RequestContext<'_>) -> Vec<u8> {
        let client_error = ClientError { events_sent: self.events_released, ..grounds.client_error(context) };
        self.dialect.stream_error(&client_error, self.layout.framing)
    }

    /// A silence of the upstream's own is left as it is, and a blank line would break Ollama's SDK.
    pub fn can_keep_alive(&self) -> bool {
        !self.frames.is_empty() && self.layout.framing != Framing::Ndjson
    }

    pub fn keep_alive(&self) -> Vec<u8> {
        self.dialect.keep_alive(self.layout.framing).filter(|_| self.can_keep_alive()).unwrap_or_default()
    }

    /// Whether bytes should leave as they are released, and not all at the end.
    pub fn flows(&self) -> bool {
        self.pace.is_some() || self.is_message_stream
    }

    pub fn is_message_stream(&self) -> bool {
        self.is_message_stream
    }

    pub fn is_encoded(&self) -> bool {
        self.decoder.is_some()
    }

    /// Whether no scan is running or called for.
    pub fn is_idle(&self) -> bool {
        !self.texts.is_scanning() && !self.texts.awaits_scan()
    }

    pub fn is_backed_up(&self) -> bool {
        self.texts.is_scanning() && self.frame_bytes + self.splitter.buffered() > READ_AHEAD_BYTES
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.pace.as_ref()?.deadline(&self.texts)
    }

    /// What counts towards `held_reply_bytes`.
    pub fn bytes(&self) -> usize {
        (self.splitter.buffered() + self.frame_bytes + self.released.len()).max(self.texts.bytes())
    }

    pub fn decoder_bytes(&self) -> usize {
        self.decoder.as_ref().map_or(0, Decoder::bytes)
    }

    pub fn windowed_answers(&mut self) -> impl Iterator<Item = String> {
        std::mem::take(&mut self.texts)
            .channels
            .into_iter()
            .filter_map(channel::Channel::into_windowed_answer)
    }

    /// Returns false if it stopped before the last whole frame, to have an MCP message judged by itself.
    fn take_frames(&mut self, context: &RequestContext<'_>, audit: &mut PhaseAudit) -> Result<bool, Refusal> {
        while self.broken.is_none() {
            if self.is_message_stream && !self.frames.is_empty() {
                return Ok(false);
            }
            let frame = match self.splitter.next_frame(context.limits.held_reply()) {
                Ok(Some(frame)) => frame,
                Ok(None) => break,
                Err(refusal) => return self.break_off(refusal).map(|()| true),
            };
            match self.read(&frame, context, audit) {
                Ok(parsed) => self.hold(frame, parsed, context)?,
                Err(refusal) => self.break_off(refusal)?,
            }
        }
        Ok(true)
    }

    fn break_off(&mut self, refusal: Refusal) -> Result<(), Refusal> {
        if !self.flows() {
            return Err(refusal);
        }
        self.broken = Some(refusal);
        Ok(())
    }

    fn read(
        &self,
        frame: &Frame,
        context: &RequestContext<'_>,
        audit: &mut PhaseAudit,
    ) -> Result<ParsedFrame, Refusal> {
        let parsed = match self.layout.read(frame, context) {
            Err(refusal)
                if refusal.code == Code::UnreadableContent
                    && !context.is_monitored()
                    && passes(&refusal, context) =>
            {
                audit.note(Exemption::Unreadable);
                ParsedFrame::default()
            }
            parsed => parsed?,
        };
        vet(&parsed.extraction, context, audit)?;
        Ok(parsed)
    }

    fn hold(
        &mut self,
        frame: Frame,
        mut parsed: ParsedFrame,
        context: &RequestContext<'_>,
    ) -> Result<(), Refusal> {
        if let Some(format) = parsed.format.filter(|format| !format.is_generic()) {
            self.dialect = format.dialect;
        }
        if context.endpoint.format.is_generic() && self.layout.framing == Framing::Sse {
            // MCP's older transport opens with the address to post to, which its client waits for.
            self.is_message_stream |= parsed.role.is_some() || frame.bytes.starts_with(b"event: endpoint");
        }
        if self.is_message_stream && self.frames.is_empty() {
            // Such a stream may stay open for days, so it keeps nothing from one message to the next.
            self.texts = Texts::default();
        }
        parsed.extraction.fields.retain(|field| context.policy.scans(field.segment.kind));
        for tool in
            parsed.extraction.fields.iter_mut().filter_map(|field: &mut Field| field.segment.tool.as_mut())
        {
            tool.group += self.tool_groups;
        }
        self.tool_groups += parsed.extraction.tool_groups;
        let frame = HeldFrame::new(frame, parsed, &mut self.texts)?;
        if self.is_message_stream {
            // Nothing more is read until this frame has left, so no text of it can wait for more.
            self.texts.close_all();
        }
        self.frame_bytes += frame.weight();
        self.frames.push_back(frame);
        if self.bytes() > context.limits.held_reply() { Err(Code::TooLarge.into()) } else { Ok(()) }
    }

    fn release(&mut self, context: &RequestContext<'_>, audit: &mut PhaseAudit) -> Result<(), Refusal> {
        while let Some(frame) = self.frames.front().filter(|frame| frame.is_cleared(&self.texts)) {
            let masked = match frame.masked(
                self.layout.framing,
                &mut self.texts,
                context.policy.signed_thinking,
                audit,
            ) {
                Ok(masked) => masked,
                Err(refusal)
                    if self.replace_message(&Grounds::new(refusal.clone(), Phase::Response), context) =>
                {
                    audit.refuse(refusal.code);
                    continue;
                }
                Err(refusal) => return Err(refusal),
            };
            let Some(frame) = self.frames.pop_front() else { break };
            self.frame_bytes -= frame.weight();
            self.is_changed |= masked.is_some();
            self.events_released += 1;
            let bytes = masked.unwrap_or(frame.bytes);
            if self.released.is_empty() { self.released = bytes } else { self.released.extend(bytes) }
        }
        Ok(())
    }
}

/// An MCP result names neither its tool nor its arguments, so the request supplies them.
fn add_call_to_result(segments: &mut Vec<Segment>, context: &RequestContext<'_>) {
    let Some(name) = &context.carried.tool_name else { return };
    let mut answered = None;
    for segment in segments.iter_mut().filter(|segment| segment.kind == Kind::ToolResult) {
        segment.tool = segment.tool.take().map(|tool| Tool { name: name.clone(), ..tool });
        answered = segment.tool.clone();
    }
    if let (Some(arguments), Some(tool)) = (&context.carried.tool_arguments, answered) {
        segments.push(Segment { tool: Some(tool), ..arguments.clone() });
    }
}
