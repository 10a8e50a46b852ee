//! WebSocket frames (RFC 6455), joined into whole messages.
//!
//! A message always leaves as one new frame, so its receiver can't cut the bytes differently from us.

use std::io::{Cursor, Write};

use tungstenite::protocol::frame::coding::{Control, Data, OpCode};
use tungstenite::protocol::frame::{Frame, FrameHeader};

use crate::refusal::{Code, Refusal};

const LONGEST_CONTROL_PAYLOAD: usize = 125;
/// The code takes two bytes of a close frame.
const LONGEST_REASON: usize = LONGEST_CONTROL_PAYLOAD - 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: MessageKind,
    /// For a close, this is its reason.
    pub payload: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageKind {
    Text,
    Binary,
    Ping,
    Pong,
    Close { code: Option<u16> },
}

/// Reads one direction of a socket.
#[derive(Default)]
pub struct MessageReader {
    buffer: Vec<u8>,
    /// Where the next frame starts in `buffer`.
    start: usize,
    /// The fragments so far of a message whose last one is still to come.
    unfinished: Option<Message>,
}

impl Message {
    pub fn text(text: String) -> Self {
        Self { kind: MessageKind::Text, payload: text.into_bytes() }
    }

    pub fn close(code: u16, reason: &str) -> Self {
        Self { kind: MessageKind::Close { code: Some(code) }, payload: reason.into() }
    }

    pub fn is_close(&self) -> bool {
        matches!(self.kind, MessageKind::Close { .. })
    }

    pub fn is_ping_or_pong(&self) -> bool {
        matches!(self.kind, MessageKind::Ping | MessageKind::Pong)
    }

    /// Appends the message's frame. A frame for a server has to be masked.
    pub fn write(self, is_masked: bool, output: &mut impl Write) {
        let (opcode, payload) = match self.kind {
            MessageKind::Text => (OpCode::Data(Data::Text), self.payload),
            MessageKind::Binary => (OpCode::Data(Data::Binary), self.payload),
            MessageKind::Ping => (OpCode::Control(Control::Ping), self.payload),
            MessageKind::Pong => (OpCode::Control(Control::Pong), self.payload),
            MessageKind::Close { code: None } => (OpCode::Control(Control::Close), Vec::new()),
            MessageKind::Close { code: Some(code) } => {
                let reason = String::from_utf8_lossy(&self.payload);
                let reason = &reason[..reason.floor_char_boundary(LONGEST_REASON)];
                (OpCode::Control(Control::Close), [&code.to_be_bytes(), reason.as_bytes()].concat())
            }
        };
        let mask = is_masked.then(|| fastrand::u32(..).to_be_bytes());
        let header = FrameHeader { opcode, mask, ..FrameHeader::default() };
        // Writing to memory can't fail.
        let _ = Frame::from_payload(header, payload.into()).format(output);
    }
}

impl MessageReader {
    pub fn push(&mut self, bytes: Vec<u8>) {
        if self.buffer.is_empty() {
            self.buffer = bytes;
            return;
        }
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.extend(bytes);
    }

    pub fn buffered(&self) -> usize {
        self.buffer.len() - self.start + self.unfinished_bytes()
    }

    /// The next message, if it is complete. `limit` stops the wait for one that says that it is larger.
    pub fn next_message(&mut self, limit: usize) -> Result<Option<Message>, Refusal> {
        while let Some((header, payload)) = self.next_frame(limit)? {
            let data = match header.opcode {
                OpCode::Control(control) => return control_message(control, &header, payload).map(Some),
                OpCode::Data(data) => data,
            };
            let message = match (data, self.unfinished.take()) {
                (Data::Text, None) => Message { kind: MessageKind::Text, payload },
                (Data::Binary, None) => Message { kind: MessageKind::Binary, payload },
                (Data::Continue, Some(mut message)) => {
                    message.payload.extend(payload);
                    message
                }
                _ => return Err(malformed()),
            };
            if header.is_final {
                return Ok(Some(message));
            }
            self.unfinished = Some(message);
        }
        Ok(None)
    }

