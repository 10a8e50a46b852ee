//! The exchange's transitions that decide whether a reply is held or relayed.

use super::audit::Progress;
use super::exemption::Exemption;
use super::guarded_reply::GuardedReply;
use super::held_reply::HeldReply;
use super::message::{BodyMode, Headers, Moment, ReplyHead, Wiring};
use super::relay::Relay;
use super::state::{ReplyState, RequestState};
use super::{Exchange, reply_sniff, unreadable};
use crate::config::Documents;
use crate::documents;
use crate::formats::Operation;
use crate::framing::Framing;
use crate::refusal::Refusal;

/// Without them, a web page is not allowed to read a refusal.
const CORS_HEADERS: [&str; 4] = [
    "access-control-allow-origin",
    "access-control-allow-credentials",
    "access-control-expose-headers",
    "vary",
];

impl Exchange<'_> {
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
        let is_event_stream = Framing::of(head.headers.get("content-type")) == Framing::Sse;
        let is_read = context.judges_replies()
            || context.restores_values()
            || context.judges_definitions_in_reply(is_event_stream);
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
    pub(super) fn sniff_reply(&mut self, bytes: &[u8]) -> Result<(), Refusal> {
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
}
