//! The open turns of a socket, and which of them each message goes to.

use futures_util::stream::{FuturesUnordered, StreamExt};

use super::connection::Connection;
use super::held_message::HeldMessage;
use super::streamed_answer::StreamedAnswer;
use super::turn::{Stage, Turn};
use super::wire::Peer;
use crate::config::Mode;
use crate::envoy::driver::Driver;
use crate::exchange::{BodyMode, Event, TurnAudit, Wiring};
use crate::formats::{Place, ServerMessage, SocketApi};
use crate::framing::websocket::Message;
use crate::refusal::{Code, Refusal};
use crate::service::{Service, Snapshot};

const WIRING: Wiring = Wiring::Processor { request: BodyMode::Buffered, reply: BodyMode::FullDuplex };
const MOST_TURNS: usize = 256;
/// In monitor mode, messages wait once so many turns are still to get their verdicts.
const MOST_FINISHING: usize = 32;

/// How many messages of an unknown API are judged at once, in each direction.
const MOST_SIDE_BY_SIDE: usize = 16;

pub struct Turns<'a> {
    service: &'a Service,
    snapshot: &'a Snapshot,
    pub connection: &'a mut Connection,
    /// The oldest comes first.
    open: Vec<Turn<'a>>,
}

impl<'a> Turns<'a> {
    pub fn new(service: &'a Service, snapshot: &'a Snapshot, connection: &'a mut Connection) -> Self {
        Self { service, snapshot, connection, open: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// Ends the turns that only wait for an answer which may never come, so that they keep no old config in use.
    pub fn stop_awaiting(&mut self) {
        for turn in &mut self.open {
            if matches!(turn.stage, Stage::Awaiting) && !turn.api.answers_each_request() {
                turn.end_without_reply();
            }
        }
        self.deliver();
    }

    /// Takes every message that can be taken now, and puts what is released on the wire.
    pub async fn advance(&mut self) {
        for peer in [Peer::Client, Peer::Server] {
            self.deliver();
            if let Err(refusal) = self.take_messages(peer).await {
                self.fail(peer, refusal).await;
            }
        }
        let held = self.connection.wire.held_bytes() + self.open.iter().map(Turn::held_bytes).sum::<usize>();
        if let Err(refusal) = self.connection.lease.resize(held) {
            self.fail(Peer::Client, refusal).await;
        }
    }

    /// Waits for a verdict or a deadline of any turn. Safe to cancel.
    pub async fn next_event(&mut self) -> (usize, Event) {
        let mut events = FuturesUnordered::new();
        for (index, turn) in self.open.iter_mut().enumerate() {
            events.push(async move { (index, turn.driver.next_event().await) });
        }
        match events.next().await {
            Some(event) => event,
            None => std::future::pending().await,
        }
    }

    pub async fn feed(&mut self, index: usize, event: Event) {
        self.open[index].feed(event, &mut self.connection.placeholders).await;
    }

    /// Closes the socket, because what this peer sends can't be read or held any further.
    pub async fn fail(&mut self, peer: Peer, refusal: Refusal) {
        if self.connection.wire.is_closed() {
            return;
        }
        let index = self.begin(self.connection.handshake.api, String::new(), TurnAudit::Always, false).await;
        if peer == Peer::Server {
            self.open[index].begin_reply("", &mut self.connection.placeholders).await;
        }
        self.feed(index, Event::Fault(refusal)).await;
        let turn = &mut self.open[index];
        let (error, refused) = turn.deliver(&mut self.connection.wire).unwrap_or_default();
        self.connection.refuse(turn.api, &error, refused);
        self.connection.close_with(&error);
    }

    pub async fn hang_up(&mut self) {
        self.stop_awaiting();
        for turn in &mut self.open {
            turn.driver.hang_up().await;
        }
    }

    async fn take_messages(&mut self, from: Peer) -> Result<(), Refusal> {
        let limits = self.snapshot.config.limits;
        let limit = if from == Peer::Client { limits.request() } else { limits.held_reply() };
        loop {
            // One chunk can hold a great many messages that need no scan.
            tokio::task::coop::consume_budget().await;
            if self.open.len() >= MOST_TURNS {
                return Err(Refusal::because(Code::Overloaded, "the socket has too many open turns"));
            }
            let Some(message) = self.connection.wire.next_message(from, limit)? else { break };
            let waiting = match from {
                _ if self.count(|stage| matches!(stage, Stage::Finishing)) >= MOST_FINISHING => Some(message),
                Peer::Client => self.take_from_client(message).await,
                Peer::Server => self.take_from_server(message).await,
            };
            if let Some(message) = waiting {
                self.connection.wire.park(from, message);
                self.feed_answers().await;
                return Ok(());
            }
            self.deliver();
        }
        self.feed_answers().await;
        if self.connection.wire.has_stopped_sending(from) {
            match from {
                Peer::Client if !self.is_asking() => self.connection.wire.end_stream(Peer::Server),
                Peer::Client => {}
                Peer::Server => {
                    if self.end_answers().await {
                        self.connection.wire.end_stream(Peer::Client);
                    }
                }
            }
        }
        Ok(())
    }

    /// Gives the message back if it has to wait.
    async fn take_from_client(&mut self, message: Message) -> Option<Message> {
        if self.count(|stage| matches!(stage, Stage::Asking(_))) >= self.most_judged_at_once() {
            return Some(message);
        }
        let api = self.api_of(&message);
        let placed = api.client_message(&message.payload);
        self.connection.has_transcripts &= !placed.declines_transcripts;
        if placed.asks
            && let Some(placeholders) = &mut self.connection.placeholders
        {
            placeholders.begin_turn();
        }
        let index = self.begin(api, placed.lane.clone(), TurnAudit::IfJudged, true).await;
        let (held, body) = HeldMessage::new(message, placed);
        self.open[index].stage = Stage::Asking(held);
        self.feed(index, Event::RequestBody(body)).await;
        None
    }

    /// Gives the message back if it has to wait for those before it.
    async fn take_from_server(&mut self, message: Message) -> Option<Message> {
        if self.count(|stage| matches!(stage, Stage::Telling(_))) >= self.most_judged_at_once() {
            return Some(message);
        }
        if message.is_close() && !self.end_answers().await {
            return Some(message);
        }
        let Some(placed) = self.api_of(&message).server_message(&message.payload) else {
            self.tell(message, String::new()).await;
            return None;
        };
        if self.connection.discards(&placed) {
            return None;
        }
        let running = self.find(&placed.lane, |stage| matches!(stage, Stage::Answering(_)));
        let is_asked = self.find(&placed.lane, |stage| matches!(stage, Stage::Awaiting)).is_some();
        let index = match (running, placed.place) {
            (_, Place::Urgent) => None,
            (Some(index), _) if !self.takes_more(index) => {
                self.feed_answers().await;
                // An answer that needed no more scans is over by now.
                let is_over = self.find(&placed.lane, |stage| matches!(stage, Stage::Answering(_))).is_none();
                return if is_over { Box::pin(self.take_from_server(message)).await } else { Some(message) };
            }
            (Some(index), Place::Begins) if self.open[index].is_answering(&placed.answer_id) => {
                // An error has ended the earlier answer after all. The client has no more use for its rest.
                self.feed(index, Event::Hangup).await;
                self.open[index].stage = Stage::Finishing;
                Some(self.begin_answer(&message, &placed).await)
            }
            (Some(_), Place::Rejects) | (None, Place::Alone | Place::Repeats) => None,
            (None, Place::Rejects) if !is_asked => None,
            (Some(index), _) => Some(index),
            (None, _) => Some(self.begin_answer(&message, &placed).await),
        };
        match index.map(|index| &mut self.open[index].stage) {
            Some(Stage::Answering(answer)) => answer.add(&message, &placed),
            _ => self.tell(message, placed.lane).await,
        }
        None
    }

    /// In a known API, what a message belongs to depends on the verdict of the one before it.
    fn most_judged_at_once(&self) -> usize {
        if self.connection.handshake.api == SocketApi::Other { MOST_SIDE_BY_SIDE } else { 1 }
    }

    fn takes_more(&self, index: usize) -> bool {
        let turn = &self.open[index];
        let is_running = matches!(&turn.stage, Stage::Answering(answer) if !answer.has_ended);
        is_running && turn.driver.exchange.accepts(&Event::ReplyBody { bytes: Vec::new(), end: false })
    }

    async fn begin_answer(&mut self, message: &Message, placed: &ServerMessage) -> usize {
        let api = self.connection.handshake.api;
        let index = match self.find(&placed.lane, |stage| matches!(stage, Stage::Awaiting)) {
            Some(index) => index,
            None => self.begin(api, placed.lane.clone(), TurnAudit::Always, false).await,
        };
        let turn = &mut self.open[index];
        turn.driver.exchange.set_turn_audit(TurnAudit::Always);
        if std::mem::take(&mut self.connection.has_unrecorded_media) {
            turn.driver.exchange.note_passed_media();
        }
        let policy = turn.driver.exchange.policy();
        let holds_sound =
            self.connection.has_transcripts && policy.mode == Mode::Enforce && policy.scans_replies();
        turn.stage = Stage::Answering(Box::new(StreamedAnswer::new(message.kind, api, holds_sound)));
        turn.begin_reply("text/event-stream", &mut self.connection.placeholders).await;
        index
    }

    /// Has a server's message judged by itself.
    async fn tell(&mut self, message: Message, lane: String) {
        let api = self.api_of(&message);
        // In the known APIs, most such messages repeat what the client has just sent.
        let audit = if api == SocketApi::Other { TurnAudit::IfJudged } else { TurnAudit::IfScanned };
        let index = self.begin(api, lane, audit, false).await;
        self.open[index].stage = Stage::Telling(Message { kind: message.kind, payload: Vec::new() });
        self.open[index].begin_reply("", &mut self.connection.placeholders).await;
        self.feed(index, Event::ReplyBody { bytes: message.payload, end: true }).await;
    }

    /// Opens a turn, and returns its index.
    async fn begin(&mut self, api: SocketApi, lane: String, audit: TurnAudit, has_request: bool) -> usize {
        let head = self.connection.handshake.head_of_turn(has_request);
        let mut driver = Driver::new(self.service, self.snapshot, WIRING, &head);
        driver.traceparent.clone_from(&self.connection.traceparent);
        self.connection.turns_begun += 1;
        driver.exchange.begin_turn(self.connection.turns_begun, api.endpoint(), audit);
        // The first turn's empty set of masked values becomes the connection's.
        let mut fresh = None;
        driver.exchange.swap_placeholders(&mut fresh);
        self.connection.placeholders = self.connection.placeholders.take().or(fresh);
        self.open.push(Turn { driver, api, lane, stage: Stage::Finishing });
        self.feed(self.open.len() - 1, head).await;
        self.open.len() - 1
    }

    async fn feed_answers(&mut self) {
        let limit = self.snapshot.config.limits.held_reply();
        for turn in &mut self.open {
            let Stage::Answering(answer) = &mut turn.stage else { continue };
            let event = if answer.held_bytes() > limit {
                Some(Event::Fault(Code::TooLarge.into()))
            } else {
                answer.take_event()
            };
            if let Some(event) = event {
                turn.feed(event, &mut self.connection.placeholders).await;
            }
        }
        self.deliver();
    }

    /// For when the server will send no more. Returns whether the client has been sent all that it will get.
    async fn end_answers(&mut self) -> bool {
        for turn in &mut self.open {
            if let Stage::Answering(answer) = &mut turn.stage {
                answer.has_ended = true;
            }
        }
        self.feed_answers().await;
        self.count(|stage| matches!(stage, Stage::Answering(_) | Stage::Telling(_))) == 0
    }

    /// Sends what the turns have released or refused, and lets go of those that are over.
    fn deliver(&mut self) {
        // Messages that are judged side by side still leave in their order.
        let mut waiting_for = Vec::new();
        for turn in &mut self.open {
            if turn.sender().is_some_and(|sender| waiting_for.contains(&sender)) {
                continue;
            }
            if let Some((error, refused)) = turn.deliver(&mut self.connection.wire) {
                self.connection.refuse(turn.api, &error, refused);
            }
            waiting_for.extend(turn.sender());
        }
        if !self.connection.handshake.api.answers_each_request() {
            // The next answer is to all that was said, and goes into the turn of the newest message.
            let awaiting = self.open.iter_mut().filter(|turn| matches!(turn.stage, Stage::Awaiting));
            for turn in awaiting.rev().skip(1) {
                turn.end_without_reply();
            }
        }
        for turn in self.open.extract_if(.., |turn| turn.is_over()) {
            let exchange = &turn.driver.exchange;
            self.connection.has_unrecorded_media |= exchange.has_passed_media() && exchange.is_routine();
        }
    }

    /// The reason of a close is plain text in every API.
    fn api_of(&self, message: &Message) -> SocketApi {
        if message.is_close() { SocketApi::Other } else { self.connection.handshake.api }
    }

    fn is_asking(&self) -> bool {
        self.count(|stage| matches!(stage, Stage::Asking(_))) > 0
    }

    fn count(&self, is_wanted: fn(&Stage) -> bool) -> usize {
        self.open.iter().filter(|turn| is_wanted(&turn.stage)).count()
    }

    fn find(&self, lane: &str, is_wanted: fn(&Stage) -> bool) -> Option<usize> {
        self.open.iter().position(|turn| turn.lane == lane && is_wanted(&turn.stage))
    }
}
