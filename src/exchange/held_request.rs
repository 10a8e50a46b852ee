//! A request on its way through the hold.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::audit::PhaseAudit;
use super::context::RequestContext;
use super::exemption::Exemption;
use super::hold::{Editor, Hold, ParsedFrame, Permit, Released, Scan, release};
use super::message::{Headers, Wiring};
use super::request_reader::RequestBody;
use super::unreadable;
use crate::budget::Lease;
use crate::config::{History, OnBlockedContext};
use crate::formats::{Extraction, Operation};
use crate::guards::Outcomes;
use crate::json;
use crate::outcome::Outcome;
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::{Age, Kind, Segment};

pub struct HeldRequest {
    pub headers: Headers,
    hold: Hold,
    unstreamed: Option<Vec<u8>>,
    lease: Lease,
}

impl HeldRequest {
    /// Applies the policy to a body that was read. Returns the request and what to judge of it.
    pub fn new(
        context: &mut RequestContext<'_>,
        headers: Headers,
        body: RequestBody,
        lease: Lease,
        audit: &mut PhaseAudit,
        now: Instant,
    ) -> Result<(Self, Option<Scan>), Refusal> {
        let needs_prompt = context.endpoint.operation == Operation::Generate && context.is_post;
        let lacks_prompt = needs_prompt && body.frames.iter().all(|frame| has_no_prompt(&frame.extraction));
        let mut hold = Hold::for_request(context.policy.windows);
        let is_batch = body.frames.iter().any(|frame| frame.extraction.batch_line_id.is_some());
        let mut conversation = None;
        for mut frame in body.frames {
            if frame.extraction.has_stored_history {
                audit.note(Exemption::StoredHistory);
            }
            conversation = conversation.or(frame.extraction.conversation.take());
            if keep_in_scope(&mut frame, context) {
                audit.note(Exemption::OutOfScope);
            }
            unreadable::check_parts(&mut frame.extraction, context, audit)?;
            if context.policy.on_blocked_context == OnBlockedContext::Replace {
                frame.age_resent_documents();
            }
            hold.add(frame, now)?;
        }
        if lacks_prompt {
            unreadable::enforce(Code::EmptyPrompt.into(), context, audit)?;
        }
        hold.close();
        let scan = hold.begin_scan();
        context.identify(&body.model, conversation, scan.as_ref().map_or(&[], |scan| &scan.segments));
        let caller = Arc::make_mut(&mut context.caller);
        caller.has_no_history = is_batch || context.endpoint.operation == Operation::Embed;
        caller.locates_blocks = is_batch;
        Ok((Self { headers, hold, unstreamed: body.unstreamed, lease }, scan))
    }

    /// About how much memory the request takes.
    pub fn bytes(&self) -> usize {
        self.lease.bytes()
    }

    /// The request for when it goes on before its verdict. The proxy still has the bytes of an unchanged one.
    pub fn release_early(&mut self, audit: &mut PhaseAudit) -> Released {
        let permit = Permit::Exempt(Exemption::VerdictFollows);
        match &self.unstreamed {
            Some(unstreamed) => release(unstreamed.clone(), permit, audit).changed(),
            None => release(Vec::new(), permit, audit),
        }
    }

    pub fn end_scan(
        &mut self,
        segments: &[Segment],
        ruling: Result<Outcomes, Refusal>,
        context: &mut RequestContext<'_>,
        audit: &mut PhaseAudit,
    ) -> Result<(), Refusal> {
        let outcomes =
            ruling.map_err(|refusal| self.hold.name_batch_lines(refusal, &audit.latest.suspects))?;
        if let Some(index) = self.blocked_newest_prompt(segments, &outcomes, &audit.latest.remembered_blocks)
        {
            audit.suspects.retain(|suspect| suspect.kind == Kind::User && suspect.age == Age::Newest);
            return Err(self.hold.name_batch_lines(Code::PromptBlocked.into(), &[index]));
        }
        if self.hold.end_scan(&outcomes)? {
            unreadable::check_media(context, audit)?;
        }
        context.carried.keep(segments, &outcomes, context.policy, context.endpoint.format);
        Ok(())
    }

    /// The request with the outcomes of its segments applied. It is `changed` only if they changed it.
    pub fn release(
        &mut self,
        segments: &[Segment],
        context: &mut RequestContext<'_>,
        audit: &mut PhaseAudit,
    ) -> Result<Released, Refusal> {
        if let Some(placeholders) = &mut context.placeholders {
            self.hold.collect_values(placeholders)?;
            placeholders.note_request(segments, audit.has(Exemption::StoredHistory))?;
            placeholders.prepare_to_hide()?;
        }
        let placeholders = context.placeholders.as_mut().filter(|placeholders| placeholders.has_values());
        self.hold.release_settled(&mut Editor {
            phase: Phase::Prompt,
            policy: context.policy,
            placeholders,
            audit,
        })?;
        if self.hold.has_frames() {
            return Err(Refusal::because(Code::Misconfigured, "the request has text that was not judged"));
        }
        Ok(std::mem::take(&mut self.hold.released))
    }

