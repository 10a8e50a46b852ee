//! Gets a reply's head, body and trailers to the proxy in the way that its body mode demands.

use std::time::Instant;

use super::{BodyMode, HeaderEdits, Output, ReplyHead};

pub(super) struct Relay {
    mode: BodyMode,
    content_type: String,
    /// In full-duplex mode the head waits, so that a refusal can still have a status of its own.
    held_head: Option<HeaderEdits>,
    /// The upstream's last byte has arrived.
    pub has_ended: bool,
    has_trailers: bool,
    pub last_sent: Instant,
    /// The transport keeps a buffer the size of the largest message.
    pub largest_sent: usize,
}

/// A body to send, and whether it still is what the upstream sent.
pub(super) enum Body {
    Original(Vec<u8>),
    Rewritten(Vec<u8>),
}

impl Relay {
    pub fn new(mode: BodyMode, head: &ReplyHead, now: Instant) -> Self {
        Self {
            mode,
            content_type: head.headers.get("content-type").to_owned(),
            held_head: Some(HeaderEdits::against_forgery(&head.headers)),
            has_ended: !head.has_body || mode == BodyMode::NotSent,
            has_trailers: false,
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

    /// A buffered body is whole even when trailers keep its end flag off.
    pub fn note_body(&mut self, end: bool) {
        self.has_ended |= end || self.mode == BodyMode::Buffered;
    }

    pub fn note_trailers(&mut self) {
        (self.has_ended, self.has_trailers) = (true, true);
    }

    /// Answers the head, unless that is done.
    pub fn head(&mut self, verdict: Vec<(&'static str, String)>) -> Option<Output> {
        let mut edits = self.held_head.take()?;
        edits.set.extend(verdict);
        Some(Output::ReplyHead(edits))
    }

    /// Sends the next part of the body. `verdict` is asked for headers while there is still time.
    pub fn body(
        &mut self,
        body: Body,
        is_last: bool,
        verdict: impl FnOnce() -> Vec<(&'static str, String)>,
        mut send: impl FnMut(Output),
    ) {
        let (is_rewritten, bytes) = match body {
            Body::Original(bytes) => (false, bytes),
            Body::Rewritten(bytes) => (true, bytes),
        };
        self.largest_sent = self.largest_sent.max(bytes.len());
        if !self.is_duplex() {
            let mut edits = HeaderEdits { set: verdict(), ..HeaderEdits::default() };
            if is_rewritten {
                edits.describe_rewritten(&self.content_type, Some(bytes.len()));
            }
            send(Output::ReplyBody(is_rewritten.then_some(bytes), edits));
        } else {
            if let Some(edits) = &mut self.held_head {
                if is_rewritten {
                    edits.describe_rewritten(&self.content_type, None);
                }
                self.head(verdict()).into_iter().for_each(&mut send);
            }
            let end = is_last && !self.has_trailers;
            if end || !bytes.is_empty() {
                send(Output::ReplyChunk { bytes, end });
            }
        }
        if is_last && self.has_trailers {
            send(Output::ReplyTrailers);
        }
    }
}
