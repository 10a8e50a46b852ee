//! The server's messages of one answer, which its exchange sees as the events of an SSE stream.

use super::wire::{Peer, Wire};
use crate::exchange::Event;
use crate::formats::{Place, ServerMessage, SocketApi, Speech};
use crate::framing::websocket::{Message, MessageKind};
use crate::framing::{Framing, Splitter};

/// How many ids of overlapping answers one turn keeps.
const MOST_IDS: usize = 64;

pub struct StreamedAnswer {
    /// The answers whose end the client has not had, and those of them whose end the server has not sent.
    pub ids: Vec<String>,
    pub running_ids: Vec<String>,
    /// Whether the server has sent its last message.
    pub has_ended: bool,
    kind: MessageKind,
    /// The events that the exchange has not had yet. `None` once it has had the last.
    unread: Option<Vec<u8>>,
    released: Splitter,
    api: SocketApi,
    /// Whether sound has to wait for its transcript.
    holds_sound: bool,
    /// Released messages from a piece of sound on. They wait until words that came after it are released too.
    awaiting_transcript: Vec<Message>,
    awaiting_bytes: usize,
}

impl StreamedAnswer {
    pub fn new(kind: MessageKind, api: SocketApi, holds_sound: bool) -> Self {
        Self {
            ids: Vec::new(),
            running_ids: Vec::new(),
            has_ended: false,
            kind,
            unread: Some(Vec::new()),
            released: Splitter::new(Framing::Sse),
            api,
            holds_sound,
            awaiting_transcript: Vec::new(),
            awaiting_bytes: 0,
        }
    }

    /// Takes a message whose payload is JSON, in which a line break can only be white space.
    pub fn add(&mut self, message: &Message, placed: &ServerMessage) {
        if let Some(unread) = &mut self.unread {
            for line in message.payload.split(|&byte| byte == b'\n') {
                unread.extend(b"data: ");
                unread.extend(line.iter().map(|&byte| if byte == b'\r' { b' ' } else { byte }));
                unread.push(b'\n');
            }
            unread.push(b'\n');
        }
        let id = &placed.answer_id;
        match placed.place {
            Place::Begins | Place::Continues
                if !self.running_ids.contains(id) && self.ids.len() < MOST_IDS =>
            {
                self.ids.push(id.clone());
                self.running_ids.push(id.clone());
            }
            Place::Ends | Place::Rejects => {
                self.running_ids.retain(|running| running != id);
                self.has_ended = self.running_ids.is_empty();
            }
            _ => {}
        }
    }

    /// All that has come since the last call, as one chunk, so that a burst does not cost a scan of its own.
    pub fn take_event(&mut self) -> Option<Event> {
        if self.has_ended {
            return Some(Event::ReplyBody { bytes: self.unread.take()?, end: true });
        }
        let bytes = std::mem::take(self.unread.as_mut()?);
        if bytes.is_empty() { None } else { Some(Event::ReplyBody { bytes, end: false }) }
    }

    /// Sends the messages in bytes that the exchange has released. Its keep-alives have no payload.
    pub fn deliver(&mut self, bytes: Vec<u8>, is_last: bool, wire: &mut Wire) {
        self.released.push(bytes);
        while let Ok(Some(frame)) = self.released.next_frame(usize::MAX) {
            let Some(payload) = Framing::Sse.open(&frame.bytes).ok().and_then(|event| event.payload) else {
                continue;
            };
            let message = Message { kind: self.kind, payload: payload.into_owned().into_bytes() };
            let placed = if self.holds_sound { self.api.server_message(&message.payload) } else { None };
            let must_wait = match placed.unwrap_or_default().speech {
                Speech::Audio => true,
                Speech::Transcript => false,
                Speech::None => !self.awaiting_transcript.is_empty(),
            };
            self.awaiting_bytes += message.payload.len();
            self.awaiting_transcript.push(message);
            if !must_wait {
                self.send_waiting(wire);
            }
        }
        if is_last {
            self.send_waiting(wire);
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.awaiting_bytes + self.unread.as_ref().map_or(0, Vec::len)
    }

    fn send_waiting(&mut self, wire: &mut Wire) {
        self.awaiting_bytes = 0;
        for message in self.awaiting_transcript.drain(..) {
            // An answer that has ended well must not be reported as failed when another one is refused.
            if self.ids.len() > self.running_ids.len()
                && let Some(placed) = self.api.server_message(&message.payload)
                && placed.place == Place::Ends
            {
                self.ids.retain(|id| *id != placed.answer_id);
            }
            wire.send(Peer::Client, message);
        }
    }
}