    /// The body to forward, unless its changes would not reach the upstream whole.
    pub fn check_changes(
        &self,
        body: Released,
        wiring: Wiring,
        audit: &PhaseAudit,
    ) -> Result<Released, Refusal> {
        if !body.is_changed() {
            return Ok(if self.unstreamed.is_some() { body.changed() } else { body });
        }
        let obstacle = if wiring == Wiring::Authorizer {
            "the prompt needs a mask, which this route can't apply"
        } else if self.headers.get("authorization").starts_with("AWS4-") {
            "the prompt needs a mask, which would break the request's signature"
        } else if self.header_repeats_masked_argument(body.as_bytes()) {
            "an argument needs a mask, and an Mcp-Param header repeats it"
        } else if self.changes_declared_upload_size(&body) {
            "the file needs a mask, which would change the size that its upload has declared"
        } else {
            return Ok(body);
        };
        if audit.has_replaced() {
            // The blocked item can't be taken out, so the block stands.
            return Err(Code::PromptBlocked.into());
        }
        Err(Refusal::because(Code::PromptBlocked, obstacle))
    }

    /// A blocked text of the newest turn is replaced only if the user has written something newer since: a later
    /// message of the same conversation, or a later part of a message that was refused without it.
    fn blocked_newest_prompt(
        &self,
        segments: &[Segment],
        outcomes: &Outcomes,
        refused_before: &[usize],
    ) -> Option<usize> {
        let is_prompt =
            |index: &usize| segments[*index].kind == Kind::User && segments[*index].age == Age::Newest;
        let blocked =
            (0..segments.len()).filter(is_prompt).filter(|&index| *outcomes.of(index) == Outcome::Block);
        let (first, last_unknown) =
            (blocked.clone().next()?, blocked.rev().find(|index| !refused_before.contains(index)));
        let Some(newest) = segments.iter().rposition(|segment| segment.kind == Kind::User && segment.prose)
        else {
            return Some(first);
        };
        // Segments are in the body's order, so what holds for these two holds for those between them.
        if self.hold.are_in_one_message(first, newest).is_none() {
            return Some(first);
        }
        last_unknown.filter(|&index| self.hold.are_in_one_message(index, newest) != Some(false))
    }

    fn changes_declared_upload_size(&self, body: &Released) -> bool {
        let is_upload = !self.headers.get("x-goog-upload-command").is_empty();
        is_upload && self.headers.get("content-length") != body.len().to_string()
    }

    fn header_repeats_masked_argument(&self, masked: &[u8]) -> bool {
        let repeats: Vec<_> = self.headers.starting_with("mcp-param-").collect();
        if repeats.is_empty() {
            return false;
        }
        let masked = String::from_utf8_lossy(masked);
        let masked = json::unquote(&masked);
        repeats.into_iter().any(|(_, value)| {
            let encoded = value.strip_prefix("=?base64?").and_then(|value| value.strip_suffix("?="));
            let decoded = encoded.and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
            !masked.contains(&*String::from_utf8_lossy(decoded.as_deref().unwrap_or(value.as_bytes())))
        })
    }
}

/// Whether the request has no text at all, and nothing that stands in for some.
fn has_no_prompt(extraction: &Extraction) -> bool {
    let has_other_input = extraction.has_tool_result
        || extraction.has_media
        || extraction.has_stored_history
        || !extraction.documents.is_empty();
    extraction.fields.is_empty()
        && !has_other_input
        && !extraction.generates_nothing
        && extraction.unreadable.is_none()
}

/// Applies `scan` and `history`, and says whether they leave anything out.
fn keep_in_scope(frame: &mut ParsedFrame, context: &RequestContext<'_>) -> bool {
    let group = |segment: &Segment| segment.tool.as_ref().map(|tool| tool.group);
    let segments = frame.extraction.fields.iter().map(|field| &field.segment);
    // The call that a new result answers is part of that result's tool event.
    let answered: HashSet<usize> =
        segments.filter(|segment| segment.age == Age::Newest).filter_map(group).collect();
    frame.keep_in_scope(context.placeholders.is_some(), |kind, age, tool| {
        let is_message = matches!(kind, Kind::User | Kind::Assistant | Kind::ToolCall | Kind::ToolResult);
        let is_answered = tool.is_some_and(|tool| answered.contains(&tool.group));
        let is_old = is_message && age == Age::History && !is_answered;
        context.judges(kind) && !(is_old && context.policy.history == History::Latest)
    })
}
