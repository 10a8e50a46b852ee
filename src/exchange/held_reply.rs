//! A reply on its way through the hold.

use std::sync::Arc;

use super::audit::PhaseAudit;
use super::context::RequestContext;
use super::event_index::EventIndex;
use super::exemption::Exemption;
use super::hold::{Editor, HeldFrame, Hold, ParsedFrame, Release, Released, Scan};
use super::local_reply::Wording;
use super::message::{Headers, Moment};
use super::reply_reader::ReplyReader;
use super::unreadable;
use crate::config::Stream;
use crate::formats::mcp::{self, Role};
use crate::formats::{Closes, Dialect, Format};
use crate::framing::{Frame, Framing, sse};
use crate::guards::Outcomes;
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::{Kind, Segment, Tool};

/// How far reading runs ahead of a scan before the upstream is made to wait.
const READ_AHEAD_BYTES: usize = 512 * 1024;
/// How many waiting messages one scan covers. A block makes them all wait for a scan each.
const MOST_MESSAGES_TOGETHER: usize = 64;

pub struct HeldReply {
    pub hold: Hold,
    reader: ReplyReader,
    /// Whether a token stream is judged and released window by window.
    has_windows: bool,
    /// The API whose events the client is getting.
    dialect: &'static Dialect,
    event_index: EventIndex,
    /// How many of the next messages are judged by themselves, because together they were blocked.
    one_by_one: usize,
    /// Why the rest of the stream can't be read. What came before is still judged.
    broken: Option<Refusal>,
}

