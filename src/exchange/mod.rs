//! One request and its reply as a state machine, with no I/O: events go in and actions come out.
//!
//! In each direction a reader turns bytes into frames, and the `hold` keeps them until their text is judged.

mod audit;
mod carried;
mod clients;
mod context;
mod event_index;
mod exemption;
mod explanation;
mod guarded_reply;
mod held_reply;
mod held_request;
mod hold;
mod local_reply;
mod message;
mod on_reply;
mod on_reply_head;
mod on_request;
mod placeholders;
mod relay;
mod reply_cutter;
mod reply_reader;
mod reply_sniff;
mod request_reader;
mod state;
#[cfg(test)]
mod tests;
mod turn;
mod unreadable;
mod upload;
mod workload;

use std::sync::Arc;
use std::time::Instant;

pub(crate) use message::LocalReply;
pub use message::{
    Action, BodyMode, Event, HeaderEdits, Headers, Moment, Output, ReplyHead, RequestHead, Wiring,
};

use crate::budget::Lease;
use crate::config::{Config, Policy};
use crate::formats::ClientError;
use crate::guards::{Document, GuardInput, GuardResult};
use crate::outcome::Outcome;
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::Kind;
use crate::telemetry::{Decision, Timeline};
use audit::{AuditRecord, Progress};
use context::RequestContext;
pub(crate) use context::TurnAudit;
use exemption::Exemption;
use hold::Scan;
use local_reply::Wording;
pub(crate) use placeholders::Placeholders;
use state::{Ending, ReplyState, RequestState};

#[deprecated(note = "the former name of `LocalReply`")]
pub type Denial = LocalReply;

const UPGRADE_REQUIRED: u16 = 426;

pub struct Exchange<'a> {
    context: RequestContext<'a>,
    request: RequestState,
    reply: ReplyState,
    audit: AuditRecord,
    /// The reply's share of the memory budget. A held request has its own.
    lease: Lease,
    actions: Vec<Action>,
    /// Those that belong to the latest `Action::Judge`.
    documents: Vec<Document>,
    /// The refusal of a turn on a WebSocket, until the socket has taken it.
    turn_error: Option<ClientError>,
}

impl<'a> Exchange<'a> {
    /// `first` is the event that the exchange will be given first.
    pub fn new(config: &'a Config, wiring: Wiring, first: &Event, lease: Lease, now: Instant) -> Self {
        let context = match first {
            Event::RequestHead(head) => RequestContext::new(config, wiring, head, &lease),
            _ => RequestContext::new(config, wiring, &RequestHead::default(), &lease),
        };
        Self {
            lease: lease.for_client(context.caller.client()),
            context,
            request: RequestState::Unseen,
            reply: ReplyState::Awaited,
            audit: AuditRecord::new(now),
            actions: Vec::new(),
            documents: Vec::new(),
            turn_error: None,
        }
    }

    pub fn handle(&mut self, event: Event, moment: Moment) -> Vec<Action> {
        let handled = match event {
            Event::Judged(judged) => self.on_verdict(judged.0, judged.1, moment),
            Event::Hangup => self.on_hangup(moment),
            Event::RequestTrailers => self.on_request_trailers(moment),
            Event::ReplyTrailers => self.on_reply_trailers(moment),
            // After a stream is cut, chunks that were on their way still arrive.
            _ if self.is_answered() => Ok(()),
            Event::RequestHead(head) => self.on_request_head(*head, moment),
            Event::RequestBody(body) => self.on_request_body(body, moment),
            Event::ReplyHead(head) => self.on_reply_head(head, moment),
            Event::ReplyBody { bytes, end } => self.on_reply_body(bytes, end, moment),
            Event::Tick => self.advance_reply(moment),
            Event::Fault(refusal) => Err(refusal),
        };
        if let Err(refusal) = handled {
            self.refuse(&refusal);
        }
        std::mem::take(&mut self.actions)
    }

    /// Whether this event can be taken now. Until it can, nothing more should be read.
    pub fn accepts(&self, event: &Event) -> bool {
        if !matches!(event, Event::ReplyHead(_) | Event::ReplyBody { .. }) {
            return true;
        }
        match (&self.request, &self.reply) {
            (RequestState::Racing(_), _) => false,
            (_, ReplyState::Guarded(guarded)) => !guarded.held.is_backed_up(),
            _ => true,
        }
    }

    /// Whether the proxy has had its last answer.
    pub fn is_answered(&self) -> bool {
        self.reply.ending().is_some()
    }

    /// Whether the Decision is final. In monitor mode, verdicts come after the last answer.
    pub fn is_decided(&self) -> bool {
        matches!(self.reply, ReplyState::Done(_)) && !matches!(self.request, RequestState::Shadowed(_))
    }

