//! The exchange's transitions from the reply's head on.

use std::time::Instant;

use super::audit::Progress;
use super::exemption::Exemption;
use super::guarded_reply::GuardedReply;
use super::held_reply::{HeldReply, Step};
use super::hold::{Permit, Released, release};
use super::message::{Action, BodyMode, Headers, Moment, Output, ReplyHead, Wiring};
use super::relay::Relay;
use super::state::{Ending, ReplyState, RequestState};
use super::{Exchange, reply_sniff, unreadable};
use crate::config::Documents;
use crate::documents;
use crate::formats::Operation;
use crate::framing::Framing;
use crate::guards::Outcomes;
use crate::refusal::{Phase, Refusal};

/// Without them, a web page is not allowed to read a refusal.
const CORS_HEADERS: [&str; 4] = [
    "access-control-allow-origin",
    "access-control-allow-credentials",
    "access-control-expose-headers",
    "vary",
];
/// A held reply is in memory as frames, and again as text and scans.
const COPIES_IN_MEMORY: usize = 2;

impl Exchange<'_> {
    /// When the exchange wants a `Tick`. After one, this is absent or in the future.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.reply {
            ReplyState::Guarded(guarded) => guarded.deadline(&self.context.policy.windows),
            _ => None,
        }
    }

    pub(super) fn on_reply_head(&mut self, head: ReplyHead, moment: Moment) -> Result<(), Refusal> {
        let Wiring::Processor { reply: mode, .. } = self.context.wiring else { return self.check_wiring() };
        if !matches!(self.reply, ReplyState::Awaited) {
            return Err(self.misconfigured("the proxy sent a reply's headers twice"));
        }
        self.audit.response.progress = Progress::Running;
        let cors = CORS_HEADERS.into_iter().map(|name| (name, head.headers.list(name)));
        self.context.refusal_headers.extend(cors.filter(|(_, value)| !value.is_empty()));
        let relay = Relay::new(mode, &head, moment.now);
        self.reply = if let Some(exemption) = self.exemption_of_reply(&head, mode)? {
            self.audit.response.note(exemption);
            ReplyState::Relayed(relay, exemption)
        } else if let Some(exemption) = self.suggested_exemption(&head.headers) {
            ReplyState::Sniffing(relay, exemption, head.headers)
        } else {
            self.hold_reply(relay, &head.headers)?
        };
        let verdict = self.verdict_headers();
        match &mut self.reply {
            ReplyState::Shadowed(relay, _) => relay.send_head(verdict, &mut self.actions),
            ReplyState::Relayed(relay, _) => {
                relay.send_head(verdict, &mut self.actions);
                if relay.has_ended() {
                    self.finish_reply();
                }
            }
            // A full-duplex head waits for the first verdict. The answer to a buffered body can still set headers.
            waiting => {
                if let Some(relay) = waiting.relay().filter(|relay| !relay.is_duplex()) {
                    relay.send_head(Vec::new(), &mut self.actions);
                }
            }
        }
        self.advance_reply(moment)
    }

    pub(super) fn on_reply_body(&mut self, bytes: Vec<u8>, end: bool, moment: Moment) -> Result<(), Refusal> {
        let Some(relay) = self.reply.relay() else {
            return Err(self.misconfigured("the filter needs response_header_mode SEND"));
        };
        // Some Envoy releases send the last chunk twice.
        if relay.has_ended() {
            return Ok(());
        }
        relay.note_body(end);
        self.take_reply_bytes(bytes, moment)
    }

    pub(super) fn on_reply_trailers(&mut self, moment: Moment) -> Result<(), Refusal> {
        let is_duplex = matches!(self.context.wiring, Wiring::Processor { reply: BodyMode::FullDuplex, .. });
        if self.is_answered() {
            // They follow the answer to a buffered body. After a cut stream, nothing may.
            if !is_duplex {
                self.send(Output::ReplyTrailers);
            }
            return Ok(());
        }
        let Some(relay) = self.reply.relay() else {
            return Err(self.misconfigured("the filter needs response_header_mode SEND"));
        };
        if is_duplex {
            relay.note_trailers();
            return self.take_reply_bytes(Vec::new(), moment);
        }
        // No body came, so there is none to answer.
        self.audit.response.note(Exemption::Empty);
        self.finish_reply();
        self.send(Output::ReplyTrailers);
        Ok(())
    }

    pub(super) fn on_reply_verdict(
        &mut self,
        ruling: Result<Outcomes, Refusal>,
        moment: Moment,
    ) -> Result<(), Refusal> {
        if let ReplyState::Guarded(guarded) = &mut self.reply {
            guarded.head_may_leave = true;
        }
        let Some(held) = self.reply.held() else { return Ok(()) };
        if let Err(refusal) = held.end_scan(ruling, &self.context, &mut self.audit.response) {
            return self.give_up_reply(refusal);
        }
        self.advance_reply(moment)
    }

    pub(super) fn on_hangup(&mut self, moment: Moment) -> Result<(), Refusal> {
        match &mut self.reply {
            ReplyState::Done(_) => Ok(()),
            ReplyState::Shadowed(relay, _) if relay.has_ended() => Ok(()),
            // The client has had this text, so it still deserves a verdict.
            ReplyState::Shadowed(relay, held) => {
                relay.note_body(true);
                match held.push(Vec::new(), true, &self.context) {
                    Ok(()) => self.advance_reply(moment),
                    Err(refusal) => self.give_up_reply(refusal),
                }
            }
            // Codex hangs up as soon as it has the last event, which may be before the upstream has closed.
            ReplyState::Guarded(guarded) if guarded.held.hold.has_released_last_event() => {
                self.remember_answers();
                self.finish_reply();
                Ok(())
            }
            _ => {
                self.reply = ReplyState::Done(Ending::HungUp);
                Ok(())
            }
        }
    }

    pub(super) fn advance_reply(&mut self, moment: Moment) -> Result<(), Refusal> {
        let Some(held) = self.reply.held() else { return Ok(()) };
        let step = match held.advance(&mut self.context, &mut self.audit.response, moment) {
            Ok(step) => step,
            Err(refusal) => return self.give_up_reply(refusal),
        };
        if let Err(refusal) = self.lease_reply() {
            return self.give_up_reply(refusal);
        }
        match step {
            Step::Judge(scan) => self.judge(Phase::Response, scan, moment.now),
            Step::Wait => {}
            Step::Finished => {
                self.deliver_rest();
                return Ok(());
            }
        }
        match &mut self.reply {
            ReplyState::Guarded(guarded) => {
                if let Some(chunk) = guarded.take_next_chunk(&self.context.policy.windows, moment.now) {
                    self.send_reply_body(chunk, false);
                }
            }
            // The client has had these bytes already.
            ReplyState::Shadowed(_, held) if held.flows() => held.hold.released = Released::default(),
            _ => {}
        }
        Ok(())
    }

    /// Why a reply need not be held, if its head shows that.
    fn exemption_of_reply(&self, head: &ReplyHead, mode: BodyMode) -> Result<Option<Exemption>, Refusal> {
        let is_success = head.headers.get(":status").starts_with('2');
        let is_unasked = matches!(self.request, RequestState::Unseen | RequestState::AwaitingBody(_));
        // Envoy answers some requests itself, before we have seen all of them.
        let is_local = head.is_local.unwrap_or(is_unasked && !is_success);
        if matches!(self.request, RequestState::Held(_)) || is_unasked && !is_local {
            return Err(
                self.misconfigured("the filter needs request_header_mode SEND and a BUFFERED request body")
            );
        }
        let context = &self.context;
        let can_hold = matches!(mode, BodyMode::Buffered | BodyMode::FullDuplex);
        let is_read =
            context.judges_replies() || context.restores_values() || context.judges_definitions_in_reply();
        Ok(if context.is_skipped {
            Some(Exemption::Skipped)
        } else if is_local {
            Some(Exemption::LocalReply)
        } else if !head.has_body {
            Some(Exemption::Empty)
        } else if !is_read || !can_hold {
            // `check_wiring` has refused a policy that needs more of replies than the filter sends.
            Some(Exemption::OutOfScope)
        } else {
            None
        })
    }

    /// Why a reply need not be held, if its first bytes bear that out.
    fn suggested_exemption(&self, headers: &Headers) -> Option<Exemption> {
        let (operation, content_type) = (self.context.endpoint.operation, headers.get("content-type"));
        let is_one_document =
            headers.get(":status").starts_with('2') && Framing::of(content_type) == Framing::Whole;
        if operation == Operation::Embed && self.context.has_plain_path && is_one_document {
            Some(Exemption::Embedding)
        } else if operation != Operation::Generate && reply_sniff::is_labelled_media(content_type) {
            Some(Exemption::Media)
        } else {
            None
        }
    }

    /// Decides by the first bytes whether a reply is relayed or held.
    fn sniff_reply(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
        self.reply = match std::mem::replace(&mut self.reply, ReplyState::Awaited) {
            ReplyState::Sniffing(relay, exemption, headers) if !bytes.is_empty() || relay.has_ended() => {
                let is_read =
                    self.context.policy.documents == Documents::Scan && documents::is_document(bytes);
                if is_read || !reply_sniff::bears_out(exemption, &headers, bytes, relay.has_ended()) {
                    self.hold_reply(relay, &headers)?
                } else {
                    if exemption == Exemption::Media {
                        unreadable::check_media(&self.context, &mut self.audit.response)?;
                    }
                    ReplyState::Relayed(relay, exemption)
                }
            }
            state => state,
        };
        Ok(())
    }

    fn hold_reply(&mut self, relay: Relay, headers: &Headers) -> Result<ReplyState, Refusal> {
        let is_shadowed = self.context.is_monitored();
        let held = match HeldReply::new(&mut self.context, headers, relay.is_duplex() && !is_shadowed) {
            Ok(held) => held,
            Err(refusal) => {
                if !unreadable::may_pass(&refusal, &self.context) {
                    unreadable::enforce(refusal, &self.context, &mut self.audit.response)?;
                }
                self.audit.response.note(Exemption::Unreadable);
                return Ok(ReplyState::Relayed(relay, Exemption::Unreadable));
            }
        };
        if is_shadowed {
            return Ok(ReplyState::Shadowed(relay, Box::new(held)));
        }
        // An MCP client opens its event stream with a GET, and waits for the head of one that may stay silent.
        let may_stay_silent = self.context.is_listening && self.context.endpoint.format.is_generic();
        let head_may_leave = may_stay_silent || !self.context.policy.scans_replies();
        Ok(ReplyState::Guarded(Box::new(GuardedReply::new(relay, held, head_may_leave))))
    }

    fn take_reply_bytes(&mut self, bytes: Vec<u8>, moment: Moment) -> Result<(), Refusal> {
        if matches!(self.reply, ReplyState::Sniffing(..)) {
            self.sniff_reply(&bytes)?;
        }
        let pushed = match &mut self.reply {
            ReplyState::Relayed(relay, exemption) => {
                let (end, permit) = (relay.has_ended(), Permit::Exempt(*exemption));
                let body = release(bytes, permit, &mut self.audit.response);
                self.send_reply_body(body, end);
                return Ok(());
            }
            ReplyState::Shadowed(relay, held) => {
                let end = relay.has_ended();
                let pushed = held.push(bytes.clone(), end, &self.context);
                let body =
                    release(bytes, Permit::Exempt(Exemption::VerdictFollows), &mut self.audit.response);
                relay.send_body(body, end, Vec::new, &mut self.actions);
                pushed
            }
            ReplyState::Guarded(guarded) => {
                if let Some(compressed) = &mut guarded.compressed {
                    compressed.extend(&bytes);
                }
                guarded.held.push(bytes, guarded.relay.has_ended(), &self.context)
            }
            ReplyState::Awaited | ReplyState::Sniffing(..) | ReplyState::Done(_) => Ok(()),
        };
        match pushed {
            Ok(()) => self.advance_reply(moment),
            Err(refusal) => self.give_up_reply(refusal),
        }
    }

    /// Stops judging the reply. It is refused, unless the policy lets it pass.
    fn give_up_reply(&mut self, refusal: Refusal) -> Result<(), Refusal> {
        match std::mem::replace(&mut self.reply, ReplyState::Awaited) {
            ReplyState::Shadowed(relay, _) => {
                self.audit.response.refuse(refusal.code);
                let has_ended = relay.has_ended();
                self.reply = ReplyState::Relayed(relay, Exemption::VerdictFollows);
                if has_ended {
                    self.finish_reply();
                }
                Ok(())
            }
            ReplyState::Guarded(guarded)
                if guarded.held.is_undecodable()
                    && guarded.is_intact()
                    && unreadable::may_pass(&refusal, &self.context) =>
            {
                let GuardedReply { relay, compressed, .. } = *guarded;
                let permit = Permit::Exempt(Exemption::Unreadable);
                let body = release(compressed.unwrap_or_default(), permit, &mut self.audit.response);
                let end = relay.has_ended();
                self.reply = ReplyState::Relayed(relay, Exemption::Unreadable);
                self.send_reply_body(body, end);
                Ok(())
            }
            state => {
                self.reply = state;
                Err(refusal)
            }
        }
    }

    fn lease_reply(&mut self) -> Result<(), Refusal> {
        let (relay, held, compressed) = match &self.reply {
            ReplyState::Guarded(guarded) => {
                (&guarded.relay, &guarded.held, guarded.compressed.as_ref().map_or(0, Vec::len))
            }
            ReplyState::Shadowed(relay, held) => (relay, &**held, 0),
            _ => return Ok(()),
        };
        self.lease
            .resize(held.bytes() * COPIES_IN_MEMORY + held.decoder_bytes() + compressed + relay.largest_sent)
    }

    fn remember_answers(&mut self) {
        if let Some(held) = self.reply.held()
            && !self.audit.response.has(Exemption::ScannerUnavailable)
        {
            self.actions.extend(held.hold.take_windowed_answers().into_iter().map(Action::Remember));
        }
    }

    fn deliver_rest(&mut self) {
        self.remember_answers();
        match &mut self.reply {
            ReplyState::Guarded(guarded) => {
                let rest = guarded.take_last_chunk();
                self.send_reply_body(rest, true);
            }
            _ => self.finish_reply(),
        }
    }

    fn send_reply_body(&mut self, body: Released, is_last: bool) {
        let Some(relay) = self.reply.relay() else { return };
        relay.send_body(body, is_last, || self.audit.verdict_headers(&self.context), &mut self.actions);
        if is_last {
            self.finish_reply();
        }
    }

    fn finish_reply(&mut self) {
        self.reply = ReplyState::Done(Ending::Delivered);
        self.audit.response.progress = Progress::Complete;
    }
}