    fn next_frame(&mut self, limit: usize) -> Result<Option<(FrameHeader, Vec<u8>)>, Refusal> {
        let mut cursor = Cursor::new(&self.buffer[self.start..]);
        let Some((header, length)) = FrameHeader::parse(&mut cursor).map_err(|_| malformed())? else {
            return Ok(None);
        };
        if header.rsv1 || header.rsv2 || header.rsv3 {
            return Err(Refusal::unreadable("a WebSocket frame is compressed or uses another extension"));
        }
        let length = usize::try_from(length).unwrap_or(usize::MAX);
        if length > limit.saturating_sub(self.unfinished_bytes()) {
            return Err(Code::TooLarge.into());
        }
        let payload_start = self.start + cursor.position() as usize;
        let Some(payload) = self.buffer[payload_start..].get(..length) else { return Ok(None) };
        let mut payload = payload.to_vec();
        if let Some(mask) = header.mask {
            for (byte, key) in payload.iter_mut().zip(mask.iter().cycle()) {
                *byte ^= key;
            }
        }
        self.start = payload_start + length;
        if self.start == self.buffer.len() {
            (self.buffer, self.start) = (Vec::new(), 0);
        }
        Ok(Some((header, payload)))
    }

    fn unfinished_bytes(&self) -> usize {
        self.unfinished.as_ref().map_or(0, |message| message.payload.len())
    }
}

fn control_message(control: Control, header: &FrameHeader, payload: Vec<u8>) -> Result<Message, Refusal> {
    if !header.is_final || payload.len() > LONGEST_CONTROL_PAYLOAD {
        return Err(malformed());
    }
    match (control, &payload[..]) {
        (Control::Ping, _) => Ok(Message { kind: MessageKind::Ping, payload }),
        (Control::Pong, _) => Ok(Message { kind: MessageKind::Pong, payload }),
        (Control::Close, []) => Ok(Message { kind: MessageKind::Close { code: None }, payload }),
        (Control::Close, [high, low, reason @ ..]) => {
            let code = Some(u16::from_be_bytes([*high, *low]));
            Ok(Message { kind: MessageKind::Close { code }, payload: reason.to_vec() })
        }
        _ => Err(malformed()),
    }
}

fn malformed() -> Refusal {
    Refusal::unreadable("a WebSocket frame is malformed")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8], chunk: usize, limit: usize) -> Result<Vec<Message>, Refusal> {
        let (mut reader, mut messages) = (MessageReader::default(), Vec::new());
        for piece in bytes.chunks(chunk) {
            reader.push(piece.to_vec());
            while let Some(message) = reader.next_message(limit)? {
                messages.push(message);
            }
        }
        Ok(messages)
    }

    #[test]
    fn chunk_borders_do_not_matter() {
        // A message in two fragments with a ping between them, and then two masked frames.
        let mut bytes = b"\x01\x03Hel\x89\x01p\x80\x02lo".to_vec();
        let long = Message { kind: MessageKind::Binary, payload: vec![7; 300] };
        long.clone().write(true, &mut bytes);
        Message::close(1000, &"é".repeat(70)).write(true, &mut bytes);
        let ping = Message { kind: MessageKind::Ping, payload: b"p".into() };
        let expected = [ping, Message::text("Hello".into()), long, Message::close(1000, &"é".repeat(61))];
        for chunk in 1..=bytes.len() {
            assert_eq!(read(&bytes, chunk, 300).unwrap(), expected, "in chunks of {chunk}");
        }
    }

    #[test]
    fn frames_that_break_the_rules_are_refused() {
        let cases: [(&[u8], Code); 8] = [
            (b"\xc1\x01a", Code::UnreadableContent),
            (b"\x83\x00", Code::UnreadableContent),
            (b"\x80\x01a", Code::UnreadableContent),
            (b"\x01\x01a\x81\x01b", Code::UnreadableContent),
            (b"\x09\x00", Code::UnreadableContent),
            (b"\x88\x01a", Code::UnreadableContent),
            (b"\x01\x03abc\x80\x02", Code::TooLarge),
            (b"\x82\x7f\xff\xff\xff\xff\xff\xff\xff\xff", Code::TooLarge),
        ];
        for (bytes, code) in cases {
            assert_eq!(read(bytes, 1, 4).unwrap_err().code, code, "{bytes:?}");
        }
    }
}
