//! The exchange's transitions until the request has gone on.

use super::audit::Progress;
use super::exemption::Exemption;
use super::held_request::HeldRequest;
use super::hold::{Permit, Released, release};
use super::message::{BodyMode, HeaderEdits, Headers, Moment, Output, RequestHead, Wiring};
use super::state::{Ending, ReplyState, RequestState};
use super::{Exchange, request_reader, unreadable};
use crate::config::{Masks, NoPolicy, OnBlockedContext, PromptScan};
use crate::formats::Operation;
use crate::framing::compression;
use crate::guards::{GuardInput, Outcomes};
use crate::refusal::{Code, Phase, Refusal};

impl Exchange<'_> {
    pub(super) fn on_request_head(&mut self, head: RequestHead, moment: Moment) -> Result<(), Refusal> {
        if !matches!(self.request, RequestState::Unseen) {
            return Err(self.misconfigured("the proxy sent a request's headers twice"));
        }
        self.audit.prompt.progress = Progress::Running;
        match self.context.no_policy {
            Some(NoPolicy::Unknown) => {
                return Err(self.misconfigured("the route names an unknown policy, or no policy applies"));
            }
            Some(NoPolicy::AmbiguousPath) => {
                return Err(Refusal::unreadable("its path can be read in several ways"));
            }
            None => {}
        }
        if self.context.asks_for_upgrade || head.headers.get(":method") == "CONNECT" {
            return self.on_tunnel(&head.headers);
        }
        if !self.context.is_skipped {
            self.check_wiring()?;
        }
        let edits = self.request_head_edits(&head.headers);
        let body_follows = head.has_body && self.request_mode() != BodyMode::NotSent;
        if self.context.is_skipped {
            self.relay_request(Exemption::Skipped);
        } else if self.context.wiring == Wiring::Authorizer && head.headers.get(":method").is_empty() {
            // Istio asks about the connections of TCP listeners too, whose bytes it never shows.
            self.relay_request(Exemption::NotHttp);
        } else if !self.context.judges_requests() && self.request_mode() != BodyMode::Buffered {
            self.relay_request(Exemption::OutOfScope);
        } else if body_follows {
            self.request = RequestState::AwaitingBody(head.headers);
        } else {
            self.read_empty_request(head.headers, moment)?;
        }
        self.send(Output::RequestHead(edits));
        if self.context.wiring == Wiring::Authorizer && !body_follows {
            self.reply = ReplyState::Done(Ending::Delivered);
        }
        Ok(())
    }

    pub(super) fn on_request_body(&mut self, body: Vec<u8>, moment: Moment) -> Result<(), Refusal> {
        match std::mem::replace(&mut self.request, RequestState::Done) {
            RequestState::AwaitingBody(headers) => {
                let content_type = headers.get("content-type").to_owned();
                if let Some(body) = self.read_request(headers, body, moment)? {
                    self.forward_request(body, &content_type);
                }
            }
            RequestState::Relayed(exemption) => {
                self.request = RequestState::Relayed(exemption);
                let body = release(body, Permit::Exempt(exemption), &mut self.audit.prompt);
                self.forward_request(body, "");
            }
            _ => {
                return Err(self
                    .misconfigured("the filter needs request_header_mode SEND and a BUFFERED request body"));
            }
        }
        Ok(())
    }

    pub(super) fn on_request_trailers(&mut self, moment: Moment) -> Result<(), Refusal> {
        if let RequestState::AwaitingBody(headers) = &mut self.request {
            // Trailers straight after the headers mean that the body is empty.
            let headers = std::mem::take(headers);
            self.read_empty_request(headers, moment)?;
        }
        if matches!(self.request, RequestState::Unseen | RequestState::Held(_)) {
            return Err(self.misconfigured("the proxy sent a request's trailers out of turn"));
        }
        self.send(Output::RequestTrailers);
        Ok(())
    }

    pub(super) fn on_prompt_verdict(
        &mut self,
        input: GuardInput,
        ruling: Result<Outcomes, Refusal>,
    ) -> Result<(), Refusal> {
        let wiring = self.context.wiring;
        match std::mem::replace(&mut self.request, RequestState::Done) {
            RequestState::Held(mut request) => {
                let body = self.apply_outcomes(&mut request, &input, ruling)?;
                let body = request.check_changes(body, wiring, &self.audit.prompt)?;
                self.forward_request(body, request.headers.get("content-type"));
            }
            RequestState::Racing(mut request) => {
                if self.apply_outcomes(&mut request, &input, ruling)?.is_changed() {
                    self.audit.prompt.is_masked = false;
                    self.audit.prompt.note(Exemption::MaskNotApplied);
                }
            }
            RequestState::Shadowed(mut request) => {
                let body = self.apply_outcomes(&mut request, &input, ruling);
                if let Err(refusal) =
                    body.and_then(|body| request.check_changes(body, wiring, &self.audit.prompt))
                {
                    self.audit.prompt.refuse(refusal.code);
                }
                // The model got the values themselves.
                self.context.placeholders = None;
            }
            _ => return Ok(()),
        }
        self.audit.prompt.progress = Progress::Complete;
        Ok(())
    }

    pub(super) fn check_wiring(&self) -> Result<(), Refusal> {
        let context = &self.context;
        let reads_replies = context.judges_replies() || context.policy.masks == Masks::Reversible;
        let fault = match self.context.wiring {
            Wiring::Unknown => "the filter must not be in observability mode, and needs Envoy 1.36 or later",
            Wiring::Processor { request, .. }
                if request != BodyMode::Buffered && context.judges_requests() =>
            {
                "the filter's request_body_mode must be BUFFERED or FULL_DUPLEX_STREAMED"
            }
            Wiring::Processor { request: BodyMode::FullDuplex, .. } => {
                "the filter's request_body_mode must be BUFFERED or FULL_DUPLEX_STREAMED"
            }
            Wiring::Processor { reply: BodyMode::NotSent | BodyMode::Leaky, .. } if reads_replies => {
                "the policy scans replies, so response_body_mode must be FULL_DUPLEX_STREAMED or BUFFERED"
            }
            _ => return Ok(()),
        };
        Err(self.misconfigured(fault))
    }

    /// There is no body to answer for, so nothing is forwarded.
    fn read_empty_request(&mut self, headers: Headers, moment: Moment) -> Result<(), Refusal> {
        self.read_request(headers, Vec::new(), moment).map(drop)
    }

    /// Returns the body if it goes on now, without waiting for a verdict.
    fn read_request(
        &mut self,
        headers: Headers,
        body: Vec<u8>,
        moment: Moment,
    ) -> Result<Option<Released>, Refusal> {
        let mut lease = self.lease.sibling();
        let body = match request_reader::read(&mut self.context, &headers, body, &mut lease) {
            Ok(body) => body,
            Err(refusal) => {
                self.pass_unread(refusal)?;
                // The proxy still has the bytes.
                return Ok(Some(release(
                    Vec::new(),
                    Permit::Exempt(Exemption::Unreadable),
                    &mut self.audit.prompt,
                )));
            }
        };
        let (mut request, scan) =
            HeldRequest::new(&mut self.context, headers, body, lease, &mut self.audit.prompt, moment.now)?;
        let Some(scan) = scan else {
            self.request = RequestState::Done;
            self.audit.prompt.progress = Progress::Complete;
            let body = request.release(&[], &mut self.context, &mut self.audit.prompt)?;
            return request.check_changes(body, self.context.wiring, &self.audit.prompt).map(Some);
        };
        self.judge(Phase::Prompt, scan, moment.now);
        let gone_on = if self.context.is_monitored() {
            RequestState::Shadowed
        } else if self.may_race() {
            RequestState::Racing
        } else {
            self.request = RequestState::Held(Box::new(request));
            return Ok(None);
        };
        let body = request.release_early(&mut self.audit.prompt);
        self.request = gone_on(Box::new(request));
        Ok(Some(body))
    }

    fn apply_outcomes(
        &mut self,
        request: &mut HeldRequest,
        input: &GuardInput,
        ruling: Result<Outcomes, Refusal>,
    ) -> Result<Released, Refusal> {
        request.end_scan(&input.segments, ruling, &mut self.context, &mut self.audit.prompt)?;
        request.release(&input.segments, &mut self.context, &mut self.audit.prompt)
    }

    /// Whether the request may go on before its verdict.
    fn may_race(&self) -> bool {
        if self.context.turn.is_some() {
            // The server keeps a socket's conversation, so a blocked prompt would stay in it.
            return false;
        }
        let policy = self.context.policy;
        let reply_can_wait = matches!(
            self.context.wiring,
            Wiring::Processor { reply: BodyMode::Buffered | BodyMode::FullDuplex, .. }
        );
        // An MCP call, say, acts before there is a reply to hold.
        let is_generation = self.context.endpoint.operation == Operation::Generate;
        // These settings exist to change a request before the provider sees it.
        let edits_requests = policy.has_patterns()
            || !policy.tools.is_empty()
            || policy.masks == Masks::Reversible
            || policy.on_blocked_context == OnBlockedContext::Replace;
        policy.prompt_scan == PromptScan::Parallel && is_generation && reply_can_wait && !edits_requests
    }

    /// What follows the upgrade is not HTTP, and Envoy would wait for its end forever.
    fn on_tunnel(&mut self, headers: &Headers) -> Result<(), Refusal> {
        let has_length = !matches!(headers.get("content-length"), "" | "0");
        let has_body = has_length || !headers.get("transfer-encoding").is_empty();
        if self.context.is_skipped {
            self.relay_request(Exemption::Skipped);
        } else if has_body || !matches!(headers.get(":method"), "GET" | "CONNECT") {
            // An upstream that ignores the upgrade would read the body as an ordinary request's.
            let refusal = Refusal::unreadable("a request with a body can't ask for an upgrade");
            unreadable::enforce(refusal, &self.context, &mut self.audit.prompt)?;
            self.relay_request(Exemption::Unreadable);
        } else {
            self.pass_unread(Refusal::unreadable("this route can't guard WebSockets or other tunnels"))?;
        }
        self.reply = ReplyState::Done(Ending::Delivered);
        self.send(Output::Bypass);
        Ok(())
    }

    /// Lets a request that could not be read go on, if the policy says so.
    fn pass_unread(&mut self, refusal: Refusal) -> Result<(), Refusal> {
        // The limits protect the service itself, so they hold in monitor mode too.
        if refusal.code != Code::UnreadableContent {
            return Err(refusal);
        }
        if !unreadable::may_pass(&refusal, &self.context) {
            unreadable::enforce(refusal, &self.context, &mut self.audit.prompt)?;
        }
        self.relay_request(Exemption::Unreadable);
        Ok(())
    }

    fn relay_request(&mut self, exemption: Exemption) {
        self.context.identify("", None, &[]);
        self.request = RequestState::Relayed(exemption);
        self.audit.prompt.note(exemption);
        self.audit.prompt.progress = Progress::Complete;
    }

    fn request_head_edits(&self, headers: &Headers) -> HeaderEdits {
        let mut edits = HeaderEdits::against_forgery(headers);
        let context = &self.context;
        if !context.is_monitored() && !context.is_skipped && context.wiring != Wiring::Authorizer {
            let offers = compression::readable_offers(&headers.list("accept-encoding"));
            edits.set.extend(offers.map(|offers| ("accept-encoding", offers)));
        }
        edits
    }

    fn request_mode(&self) -> BodyMode {
        match self.context.wiring {
            Wiring::Processor { request, .. } => request,
            Wiring::Authorizer | Wiring::Unknown => BodyMode::Buffered,
        }
    }

    fn forward_request(&mut self, body: Released, content_type: &str) {
        let mut edits = HeaderEdits::default();
        let mut replacement = None;
        if body.is_changed() {
            edits.describe_rewritten(content_type, Some(body.len()));
            replacement = Some(body.into_bytes());
        }
        self.send(Output::RequestBody(replacement, edits));
        if self.context.wiring == Wiring::Authorizer {
            self.reply = ReplyState::Done(Ending::Delivered);
        }
    }
}
