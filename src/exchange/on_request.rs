//! The exchange's transitions until the request has gone on.

use super::audit::{Exemption, Progress};
use super::local_reply::Grounds;
use super::request::{self, HeldRequest, Rewritten};
use super::{BodyMode, Exchange, HeaderEdits, Headers, Moment, Output, RequestHead, RequestState, Wiring};
use crate::config::{Gate, NoPolicy, PromptScan};
use crate::formats::Operation;
use crate::framing::compression;
use crate::guards::GuardResult;
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::Segment;

impl Exchange<'_> {
    pub(super) fn on_request_head(&mut self, head: RequestHead, moment: Moment) -> Result<(), Grounds> {
        if !matches!(self.request, RequestState::Unseen) {
            return Err(self.misconfigured("the proxy sent a request's headers twice"));
        }
        self.audit.prompt.progress = Progress::Running;
        match self.context.no_policy {
            Some(NoPolicy::Unknown) => {
                return Err(self.misconfigured("the route names an unknown policy, or no policy applies"));
            }
            Some(NoPolicy::AmbiguousPath) => {
                return Err(self.grounds(Refusal::unreadable("its path can be read in several ways")));
            }
            None => {}
        }
        if self.context.is_skipped {
            self.audit.prompt.note(Exemption::Skipped);
        } else {
            self.check_wiring()?;
        }
        if is_tunnel(&head.headers) {
            return self.on_tunnel();
        }
        let edits = self.request_head_edits(&head.headers);
        let body_follows = head.has_body && self.request_mode() != BodyMode::NotSent;
        if self.context.is_skipped
            || !self.context.policy.scans_requests() && self.request_mode() != BodyMode::Buffered
        {
            self.context.identify("", None, &[]);
            self.settle_request();
        } else if body_follows {
            self.request = RequestState::AwaitingBody(head.headers);
        } else {
            self.read_request(head.headers, Vec::new(), moment)?;
        }
        self.send(Output::RequestHead(edits));
        self.is_answered |= self.context.wiring == Wiring::Authorizer && !body_follows;
        Ok(())
    }

    pub(super) fn on_request_body(&mut self, body: Vec<u8>, moment: Moment) -> Result<(), Grounds> {
        let forwarded = match std::mem::replace(&mut self.request, RequestState::Settled) {
            RequestState::AwaitingBody(headers) => self.read_request(headers, body, moment)?,
            RequestState::Settled if self.context.is_skipped || !self.context.policy.scans_requests() => {
                Some(Rewritten::default())
            }
            _ => {
                return Err(self
                    .misconfigured("the filter needs request_header_mode SEND and a BUFFERED request body"));
            }
        };
        forwarded.into_iter().for_each(|request| self.forward_request(request));
        Ok(())
    }

    pub(super) fn on_request_trailers(&mut self, moment: Moment) -> Result<(), Grounds> {
        if let RequestState::AwaitingBody(headers) = &mut self.request {
            // Trailers straight after the headers: the body is empty.
            let headers = std::mem::take(headers);
            self.read_request(headers, Vec::new(), moment)?;
        }
        if matches!(self.request, RequestState::Unseen | RequestState::Held(_)) {
            return Err(self.misconfigured("the proxy sent a request's trailers out of turn"));
        }
        self.send(Output::RequestTrailers);
        Ok(())
    }

    pub(super) fn on_prompt_verdict(
        &mut self,
        segments: Vec<Segment>,
        result: GuardResult,
    ) -> Result<(), Grounds> {
        let (mut request, has_left) = match std::mem::replace(&mut self.request, RequestState::Settled) {
            RequestState::Held(request) => (request, false),
            RequestState::Racing(request) => (request, true),
            _ => return Ok(()),
        };
        self.settle_request();
        let grounds = |refusal| Grounds { refusal, phase: Phase::Prompt, evidence: result.evidence.into() };
        let outcomes = match result.ruling {
            Ok(outcomes) => outcomes,
            Err(refusal) => return self.refuse_unless_monitored(grounds(refusal)),
        };
        let audit = &mut self.audit.prompt;
        if outcomes.failed_open() {
            audit.note(Exemption::ScannerUnavailable);
        }
        let rewritten = if !request.needs_mask(&outcomes, audit) {
            request.unjudged()
        } else if has_left && !self.context.is_monitored() {
            audit.note(Exemption::MaskNotApplied);
            Rewritten::default()
        } else {
            match request.masked(&outcomes, self.context.wiring) {
                Ok(masked) => {
                    audit.is_masked = true;
                    masked
                }
                Err(refusal) => return self.refuse_unless_monitored(grounds(refusal)),
            }
        };
        request::carry(&mut self.context, segments, &outcomes);
        if !has_left {
            self.forward_request(rewritten);
        }
        Ok(())
    }

    pub(super) fn check_wiring(&self) -> Result<(), Grounds> {
        let policy = self.context.policy;
        let fault = match self.context.wiring {
            Wiring::Unknown => "the filter must not be in observability mode, and needs Envoy 1.36 or later",
            Wiring::Processor { request, .. } if request != BodyMode::Buffered && policy.scans_requests() => {
                "the filter's request_body_mode must be BUFFERED"
            }
            Wiring::Processor { request: BodyMode::FullDuplex, .. } => {
                "the filter's request_body_mode must be BUFFERED"
            }
            Wiring::Processor { reply: BodyMode::NotSent | BodyMode::Leaky, .. }
                if policy.scans_replies() =>
            {
                "the policy scans replies, so response_body_mode must be FULL_DUPLEX_STREAMED or BUFFERED"
            }
            _ => return Ok(()),
        };
        Err(self.misconfigured(fault))
    }

    /// Returns the request if it goes on now, without waiting for a verdict.
    fn read_request(
        &mut self,
        headers: Headers,
        body: Vec<u8>,
        moment: Moment,
    ) -> Result<Option<Rewritten>, Grounds> {
        let read =
            HeldRequest::read(&mut self.context, headers, body, self.lease.sibling(), &mut self.audit.prompt);
        let (mut request, segments) = match read {
            Ok(read) => read,
            Err(refusal) => {
                self.pass_unread(refusal)?;
                self.context.identify("", None, &[]);
                return Ok(Some(Rewritten::default()));
            }
        };
        if segments.is_empty() {
            self.settle_request();
            return Ok(Some(request.unjudged()));
        }
        self.judge(Phase::Prompt, segments, moment.now);
        if !self.goes_before_verdict() {
            self.request = RequestState::Held(Box::new(request));
            return Ok(None);
        }
        let rewritten = request.unjudged();
        self.request = RequestState::Racing(Box::new(request));
        Ok(Some(rewritten))
    }

    /// Only a generation may start early: an MCP call, say, acts before there is a reply to hold.
    fn goes_before_verdict(&self) -> bool {
        let reply_can_wait = matches!(
            self.context.wiring,
            Wiring::Processor { reply: BodyMode::Buffered | BodyMode::FullDuplex, .. }
        );
        let is_parallel = self.context.policy.prompt_scan == PromptScan::Parallel
            && self.context.endpoint.operation == Operation::Generate
            && reply_can_wait;
        is_parallel || self.context.is_monitored()
    }

    /// What follows the upgrade is not HTTP, and Envoy would wait for its end forever.
    fn on_tunnel(&mut self) -> Result<(), Grounds> {
        if self.context.is_skipped {
            self.settle_request();
        } else {
            self.pass_unread(Refusal::unreadable("WebSockets and other tunnels can't be read"))?;
        }
        self.is_answered = true;
        self.send(Output::Bypass);
        Ok(())
    }

    /// Lets a request that was not read go on, if the policy says so.
    fn pass_unread(&mut self, refusal: Refusal) -> Result<(), Grounds> {
        if !request::passes(&refusal, &self.context) {
            return Err(Grounds::new(refusal, Phase::Prompt));
        }
        self.audit.prompt.note(Exemption::Unreadable);
        if refusal.code != Code::UnreadableContent || self.context.policy.on_unreadable == Gate::Block {
            self.audit.prompt.refuse(refusal.code);
        }
        self.settle_request();
        Ok(())
    }

    fn refuse_unless_monitored(&mut self, grounds: Grounds) -> Result<(), Grounds> {
        if !self.context.is_monitored() {
            return Err(grounds);
        }
        self.audit.prompt.refuse(grounds.refusal.code);
        Ok(())
    }

    fn request_head_edits(&self, headers: &Headers) -> HeaderEdits {
        let mut edits = HeaderEdits::against_forgery(headers);
        if !self.context.is_monitored()
            && !self.context.is_skipped
            && self.context.wiring != Wiring::Authorizer
        {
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

    fn settle_request(&mut self) {
        self.request = RequestState::Settled;
        self.audit.prompt.progress = Progress::Complete;
    }

    fn forward_request(&mut self, (body, edits): Rewritten) {
        self.is_answered |= self.context.wiring == Wiring::Authorizer;
        self.send(Output::RequestBody(body, edits));
    }
}

fn is_tunnel(headers: &Headers) -> bool {
    // Envoy drops an offer of h2c itself, and an ordinary request remains.
    let upgrades = !matches!(headers.get("upgrade"), "" | "h2c");
    upgrades || headers.get(":method") == "CONNECT"
}