    /// Whether the reply has been passed on whole. A refusal does not count: if Envoy is told to ignore
    /// those, it still has the content.
    pub fn is_delivered(&self) -> bool {
        self.reply.ending() == Some(Ending::Delivered)
    }

    pub fn awaits_encoded_request(&self) -> bool {
        matches!(&self.request, RequestState::AwaitingBody(headers) if !headers.list("content-encoding").is_empty())
    }

    pub fn is_skipped(&self) -> bool {
        self.context.is_skipped
    }

    /// The `x-airs-*` headers of a reply that passes.
    pub fn verdict_headers(&self) -> Vec<(&'static str, String)> {
        self.audit.verdict_headers(&self.context)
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
        let decision = self.audit.decision(&self.context, now, "aborted");
        (decision, &self.audit.timeline, self.context.traceparent.as_deref())
    }

    /// The documents to judge with the input of the latest `Action::Judge`, and the lease for their text. Those that
    /// are not taken count as media.
    pub(crate) fn take_documents(&mut self) -> (Vec<Document>, Lease) {
        (std::mem::take(&mut self.documents), self.lease.sibling())
    }

    fn on_verdict(&mut self, input: GuardInput, result: GuardResult, moment: Moment) -> Result<(), Refusal> {
        self.audit.end_wait(&input, result.evidence, moment.now);
        if let Ok(outcomes) = &result.ruling {
            let audit = self.audit.of(input.phase);
            if outcomes.failed_open() {
                audit.note(Exemption::ScannerUnavailable);
            }
            // If a blocked item can't be taken out, the refusal is about that item.
            audit.suspect(
                &input,
                (0..input.segments.len()).filter(|&index| *outcomes.of(index) == Outcome::Block),
            );
        }
        match input.phase {
            Phase::Prompt => self.on_prompt_verdict(input, result.ruling),
            Phase::Response => self.on_reply_verdict(result.ruling, moment),
        }
    }

    /// Ends the exchange with an error, in the best form that is still possible.
    fn refuse(&mut self, refusal: &Refusal) {
        let has_reply = self.audit.response.progress != Progress::NotBegun;
        let phase = if has_reply { Phase::Response } else { Phase::Prompt };
        let audit = self.audit.of(phase);
        audit.refuse(refusal.code);
        audit.progress = Progress::Complete;
        if !matches!(self.request, RequestState::Shadowed(_)) {
            self.request = RequestState::Done;
        }
        if let Some(ending) = self.reply.ending() {
            self.reply = ReplyState::Done(ending);
            return;
        }
        let wording = Wording::new(refusal, phase, audit, &self.context);
        if self.context.turn.is_some() {
            self.turn_error = Some(wording.client_error());
        }
        let is_committed = self.reply.relay().is_some_and(|relay| relay.is_committed());
        let output = match std::mem::replace(&mut self.reply, ReplyState::Done(Ending::Refused)) {
            _ if !is_committed => {
                let mut reply = wording.local_reply();
                reply.headers.extend(self.context.refusal_headers.iter().cloned());
                // On this status, clients such as Codex fall back to plain HTTP.
                if self.context.asks_for_upgrade && refusal.code == Code::UnreadableContent {
                    reply.status = UPGRADE_REQUIRED;
                }
                Output::Refuse(reply)
            }
            ReplyState::Guarded(guarded) if guarded.held.can_carry_error() => {
                Output::ReplyChunk { bytes: guarded.held.end_with(&wording).into_bytes(), end: true }
            }
            // A relayed stream may be in the middle of an event, and in raw text an error would pass for the answer.
            _ => Output::Abort,
        };
        self.send(output);
    }

    fn misconfigured(&self, reason: &'static str) -> Refusal {
        tracing::error!(policy = self.context.caller.policy_name, "refusing traffic: {reason}");
        Refusal::because(Code::Misconfigured, reason)
    }

    fn send(&mut self, output: Output) {
        self.actions.push(Action::Send(output));
    }

    fn judge(&mut self, phase: Phase, Scan { segments, documents }: Scan, now: Instant) {
        let RequestContext { carried, caller, .. } = &mut self.context;
        let mut prompt = None;
        if segments.iter().any(|segment| segment.kind == Kind::Response) {
            if let Some(grounding) = carried.grounding.take() {
                Arc::make_mut(caller).grounding = Some(grounding);
            }
            // The prompt goes along once, with the first text of the answer. Grounding needs it with each scan.
            prompt = if caller.grounding.is_some() { carried.prompt.clone() } else { carried.prompt.take() };
        }
        self.audit.begin_wait(phase, now);
        self.documents = documents;
        self.actions.push(Action::Judge(GuardInput { phase, segments, prompt, caller: Arc::clone(caller) }));
    }
}
