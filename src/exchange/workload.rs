//! How much work an event is, so that the driver can keep heavy work off the runtime's threads.

use super::Exchange;
use super::held_reply::HeldReply;
use super::message::Event;
use super::state::{ReplyState, RequestState};
use crate::formats::Operation;
use crate::guards::GuardResult;
use crate::refusal::Phase;

/// About the most that gzip unpacks one byte to.
const MOST_COMPRESSION: usize = 1024;

impl Exchange<'_> {
    /// About how many bytes handling this event may go through. `None` if there is no telling.
    pub(crate) fn bytes_to_work_on(&self, event: &Event) -> Option<usize> {
        match event {
            Event::RequestBody(_) if self.awaits_encoded_request() => None,
            // A token id decodes to many times its size, and the first one loads a vocabulary.
            Event::RequestBody(bytes)
                if self.context.endpoint.operation == Operation::Embed && has_numbers(bytes) =>
            {
                None
            }
            Event::RequestBody(bytes) => Some(bytes.len()),
            Event::ReplyBody { bytes, end } => {
                let held = self.held_reply();
                let growth = if held.is_some_and(HeldReply::is_compressed) { MOST_COMPRESSION } else { 1 };
                let may_finish_frame = *end || held.is_some_and(HeldReply::has_large_unfinished_frame);
                Some(bytes.len() * growth + if may_finish_frame { self.held_bytes() } else { 0 })
            }
            Event::ReplyTrailers => Some(self.held_bytes()),
            Event::Judged(judged) => self.bytes_to_edit(judged.0.phase, &judged.1),
            _ => Some(0),
        }
    }

    fn bytes_to_edit(&self, phase: Phase, result: &GuardResult) -> Option<usize> {
        let Ok(outcomes) = &result.ruling else { return Some(0) };
        if outcomes.all_pass() && !self.context.restores_values() {
            return Some(0);
        }
        match (phase, &self.request) {
            // Masking token ids takes far longer than their size suggests.
            (Phase::Prompt, _) if self.context.endpoint.operation == Operation::Embed => None,
            (
                Phase::Prompt,
                RequestState::Held(held) | RequestState::Racing(held) | RequestState::Shadowed(held),
            ) => Some(held.bytes()),
            _ => Some(self.held_bytes()),
        }
    }

    fn held_reply(&self) -> Option<&HeldReply> {
        match &self.reply {
            ReplyState::Guarded(guarded) => Some(&guarded.held),
            ReplyState::Shadowed(_, held) => Some(held),
            _ => None,
        }
    }
}

/// Whether the JSON may have an array that begins with a number.
fn has_numbers(json: &[u8]) -> bool {
    memchr::memchr_iter(b'[', json)
        .any(|at| json[at + 1..].trim_ascii_start().first().is_some_and(u8::is_ascii_digit))
}
