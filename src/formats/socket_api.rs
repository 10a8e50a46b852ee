//! Picks the API of a WebSocket, which says how its messages form turns and how it words an error.

use super::client_error::ClientError;
use super::endpoint::Endpoint;
use super::format::Operation;
use super::socket_message::{ClientMessage, RefusedTurn, ServerMessage, SocketError};
use super::{gemini_live, generic, openai_realtime, openai_responses_socket};
use crate::json::{Document, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SocketApi {
    OpenAiResponses,
    OpenAiRealtime,
    GeminiLive,
    /// Each message stands alone.
    Other,
}

impl SocketApi {
    /// Goes by the ending of a normalised path.
    pub fn of(path: &str) -> Self {
        let path = path.trim_end_matches('/').to_ascii_lowercase();
        match path.rsplit(['/', '.']).next().unwrap_or_default() {
            "responses" => Self::OpenAiResponses,
            "realtime" => Self::OpenAiRealtime,
            "bidigeneratecontent" | "bidigeneratecontentconstrained" => Self::GeminiLive,
            _ => Self::Other,
        }
    }

    pub fn endpoint(self) -> Endpoint {
        let format = match self {
            Self::OpenAiResponses => &openai_responses_socket::FORMAT,
            Self::OpenAiRealtime => &openai_realtime::FORMAT,
            Self::GeminiLive => &gemini_live::FORMAT,
            Self::Other => &generic::FORMAT,
        };
        Endpoint {
            format,
            operation: Operation::Other,
            dialect: format.dialect,
            is_known: self != Self::Other,
        }
    }

    /// Whether each message that asks gets an answer of its own, in turn.
    pub fn answers_each_request(self) -> bool {
        self == Self::OpenAiResponses
    }

    pub fn client_message(self, payload: &[u8]) -> ClientMessage {
        let placed = match self {
            Self::OpenAiResponses => with_json(payload, openai_responses_socket::client_message),
            Self::OpenAiRealtime => with_json(payload, openai_realtime::client_message),
            Self::GeminiLive => with_json(payload, gemini_live::client_message),
            Self::Other => None,
        };
        placed.unwrap_or_default()
    }

    /// `None` for a message that is no event of this API, and so can't be judged along with its answers.
    pub fn server_message(self, payload: &[u8]) -> Option<ServerMessage> {
        match self {
            Self::OpenAiResponses => with_json(payload, openai_responses_socket::server_message),
            Self::OpenAiRealtime => with_json(payload, openai_realtime::server_message),
            Self::GeminiLive => with_json(payload, gemini_live::server_message),
            Self::Other => None,
        }
    }

    pub fn error(self, client_error: &ClientError, turn: &RefusedTurn) -> SocketError {
        match self {
            Self::OpenAiResponses => openai_responses_socket::error(client_error, turn),
            Self::OpenAiRealtime => openai_realtime::error(client_error, turn),
            // Google's SDKs raise their error from the close frame.
            Self::GeminiLive | Self::Other => SocketError { closes: true, ..SocketError::default() },
        }
    }
}

fn with_json<T>(payload: &[u8], read: fn(Value<'_>) -> T) -> Option<T> {
    let document = Document::parse(std::str::from_utf8(payload).ok()?).ok()?;
    let root = document.root();
    if root.is_object() { Some(read(root)) } else { None }
}
