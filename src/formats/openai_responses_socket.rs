//! OpenAI's Responses API over a WebSocket. Its messages are the requests and events of the HTTP API.

use serde_json::json;

use super::client_error::ClientError;
use super::format::Format;
use super::reader::{Members, Reader};
use super::socket_message::{ClientMessage, Place, RefusedTurn, ServerMessage, SocketError};
use super::text_context::TextContext;
use super::{openai_errors, openai_responses};
use crate::json::Value;

pub static FORMAT: Format = Format { has_input: |_| true, request, ..openai_responses::FORMAT };

/// A piece of a recording, which a later request names by its buffer.
static APPENDED_AUDIO: &Members = &[("data", Reader::generated_media), ("buffer_id", Reader::structural)];

fn request(reader: &mut Reader, message: Value<'_>, at: TextContext) {
    if message.text("type") == "content_part_buffer.append" && !message.has("input") {
        reader.walk(message, at, APPENDED_AUDIO);
    } else {
        (openai_responses::FORMAT.request)(reader, message, at);
    }
}

pub(super) fn client_message(message: Value<'_>) -> ClientMessage {
    let (lane, asks) = (message.text("stream_id").into_owned(), message.text("type") == "response.create");
    ClientMessage { lane, asks, ..ClientMessage::default() }
}

pub(super) fn server_message(message: Value<'_>) -> ServerMessage {
    let place = match &*message.text("type") {
        "response.created" => Place::Begins,
        "response.completed" | "response.incomplete" | "response.failed" => Place::Ends,
        "error" if is_about_request(message) => Place::Rejects,
        "error" => Place::Ends,
        _ if message.has("output_index") => Place::Continues,
        "response.in_progress" | "response.queued" => Place::Continues,
        "response.audio.delta" | "response.audio.transcript.delta" => Place::Continues,
        _ => Place::Alone,
    };
    ServerMessage { lane: message.text("stream_id").into_owned(), place, ..ServerMessage::default() }
}

/// A client can provoke such errors at will, so they must not cut a running answer in two.
fn is_about_request(error: Value<'_>) -> bool {
    (400..429).contains(&error.number("status")) && !error.has("sequence_number")
}

/// Codex raises an error only if it has a status.
pub(super) fn error(client_error: &ClientError, turn: &RefusedTurn) -> SocketError {
    let error = openai_errors::error(client_error)["error"].take();
    let mut event = json!({"type": "error", "status": client_error.status, "error": error});
    if !turn.lane.is_empty() {
        event["stream_id"] = turn.lane.as_str().into();
    }
    SocketError { to_client: vec![event], ..SocketError::default() }
}
