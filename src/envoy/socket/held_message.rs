//! A client's message, which its exchange sees as the body of a request.

use crate::formats::ClientMessage;
use crate::framing::websocket::Message;
use crate::json;

pub struct HeldMessage {
    pub placed: ClientMessage,
    message: Message,
    /// Whether it is plain text, which the exchange gets as a JSON string.
    is_quoted: bool,
}

impl HeldMessage {
    /// Also returns the body for the exchange.
    pub fn new(message: Message, placed: ClientMessage) -> (Self, Vec<u8>) {
        let text = std::str::from_utf8(&message.payload).ok().filter(|text| is_plain_text(text));
        // Protocols such as Socket.IO and SignalR have JSON inside their text, whose escapes must hide nothing.
        let quoted = text.map(|text| json::quote(&json::with_unicode_escapes_decoded(text)));
        let is_quoted = quoted.is_some();
        let body = quoted.map_or_else(|| message.payload.clone(), String::into_bytes);
        (Self { placed, message, is_quoted }, body)
    }

    /// The message for the server. `replacement` is the body, if the exchange has changed it.
    pub fn release(self, replacement: Option<Vec<u8>>) -> Message {
        let Some(mut payload) = replacement else { return self.message };
        if self.is_quoted
            && let Ok(text) = serde_json::from_slice::<String>(&payload)
        {
            payload = text.into_bytes();
        }
        Message { payload, ..self.message }
    }

    pub fn bytes(&self) -> usize {
        self.message.payload.len()
    }
}

/// A NUL is a sign of binary data or UTF-16, except at the end, where STOMP has one.
fn is_plain_text(text: &str) -> bool {
    !text.is_empty() && !json::is_valid(text) && !text.trim_end_matches(['\0', '\n']).contains('\0')
}
