//! A reply on its way through the hold.

use super::audit::PhaseAudit;
use super::context::RequestContext;
use super::exemption::Exemption;
use super::hold::{Editor, Hold, ParsedFrame, Release, Released};
use super::local_reply::Wording;
use super::message::{Headers, Moment};
use super::reply_reader::ReplyReader;
use super::unreadable;
use crate::config::Stream;
use crate::formats::mcp::{self, Role};
use crate::formats::{Dialect, ReplyPart};
use crate::framing::{Frame, Framing, sse};
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::{Kind, Segment, Tool};

/// How far reading runs ahead of a scan before the upstream is made to wait.
const READ_AHEAD_BYTES: usize = 512 * 1024;

pub struct HeldReply {
    pub hold: Hold,
    reader: ReplyReader,
    /// The API whose events the client is getting.
    dialect: &'static Dialect,
    /// Why the rest of the stream can't be read. What came before is still judged.
    broken: Option<Refusal>,
}

/// What a held reply needs next.
pub enum Step {
    Judge(Vec<Segment>),
    Wait,
    Finished,
}

impl HeldReply {
    /// `can_stream` says whether bytes that are released early can reach the client early.
    pub fn new(
        context: &mut RequestContext<'_>,
        headers: &Headers,
        can_stream: bool,
    ) -> Result<Self, Refusal> {
        let (reader, policy) = (ReplyReader::new(context, headers)?, context.policy);
        // Semantic rules need the whole answer.
        let wants_windows = policy.stream == Stream::Windowed && policy.semantic.response.is_empty();
        let is_success = headers.get(":status").starts_with('2');
        let release = if context.endpoint.format.is_mcp() && reader.framing == Framing::Sse {
            Release::Messages
        } else if can_stream && wants_windows && is_success && reader.part == ReplyPart::Event {
            Release::Windows
        } else {
            Release::Whole
        };
        let hold = Hold::for_reply(release, policy.windows, std::mem::take(&mut context.carried.passed));
        Ok(Self { hold, reader, dialect: context.endpoint.dialect, broken: None })
    }

    pub fn push(&mut self, bytes: Vec<u8>, end: bool, context: &RequestContext<'_>) -> Result<(), Refusal> {
        if self.broken.is_some() {
            return Ok(());
        }
        self.reader.push(bytes, end, context.limits.held_reply().saturating_sub(self.bytes()))
    }

    /// Reads what has arrived, releases what is settled, and says what has to happen next.
    pub fn advance(
        &mut self,
        context: &RequestContext<'_>,
        audit: &mut PhaseAudit,
        moment: Moment,
    ) -> Result<Step, Refusal> {
        loop {
            let is_caught_up = self.read_frames(context, audit)?;
            let is_spent = self.reader.is_spent() || self.broken.is_some();
            if is_spent {
                self.hold.close();
            }
            let mut editor = Editor { phase: Phase::Response, policy: context.policy, audit };
            if let Err(refusal) = self.hold.release_settled(&mut editor) {
                self.refuse_held(refusal, context, audit)?;
            }
            if self.hold.is_scan_due(moment) {
                let mut segments = self.hold.begin_scan();
                if !segments.is_empty() {
                    add_call_to_result(&mut segments, context);
                    return Ok(Step::Judge(segments));
                }
            } else if is_spent && !self.hold.has_frames() {
                return self.broken.take().map_or(Ok(Step::Finished), Err);
            } else if is_caught_up || self.hold.has_frames() {
                return Ok(Step::Wait);
            }
        }
    }

    /// Refuses what is held. A stream of messages goes on, with an error in the message's place. Any other
    /// reply has to end, so the refusal comes back.
    pub fn refuse_held(
        &mut self,
        refusal: Refusal,
        context: &RequestContext<'_>,
        audit: &mut PhaseAudit,
    ) -> Result<(), Refusal> {
        if self.hold.release != Release::Messages {
            return Err(refusal);
        }
        // What came before a stream turned out to be MCP goes with its first message.
        let Some(message) = self.hold.take_frames().pop_back() else { return Err(refusal) };
        audit.refuse(refusal.code);
        let rpc_id = match message.role {
            // An id with words in it may be the very text that was refused.
            Some(Role::Response(id)) if mcp::is_plain_id(&id) => id,
            // The server would wait for an answer forever, and the caller with it.
            Some(Role::Request(_) | Role::Response(_)) => context.rpc_id.clone(),
            Some(Role::Notification) | None => serde_json::Value::Null,
        };
        let mut error = Vec::new();
        if !rpc_id.is_null() {
            error = sse::id_lines(&message.bytes);
            error.extend(Wording::new(&refusal, Phase::Response, audit, context).mcp_event(rpc_id));
        }
        self.hold.released.append(Released::own(error));
        self.hold.frames_released += 1;
        Ok(())
    }

