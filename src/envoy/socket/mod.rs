//! WebSockets. After the upgrade, Envoy streams the socket's raw bytes as the bodies of the handshake.
//!
//! The `wire` cuts those bytes into messages. `turns` gives each message to a `turn`, which is an ordinary exchange,
//! and only what an exchange releases goes back on the wire.

mod connection;
mod handshake;
mod held_message;
mod streamed_answer;
mod turn;
mod turns;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use envoy_types::pb::envoy::service::ext_proc::v3::ProcessingRequest;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tonic::Streaming;

pub use handshake::Handshake;

use super::answers::Answer;
use super::{messages, meter};
use crate::exchange::{Event, HeaderEdits, Output};
use crate::service::{Service, Snapshot};
use connection::Connection;
use turns::Turns;
use wire::Peer;

/// How often a socket looks for a shutdown or a new config.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// How long the server has to hang up after a close.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
const GOING_AWAY: u16 = 1001;

/// A socket's stream to Envoy. It never ends with OK, after which Envoy would pass all frames unjudged.
pub struct Socket {
    incoming: Streaming<ProcessingRequest>,
    answers: mpsc::Sender<Answer>,
    is_readable: bool,
    next_check: Instant,
    /// During a shutdown, the socket is closed as soon after this as it has no open turn.
    closes_at: Option<Instant>,
    /// When a closed socket is broken off.
    ends_at: Option<Instant>,
}

enum Stop {
    Reloaded,
    Ended,
}

impl Socket {
    pub fn new(incoming: Streaming<ProcessingRequest>, answers: mpsc::Sender<Answer>) -> Self {
        let next_check = Instant::now() + CHECK_INTERVAL;
        Self { incoming, answers, is_readable: true, next_check, closes_at: None, ends_at: None }
    }

    /// `accepted` has the edits for the server's 101, which Envoy is still holding.
    pub async fn run(
        mut self,
        service: Arc<Service>,
        handshake: Handshake,
        accepted: HeaderEdits,
        traceparent: Option<String>,
    ) {
        let _ = self.answers.send(messages::answer(Output::ReplyHead(accepted))).await;
        if handshake.needs_empty_chunks {
            let _ = self
                .answers
                .send(messages::answer(Output::ReplyChunk { bytes: Vec::new(), end: false }))
                .await;
        }
        let lease = service.budget.lease(service.snapshot.load().config.limits.total_held());
        let mut connection = Connection::new(handshake, traceparent, lease);
        loop {
            let snapshot = service.snapshot.load_full();
            let mut turns = Turns::new(&service, &snapshot, &mut connection);
            if let Stop::Ended = self.serve(&service, &snapshot, &mut turns).await {
                drop(self);
                return turns.hang_up().await;
            }
        }
    }

    async fn serve(&mut self, service: &Service, snapshot: &Arc<Snapshot>, turns: &mut Turns<'_>) -> Stop {
        let mut unsent = None;
        loop {
            if !Arc::ptr_eq(snapshot, &service.snapshot.load()) {
                turns.stop_awaiting();
                if turns.is_empty() && unsent.is_none() {
                    return Stop::Reloaded;
                }
            }
            turns.advance().await;
            if unsent.is_none() {
                unsent = turns.connection.wire.next_answer();
            }
            let wants_bytes = self.is_readable && unsent.is_none() && !turns.connection.wire.is_backed_up();
            tokio::select! {
                biased;
                () = sleep_until(self.next_check) => {}
                room = self.answers.reserve(), if unsent.is_some() => {
                    let (Ok(room), Some(answer)) = (room, unsent.take()) else { return Stop::Ended };
                    room.send(answer);
                }
                (index, event) = turns.next_event() => turns.feed(index, event).await,
                message = self.incoming.message(), if wants_bytes => match message {
                    Ok(Some(message)) => {
                        if !receive(message, turns) {
                            return Stop::Ended;
                        }
                    }
                    Ok(None) => return Stop::Ended,
                    Err(status) => {
                        let Some(refusal) = meter::refusal(&status) else { return Stop::Ended };
                        self.is_readable = false;
                        turns.fail(Peer::Client, refusal).await;
                    }
                },
                () = self.answers.closed() => return Stop::Ended,
            }
            let now = Instant::now();
            if now >= self.next_check {
                self.next_check = now + CHECK_INTERVAL;
                self.close_for_shutdown(service, snapshot, turns);
                if turns.connection.wire.is_closed()
                    && now >= *self.ends_at.get_or_insert(now + CLOSE_TIMEOUT)
                {
                    return Stop::Ended;
                }
            }
        }
    }

    /// Waits out `shutdown.delay`, so that the client does not come back to this replica.
    fn close_for_shutdown(&mut self, service: &Service, snapshot: &Snapshot, turns: &mut Turns<'_>) {
        if !service.exchanges.is_closed() {
            return;
        }
        let now = Instant::now();
        let is_due = now >= *self.closes_at.get_or_insert(now + snapshot.config.shutdown.delay);
        if is_due {
            turns.stop_awaiting();
        }
        if is_due && turns.is_empty() || service.drain_expired.is_cancelled() {
            turns.connection.wire.close(GOING_AWAY, "The security gateway is shutting down.");
        }
    }
}

/// Returns false for a message that has no place on a socket.
fn receive(message: ProcessingRequest, turns: &mut Turns<'_>) -> bool {
    let Some(received) = messages::receive(message, &mut None) else { return false };
    match received.event {
        Event::RequestBody(bytes) => {
            turns.connection.wire.receive(Peer::Client, bytes, received.ends_request)
        }
        Event::ReplyBody { bytes, end } => turns.connection.wire.receive(Peer::Server, bytes, end),
        _ => return false,
    }
    true
}
