//! One request and its reply as a state machine, with no I/O: events go in and actions come out.

mod call;
mod denial;
mod ledger;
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

pub use message::*;

use crate::budget::Lease;
use crate::config::{Config, Gate, Policy};
use crate::formats::Reading;
use crate::guards::Inquiry;
use crate::refusal::{Code, Phase, Refusal};
use crate::segment::Segment;
use crate::telemetry::{Decision, Timeline};
use call::Call;
use denial::Grounds;
use ledger::{Gap, Ledger, PhaseLedger, Progress};
use on_reply::Guarded;
use relay::Relay;
use request::HeldRequest;

const BLOCKED_MEDIA: Refusal = Refusal {
    code: Code::UnreadableContent,
    reason: Some(Cow::Borrowed("images, audio and files are not allowed")),
};

pub struct Exchange<'a> {
    call: Call<'a>,
    request: RequestState,
    /// From the reply's head on.
    relay: Option<Relay>,
    /// Present while the reply is being judged. In monitor mode it works on a copy.
    guarded: Option<Box<Guarded>>,
    /// Nothing more is owed to the proxy.
    is_answered: bool,
    is_refused: bool,
    ledger: Ledger,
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
        let call = match first {
            Event::RequestHead(head) => Call::new(config, wiring, head),
            _ => Call::new(config, wiring, &RequestHead::default()),
        };
        Self {
            call,
            request: RequestState::Unseen,
            relay: None,
            guarded: None,
            is_answered: false,
            is_refused: false,
            ledger: Ledger::new(now),
            lease,
            actions: Vec::new(),
        }
    }

    pub fn handle(&mut self, event: Event, moment: Moment) -> Vec<Action> {
        let outcome = match event {
            Event::Judged(judged) => {
                let (inquiry, judgement) = *judged;
                self.ledger.end_wait(inquiry.phase, moment.now, judgement.evidence.clone());
                match inquiry.phase {
                    Phase::Prompt => self.on_prompt_verdict(inquiry.segments, judgement),
                    Phase::Response => self.on_reply_verdict(judgement, moment),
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
        !is_reply || self.call.is_monitored() || !(awaits_prompt || is_backed_up)
    }

    /// Whether the proxy has had its last answer.
    pub fn is_answered(&self) -> bool {
        self.is_answered
    }

    /// Whether the Decision is final. In monitor mode, verdicts come after the last answer.
    pub fn is_decided(&self) -> bool {
        let is_judging = self.ledger.prompt.is_waiting() || self.guarded.is_some();
        self.is_answered && !(self.call.is_monitored() && is_judging)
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
        self.call.is_skipped
    }

    /// The `x-airs-*` headers of a reply that passes.
    pub fn verdict_headers(&self) -> Vec<(&'static str, String)> {
        if self.call.is_monitored() { Vec::new() } else { self.ledger.verdict_headers() }
    }

    pub fn policy(&self) -> &'a Policy {
        self.call.policy
    }

    pub fn held_bytes(&self) -> usize {
        self.lease.bytes()
    }

    /// The Decision so far, for the proxy's access log.
    pub fn interim_decision(&self, now: Instant) -> Decision {
        self.ledger.decision(&self.call, now, "pending")
    }

    /// The Decision, its timeline and the trace that it belongs to.
    pub fn report(&self, now: Instant) -> (Decision, &Timeline, Option<&str>) {
        (
            self.ledger.decision(&self.call, now, "aborted"),
            &self.ledger.timeline,
            self.call.traceparent.as_deref(),
        )
    }

    fn refuse(&mut self, grounds: &Grounds) {
        let ledger = self.ledger.of(grounds.phase);
        ledger.refuse(grounds.refusal.code);
        ledger.progress = Progress::Complete;
        self.request = RequestState::Settled;
        let guarded = self.guarded.take().filter(|_| !self.call.is_monitored());
        if std::mem::replace(&mut self.is_answered, true) {
            return;
        }
        self.is_refused = true;
        let output = match guarded {
            _ if !self.relay.as_ref().is_some_and(Relay::is_committed) => {
                Output::Refuse(grounds.denial(&self.call))
            }
            Some(mut guarded) => {
                let error = guarded.hold.error_event(grounds, &self.call);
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
        tracing::error!(policy = self.call.caller.policy_name, "refusing traffic: {reason}");
        self.grounds(Refusal::because(Code::Misconfigured, reason))
    }

    fn send(&mut self, output: Output) {
        self.actions.push(Action::Send(output));
    }

    fn judge(&mut self, phase: Phase, segments: Vec<Segment>, now: Instant) {
        let has_answer = segments.iter().any(|segment| segment.kind == crate::segment::Kind::Response);
        let prompt = self.call.carried.prompt.take_if(|_| has_answer);
        self.ledger.begin_wait(phase, now);
        self.actions.push(Action::Judge(Inquiry {
            phase,
            segments,
            prompt,
            caller: self.call.caller.clone(),
        }));
    }
}

/// Applies the policy to what a format could not turn into text.
fn vet(reading: &Reading, call: &Call<'_>, ledger: &mut PhaseLedger) -> Result<(), Refusal> {
    if reading.too_many_fields {
        return Err(Refusal::because(Code::TooLarge, "the body has too many separate texts"));
    }
    let media = reading.has_media.then_some((BLOCKED_MEDIA, call.policy.media, Gap::Media));
    let unreadable =
        reading.unreadable.map(|why| (Refusal::unreadable(why), call.policy.on_unreadable, Gap::Unreadable));
    for (refusal, gate, gap) in media.into_iter().chain(unreadable) {
        match gate {
            Gate::Allow => ledger.note(gap),
            Gate::Block if call.is_monitored() => ledger.refuse(refusal.code),
            Gate::Block => return Err(refusal),
        }
    }
    Ok(())
}

fn inexact_mask(phase: Phase) -> Refusal {
    Refusal::because(phase.blocked(), "sensitive data could not be masked")
}
