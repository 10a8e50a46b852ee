//! One turn on a socket: an ordinary exchange, whose request is a client's message and whose reply is the server's.

use super::held_message::HeldMessage;
use super::streamed_answer::StreamedAnswer;
use super::wire::{Peer, Wire};
use crate::envoy::driver::Driver;
use crate::exchange::{Event, Headers, Output, Placeholders, ReplyHead};
use crate::formats::{ClientError, RefusedTurn, SocketApi};
use crate::framing::websocket::Message;

pub struct Turn<'a> {
    pub driver: Driver<'a>,
    /// How the turn's messages are read, and how its refusal is worded.
    pub api: SocketApi,
    pub lane: String,
    pub stage: Stage,
}

pub enum Stage {
    /// A client's message waits for its verdict.
    Asking(HeldMessage),
    /// The server has not begun to answer.
    Awaiting,
    Answering(Box<StreamedAnswer>),
    /// A server's message that stands alone waits for its verdict. This is what has been released of it.
    Telling(Message),
    /// Nothing more will be sent. In monitor mode, verdicts may still come.
    Finishing,
}

impl Turn<'_> {
    /// The values behind reversible masks belong to the connection, so a turn has them only while it works.
    pub async fn feed(&mut self, event: Event, placeholders: &mut Option<Placeholders>) {
        self.driver.exchange.swap_placeholders(placeholders);
        self.driver.feed(event).await;
        self.driver.exchange.swap_placeholders(placeholders);
    }

    pub async fn begin_reply(&mut self, content_type: &str, placeholders: &mut Option<Placeholders>) {
        let headers = Headers::of(&[(":status", "200"), ("content-type", content_type)]);
        self.feed(
            Event::ReplyHead(ReplyHead { headers, has_body: true, is_local: Some(false) }),
            placeholders,
        )
        .await;
        self.driver.exchange.release_reply_head();
    }

    /// Sends what the exchange has released. Returns its refusal, if it has made one.
    pub fn deliver(&mut self, wire: &mut Wire) -> Option<(ClientError, RefusedTurn)> {
        let error = self.driver.exchange.take_turn_error();
        if error.is_some() {
            // That is the same refusal, worded for HTTP.
            self.driver.outbox.pop_back();
        }
        while let Some(output) = self.driver.outbox.pop_front() {
            match output {
                Output::RequestBody(replacement, _) => self.forward_request(replacement, wire),
                Output::ReplyChunk { bytes, end } => self.forward_reply(bytes, end, wire),
                _ => {}
            }
        }
        let error = error?;
        let mut refused = RefusedTurn { lane: self.lane.clone(), ..RefusedTurn::default() };
        match std::mem::replace(&mut self.stage, Stage::Finishing) {
            Stage::Asking(held) => refused.event_id = held.placed.event_id,
            Stage::Answering(answer) => {
                (refused.answer_ids, refused.running_ids) = (answer.ids, answer.running_ids)
            }
            Stage::Awaiting | Stage::Telling(_) | Stage::Finishing => {}
        }
        Some((error, refused))
    }

    pub fn end_without_reply(&mut self) {
        self.driver.exchange.end_without_reply();
        self.stage = Stage::Finishing;
    }

    /// Who has sent the message, while the turn holds a single one.
    pub fn sender(&self) -> Option<Peer> {
        match self.stage {
            Stage::Asking(_) => Some(Peer::Client),
            Stage::Telling(_) => Some(Peer::Server),
            Stage::Awaiting | Stage::Answering(_) | Stage::Finishing => None,
        }
    }

    pub fn is_answering(&self, answer_id: &String) -> bool {
        matches!(&self.stage, Stage::Answering(answer) if answer.running_ids.contains(answer_id))
    }

    pub fn is_over(&self) -> bool {
        matches!(self.stage, Stage::Finishing) && self.driver.exchange.is_decided()
    }

    /// What the turn holds besides its exchange.
    pub fn held_bytes(&self) -> usize {
        match &self.stage {
            Stage::Asking(held) => held.bytes(),
            Stage::Answering(answer) => answer.held_bytes(),
            Stage::Telling(message) => message.payload.len(),
            Stage::Awaiting | Stage::Finishing => 0,
        }
    }

    fn forward_request(&mut self, replacement: Option<Vec<u8>>, wire: &mut Wire) {
        let Stage::Asking(held) = std::mem::replace(&mut self.stage, Stage::Awaiting) else { return };
        // A message with no text, such as Realtime's usual `response.create`, leaves the turn to the one before it.
        let has_prompt = self.api.answers_each_request() || self.driver.exchange.has_judged();
        if !held.placed.asks || !has_prompt {
            self.end_without_reply();
        }
        wire.send(Peer::Server, held.release(replacement));
    }

    fn forward_reply(&mut self, bytes: Vec<u8>, is_last: bool, wire: &mut Wire) {
        match &mut self.stage {
            Stage::Answering(answer) => answer.deliver(bytes, is_last, wire),
            Stage::Telling(message) => message.payload.extend(bytes),
            Stage::Asking(_) | Stage::Awaiting | Stage::Finishing => {}
        }
        if is_last && let Stage::Telling(message) = std::mem::replace(&mut self.stage, Stage::Finishing) {
            wire.send(Peer::Client, message);
        }
    }
}
