//! OpenAI's Responses API.

use std::borrow::Cow;

use serde_json::json;

use super::api::Api;
use super::client_error::{ClientError, Dialect};
use super::extraction::Closes;
use super::format::{Format, Operation};
use super::openai_errors;
use super::origin::Seal;
use super::prompt::kind_of_role;
use super::reader::{Members, Reader};
use super::strings::is_identifier;
use super::text_context::{TextContext, number_for};
use crate::json::Value;
use crate::segment::{Age, Kind};

pub static FORMAT: Format = Format {
    name: "openai_responses",
    dialect: &DIALECT,
    structural: STRUCTURAL,
    echoes_request: true,
    api: Api::OpenAiResponses,
    operation: |path| {
        match path.rsplit('/').take(3).position(|part| part == "responses")? {
            0 => Some(Operation::Generate),
            // What lies below, such as a stored response or its input items.
            _ => Some(Operation::Other),
        }
    },
    has_input: |body| body.has("input") || body.get("prompt").is_some_and(Value::is_object),
    claims_request: |body| {
        body.get("input").is_some_and(|input| input.items().any(|item| item.has_any(&["role", "call_id"])))
    },
    claims_reply: |body| {
        body.text("object").starts_with("response") || body.text("type").starts_with("response.")
    },
    request: |reader, body, at| reader.walk(body, at, ENVELOPE),
    reply,
};

static DIALECT: Dialect = Dialect {
    body: openai_errors::error,
    event: error_event,
    header: |_| None,
    keep_alive: Dialect::SSE_COMMENT,
};

#[rustfmt::skip]
static STRUCTURAL: &[&str] = &[
    "id", "type", "model", "object", "status", "call_id", "item_id", "response_id", "container_id", "container",
    "approval_request_id", "server_label", "require_approval", "phase", "detail", "service_tier", "obfuscation",
    "user", "safety_identifier", "prompt_cache_key", "prompt_cache_retention", "tool_choice", "reasoning",
    "verbosity", "truncation", "include", "billing", "incomplete_details", "search_context_size", "first_id",
    "last_id", "stream_id",
];

/// A request, and the response object, which repeats most of it.
static ENVELOPE: &Members = &[
    ("instructions", |reader, instructions, _| reader.walk(instructions, TextContext::system(), ITEM)),
    ("input", |reader, input, _| reader.conversation(input, kind_of_item, item)),
    ("output", items),
    ("data", items),
    ("tools", Reader::definitions),
    ("previous_response_id", Reader::stored),
    ("conversation", conversation),
    ("prompt", stored_prompt),
    ("text", |reader, text, _| reader.walk(text, setting(), &[("format", text_format)])),
    ("metadata", |reader, metadata, _| reader.data(metadata, setting())),
    ("error", openai_errors::provider_error),
];

static ITEM: &Members = &[
    ("content", content),
    ("summary", |reader, summary, at| reader.walk(summary, at, PART)),
    ("encrypted_content", Reader::opaque),
    ("name", Reader::structural),
    ("arguments", Reader::data),
    ("input", Reader::data),
    ("action", Reader::data),
    ("actions", Reader::data),
    ("operation", Reader::data),
    ("code", Reader::data),
    ("output", output),
    ("outputs", output),
    ("results", output),
    ("error", output),
    ("tools", Reader::definitions),
];

static PART: &Members = &[
    ("text", Reader::text),
    ("refusal", Reader::text),
    ("annotations", |reader, annotations, at| reader.walk(annotations, at.whole(), &[])),
    ("logprobs", Reader::copy),
    ("image_url", Reader::link),
    ("file_url", Reader::link),
    ("file_data", Reader::attachment),
    ("file_id", Reader::upload),
    ("input_audio", |reader, audio, at| reader.walk(audio, at, &[("data", Reader::attachment)])),
];

static EVENT: &Members = &[
    ("delta", Reader::text),
    ("response", |reader, response, at| reader.walk(response, at.whole(), ENVELOPE)),
    ("item", |reader, one, at| item(reader, one, TextContext::new(Kind::Response, at.age))),
    ("part", |reader, part, at| reader.walk(part, at.whole(), PART)),
    ("annotation", |reader, annotation, at| reader.walk(annotation, at.whole(), &[])),
    ("text", |reader, text, at| reader.text(text, at.whole())),
    ("arguments", |reader, arguments, at| reader.data(arguments, at.whole())),
    ("input", |reader, input, at| reader.data(input, at.whole())),
    ("code", |reader, code, at| reader.data(code, at.whole())),
    ("refusal", Reader::whole),
    ("name", Reader::structural),
    ("logprobs", Reader::copy),
    ("partial_image_b64", Reader::generated_media),
    ("error", openai_errors::provider_error),
];

