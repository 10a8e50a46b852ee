//! What lasts as long as a socket does, from turn to turn and across reloads of the config.

use std::collections::VecDeque;

use super::handshake::Handshake;
use super::wire::{Peer, Wire};
use crate::budget::Lease;
use crate::exchange::Placeholders;
use crate::formats::{ClientError, Place, RefusedTurn, ServerMessage, SocketApi};
use crate::framing::websocket::Message;

/// How many refused answers are kept in mind while the server goes on sending them.
const MOST_REFUSED_ANSWERS: usize = 256;
const POLICY_VIOLATION: u16 = 1008;
const MESSAGE_TOO_BIG: u16 = 1009;
const INTERNAL_ERROR: u16 = 1011;
const TRY_AGAIN_LATER: u16 = 1013;

pub struct Connection {
    pub handshake: Handshake,
    pub wire: Wire,
    /// Envoy's own span, under which each turn is traced.
    pub traceparent: Option<String>,
    /// A client sends only what is new, so a later answer may have the placeholder of an earlier turn's value.
    pub placeholders: Option<Placeholders>,
    /// The share of the budget for what is held outside the exchanges.
    pub lease: Lease,
    pub turns_begun: u64,
    pub has_transcripts: bool,
    /// Whether media has passed in messages that got no audit line. The next answer's line names it.
    pub has_unrecorded_media: bool,
    /// The lane and the id of each refused answer whose end has not come yet.
    refused_answers: VecDeque<(String, String)>,
}

impl Connection {
    pub fn new(mut handshake: Handshake, traceparent: Option<String>, lease: Lease) -> Self {
        let mut wire = Wire::default();
        if !handshake.early_bytes.is_empty() {
            wire.receive(Peer::Client, std::mem::take(&mut handshake.early_bytes), false);
        }
        Self {
            has_transcripts: matches!(handshake.api, SocketApi::OpenAiRealtime | SocketApi::GeminiLive),
            handshake,
            wire,
            traceparent,
            placeholders: None,
            lease,
            turns_begun: 0,
            has_unrecorded_media: false,
            refused_answers: VecDeque::new(),
        }
    }

    /// Tells the client of a refusal in the words of `api`.
    pub fn refuse(&mut self, api: SocketApi, error: &ClientError, turn: RefusedTurn) {
        let worded = api.error(error, &turn);
        for event in worded.to_client {
            self.wire.send(Peer::Client, Message::text(event.to_string()));
        }
        for event in worded.to_server {
            self.wire.send(Peer::Server, Message::text(event.to_string()));
        }
        if worded.closes {
            self.close_with(error);
        }
        for id in turn.running_ids {
            self.refused_answers.push_front((turn.lane.clone(), id));
        }
        self.refused_answers.truncate(MOST_REFUSED_ANSWERS);
    }

    pub fn close_with(&mut self, error: &ClientError) {
        let code = match error.status {
            413 => MESSAGE_TOO_BIG,
            503 => TRY_AGAIN_LATER,
            500.. => INTERNAL_ERROR,
            _ => POLICY_VIOLATION,
        };
        // A reason has little room, and is cut at its end.
        match error.code {
            Some(name) => self.wire.close(code, &format!("{name}: {}", error.message)),
            None => self.wire.close(code, &error.message),
        }
    }

    /// Whether the client must not get this message, because it is the rest of a refused answer.
    pub fn discards(&mut self, placed: &ServerMessage) -> bool {
        let is_its_answer = |(lane, id): &(String, String)| *lane == placed.lane && *id == placed.answer_id;
        let is_refused = self.refused_answers.iter().any(is_its_answer);
        if matches!(placed.place, Place::Begins | Place::Ends) {
            self.refused_answers.retain(|refused| !is_its_answer(refused));
        }
        match placed.place {
            Place::Continues | Place::Ends => is_refused,
            Place::Repeats => self.refused_answers.iter().any(|(lane, _)| *lane == placed.lane),
            Place::AnswersGuard => true,
            Place::Alone | Place::Urgent | Place::Begins | Place::Rejects => false,
        }
    }
}
