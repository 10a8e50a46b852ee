//! One request and its reply as a state machine, with no I/O: events go in and actions come out.

mod audit;
mod context;
mod local_reply;
mod message;
mod on_reply;
mod on_request;
mod relay;
mod reply;
mod request;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::time::Instant;

pub(crate) use message::LocalReply;
pub use message::{Action, BodyMode, Event, HeaderEdits, Headers, Output, ReplyHead, RequestHead, Wiring};

use crate::budget::Lease;
use crate::config::{Config, Gate, Policy};
use crate::formats::Extraction;
use crate::guards::GuardInput;
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::Segment;
use crate::telemetry::{Decision, Timeline};
use audit::{AuditRecord, Exemption, PhaseAudit, Progress};
use context::RequestContext;
use local_reply::Grounds;
use on_reply::Guarded;
use relay::Relay;
use request::HeldRequest;

#[deprecated(note = "the former name of `LocalReply`")]
pub type Denial = LocalReply;

const BLOCKED_MEDIA: Refusal = Refusal {
    code: Code::UnreadableContent,
    reason: Some(Cow::Borrowed("images, audio and files are not allowed")),
};

pub struct Exchange<'a> {
    context: RequestContext<'a>,
    request: RequestState,
    /// From the reply's head on.
    relay: Option<Relay>,
    /// Present while the reply is being judged. In monitor mode it works on a copy.
    guarded: Option<Box<Guarded>>,
    /// Nothing more is owed to the proxy.
    is_answered: bool,
    is_refused: bool,
    audit: AuditRecord,
    lease: Lease,
    actions: Vec<Action>,
}

enum RequestState {
    Unseen,
    AwaitingBody(Headers),
    /// Waits for its verdict.
    Held(Box<HeldRequest>),
    /// Has gone on before its verdict, as in monitor mode and with `prompt_scan: parallel`.
    Racing(Box<HeldRequest>),
    Settled,
}

/// The circumstances in which an event arrives.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub now: Instant,
    pub quota_is_scarce: bool,
}

impl<'a> Exchange<'a> {
    /// `first` is the event that the exchange will be given first.
    pub fn new(config: &'a Config, wiring: Wiring, first: &Event, lease: Lease, now: Instant) -> Self {
        let context = match first {
            Event::RequestHead(head) => RequestContext::new(config, wiring, head),
            _ => RequestContext::new(config, wiring, &RequestHead::default()),
        };
        Self {
            context,
            request: RequestState::Unseen,
            relay: None,
            guarded: None,
            is_answered: false,
            is_refused: false,
            audit: AuditRecord::new(now),
            lease,
            actions: Vec::new(),
        }
    }

    pub fn handle(&mut self, event: Event, moment: Moment) -> Vec<Action> {
        let outcome = match event {
            Event::Judged(judged) => {
                let (input, result) = *judged;
                self.audit.end_wait(input.phase, moment.now, result.evidence.clone());
                match input.phase {
                    Phase::Prompt => self.on_prompt_verdict(input.segments, result),
                    Phase::Response => self.on_reply_verdict(result, moment),
                }
            }
            Event::Hangup => self.on_hangup(moment),
            Event::RequestTrailers => self.on_request_trailers(moment),
            Event::ReplyTrailers => self.on_reply_trailers(moment),
            // After a stream is cut, chunks that were on their way still arrive.
            _ if self.is_answered => Ok(()),
            Event::RequestHead(head) => self.on_request_head(*head, moment),
            Event::RequestBody(body) => self.on_request_body(body, moment),
            Event::ReplyHead(head) => self.on_reply_head(&head, moment),
            Event::ReplyBody { bytes, end } => self.on_reply_body(bytes, end, moment),
            Event::Tick => self.advance_reply(moment),
            Event::Fault(refusal) => Err(self.grounds(refusal)),
        };
        if let Err(grounds) = outcome {
            self.refuse(&grounds);
        }
        std::mem::take(&mut self.actions)
    }

    /// Whether this event can be taken now. Until it can, nothing more should be read.
    pub fn accepts(&self, event: &Event) -> bool {
        let is_reply = matches!(event, Event::ReplyHead(_) | Event::ReplyBody { .. });
        let awaits_prompt = matches!(self.request, RequestState::Racing(_));
        let is_backed_up = self.guarded.as_ref().is_some_and(|guarded| guarded.hold.is_backed_up());
        !is_reply || self.context.is_monitored() || !(awaits_prompt || is_backed_up)
    }

    /// Whether the proxy has had its last answer.
    pub fn is_answered(&self) -> bool {
        self.is_answered
    }