fn reply(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    let name = body.text("type");
    let Some(name) = name.strip_prefix("response.") else {
        return reader.walk(body, at, ENVELOPE);
    };
    if !reader.is_streaming() {
        return reader.walk(body, at, ENVELOPE);
    }
    let lane = body.number("output_index");
    let (subject, step) = name.rsplit_once('.').unwrap_or(("", name));
    match step {
        "completed" | "incomplete" | "failed" if subject.is_empty() => reader.found.closes = Closes::All,
        "done" => reader.found.closes.add(lane),
        _ => {}
    }
    let part = ["content_index", "summary_index", "command_index"].map(|index| body.number(index));
    let in_lane = reader.lane(at, lane);
    let at = match subject {
        "audio" => return reader.walk(body, at, &[("delta", Reader::generated_media)]),
        "audio.transcript" => in_lane.slot(number_for(subject)).sealed(Seal::Fixed).prose(),
        "output_text" | "refusal" | "content_part" => in_lane.slot(number_for((subject, part))).prose(),
        "output_item" if step == "added" => {
            if let Some(call) = body.get("item").filter(|item| item.text("type").ends_with("_call")) {
                let in_call = reader.call(in_lane, "", &name_of_call(call));
                // Server tools report their progress in between, which should not have to wait.
                if matches!(&*call.text("type"), "function_call" | "custom_tool_call" | "mcp_call") {
                    reader.open_call(call, in_call);
                }
                let known: &Members = &[("item", |reader, call, at| {
                    // Its arguments are still to come, so it is no call without arguments.
                    let at = context_of_item(reader, call, TextContext::new(Kind::Response, at.age));
                    walk_item(reader, call, at);
                })];
                return reader.walk(body, at.whole(), known);
            }
            at
        }
        _ if subject.contains("_call_") && !subject.contains("output") => {
            let name = match subject.split_once("_call_") {
                // The event that opened the call has named it.
                Some(("function" | "custom_tool" | "mcp", _)) | None => body.text("name").into_owned(),
                Some((built_in, _)) => format!("{built_in}_call"),
            };
            reader.call(in_lane.slot(part.iter().fold(0, |slot, index| slot ^ index)), "", &name)
        }
        _ => in_lane.slot(number_for((subject, part))),
    };
    reader.walk(body, if step == "delta" { at } else { at.whole() }, EVENT);
}

fn kind_of_item(item: Value<'_>) -> Kind {
    let name = item.text("type");
    match &*name {
        _ if name.ends_with("_output") || name.ends_with("_response") => Kind::ToolResult,
        "reasoning" | "compaction" | "mcp_list_tools" | "mcp_approval_request" => Kind::Assistant,
        _ if name.ends_with("_call") => Kind::Assistant,
        _ => kind_of_role(item),
    }
}

fn items(reader: &mut Reader, items: Value<'_>, at: TextContext) {
    items.items().for_each(|one| item(reader, one, at));
}

fn item(reader: &mut Reader, item: Value<'_>, at: TextContext) {
    let at = context_of_item(reader, item, at);
    walk_item(reader, item, at);
    reader.end_call(item, at);
}

fn context_of_item(reader: &mut Reader, item: Value<'_>, at: TextContext) -> TextContext {
    let (name, id) = (item.text("type"), item.text("call_id"));
    reader.found.has_stored_history |= matches!(&*name, "item_reference" | "compaction");
    match &*name {
        "image_generation_call" => at,
        _ if name.ends_with("_output") || name.ends_with("_response") => reader.result(at, &id, ""),
        _ if name.ends_with("_call") || name == "mcp_approval_request" => {
            reader.call(at, &id, &name_of_call(item))
        }
        "" | "message" => at.prose(),
        _ => at,
    }
}

/// The call of a built-in tool is named by its type.
fn name_of_call(call: Value<'_>) -> Cow<'_, str> {
    call.get("name").and_then(Value::as_str).unwrap_or_else(|| call.text("type"))
}

fn walk_item(reader: &mut Reader, item: Value<'_>, at: TextContext) {
    let is_image = item.text("type") == "image_generation_call";
    reader.walk(item, at, if is_image { &[("result", Reader::generated_media)] } else { ITEM });
}

fn content(reader: &mut Reader, content: Value<'_>, at: TextContext) {
    if at.kind == Kind::User {
        reader.refuse_token_ids(content);
    }
    reader.walk(content, at, PART);
}

/// A server tool's item has both the call and its result.
fn output(reader: &mut Reader, output: Value<'_>, at: TextContext) {
    let kind = if at.kind == Kind::ToolCall { Kind::ToolResult } else { at.kind };
    reader.walk(output, TextContext { kind, ..at }, PART);
}

fn conversation(reader: &mut Reader, conversation: Value<'_>, at: TextContext) {
    reader.found.conversation = conversation
        .get("id")
        .unwrap_or(conversation)
        .as_str()
        .filter(|id| is_identifier(id))
        .map(Into::into);
    reader.stored(conversation, at);
}

fn stored_prompt(reader: &mut Reader, prompt: Value<'_>, at: TextContext) {
    let known: &Members = &[
        ("id", Reader::stored),
        ("version", Reader::structural),
        ("variables", |reader, variables, _| {
            variables.members().for_each(|(name, value)| {
                reader.key(name, TextContext::prompt());
                reader.walk(value, TextContext::prompt(), PART);
            });
            if !variables.is_object() {
                reader.text(variables, TextContext::prompt());
            }
        }),
    ];
    reader.walk(prompt, at, known);
}

fn text_format(reader: &mut Reader, format: Value<'_>, at: TextContext) {
    reader.walk(format, at, &[("schema", Reader::data)]);
}

/// Read the same way in the request and in its echo, so that the echo is recognised.
fn setting() -> TextContext {
    TextContext::new(Kind::Other, Age::History)
}

/// The documented flat event raises nothing in the SDK; only a nested `error` does, so it has both.
fn error_event(client_error: &ClientError) -> (Option<&'static str>, serde_json::Value) {
    let event = json!({
        "type": "error",
        "code": client_error.code,
        "message": client_error.message,
        "param": null,
        "sequence_number": client_error.events_sent,
        "error": openai_errors::error(client_error)["error"],
    });
    (Some("error"), event)
}
