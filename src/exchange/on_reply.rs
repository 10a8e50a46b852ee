//! The exchange's transitions for a reply's body and its verdicts.

use std::time::Instant;

use super::audit::Progress;
use super::exemption::Exemption;
use super::guarded_reply::GuardedReply;
use super::held_reply::Step;
use super::hold::{Permit, Released, release};
use super::message::{Action, BodyMode, Moment, Output, Wiring};
use super::state::{Ending, ReplyState};
use super::{Exchange, unreadable};
use crate::guards::Outcomes;
use crate::refusal::{Phase, Refusal};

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

    pub(super) fn finish_reply(&mut self) {
        self.reply = ReplyState::Done(Ending::Delivered);
        self.audit.response.progress = Progress::Complete;
    }
}
