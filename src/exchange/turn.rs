//! What an exchange does differently when it is one turn on a WebSocket.

use std::sync::Arc;

use super::Exchange;
use super::context::TurnAudit;
use super::exemption::Exemption;
use super::placeholders::Placeholders;
use super::state::{Ending, ReplyState, RequestState};
use crate::formats::{ClientError, Endpoint};

impl Exchange<'_> {
    /// Makes the exchange take a handshake for an ordinary request, because its socket will be guarded.
    pub(crate) fn begin_handshake(&mut self) {
        self.context.asks_for_upgrade = false;
    }

    /// Ends a handshake that the server has accepted. Its turns have the audit lines.
    pub(crate) fn end_handshake(&mut self) {
        self.set_turn_audit(TurnAudit::IfJudged);
        self.end_without_reply();
    }

    /// Lends a connection's masked values to the exchange, or takes them back.
    pub(crate) fn swap_placeholders(&mut self, placeholders: &mut Option<Placeholders>) {
        std::mem::swap(&mut self.context.placeholders, placeholders);
    }

    /// Makes a new exchange the turn with this number. Its request id so far is the connection's.
    pub(crate) fn begin_turn(&mut self, number: u64, endpoint: Endpoint, audit: TurnAudit) {
        (self.context.endpoint, self.context.turn) = (endpoint, Some(audit));
        let caller = Arc::make_mut(&mut self.context.caller);
        if caller.session_id.is_empty() {
            caller.session_id.clone_from(&caller.request_id);
        }
        caller.request_id = format!("{}-{number}", caller.request_id);
    }

    pub(crate) fn set_turn_audit(&mut self, audit: TurnAudit) {
        self.context.turn = Some(audit);
    }

    /// Ends a turn that is only a client's message.
    pub(crate) fn end_without_reply(&mut self) {
        if matches!(self.reply, ReplyState::Awaited) {
            self.reply = ReplyState::Done(Ending::Delivered);
        }
    }

    /// A socket has no status line that could wait for the first verdict.
    pub(crate) fn release_reply_head(&mut self) {
        if let ReplyState::Guarded(guarded) = &mut self.reply {
            guarded.head_may_leave = true;
        }
    }

    /// The refusal that has ended the turn, for the socket's API to word.
    pub(crate) fn take_turn_error(&mut self) -> Option<ClientError> {
        self.turn_error.take()
    }

    /// Whether the guards were asked about any text.
    pub(crate) fn has_judged(&self) -> bool {
        !self.audit.timeline.waits.is_empty() || matches!(self.request, RequestState::Shadowed(_))
    }

    /// Whether the exchange is too slight for an audit line, as a piece of a stream of sound is.
    pub(crate) fn is_routine(&self) -> bool {
        let Some(audit) = self.context.turn else { return false };
        let is_of_note = match audit {
            TurnAudit::Always => true,
            TurnAudit::IfJudged => self.has_judged(),
            TurnAudit::IfScanned => self.audit.has_scans(),
        };
        !is_of_note && self.audit.has_passed_untouched()
    }

    pub(crate) fn has_passed_media(&self) -> bool {
        self.audit.prompt.has(Exemption::Media)
    }

    /// Records media that earlier turns have passed without an audit line.
    pub(crate) fn note_passed_media(&mut self) {
        self.audit.prompt.note(Exemption::Media);
    }
}
