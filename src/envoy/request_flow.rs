//! Makes a request that Envoy streams in full-duplex mode look to the exchange like a buffered one.

use std::collections::VecDeque;
use std::sync::Arc;

use super::answers::Answer;
use super::messages::{self, Received};
use super::socket::Handshake;
use crate::budget::{Budget, Lease};
use crate::config::Limits;
use crate::exchange::{BodyMode, Event, HeaderEdits, Output, Wiring};
use crate::refusal::{Code, Refusal};

pub enum RequestFlow {
    /// The request is not in full-duplex mode, so its messages need no help.
    Direct,
    /// Its chunks are gathered, and then wait for the exchange's answer.
    Held(Box<HeldBody>),
    /// It opens a WebSocket, so its body will be the client's frames.
    Handshake(Box<Handshake>),
    /// Its path is skipped, so each chunk goes on as it comes.
    Relayed,
    /// It has gone on whole. Some Envoy releases then send its last chunk again.
    Forwarded,
    /// It was refused or answered before it could go on.
    Dropped,
}

pub struct HeldBody {
    /// The head waits with the body, so that the upstream hears nothing of a refused request.
    head: Option<HeaderEdits>,
    bytes: Vec<u8>,
    progress: Progress,
    limit: usize,
    lease: Lease,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Arriving,
    Ended,
    EndedWithTrailers,
}

impl RequestFlow {
    /// Also returns the wiring as the exchange should see it.
    pub fn new(wiring: Wiring, budget: &Arc<Budget>, limits: Limits) -> (Self, Wiring) {
        let Wiring::Processor { request: BodyMode::FullDuplex, reply } = wiring else {
            return (Self::Direct, wiring);
        };
        let held = HeldBody {
            head: None,
            bytes: Vec::new(),
            progress: Progress::Arriving,
            limit: limits.request(),
            lease: budget.lease(limits.total_held()),
        };
        (Self::Held(Box::new(held)), Wiring::Processor { request: BodyMode::Buffered, reply })
    }

    /// Lets the body pass unread.
    pub fn skip(&mut self) {
        if matches!(self, Self::Held(_)) {
            *self = Self::Relayed;
        }
    }

    /// The handshake, if this event is the server's consent to it.
    pub fn take_accepted_handshake(&mut self, event: &Event) -> Option<Handshake> {
        if !matches!(event, Event::ReplyHead(head) if head.headers.get(":status") == "101") {
            return None;
        }
        match std::mem::replace(self, Self::Dropped) {
            Self::Handshake(handshake) => Some(*handshake),
            other => {
                *self = other;
                None
            }
        }
    }

    /// Whether Envoy can be left to itself, with no chunk still to come that needs a verdict.
    pub fn has_ended(&self) -> bool {
        matches!(self, Self::Direct | Self::Relayed | Self::Forwarded)
    }

    /// Returns the event for the exchange, if this message makes one.
    pub fn receive(&mut self, received: Received, unsent: &mut VecDeque<Answer>) -> Option<Event> {
        match (&mut *self, received.event) {
            (Self::Direct, event) => Some(event),
            (Self::Handshake(handshake), Event::RequestBody(chunk)) => {
                handshake.add_early_bytes(chunk).err().map(Event::Fault)
            }
            (Self::Held(_) | Self::Relayed, Event::RequestHead(head)) => {
                if !head.has_body {
                    *self = Self::Forwarded;
                }
                Some(Event::RequestHead(head))
            }
            (Self::Held(held), Event::RequestBody(chunk)) if held.progress == Progress::Arriving => {
                match held.add(chunk) {
                    Ok(()) if received.ends_request => Some(held.end(Progress::Ended)),
                    Ok(()) => None,
                    Err(refusal) => Some(Event::Fault(refusal)),
                }
            }
            (Self::Held(held), Event::RequestTrailers) if held.progress == Progress::Arriving => {
                Some(held.end(Progress::EndedWithTrailers))
            }
            (Self::Relayed, Event::RequestBody(chunk)) => {
                unsent.push_back(messages::request_chunk(chunk, received.ends_request));
                if received.ends_request {
                    *self = Self::Forwarded;
                }
                None
            }
            (Self::Relayed, Event::RequestTrailers) => {
                unsent.push_back(messages::answer(Output::RequestTrailers));
                None
            }
            (_, Event::RequestBody(_) | Event::RequestTrailers) => None,
            (_, event) => Some(event),
        }
    }

    /// Turns an output of the exchange into the answers that Envoy expects.
    pub fn answer(&mut self, output: Output, unsent: &mut VecDeque<Answer>) {
        match (&mut *self, output) {
            (Self::Handshake(handshake), Output::RequestHead(edits)) => handshake.forward(edits, unsent),
            (Self::Held(held), Output::RequestHead(edits)) => held.head = Some(edits),
            (Self::Held(held), Output::RequestBody(replacement, edits)) => {
                held.forward(replacement, edits, unsent);
                *self = Self::Forwarded;
            }
            (Self::Held(_) | Self::Handshake(_), output) => {
                unsent.push_back(messages::answer(output));
                *self = Self::Dropped;
            }
            (_, output) => unsent.push_back(messages::answer(output)),
        }
    }
}

impl HeldBody {
    fn add(&mut self, chunk: Vec<u8>) -> Result<(), Refusal> {
        if self.bytes.len() + chunk.len() > self.limit {
            return Err(Code::TooLarge.into());
        }
        self.lease.grow(chunk.len())?;
        self.bytes.extend(chunk);
        Ok(())
    }

    /// The exchange gets a copy, because it expects the proxy to keep a body that needs no change.
    fn end(&mut self, progress: Progress) -> Event {
        self.progress = progress;
        Event::RequestBody(self.bytes.clone())
    }

    fn forward(&mut self, replacement: Option<Vec<u8>>, edits: HeaderEdits, unsent: &mut VecDeque<Answer>) {
        // Envoy ignores the header edits that come with a chunk.
        let mut head = self.head.take().unwrap_or_default();
        head.remove.extend(edits.remove);
        head.set.extend(edits.set);
        unsent.push_back(messages::answer(Output::RequestHead(head)));
        let has_trailers = self.progress == Progress::EndedWithTrailers;
        let body = replacement.unwrap_or_else(|| std::mem::take(&mut self.bytes));
        if !body.is_empty() || !has_trailers {
            unsent.push_back(messages::request_chunk(body, !has_trailers));
        }
        if has_trailers {
            unsent.push_back(messages::answer(Output::RequestTrailers));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_last_chunk_that_comes_twice_counts_once() {
        let wiring = Wiring::Processor { request: BodyMode::FullDuplex, reply: BodyMode::FullDuplex };
        let (budget, mut unsent) = (Arc::default(), VecDeque::new());
        let (mut flow, _) = RequestFlow::new(wiring, &budget, Limits::default());
        let chunk =
            |text: &str, ends_request| Received { event: Event::RequestBody(text.into()), ends_request };

        assert!(flow.receive(chunk("a", false), &mut unsent).is_none());
        let whole = flow.receive(chunk("b", true), &mut unsent);
        assert!(matches!(whole, Some(Event::RequestBody(body)) if body == b"ab"));
        assert!(flow.receive(chunk("b", true), &mut unsent).is_none());
        assert_eq!((budget.held(), unsent.len()), (2, 0));

        flow.answer(Output::RequestBody(None, HeaderEdits::default()), &mut unsent);
        assert!(flow.receive(chunk("b", true), &mut unsent).is_none());
        assert_eq!((budget.held(), unsent.len()), (0, 2));
    }
}
