//! Gets a reply's head, body and trailers to the proxy in the way that its body mode demands.

use std::time::Instant;

use super::hold::Released;
use super::message::{Action, BodyMode, HeaderEdits, Output, ReplyHead};

/// The `x-airs-*` headers that tell the client about the verdicts so far.
pub type VerdictHeaders = Vec<(&'static str, String)>;

pub struct Relay {
    mode: BodyMode,
    content_type: String,
    /// In full-duplex mode the head waits, so that a refusal can still have a status of its own.
    held_head: Option<HeaderEdits>,
    upstream: Upstream,
    pub last_sent: Instant,
    /// The transport keeps a buffer the size of the largest message.
    pub largest_sent: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Upstream {
    Sending,
    Ended,
    EndedWithTrailers,
}

impl Relay {
    pub fn new(mode: BodyMode, head: &ReplyHead, now: Instant) -> Self {
        let body_follows = head.has_body && mode != BodyMode::NotSent;
        Self {
            mode,
            content_type: head.headers.get("content-type").to_owned(),
            held_head: Some(HeaderEdits::against_forgery(&head.headers)),
            upstream: if body_follows { Upstream::Sending } else { Upstream::Ended },
            last_sent: now,
            largest_sent: 0,
        }
    }

    pub fn is_duplex(&self) -> bool {
        self.mode == BodyMode::FullDuplex
    }

    /// Whether the client has had the status line.
    pub fn is_committed(&self) -> bool {
        self.is_duplex() && self.held_head.is_none()
    }

    /// Whether the upstream's last byte has arrived.
    pub fn has_ended(&self) -> bool {
        self.upstream != Upstream::Sending
    }

    /// A buffered body is whole even when trailers keep its end flag off.
    pub fn note_body(&mut self, end: bool) {
        if end || self.mode == BodyMode::Buffered {
            self.upstream = Upstream::Ended;
        }
    }

    pub fn note_trailers(&mut self) {
        self.upstream = Upstream::EndedWithTrailers;
    }

    /// Answers the head, unless that is done.
    pub fn send_head(&mut self, verdict: VerdictHeaders, actions: &mut Vec<Action>) {
        if let Some(mut edits) = self.held_head.take() {
            edits.set.extend(verdict);
            actions.push(Action::Send(Output::ReplyHead(edits)));
        }
    }

    /// Sends the next part of the body. `verdict` is asked for headers while there is still time.
    pub fn send_body(
        &mut self,
        body: Released,
        is_last: bool,
        verdict: impl FnOnce() -> VerdictHeaders,
        actions: &mut Vec<Action>,
    ) {
        self.largest_sent = self.largest_sent.max(body.len());
        let has_trailers = self.upstream == Upstream::EndedWithTrailers;
        if self.is_duplex() {
            if let Some(edits) = &mut self.held_head {
                if body.is_changed() {
                    edits.describe_rewritten(&self.content_type, None);
                }
                self.send_head(verdict(), actions);
            }
            let end = is_last && !has_trailers;
            if end || !body.is_empty() {
                actions.push(Action::Send(Output::ReplyChunk { bytes: body.into_bytes(), end }));
            }
        } else {
            let mut edits = HeaderEdits { set: verdict(), ..HeaderEdits::default() };
            let mut replacement = None;
            if body.is_changed() {
                edits.describe_rewritten(&self.content_type, Some(body.len()));
                replacement = Some(body.into_bytes());
            }
            actions.push(Action::Send(Output::ReplyBody(replacement, edits)));
        }
        if is_last && has_trailers {
            actions.push(Action::Send(Output::ReplyTrailers));
        }
    }
}