    /// What has been released, and the event that ends the stream with an error.
    pub fn end_with(mut self, wording: &Wording<'_>) -> Released {
        let error = wording.stream_ending(self.dialect, self.reader.framing, self.hold.frames_released);
        self.hold.released.append(Released::own(error));
        self.hold.released
    }

    /// `None` while nothing is held, since a silence of the upstream's own is left as it is.
    pub fn keep_alive(&self) -> Option<Vec<u8>> {
        if self.hold.has_frames() { self.dialect.keep_alive(self.reader.framing) } else { None }
    }

    /// Whether bytes should leave as they are released, and not all at the end.
    pub fn flows(&self) -> bool {
        self.hold.release != Release::Whole
    }

    pub fn is_compressed(&self) -> bool {
        self.reader.is_compressed()
    }

    /// Whether the bytes could not even be cut into frames, so that nothing more can be said of them.
    pub fn is_undecodable(&self) -> bool {
        self.reader.is_undecodable
    }

    pub fn is_backed_up(&self) -> bool {
        self.hold.is_scanning() && self.hold.frame_bytes() + self.reader.buffered_bytes() > READ_AHEAD_BYTES
    }

    /// What counts towards `held_reply_bytes`.
    pub fn bytes(&self) -> usize {
        let in_frames = self.reader.buffered_bytes() + self.hold.frame_bytes() + self.hold.released.len();
        in_frames.max(self.hold.text_bytes())
    }

    pub fn decoder_bytes(&self) -> usize {
        self.reader.decoder_bytes()
    }

    /// Returns false if it stopped before the last whole frame, to have a message judged by itself.
    fn read_frames(&mut self, context: &RequestContext<'_>, audit: &mut PhaseAudit) -> Result<bool, Refusal> {
        while self.broken.is_none() {
            if self.hold.release == Release::Messages && self.hold.has_frames() {
                return Ok(false);
            }
            let parsed = match self.reader.next_frame(context.limits.held_reply()) {
                Ok(None) => break,
                Ok(Some(frame)) => self.parse(frame, context, audit),
                Err(refusal) => Err(refusal),
            };
            match parsed {
                Ok(parsed) => self.add(parsed, context)?,
                Err(refusal) if self.flows() => self.broken = Some(refusal),
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(true)
    }

    fn parse(
        &self,
        frame: Frame,
        context: &RequestContext<'_>,
        audit: &mut PhaseAudit,
    ) -> Result<ParsedFrame, Refusal> {
        let mut parsed = ParsedFrame::without_text(frame.bytes, self.reader.framing, Exemption::Structural);
        if let Err(refusal) = self.reader.parse(&mut parsed, frame.unterminated, context) {
            if !unreadable::may_pass(&refusal, context) {
                return Err(refusal);
            }
            // The reply's headers may leave before this frame does, and they must say so already.
            audit.note(Exemption::Unreadable);
            parsed.exemption = Exemption::Unreadable;
        }
        unreadable::check_parts(&parsed.extraction, context, audit)?;
        Ok(parsed)
    }

    fn add(&mut self, mut parsed: ParsedFrame, context: &RequestContext<'_>) -> Result<(), Refusal> {
        if let Some(format) = parsed.format.filter(|format| !format.is_generic()) {
            self.dialect = format.dialect;
        }
        // MCP's older transport opens with the address to post to, which its client waits for.
        let is_mcp = parsed.role.is_some() || parsed.bytes.starts_with(b"event: endpoint");
        if is_mcp && context.endpoint.format.is_generic() && self.reader.framing == Framing::Sse {
            self.hold.release = Release::Messages;
        }
        parsed.keep_in_scope(|field| context.policy.scans(field.segment.kind));
        self.hold.add(parsed)?;
        if self.bytes() > context.limits.held_reply() {
            return Err(Code::TooLarge.into());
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
