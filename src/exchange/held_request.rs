//! A request on its way through the hold.

use std::collections::HashSet;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::audit::PhaseAudit;
use super::context::RequestContext;
use super::exemption::Exemption;
use super::hold::{Editor, Hold, ParsedFrame, Permit, Released, release};
use super::message::{Headers, Wiring};
use super::request_reader::RequestBody;
use super::unreadable;
use crate::budget::Lease;
use crate::config::{History, Policy};
use crate::formats::{Extraction, Operation};
use crate::guards::Outcomes;
use crate::json;
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::{Age, Kind, Segment};

pub struct HeldRequest {
    pub headers: Headers,
    hold: Hold,
    unstreamed: Option<Vec<u8>>,
    _lease: Lease,
}

impl HeldRequest {
    /// Applies the policy to a body that was read. Returns the request and the segments to judge.
    pub fn new(
        context: &mut RequestContext<'_>,
        headers: Headers,
        body: RequestBody,
        lease: Lease,
        audit: &mut PhaseAudit,
    ) -> Result<(Self, Vec<Segment>), Refusal> {
        let needs_prompt =
            context.endpoint.operation == Operation::Generate && headers.get(":method") == "POST";
        let lacks_prompt = needs_prompt && body.frames.iter().all(|frame| has_no_prompt(&frame.extraction));
        let mut hold = Hold::for_request(context.policy.windows);
        let mut conversation = None;
        for mut frame in body.frames {
            unreadable::check_parts(&frame.extraction, context, audit)?;
            if frame.extraction.has_stored_history {
                audit.note(Exemption::StoredHistory);
            }
            conversation = conversation.or(frame.extraction.conversation.take());
            keep_in_scope(&mut frame, context.policy);
            hold.add(frame)?;
        }
        if lacks_prompt {
            unreadable::enforce(Code::EmptyPrompt.into(), context, audit)?;
        }
        hold.close();
        let segments = hold.begin_scan();
        context.identify(&body.model, conversation, &segments);
        Ok((Self { headers, hold, unstreamed: body.unstreamed, _lease: lease }, segments))
    }

    /// The request for when it goes on before its verdict. The proxy still has the bytes of an unchanged one.
    pub fn release_early(&mut self, audit: &mut PhaseAudit) -> Released {
        let permit = Permit::Exempt(Exemption::VerdictFollows);
        match &self.unstreamed {
            Some(unstreamed) => release(unstreamed.clone(), permit, audit).changed(),
            None => release(Vec::new(), permit, audit),
        }
    }

    pub fn end_scan(&mut self, outcomes: &Outcomes) {
        self.hold.end_scan(outcomes);
    }

    /// The request with its outcomes applied. It is `changed` only if they changed it.
    pub fn release(
        &mut self,
        context: &RequestContext<'_>,
        audit: &mut PhaseAudit,
    ) -> Result<Released, Refusal> {
        self.hold.release_settled(&mut Editor { phase: Phase::Prompt, policy: context.policy, audit })?;
        if self.hold.has_frames() {
            return Err(Refusal::because(Code::Misconfigured, "the request has text that was not judged"));
        }
        Ok(std::mem::take(&mut self.hold.released))
    }

    /// The body to forward, unless its changes would not reach the upstream whole.
    pub fn check_changes(&self, body: Released, wiring: Wiring) -> Result<Released, Refusal> {
        if !body.is_changed() {
            return Ok(if self.unstreamed.is_some() { body.changed() } else { body });
        }
        let obstacle = if wiring == Wiring::Authorizer {
            "the prompt needs a mask, which this route can't apply"
        } else if self.headers.get("authorization").starts_with("AWS4-") {
            "the prompt needs a mask, which would break the request's signature"
        } else if self.header_repeats_masked_argument(body.as_bytes()) {
            "an argument needs a mask, and an Mcp-Param header repeats it"
        } else {
            return Ok(body);
        };
        Err(Refusal::because(Code::PromptBlocked, obstacle))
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

fn has_no_prompt(extraction: &Extraction) -> bool {
    let has_other_input = extraction.has_tool_result || extraction.has_media || extraction.has_stored_history;
    let has_user_text = extraction.fields.iter().any(|field| field.segment.kind == Kind::User);
    let is_no_generation = extraction.generates_nothing && extraction.fields.is_empty();
    !has_user_text && !has_other_input && !is_no_generation && extraction.unreadable.is_none()
}

/// Applies `scan` and `history`.
fn keep_in_scope(frame: &mut ParsedFrame, policy: &Policy) {
    let group = |segment: &Segment| segment.tool.as_ref().map(|tool| tool.group);
    let segments = frame.extraction.fields.iter().map(|field| &field.segment);
    // The call that a new result answers is part of that result's tool event.
    let answered: HashSet<usize> =
        segments.filter(|segment| segment.age == Age::Newest).filter_map(group).collect();
    frame.keep_in_scope(|field| {
        let segment = &field.segment;
        let is_message =
            matches!(segment.kind, Kind::User | Kind::Assistant | Kind::ToolCall | Kind::ToolResult);
        let is_answered = group(segment).is_some_and(|group| answered.contains(&group));
        let is_old = is_message && segment.age == Age::History && !is_answered;
        policy.scans(segment.kind) && !(is_old && policy.history == History::Latest)
    });
}
