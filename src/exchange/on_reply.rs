//! The exchange's transitions from the reply's head on.

use std::time::Instant;

use super::audit::{Exemption, Progress};
use super::local_reply::Grounds;
use super::relay::{Body, Relay};
use super::reply::{Hold, Step};
use super::request::passes;
use super::{Action, BodyMode, Exchange, Moment, Output, ReplyHead, RequestState, Wiring, vet};
use crate::formats::{Extraction, Operation};
use crate::framing::{Framing, media_type};
use crate::guards::{Evidence, GuardResult};
use crate::refusal::{Code, Phase, Refusal};

/// A held reply is in memory as frames, and again as text and scans.
const COPIES_IN_MEMORY: usize = 2;

pub(super) struct Guarded {
    pub hold: Hold,
    /// A compressed reply as it came, kept for as long as it may still leave that way.
    encoded: Option<Vec<u8>>,
    /// Whether the reply's headers have nothing left to wait for.
    may_commit: bool,
    latest_evidence: Evidence,
}

impl Exchange<'_> {
    /// When the exchange wants a `Tick`.
    pub fn deadline(&self) -> Option<Instant> {
        let (guarded, relay) = (self.guarded.as_ref()?, self.relay.as_ref()?);
        guarded.hold.deadline().into_iter().chain(self.silence_ends(guarded, relay)).min()
    }

    pub(super) fn on_reply_head(&mut self, head: &ReplyHead, moment: Moment) -> Result<(), Grounds> {
        let Wiring::Processor { reply: mode, .. } = self.context.wiring else { return self.check_wiring() };
        if self.relay.replace(Relay::new(mode, head, moment.now)).is_some() {
            return Err(self.misconfigured("the proxy sent a reply's headers twice"));
        }
        let is_success = head.headers.get(":status").starts_with('2');
        let is_unasked = matches!(self.request, RequestState::Unseen | RequestState::AwaitingBody(_));
        // Envoy answers some requests itself, before we have seen all of them.
        let is_local = head.is_local.unwrap_or(is_unasked && !is_success);
        if matches!(self.request, RequestState::Held(_)) || is_unasked && !is_local {
            return Err(
                self.misconfigured("the filter needs request_header_mode SEND and a BUFFERED request body")
            );
        }
        self.audit.response.progress = Progress::Running;
        if self.context.is_skipped {
            self.audit.response.note(Exemption::Skipped);
        } else if head.has_body && !is_local && self.context.policy.scans_replies() {
            self.guard_reply(head, is_success, mode).or_else(|refusal| self.stop_guarding(refusal))?;
        }
        let is_held = self.guarded.is_some() && !self.context.is_monitored();
        let verdict = if is_held { Vec::new() } else { self.verdict_headers() };
        if let Some(relay) = self.relay.as_mut().filter(|relay| !(is_held && relay.is_duplex())) {
            self.actions.extend(relay.head(verdict).map(Action::Send));
            if relay.has_ended {
                self.finish_reply();
            }
        }
        self.advance_reply(moment)
    }

    pub(super) fn on_reply_body(&mut self, bytes: Vec<u8>, end: bool, moment: Moment) -> Result<(), Grounds> {
        let Some(relay) = &mut self.relay else {
            return Err(self.misconfigured("the filter needs response_header_mode SEND"));
        };
        // Some Envoy releases send the last chunk twice.
        if relay.has_ended {
            return Ok(());
        }
        relay.note_body(end);
        self.take_reply_bytes(bytes, moment)
    }

    pub(super) fn on_reply_trailers(&mut self, moment: Moment) -> Result<(), Grounds> {
        match &mut self.relay {
            // They follow the answer to a buffered body. After a cut stream, nothing may.
            Some(relay) if self.is_answered && relay.is_duplex() => Ok(()),
            Some(_) if self.is_answered => {
                self.send(Output::ReplyTrailers);
                Ok(())
            }
            Some(relay) if !relay.is_duplex() => {
                // No body came, so there is none to answer.
                self.guarded = None;
                self.finish_reply();
                self.send(Output::ReplyTrailers);
                Ok(())
            }
            Some(relay) => {
                relay.note_trailers();
                self.take_reply_bytes(Vec::new(), moment)
            }
            None => Err(self.misconfigured("the filter needs response_header_mode SEND")),
        }
    }

    pub(super) fn on_reply_verdict(&mut self, result: GuardResult, moment: Moment) -> Result<(), Grounds> {
        let Some(guarded) = &mut self.guarded else { return Ok(()) };
        guarded.may_commit = true;
        match result.ruling {
            Ok(outcomes) => {
                guarded.hold.clear(&outcomes, &self.context);
                guarded.latest_evidence = result.evidence;
                if outcomes.failed_open() {
                    self.audit.response.note(Exemption::ScannerUnavailable);
                }
            }
            Err(refusal) => {
                let grounds = Grounds { refusal, phase: Phase::Response, evidence: result.evidence.into() };
                if guarded.hold.replace_message(&grounds, &self.context) {
                    self.audit.response.refuse(grounds.refusal.code);
                } else if self.context.is_monitored() {
                    self.stop_guarding(grounds.refusal)?;
                } else {
                    return Err(grounds);
                }
            }
        }
        self.advance_reply(moment)
    }

    pub(super) fn on_hangup(&mut self, moment: Moment) -> Result<(), Grounds> {
        let was_answered = std::mem::replace(&mut self.is_answered, true);
        match &mut self.guarded {
            // The client has had this text, so it still deserves a verdict.
            Some(guarded) if self.context.is_monitored() && !was_answered => {
                let pushed = guarded.hold.push(Vec::new(), true, &self.context);
                pushed.or_else(|refusal| self.stop_guarding(refusal))?;
                self.advance_reply(moment)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn advance_reply(&mut self, moment: Moment) -> Result<(), Grounds> {
        let (Some(guarded), Some(relay)) = (&mut self.guarded, &self.relay) else { return Ok(()) };
        let step = guarded.hold.advance(&self.context, &mut self.audit.response, moment).and_then(|step| {
            let encoded = guarded.encoded.as_ref().map_or(0, Vec::len) + guarded.hold.decoder_bytes();
            self.lease.resize(guarded.hold.bytes() * COPIES_IN_MEMORY + encoded + relay.largest_sent)?;
            Ok(step)
        });
        match step {
            Err(refusal) => return self.stop_guarding(refusal),
            Ok(Step::Judge(segments)) => self.judge(Phase::Response, segments, moment.now),
            Ok(Step::Wait) => {}
            Ok(Step::Finished) => {
                self.deliver_rest();
                return Ok(());
            }
        }
        self.deliver_released(moment.now);
        Ok(())
    }

    /// Starts to hold the reply, unless it has no text.
    fn guard_reply(&mut self, head: &ReplyHead, is_success: bool, mode: BodyMode) -> Result<(), Refusal> {
        let content_type = head.headers.get("content-type");
        let is_embedding = self.context.endpoint.operation == Operation::Embed && self.context.has_plain_path;
        if is_embedding && is_success && Framing::of(content_type) == Framing::Whole {
            return Ok(());
        }
        if self.context.endpoint.operation != Operation::Generate && is_media(content_type) {
            return vet(
                &Extraction { has_media: true, ..Extraction::default() },
                &self.context,
                &mut self.audit.response,
            );
        }
        let can_stream = mode == BodyMode::FullDuplex && !self.context.is_monitored();
        let hold = Hold::new(&mut self.context, &head.headers, can_stream)?;
        let encoded = (hold.is_encoded() && can_stream && !hold.flows()).then(Vec::new);
        // An MCP client opens its event stream with a GET, and waits for the headers of one that may stay silent.
        let may_commit = self.context.is_listening && self.context.endpoint.format.is_generic();
        self.guarded =
            Some(Box::new(Guarded { hold, encoded, may_commit, latest_evidence: Evidence::default() }));
        Ok(())
    }

    fn take_reply_bytes(&mut self, bytes: Vec<u8>, moment: Moment) -> Result<(), Grounds> {
        let end = self.relay.as_ref().is_some_and(|relay| relay.has_ended);
        let Some(guarded) = &mut self.guarded else {
            self.relay_body(Body::Original(bytes), end, moment.now);
            return Ok(());
        };
        let copy = self.context.is_monitored().then(|| bytes.clone());
        guarded.encoded.iter_mut().for_each(|encoded| encoded.extend(&bytes));
        let pushed = guarded.hold.push(bytes, end, &self.context);
        copy.into_iter().for_each(|copy| self.relay_body(Body::Original(copy), end, moment.now));
        pushed.or_else(|refusal| self.stop_guarding(refusal))?;
        self.advance_reply(moment)
    }

    /// Gives the reply up as one that can't be judged: it is refused, unless the policy lets it pass.
    fn stop_guarding(&mut self, refusal: Refusal) -> Result<(), Grounds> {
        let relay = self.relay.as_ref();
        let (end, is_duplex) =
            (relay.is_some_and(|relay| relay.has_ended), relay.is_some_and(Relay::is_duplex));
        if self.context.is_monitored() {
            self.audit.response.refuse(refusal.code);
            self.guarded = None;
            return Ok(());
        }
        // Only a reply that is still at hand as it came can pass.
        let is_intact = self.guarded.as_ref().is_none_or(|guarded| guarded.encoded.is_some() || !is_duplex);
        if !is_intact || !passes(&refusal, &self.context) {
            let evidence = self.guarded.as_mut().filter(|_| refusal.code == Code::ResponseBlocked);
            let evidence =
                evidence.map(|guarded| std::mem::take(&mut guarded.latest_evidence)).unwrap_or_default();
            return Err(Grounds { refusal, phase: Phase::Response, evidence: Box::new(evidence) });
        }
        self.audit.response.note(Exemption::Unreadable);
        if let Some(guarded) = self.guarded.take() {
            let now = self.relay.as_ref().map_or_else(Instant::now, |relay| relay.last_sent);
            self.relay_body(Body::Original(guarded.encoded.unwrap_or_default()), end, now);
        }
        Ok(())
    }

    /// Sends what a running stream has released, or a sign of life.
    fn deliver_released(&mut self, now: Instant) {
        let (Some(guarded), Some(relay)) = (&self.guarded, &self.relay) else { return };
        let is_overdue = self.silence_ends(guarded, relay).is_some_and(|end| end <= now);
        let (is_duplex, is_committed) = (relay.is_duplex(), relay.is_committed());
        let Some(guarded) = self.guarded.as_mut().filter(|guarded| guarded.hold.flows()) else { return };
        if self.context.is_monitored() {
            guarded.hold.released.clear();
            return;
        }
        let hold = &mut guarded.hold;
        guarded.may_commit |= is_overdue || hold.is_message_stream() && hold.events_released > 0;
        if !is_duplex || !guarded.may_commit {
            return;
        }
        let mut bytes = std::mem::take(&mut hold.released);
        if bytes.is_empty() && is_overdue && is_committed {
            bytes = hold.keep_alive();
        }
        if !bytes.is_empty() || !is_committed {
            guarded.encoded = None;
            // A later window may be masked, so the head has to allow for that now.
            self.relay_body(Body::Rewritten(bytes), false, now);
        }
    }

    fn deliver_rest(&mut self) {
        let Some(mut guarded) = self.guarded.take() else { return };
        if !self.audit.response.has(Exemption::ScannerUnavailable) {
            self.actions.extend(guarded.hold.windowed_answers().map(Action::Remember));
        }
        if self.context.is_monitored() {
            self.audit.response.progress = Progress::Complete;
            return;
        }
        let Some(relay) = &self.relay else { return };
        let Guarded { hold, encoded, .. } = *guarded;
        let body = match encoded {
            _ if hold.is_changed => Body::Rewritten(hold.released),
            Some(encoded) => Body::Original(encoded),
            None if hold.is_encoded() && relay.is_duplex() => Body::Rewritten(hold.released),
            None => Body::Original(hold.released),
        };
        self.relay_body(body, true, relay.last_sent);
    }

    fn relay_body(&mut self, body: Body, is_last: bool, now: Instant) {
        let Some(relay) = &mut self.relay else { return };
        let is_monitored = self.context.is_monitored();
        let verdict = || if is_monitored { Vec::new() } else { self.audit.verdict_headers() };
        relay.last_sent = now;
        relay.body(body, is_last, verdict, |output| self.actions.push(Action::Send(output)));
        if is_last {
            self.finish_reply();
        }
    }

    fn finish_reply(&mut self) {
        self.is_answered = true;
        if self.guarded.is_none() {
            self.audit.response.progress = Progress::Complete;
        }
    }

    /// When a running stream has kept the client waiting for too long.
    fn silence_ends(&self, guarded: &Guarded, relay: &Relay) -> Option<Instant> {
        let (hold, windows) = (&guarded.hold, &self.context.policy.windows);
        if !hold.flows() || !relay.is_duplex() || self.context.is_monitored() {
            return None;
        }
        let wait = match relay.is_committed() {
            // With no text, no verdict is on its way for the headers to wait for.
            false => hold.is_idle().then_some(windows.max_wait),
            true => (!windows.keep_alive.is_zero() && hold.can_keep_alive()).then_some(windows.keep_alive),
        };
        relay.last_sent.checked_add(wait?)
    }
}

fn is_media(content_type: &str) -> bool {
    let media_type = media_type(content_type);
    let is_text = media_type.ends_with("+xml");
    media_type == "application/pdf"
        || !is_text && ["audio/", "image/", "video/"].iter().any(|kind| media_type.starts_with(kind))
}
