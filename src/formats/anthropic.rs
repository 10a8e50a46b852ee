//! Anthropic Messages: direct, and on Azure AI Foundry, Vertex and Bedrock.

use serde_json::json;

use super::api::Api;
use super::client_error::{ClientError, Dialect};
use super::extraction::Closes;
use super::format::{Format, Operation, by_ending};
use super::origin::Seal;
use super::prompt::kind_of_role;
use super::reader::{Members, Reader};
use super::shapes::{has_signature, may_be_signed};
use super::text_context::TextContext;
use crate::json::Value;

pub static FORMAT: Format = Format {
    name: "anthropic",
    dialect: &DIALECT,
    structural: STRUCTURAL,
    echoes_request: false,
    api: Api::Anthropic,
    operation,
    has_input,
    claims_request: |body| {
        let has_system_text = body.get("system").is_some_and(|system| system.items().all(is_typed_or_string));
        body.has("messages")
            && has_input(body)
            && (body.has("anthropic_version") || has_system_text && body.has("max_tokens"))
    },
    claims_reply: |body| {
        let name = body.text("type");
        name.starts_with("message") || name.starts_with("content_block_") || name == "ping"
    },
    request,
    reply,
};

static DIALECT: Dialect = Dialect {
    body: error,
    event: |client_error| (Some("error"), error(client_error)),
    header: |_| None,
    keep_alive: Dialect::SSE_COMMENT,
};

#[rustfmt::skip]
static STRUCTURAL: &[&str] = &[
    "id", "type", "model", "tool_use_id", "custom_id", "request_id", "stop_reason", "usage", "service_tier",
    "anthropic_version", "anthropic_beta", "tool_choice", "cache_control", "caller", "container", "media_type",
    "server_name", "user_id", "effort", "inference_geo", "context_management",
];

static REQUEST: &Members = &[
    ("system", |reader, system, _| blocks(reader, system, TextContext::system())),
    ("messages", |reader, messages, _| reader.conversation(messages, kind_of_role, message)),
    ("tools", Reader::definitions),
    ("thinking", Reader::structural),
    ("metadata", |reader, metadata, at| reader.walk(metadata, at, &[])),
    ("output_config", |reader, config, at| reader.walk(config, at, &[("format", Reader::data)])),
    ("output_format", Reader::data),
    ("mcp_servers", |reader, servers, at| {
        reader.walk(servers, at, &[("authorization_token", Reader::secret)])
    }),
    ("requests", |reader, batch, at| reader.walk(batch, at, &[("params", request)])),
];

static BLOCK: &Members = &[
    ("text", Reader::text),
    ("thinking", Reader::aside),
    ("content", blocks),
    ("name", Reader::structural),
    ("input", |reader, input, at| reader.data(input, at.whole())),
    ("partial_json", Reader::data),
    ("source", source),
    ("citations", citations),
    ("citation", citations),
    ("tools", Reader::definitions),
    ("signature", Reader::opaque),
    ("data", Reader::opaque),
    ("encrypted_content", Reader::opaque),
    ("file_id", Reader::upload),
];

static EVENT: &Members = &[
    ("message", |reader, whole, at| message(reader, whole, at.whole())),
    ("content_block", block),
    ("delta", delta),
    ("error", |reader, error, at| reader.walk(error, at.whole(), &[])),
];

fn operation(path: &str) -> Option<Operation> {
    use Operation::{Generate, Other};
    if path.contains("/publishers/anthropic/") {
        return by_ending(path, &[("/count-tokens:rawpredict", Other), ("rawpredict", Generate)]);
    }
    // A bare /messages is also where MCP's older transport posts.
    by_ending(
        path,
        &[("/v1/messages", Generate), ("/messages/count_tokens", Other), ("/messages/batches", Other)],
    )
}

/// Tool traffic in OpenAI's shape is left to that format, which reads Anthropic's blocks as well.
fn has_input(body: Value<'_>) -> bool {
    let is_openai = |message: Value<'_>| message.has_any(&["tool_calls", "tool_call_id"]);
    body.has("requests") || body.get("messages").is_some_and(|messages| !messages.items().any(is_openai))
}

