//! OpenAI's Realtime API, with the event names of its beta too.

use serde_json::json;

use super::api::Api;
use super::client_error::ClientError;
use super::format::Format;
use super::openai_errors;
use super::origin::Seal;
use super::prompt::kind_of_role;
use super::reader::{Members, Reader};
use super::socket_message::{ClientMessage, Place, RefusedTurn, ServerMessage, SocketError, Speech};
use super::text_context::{TextContext, number_for};
use crate::json::Value;
use crate::segment::{Age, Kind};

/// The id of the events that this service sends, by which it knows the errors that they cause.
const GUARD_EVENT_ID: &str = "airs_guard";
const USER_SPEECH: &str = "conversation.item.input_audio_transcription";

/// Only a socket's path picks it.
pub static FORMAT: Format = Format {
    name: "openai_realtime",
    dialect: &openai_errors::DIALECT,
    structural: STRUCTURAL,
    echoes_request: false,
    api: Api::OpenAiResponses,
    operation: |_| None,
    has_input: |_| true,
    claims_request: |_| false,
    claims_reply: |_| true,
    request: |reader, event, at| reader.walk(event, at, CLIENT_EVENT),
    reply,
};

#[rustfmt::skip]
static STRUCTURAL: &[&str] = &[
    "id", "type", "object", "model", "status", "status_details", "event_id", "item_id", "previous_item_id",
    "response_id", "call_id", "conversation", "conversation_id", "approval_request_id", "server_label", "usage",
    "rate_limits", "obfuscation", "speaker", "voice", "modalities", "output_modalities", "tool_choice",
    "truncation", "tracing", "include", "reasoning", "turn_detection", "input_audio_format", "output_audio_format",
    "input_audio_transcription", "input_audio_noise_reduction", "max_output_tokens", "max_response_output_tokens",
];

static CLIENT_EVENT: &Members =
    &[("session", settings), ("response", settings), ("item", item), ("audio", Reader::generated_media)];

static SERVER_EVENT: &Members = &[
    ("session", settings),
    ("response", settings),
    ("item", item),
    ("delta", Reader::text),
    ("part", content),
    ("text", Reader::text),
    ("transcript", Reader::text),
    ("arguments", Reader::data),
    ("name", Reader::structural),
    ("logprobs", Reader::copy),
    ("error", provider_error),
];

/// A session, and a response, which can override the session's settings.
static SETTINGS: &Members = &[
    ("instructions", |reader, instructions, _| reader.text(instructions, TextContext::system())),
    ("tools", Reader::definitions),
    ("input", items),
    ("output", items),
    ("audio", Reader::structural),
    ("metadata", Reader::data),
    ("prompt", |reader, prompt, at| {
        reader.walk(prompt, at, &[("id", Reader::stored), ("version", Reader::structural)]);
    }),
    ("client_secret", Reader::credential),
];

static ITEM: &Members = &[
    ("content", content),
    ("name", Reader::structural),
    ("arguments", Reader::data),
    ("output", |reader, output, at| reader.text(output, TextContext { kind: Kind::ToolResult, ..at })),
    ("tools", Reader::definitions),
];

static PART: &Members = &[
    ("text", Reader::text),
    ("transcript", Reader::text),
    ("audio", Reader::generated_media),
    ("image_url", Reader::link),
    ("detail", Reader::structural),
];

fn reply(reader: &mut Reader, event: Value<'_>, at: TextContext) {
    let name = event.text("type");
    let (subject, step) = name.rsplit_once('.').unwrap_or(("", &name));
    let item = event.get("item");
    let lane = number_for(item.map_or_else(|| event.text("item_id"), |item| item.text("id")));
    let in_lane = reader.lane(at, lane).slot(event.number("content_index"));
    let at = match subject {
        "response.output_audio" | "response.audio" => {
            return reader.walk(event, at, &[("delta", Reader::generated_media)]);
        }
        "response.output_text" | "response.text" | "response.content_part" => in_lane.prose(),
        // No mask can change what was said aloud.
        "response.output_audio_transcript" | "response.audio_transcript" => {
            in_lane.sealed(Seal::Fixed).prose()
        }
        "response.function_call_arguments" | "response.mcp_call_arguments" => {
            reader.call(in_lane, "", &event.text("name"))
        }
        USER_SPEECH => TextContext { kind: Kind::User, ..in_lane }.prose(),
        "response.output_item" if step == "added" => {
            if let Some(call) = item.filter(|item| item.text("type") == "function_call") {
                let in_call = reader.call(in_lane, "", &call.text("name"));
                reader.open_call(call, in_call);
            }
            at
        }
        _ => in_lane.slot(number_for(subject)),
    };
    if matches!(step, "done" | "completed" | "failed") {
        reader.found.closes.add(lane);
        // Other responses may still be running, so one ends only its own items.
        let output = event.get("response").and_then(|response| response.get("output"));
        for item in output.into_iter().flat_map(Value::items) {
            reader.found.closes.add(number_for(item.text("id")));
        }
    }
    reader.walk(event, if step == "delta" { at } else { at.whole() }, SERVER_EVENT);
}

