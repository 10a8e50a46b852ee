//! The bytes of a socket in both directions, and the order in which Envoy can take them.

use std::collections::VecDeque;

use crate::envoy::answers::Answer;
use crate::envoy::messages;
use crate::exchange::Output;
use crate::framing::websocket::{Message, MessageKind, MessageReader};
use crate::refusal::Refusal;

/// How far reading runs ahead of a message that has to wait, before its sender is made to wait too.
const READ_AHEAD_BYTES: usize = 512 * 1024;
/// The transport keeps a buffer the size of its largest message for as long as the socket is open.
const LARGEST_CHUNK: usize = 32 * 1024;
/// The payload of this service's own ping, whose pong the client does not get.
const OWN_PING: &[u8] = b"airs-extproc";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    Client,
    Server,
}

#[derive(Default)]
pub struct Wire {
    client: Side,
    server: Side,
    has_pinged: bool,
}

/// What comes from one peer, and what goes to it.
#[derive(Default)]
struct Side {
    reader: MessageReader,
    /// A message that was read and can't be taken yet.
    parked: Option<Message>,
    /// Envoy drops the connection if a peer is sent bytes before the other peer has sent any.
    has_spoken: bool,
    has_stopped_sending: bool,
    unsent: VecDeque<u8>,
    was_sent_close: bool,
    ending: Ending,
}

/// The end of the byte stream to a peer, which follows the end of the stream from the other.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Ending {
    #[default]
    NotDue,
    Due,
    Sent,
}

impl Wire {
    pub fn receive(&mut self, from: Peer, bytes: Vec<u8>, end: bool) {
        let is_closed = self.is_closed();
        let side = self.side(from);
        side.has_spoken = true;
        if !is_closed && !side.has_stopped_sending {
            side.reader.push(bytes);
        }
        side.has_stopped_sending |= end;
    }

    /// The next message with content. Pings and pongs go on at once.
    pub fn next_message(&mut self, from: Peer, limit: usize) -> Result<Option<Message>, Refusal> {
        if let Some(parked) = self.side(from).parked.take() {
            return Ok(Some(parked));
        }
        while let Some(message) = self.side(from).reader.next_message(limit)? {
            match from {
                Peer::Server if message.kind == MessageKind::Pong && message.payload == OWN_PING => {}
                Peer::Server if message.is_ping_or_pong() => self.send(Peer::Client, message),
                Peer::Client if message.is_ping_or_pong() => self.send(Peer::Server, message),
                // This only confirms a close, and repeats its reason.
                Peer::Client if message.is_close() && self.client.was_sent_close => {
                    self.send(Peer::Server, Message { payload: Vec::new(), ..message });
                }
                _ => return Ok(Some(message)),
            }
        }
        Ok(None)
    }

    /// Makes this the next message again.
    pub fn park(&mut self, from: Peer, message: Message) {
        self.side(from).parked = Some(message);
    }

    pub fn has_stopped_sending(&mut self, peer: Peer) -> bool {
        self.side(peer).has_stopped_sending
    }

    /// A close for the server closes both sides: Envoy loses the server's own confirmation when it hangs up.
    pub fn send(&mut self, to: Peer, message: Message) {
        if to == Peer::Server && message.is_close() {
            self.client.write(message.clone(), false);
        }
        self.side(to).write(message, to == Peer::Server);
        if self.is_closed() {
            for side in [&mut self.client, &mut self.server] {
                (side.reader, side.parked) = (MessageReader::default(), None);
            }
        }
    }

    pub fn close(&mut self, code: u16, reason: &str) {
        self.send(Peer::Server, Message::close(code, reason));
    }

    pub fn end_stream(&mut self, to: Peer) {
        let side = self.side(to);
        if side.ending == Ending::NotDue {
            side.ending = Ending::Due;
        }
    }

    pub fn is_closed(&self) -> bool {
        self.client.was_sent_close && self.server.was_sent_close
    }

    /// The next answer that Envoy can take.
    pub fn next_answer(&mut self) -> Option<Answer> {
        if self.client.has_output() && self.server.has_spoken {
            let (bytes, end) = self.client.take_output();
            return Some(messages::answer(Output::ReplyChunk { bytes, end }));
        }
        if self.client.has_output() && !self.has_pinged {
            // The pong makes the server speak.
            self.has_pinged = true;
            let mut ping = Vec::new();
            Message { kind: MessageKind::Ping, payload: OWN_PING.into() }.write(true, &mut ping);
            return Some(messages::request_chunk(ping, false));
        }
        // A server hangs up after a close, and what the client has not been sent by then is lost.
        let close_must_wait = self.server.was_sent_close && self.client.has_output();
        if self.server.has_output() && self.client.has_spoken && !close_must_wait {
            let (bytes, end) = self.server.take_output();
            return Some(messages::request_chunk(bytes, end));
        }
        None
    }

    pub fn is_backed_up(&self) -> bool {
        let is_backed_up = |side: &Side| side.parked.is_some() && side.reader.buffered() > READ_AHEAD_BYTES;
        is_backed_up(&self.client) || is_backed_up(&self.server)
    }

    pub fn held_bytes(&self) -> usize {
        self.client.held_bytes() + self.server.held_bytes()
    }

    fn side(&mut self, peer: Peer) -> &mut Side {
        match peer {
            Peer::Client => &mut self.client,
            Peer::Server => &mut self.server,
        }
    }
}

impl Side {
    fn write(&mut self, message: Message, is_masked: bool) {
        let is_close = message.is_close();
        if !self.was_sent_close && self.ending == Ending::NotDue {
            message.write(is_masked, &mut self.unsent);
        }
        self.was_sent_close |= is_close;
    }

    fn has_output(&self) -> bool {
        !self.unsent.is_empty() || self.ending == Ending::Due
    }

    fn take_output(&mut self) -> (Vec<u8>, bool) {
        let chunk = if self.unsent.len() > LARGEST_CHUNK {
            self.unsent.drain(..LARGEST_CHUNK).collect()
        } else {
            Vec::from(std::mem::take(&mut self.unsent))
        };
        let end = self.unsent.is_empty() && self.ending == Ending::Due;
        if end {
            self.ending = Ending::Sent;
        }
        (chunk, end)
    }

    fn held_bytes(&self) -> usize {
        let parked = self.parked.as_ref().map_or(0, |message| message.payload.len());
        self.reader.buffered() + parked + self.unsent.len()
    }
}