/// Whether a part of another API's message is a block that only this API has.
pub(super) fn is_block(part: Value<'_>) -> bool {
    match &*part.text("type") {
        "thinking" => part.get("thinking").is_some_and(Value::is_string),
        "image" | "document" | "search_result" => part.has("source"),
        name => name == "redacted_thinking" || name.ends_with("tool_use") || name.ends_with("tool_result"),
    }
}

fn is_typed_or_string(part: Value<'_>) -> bool {
    part.is_string() || part.has("type")
}

fn request(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    reader.walk(body, at, REQUEST);
}

fn reply(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    let lane = body.number("index");
    match &*body.text("type") {
        "message" => return message(reader, body, at),
        "content_block_start" | "content_block_delta" => {
            return reader.walk(body, reader.lane(at, lane), EVENT);
        }
        "content_block_stop" => reader.found.closes.add(lane),
        "message_delta" | "message_stop" | "error" => reader.found.closes = Closes::All,
        _ => {}
    }
    reader.walk(body, at, EVENT);
}

fn message(reader: &mut Reader, message: Value<'_>, at: TextContext) {
    reader.walk(message, at, &[("content", |reader, content, at| blocks(reader, content, at.prose()))]);
}

fn blocks(reader: &mut Reader, content: Value<'_>, at: TextContext) {
    content.items().for_each(|one| block(reader, one, at));
}

pub(super) fn block(reader: &mut Reader, block: Value<'_>, at: TextContext) {
    let name = block.text("type");
    let at = match &*name {
        "text" if at.channel.is_some() => at.prose(),
        "" | "text" => at,
        // In a stream the signature comes last, when it is too late to find out.
        "thinking" if at.channel.is_some() => at.sealed(Seal::Signed),
        "thinking" | "compaction" if has_signature(block) && may_be_signed(at) => at.sealed(Seal::Signed),
        "thinking" | "compaction" => at.aside(),
        _ if name.ends_with("tool_use") => {
            let at = reader.call(at, &block.text("id"), &block.text("name"));
            reader.open_call(block, at);
            at
        }
        _ if name.ends_with("tool_result") => reader.result(at, &block.text("tool_use_id"), ""),
        _ => at.whole().aside(),
    };
    reader.walk(block, at, BLOCK);
    reader.end_call(block, at);
}

fn delta(reader: &mut Reader, delta: Value<'_>, at: TextContext) {
    // Rooted like a block, so that a delta continues the text that its block began with.
    let at = at.channel.map_or(at, |channel| reader.lane(at, channel.lane).within("content_block"));
    let at = match &*delta.text("type") {
        "text_delta" => at.prose(),
        _ if delta.has("thinking") => at.sealed(Seal::Signed),
        "input_json_delta" => reader.call(at, "", ""),
        _ => at,
    };
    reader.walk(delta, at, BLOCK);
}

fn source(reader: &mut Reader, source: Value<'_>, at: TextContext) {
    let known: &Members = match &*source.text("type") {
        "base64" => {
            let label = source.text("media_type");
            source.get_all("data").for_each(|data| reader.labelled_attachment(data, &label, at));
            &[("data", Reader::read_elsewhere)]
        }
        _ => &[
            ("data", Reader::aside),
            ("content", blocks),
            ("url", Reader::link),
            ("file_id", Reader::upload),
        ],
    };
    reader.walk(source, at, known);
}

fn citations(reader: &mut Reader, citations: Value<'_>, at: TextContext) {
    reader.walk(citations, at.whole().aside(), &[("encrypted_index", Reader::opaque)]);
}

fn error(client_error: &ClientError) -> serde_json::Value {
    let kind = match client_error.status {
        403 => "permission_error",
        413 => "request_too_large",
        500.. => "api_error",
        _ => "invalid_request_error",
    };
    json!({"type": "error", "error": client_error.annotate(json!({"type": kind, "message": client_error.message}))})
}
