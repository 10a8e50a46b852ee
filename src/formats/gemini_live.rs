//! Gemini Live, direct and on Vertex. Its parts, calls and results are those of Gemini's HTTP API.

use super::api::Api;
use super::extraction::Closes;
use super::format::Format;
use super::gemini;
use super::origin::Seal;
use super::prompt::kind_of_role;
use super::reader::{Members, Reader};
use super::socket_message::{ClientMessage, Place, ServerMessage, Speech};
use super::text_context::TextContext;
use crate::json::Value;
use crate::segment::Kind;

const TEXT_LANE: u64 = 0;
const TRANSCRIPT_LANE: u64 = 1;
const USER_SPEECH_LANE: u64 = 2;

/// Only a socket's path picks it.
pub static FORMAT: Format = Format {
    name: "gemini_live",
    dialect: &gemini::DIALECT,
    structural: gemini::STRUCTURAL,
    echoes_request: false,
    api: Api::Gemini,
    operation: |_| None,
    has_input: |_| true,
    claims_request: |_| false,
    claims_reply: |_| true,
    request: |reader, message, at| reader.walk(message, at, CLIENT_MESSAGE),
    reply: |reader, message, at| reader.walk(message, at, SERVER_MESSAGE),
};

static CLIENT_MESSAGE: &Members = &[
    ("setup", |reader, setup, at| reader.walk(setup, at, SETUP)),
    ("client_content", |reader, content, at| {
        reader.walk(
            content,
            at,
            &[("turns", |reader, turns, _| reader.conversation(turns, kind_of_role, gemini::content))],
        );
    }),
    ("realtime_input", |reader, input, _| reader.walk(input, TextContext::prompt(), REALTIME_INPUT)),
    ("tool_response", |reader, response, _| {
        reader.walk(response, TextContext::prompt(), &[("function_responses", results)]);
    }),
];

static SETUP: &Members = &[
    ("system_instruction", |reader, system, _| gemini::content(reader, system, TextContext::system())),
    ("tools", Reader::definitions),
    ("generation_config", |reader, config, at| reader.walk(config, at, &[])),
    ("realtime_input_config", Reader::structural),
    ("context_window_compression", Reader::structural),
    ("session_resumption", |reader, resumption, at| {
        reader.found.has_stored_history |= resumption.has("handle");
        reader.opaque(resumption, at);
    }),
];

static REALTIME_INPUT: &Members =
    &[("text", Reader::text), ("audio", blobs), ("video", blobs), ("media_chunks", blobs)];

static SERVER_MESSAGE: &Members = &[
    ("server_content", server_content),
    ("tool_call", |reader, tool_call, at| reader.walk(tool_call, at, &[("function_calls", calls)])),
    ("tool_call_cancellation", Reader::structural),
    ("setup_complete", Reader::structural),
    ("go_away", Reader::structural),
    ("voice_activity", Reader::structural),
    ("voice_activity_detection_signal", Reader::structural),
    ("session_resumption_update", Reader::opaque),
];

static SERVER_CONTENT: &Members = &[
    ("model_turn", |reader, turn, at| {
        reader.walk(turn, reader.lane(at, TEXT_LANE).prose(), &[("parts", parts)])
    }),
    // No mask can change what was said aloud.
    ("output_transcription", |reader, text, at| {
        reader.walk(text, reader.lane(at, TRANSCRIPT_LANE).sealed(Seal::Fixed).prose(), TRANSCRIPTION);
    }),
    ("input_transcription", |reader, text, at| {
        let at = TextContext { kind: Kind::User, ..reader.lane(at, USER_SPEECH_LANE) };
        reader.walk(text, at.prose(), TRANSCRIPTION);
    }),
    ("interim_input_transcription", |reader, text, _| {
        reader.walk(text, TextContext::prompt(), TRANSCRIPTION)
    }),
    ("turn_complete_reason", Reader::structural),
    ("interaction_status", Reader::structural),
];

static TRANSCRIPTION: &Members = &[("text", Reader::text), ("language_code", Reader::structural)];

fn server_content(reader: &mut Reader, content: Value<'_>, at: TextContext) {
    reader.walk(content, at, SERVER_CONTENT);
    if stops_generating(content) {
        reader.found.closes = Closes::All;
    } else if content.has_any(&["model_turn", "output_transcription"]) {
        // No message ends the user's words: the answer just begins.
        reader.found.closes.add(USER_SPEECH_LANE);
    }
}

fn parts(reader: &mut Reader, parts: Value<'_>, at: TextContext) {
    for part in parts.items() {
        if has_audio(part) && part.members().count() == 1 {
            reader.walk(part, at, &[("inline_data", blobs)]);
        } else {
            gemini::parts(reader, part, at);
        }
    }
}

/// Raw sound has no signature, and a quiet stretch of it can look like a text file.
fn blobs(reader: &mut Reader, blobs: Value<'_>, at: TextContext) {
    for blob in blobs.items() {
        let data: &Members = if is_audio(blob) {
            &[("data", Reader::generated_media)]
        } else {
            &[("data", Reader::attachment)]
        };
        reader.walk(blob, at.whole().aside(), data);
    }
}

fn calls(reader: &mut Reader, calls: Value<'_>, at: TextContext) {
    for call in calls.items() {
        gemini::call(reader, call, at);
    }
}

fn results(reader: &mut Reader, results: Value<'_>, at: TextContext) {
    for result in results.items() {
        gemini::result(reader, result, at);
    }
}

pub(super) fn client_message(message: Value<'_>) -> ClientMessage {
    let has_text_input = message.get("realtime_input").is_some_and(|input| input.has("text"));
    ClientMessage {
        asks: has_text_input || message.has_any(&["client_content", "tool_response"]),
        declines_transcripts: message
            .get("setup")
            .is_some_and(|setup| !setup.has("output_audio_transcription")),
        ..ClientMessage::default()
    }
}

pub(super) fn server_message(message: Value<'_>) -> ServerMessage {
    let Some(content) = message.get("server_content") else {
        // The model says no more until its calls are answered.
        let place = if message.has("tool_call") {
            Place::Ends
        } else if message.has("go_away") {
            Place::Urgent
        } else {
            Place::Alone
        };
        return ServerMessage { place, ..ServerMessage::default() };
    };
    let place = if is_set(content, "turn_complete") { Place::Ends } else { Place::Continues };
    let parts = content.get("model_turn").and_then(|turn| turn.get("parts"));
    let speech = if content.has("output_transcription") || stops_generating(content) {
        Speech::Transcript
    } else if parts.into_iter().flat_map(Value::items).any(has_audio) {
        Speech::Audio
    } else {
        Speech::None
    };
    ServerMessage { place, speech, ..ServerMessage::default() }
}

/// A spoken turn is complete only when it has had the time to be played, long after its last word.
fn stops_generating(content: Value<'_>) -> bool {
    ["generation_complete", "turn_complete", "interrupted"].iter().any(|flag| is_set(content, flag))
}

fn has_audio(part: Value<'_>) -> bool {
    part.get("inline_data").is_some_and(is_audio)
}

fn is_audio(blob: Value<'_>) -> bool {
    blob.text("mime_type").starts_with("audio/")
}

fn is_set(object: Value<'_>, flag: &str) -> bool {
    object.get(flag).is_some_and(Value::is_true)
}