/// What a held reply needs next.
pub enum Step {
    Judge(Scan),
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
        let policy = context.policy;
        // Semantic rules need the whole answer. A reply that is held only for its placeholders has no reason to wait.
        let wants_windows = policy.stream == Stream::Windowed && policy.semantic.response.is_empty()
            || !policy.scans_replies();
        // A file that broke off with an error would pass for a whole one.
        let has_windows = can_stream && wants_windows && !context.asks_for_file;
        if context.asks_for_file {
            Arc::make_mut(&mut context.caller).locates_blocks = true;
        }
        let reader = ReplyReader::new(context, headers, has_windows)?;
        let release = release_for(&reader, has_windows);
        let passed = std::mem::take(&mut context.carried.passed);
        Ok(Self {
            hold: Hold::for_reply(release, context.policy.windows, passed, context.restores_values()),
            reader,
            has_windows,
            dialect: context.endpoint.dialect,
            event_index: EventIndex::default(),
            one_by_one: 0,
            broken: None,
        })
    }

    pub fn push(&mut self, bytes: Vec<u8>, end: bool, context: &RequestContext<'_>) -> Result<(), Refusal> {
        if self.broken.is_some() {
            return Ok(());
        }
        let shape = |reader: &ReplyReader| (reader.cutter.framing, reader.cutter.is_stream());
        let announced = shape(&self.reader);
        self.reader.push(bytes, end, context.limits.held_reply().saturating_sub(self.bytes()))?;
        if shape(&self.reader) != announced {
            self.hold.release = release_for(&self.reader, self.has_windows);
        }
        Ok(())
    }

    /// Reads what has arrived, releases what is settled, and says what has to happen next.
    pub fn advance(
        &mut self,
        context: &mut RequestContext<'_>,
        audit: &mut PhaseAudit,
        moment: Moment,
    ) -> Result<Step, Refusal> {
        loop {
            let is_caught_up = self.read_frames(context, audit, moment)?;
            let is_spent = self.reader.cutter.is_spent() || self.broken.is_some();
            if is_spent {
                self.hold.close();
            }
            self.hold.close_idle(moment.now);
            let placeholders =
                context.placeholders.as_mut().filter(|placeholders| placeholders.concern_the_reply());
            let mut editor = Editor { phase: Phase::Response, policy: context.policy, placeholders, audit };
            if let Err(refusal) = self.hold.release_settled(&mut editor) {
                self.refuse_held(refusal, context, audit)?;
            } else if self.hold.is_scan_due(moment) {
                if let Some(mut scan) = self.hold.begin_scan() {
                    add_call_to_result(&mut scan.segments, context);
                    return Ok(Step::Judge(scan));
                }
            } else if is_spent && !self.hold.has_frames() {
                return self.broken.take().map_or(Ok(Step::Finished), Err);
            } else if is_caught_up || self.hold.has_frames() {
                return Ok(Step::Wait);
            }
        }
    }

    pub fn end_scan(
        &mut self,
        ruling: Result<Outcomes, Refusal>,
        context: &RequestContext<'_>,
        audit: &mut PhaseAudit,
    ) -> Result<(), Refusal> {
        let ended = match ruling.and_then(|outcomes| self.hold.end_scan(&outcomes)) {
            Ok(has_unread_pages) if has_unread_pages => unreadable::check_media(context, audit),
            Ok(_) => Ok(()),
            Err(refusal) => Err(self.hold.name_batch_lines(refusal, &audit.latest.suspects)),
        };
        ended.or_else(|refusal| self.refuse_held(refusal, context, audit))
    }

    /// Refuses what is held. A stream of messages goes on, with an error in the place of each refused one. Any
    /// other reply has to end, so the refusal comes back.
    fn refuse_held(
        &mut self,
        refusal: Refusal,
        context: &RequestContext<'_>,
        audit: &mut PhaseAudit,
    ) -> Result<(), Refusal> {
        if self.hold.release != Release::Messages || !self.hold.has_frames() {
            return Err(refusal);
        }
        let messages = self.hold.take_frames();
        if messages.len() > 1 && refusal.code.is_verdict() {
            self.one_by_one = messages.len();
            self.reader.cutter.put_back(messages.into_iter().map(|message| message.bytes));
            return Ok(());
        }
        audit.refuse(refusal.code);
        let wording = Wording::new(&refusal, Phase::Response, audit, context);
        for message in messages {
            self.hold.released.append(Released::own(error_in_place_of(message, &wording, context)));
            self.hold.frames_released += 1;
        }
        Ok(())
    }

    /// What has been released, and the event that ends the stream with an error.
    pub fn end_with(mut self, wording: &Wording<'_>) -> Released {
        let error =
            wording.stream_ending(self.dialect, self.reader.cutter.framing, self.hold.frames_released);
        self.hold.released.append(Released::own(error));
        self.hold.released
    }

    /// Whether the client's protocol has a way to say that a stream has failed.
    pub fn can_carry_error(&self) -> bool {
        !self.reader.cutter.is_raw_text()
    }

    /// `None` while nothing is held, since a silence of the upstream's own is left as it is.
    pub fn keep_alive(&self) -> Option<Vec<u8>> {
        if self.hold.has_frames() { self.dialect.keep_alive(self.reader.cutter.framing) } else { None }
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

    pub fn has_large_unfinished_frame(&self) -> bool {
        self.flows() && self.reader.cutter.buffered_bytes() > READ_AHEAD_BYTES
    }

    pub fn is_backed_up(&self) -> bool {
        self.hold.is_scanning()
            && self.hold.frame_bytes() + self.reader.cutter.buffered_bytes() > READ_AHEAD_BYTES
    }

    /// What counts towards `held_reply_bytes`.
    pub fn bytes(&self) -> usize {
        let in_frames =
            self.reader.cutter.buffered_bytes() + self.hold.frame_bytes() + self.hold.released.len();
        in_frames.max(self.hold.text_bytes())
    }

    pub fn decoder_bytes(&self) -> usize {
        self.reader.decoder_bytes()
    }

    /// Returns false if it stopped before the last whole frame, to have the held messages judged first.
    fn read_frames(
        &mut self,
        context: &RequestContext<'_>,
        audit: &mut PhaseAudit,
        moment: Moment,
    ) -> Result<bool, Refusal> {
        let mut most_messages = if self.hold.has_frames() { 0 } else { MOST_MESSAGES_TOGETHER };
        while self.broken.is_none() {
            if self.hold.release == Release::Messages
                && self.hold.has_frames()
                && self.hold.frame_count() >= most_messages
            {
                return Ok(false);
            }
            let parsed = match self.reader.next_frame(context.limits.held_reply()) {
                Ok(None) => break,
                Ok(Some(frame)) => self.parse(frame, context, audit),
                Err(refusal) => Err(refusal),
            };
            match parsed {
                Ok(parsed) => self.add(parsed, context, moment)?,
                Err(refusal) if self.flows() => self.broken = Some(refusal),
                Err(refusal) => return Err(refusal),
            }
            if self.one_by_one > 0 {
                (self.one_by_one, most_messages) = (self.one_by_one - 1, 1);
            }
        }
        Ok(true)
    }

    fn parse(
        &mut self,
        frame: Frame,
        context: &RequestContext<'_>,
        audit: &mut PhaseAudit,
    ) -> Result<ParsedFrame, Refusal> {
        let mut parsed =
            ParsedFrame::without_text(frame.bytes, self.reader.cutter.framing, Exemption::Structural);
        if let Err(refusal) = self.reader.parse(&mut parsed, frame.unterminated) {
            if !unreadable::may_pass(&refusal, context) {
                return Err(refusal);
            }
            // The reply's headers may leave before this frame does, and they must say so already.
            audit.note(Exemption::Unreadable);
            parsed.exemption = Exemption::Unreadable;
        }
        if parsed.keep_in_scope(context.restores_values(), |kind, _, _| context.judges_in_reply(kind)) {
            audit.note(Exemption::OutOfScope);
        }
        if parsed.extraction.has_embedding {
            audit.note(Exemption::Embedding);
        }
        unreadable::check_parts(&mut parsed.extraction, context, audit)?;
        Ok(parsed)
    }

    fn add(
        &mut self,
        mut parsed: ParsedFrame,
        context: &RequestContext<'_>,
        moment: Moment,
    ) -> Result<(), Refusal> {
        let mut was_misread = std::mem::take(&mut self.reader.misread_earlier_events);
        // Some servers count their events in the index of their only choice.
        let mut lanes = parsed.extraction.fields.iter().filter_map(|field| Some(field.channel?.lane));
        let first_lane = lanes.next();
        let has_one_choice = !context.asks_for_choices && lanes.all(|lane| Some(lane) == first_lane);
        let may_count_events =
            |format: &Format| format.is_generic() || format.has_choices() && has_one_choice;
        if parsed.format.is_some_and(may_count_events) && !was_misread {
            was_misread = self.event_index.assign_lanes(&mut parsed.extraction);
        }
        if was_misread && !self.hold.has_scanned {
            let earlier = self.hold.take_frames().into_iter().map(|frame| frame.bytes);
            self.reader.cutter.put_back(earlier.chain([parsed.bytes]));
            return Ok(());
        }
        if let Some(format) = parsed.format.filter(|format| !format.is_generic()) {
            self.dialect = format.dialect;
        }
        // MCP's older transport opens with the address to post to, which its client waits for.
        let is_mcp = parsed.role.is_some() || parsed.bytes.starts_with(b"event: endpoint");
        if is_mcp && context.endpoint.format.is_generic() && self.reader.cutter.framing == Framing::Sse {
            self.hold.release = Release::Messages;
            self.reader.expect_mcp();
        }
        if matches!(parsed.role, Some(Role::Response(_))) {
            parsed.extraction.closes = Closes::All;
        }
        self.hold.add(parsed, moment.now)?;
        if self.bytes() > context.limits.held_reply() {
            return Err(Code::TooLarge.into());
        }
        Ok(())
    }
}

fn release_for(reader: &ReplyReader, has_windows: bool) -> Release {
    if reader.cutter.framing == Framing::Sse && reader.is_mcp() {
        Release::Messages
    } else if reader.cutter.is_stream() && has_windows && !reader.is_error {
        Release::Windows
    } else {
        Release::Whole
    }
}

/// The event that the client gets instead of a refused MCP message, which is none for a notification.
fn error_in_place_of(message: HeldFrame, wording: &Wording<'_>, context: &RequestContext<'_>) -> Vec<u8> {
    let rpc_id = match message.role {
        // An id with words in it may be the very text that was refused.
        Some(Role::Response(id)) if mcp::is_plain_id(&id) => id,
        // The server would wait for an answer forever, and the caller with it.
        Some(Role::Request(_) | Role::Response(_)) => context.rpc_id.clone(),
        Some(Role::Notification) | None => serde_json::Value::Null,
    };
    if rpc_id.is_null() {
        return Vec::new();
    }
    [sse::id_lines(&message.bytes), wording.mcp_event(rpc_id)].concat()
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