    /// Whether the Decision is final. In monitor mode, verdicts come after the last answer.
    pub fn is_decided(&self) -> bool {
        let is_judging = self.audit.prompt.is_waiting() || self.guarded.is_some();
        self.is_answered && !(self.context.is_monitored() && is_judging)
    }

    /// Whether the reply has been passed on whole. A refusal does not count: if Envoy is told to ignore
    /// those, it still has the content.
    pub fn is_delivered(&self) -> bool {
        self.is_answered && !self.is_refused
    }

    pub fn awaits_encoded_request(&self) -> bool {
        matches!(&self.request, RequestState::AwaitingBody(headers) if !headers.list("content-encoding").is_empty())
    }

    pub fn is_skipped(&self) -> bool {
        self.context.is_skipped
    }

    /// The `x-airs-*` headers of a reply that passes.
    pub fn verdict_headers(&self) -> Vec<(&'static str, String)> {
        if self.context.is_monitored() { Vec::new() } else { self.audit.verdict_headers() }
    }

    pub fn policy(&self) -> &'a Policy {
        self.context.policy
    }

    pub fn held_bytes(&self) -> usize {
        self.lease.bytes()
    }

    /// The Decision so far, for the proxy's access log.
    pub fn interim_decision(&self, now: Instant) -> Decision {
        self.audit.decision(&self.context, now, "pending")
    }

    /// The Decision, its timeline and the trace that it belongs to.
    pub fn report(&self, now: Instant) -> (Decision, &Timeline, Option<&str>) {
        (
            self.audit.decision(&self.context, now, "aborted"),
            &self.audit.timeline,
            self.context.traceparent.as_deref(),
        )
    }

    fn refuse(&mut self, grounds: &Grounds) {
        let audit = self.audit.of(grounds.phase);
        audit.refuse(grounds.refusal.code);
        audit.progress = Progress::Complete;
        self.request = RequestState::Settled;
        let guarded = self.guarded.take().filter(|_| !self.context.is_monitored());
        if std::mem::replace(&mut self.is_answered, true) {
            return;
        }
        self.is_refused = true;
        let output = match guarded {
            _ if !self.relay.as_ref().is_some_and(Relay::is_committed) => {
                Output::Refuse(grounds.local_reply(&self.context))
            }
            Some(mut guarded) => {
                let error = guarded.hold.error_event(grounds, &self.context);
                guarded.hold.released.extend(error);
                Output::ReplyChunk { bytes: guarded.hold.released, end: true }
            }
            None => Output::Abort,
        };
        self.send(output);
    }

    fn grounds(&self, refusal: impl Into<Refusal>) -> Grounds {
        Grounds::new(refusal, if self.relay.is_some() { Phase::Response } else { Phase::Prompt })
    }

    fn misconfigured(&self, reason: &'static str) -> Grounds {
        tracing::error!(policy = self.context.caller.policy_name, "refusing traffic: {reason}");
        self.grounds(Refusal::because(Code::Misconfigured, reason))
    }

    fn send(&mut self, output: Output) {
        self.actions.push(Action::Send(output));
    }

    fn judge(&mut self, phase: Phase, segments: Vec<Segment>, now: Instant) {
        let has_answer = segments.iter().any(|segment| segment.kind == crate::segment::Kind::Response);
        let prompt = self.context.carried.prompt.take_if(|_| has_answer);
        self.audit.begin_wait(phase, now);
        self.actions.push(Action::Judge(GuardInput {
            phase,
            segments,
            prompt,
            caller: self.context.caller.clone(),
        }));
    }
}

/// Applies the policy to what a format could not turn into text.
fn vet(extraction: &Extraction, context: &RequestContext<'_>, audit: &mut PhaseAudit) -> Result<(), Refusal> {
    if extraction.too_many_fields {
        return Err(Refusal::because(Code::TooLarge, "the body has too many separate texts"));
    }
    let media = extraction.has_media.then_some((BLOCKED_MEDIA, context.policy.media, Exemption::Media));
    let unreadable = extraction
        .unreadable
        .map(|why| (Refusal::unreadable(why), context.policy.on_unreadable, Exemption::Unreadable));
    for (refusal, gate, gap) in media.into_iter().chain(unreadable) {
        match gate {
            Gate::Allow => audit.note(gap),
            Gate::Block if context.is_monitored() => audit.refuse(refusal.code),
            Gate::Block => return Err(refusal),
        }
    }
    Ok(())
}

fn inexact_mask(phase: Phase) -> Refusal {
    Refusal::because(phase.blocked(), "sensitive data could not be masked")
}