fn settings(reader: &mut Reader, settings: Value<'_>, _: TextContext) {
    reader.walk(settings, TextContext::new(Kind::Other, Age::History), SETTINGS);
}

fn items(reader: &mut Reader, items: Value<'_>, at: TextContext) {
    for one in items.items() {
        item(reader, one, at);
    }
}

fn item(reader: &mut Reader, item: Value<'_>, _: TextContext) {
    let kind = match kind_of_role(item) {
        Kind::Assistant if reader.part.is_some() => Kind::Response,
        kind => kind,
    };
    // The server repeats each item of the client's, whose verdict the cache has.
    let is_echo = reader.part.is_some()
        && (kind != Kind::Response && item.has("role") || item.text("type") == "function_call_output");
    let (at, id) =
        (TextContext::new(kind, if is_echo { Age::History } else { Age::Newest }), item.text("call_id"));
    let at = match &*item.text("type") {
        "function_call" | "mcp_call" | "mcp_approval_request" => reader.call(at, &id, &item.text("name")),
        "function_call_output" => reader.result(at, &id, ""),
        _ => at.prose(),
    };
    reader.walk(item, at, ITEM);
    let has_more_to_come = reader.part.is_some() && item.text("status") == "in_progress";
    if !has_more_to_come {
        reader.end_call(item, at);
    }
}

fn content(reader: &mut Reader, content: Value<'_>, at: TextContext) {
    for part in content.items() {
        // An item that the client retrieves has its sound beside the transcript.
        let is_spoken = at.kind == Kind::Response && !part.text("audio").is_empty();
        let seal = if is_spoken { Seal::Fixed } else { at.seal };
        reader.walk(part, TextContext { seal, ..at.whole() }, PART);
    }
}

fn provider_error(reader: &mut Reader, error: Value<'_>, at: TextContext) {
    openai_errors::provider_error(reader, error, TextContext::new(at.kind, Age::History));
}

pub(super) fn client_message(event: Value<'_>) -> ClientMessage {
    let asks = matches!(&*event.text("type"), "conversation.item.create" | "response.create");
    ClientMessage { asks, event_id: event.text("event_id").into_owned(), ..ClientMessage::default() }
}

pub(super) fn server_message(event: Value<'_>) -> ServerMessage {
    let name = event.text("type");
    let (subject, step) = name.rsplit_once('.').unwrap_or(("", &name));
    let inner =
        |object: &str, key: &str| event.get(object).map(|it| it.text(key).into_owned()).unwrap_or_default();
    let (place, answer_id) = match (subject, step) {
        ("response", "created") => (Place::Begins, inner("response", "id")),
        ("response", "done") => (Place::Ends, inner("response", "id")),
        // The transcript of the user's speech streams like an answer.
        (USER_SPEECH, "delta") => (Place::Continues, speech_id(event)),
        (USER_SPEECH, "completed" | "failed") => (Place::Ends, speech_id(event)),
        ("", "error") if inner("error", "event_id") == GUARD_EVENT_ID => (Place::AnswersGuard, String::new()),
        // The client stops playing the answer when the user begins to speak.
        ("input_audio_buffer", "speech_started" | "speech_stopped") => (Place::Urgent, String::new()),
        _ if event.has("response_id") => (Place::Continues, event.text("response_id").into_owned()),
        _ if inner("item", "role") == "assistant" || inner("item", "type").ends_with("_call") => {
            (Place::Repeats, String::new())
        }
        _ => (Place::Alone, String::new()),
    };
    let speech = match (subject, step) {
        ("response.output_audio" | "response.audio", "delta") => Speech::Audio,
        ("response.output_audio_transcript" | "response.audio_transcript", _) => Speech::Transcript,
        ("response", "done") => Speech::Transcript,
        _ => Speech::None,
    };
    ServerMessage { lane: String::new(), place, answer_id, speech }
}

fn speech_id(event: Value<'_>) -> String {
    format!("{USER_SPEECH} {}", event.text("item_id"))
}

/// Clients wait for each response to be done, so a refused one is reported as failed.
pub(super) fn error(client_error: &ClientError, turn: &RefusedTurn) -> SocketError {
    let mut error = openai_errors::error(client_error)["error"].take();
    if !turn.event_id.is_empty() {
        error["event_id"] = turn.event_id.as_str().into();
    }
    let is_response = |id: &&String| !id.starts_with(USER_SPEECH);
    let mut to_client = vec![json!({"type": "error", "event_id": GUARD_EVENT_ID, "error": error})];
    for id in turn.answer_ids.iter().filter(is_response) {
        let details = json!({"type": "failed", "error": {"type": error["type"], "code": error["code"]}});
        let response = json!({
            "id": id, "object": "realtime.response", "status": "failed", "status_details": details, "output": [],
        });
        to_client.push(json!({"type": "response.done", "event_id": GUARD_EVENT_ID, "response": response}));
    }
    let cancel = |id| json!({"type": "response.cancel", "event_id": GUARD_EVENT_ID, "response_id": id});
    let to_server = turn.running_ids.iter().filter(is_response).map(cancel).collect();
    SocketError { to_client, to_server, closes: false }
}
