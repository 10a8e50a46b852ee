//! Bedrock Converse. InvokeModel bodies belong to their model's API, and share only the errors.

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
    name: "bedrock_converse",
    dialect: &DIALECT,
    structural: STRUCTURAL,
    echoes_request: false,
    api: Api::Bedrock,
    operation: |path| {
        use Operation::{Generate, Other};
        let endings = [("/converse", Generate), ("/converse-stream", Generate), ("/count-tokens", Other)];
        if path.contains("/model/") { by_ending(path, &endings) } else { None }
    },
    has_input: |body| {
        body.has_any(&["messages", "prompt_variables"]) || body.get("input").is_some_and(Value::is_object)
    },
    claims_request: |body| {
        let has_own_block = |message: Value<'_>| {
            let mut blocks = message.get("content").into_iter().flat_map(Value::items);
            blocks.any(|block| {
                !block.has("type") && block.has_any(&["tool_use", "tool_result", "reasoning_content"])
            })
        };
        let Some(messages) = body.get("messages") else { return false };
        body.has_any(&["inference_config", "schema_version", "tool_config"])
            || messages.items().any(has_own_block)
    },
    claims_reply: |body| {
        let keys = [
            "content_block_index",
            "message_start",
            "content_block_delta",
            "content_block_start",
            "content_block_stop",
            "message_stop",
        ];
        let is_padded = body.get("p").is_some_and(Value::is_string);
        is_padded
            || keys.iter().any(|key| body.has(key))
            || body.get("output").is_some_and(|output| output.has("message"))
    },
    request,
    reply,
};

pub(super) static DIALECT: Dialect = Dialect {
    body: error,
    event: |client_error| (Some("error"), error(client_error)),
    header: |client_error| {
        let name = match client_error.status {
            403 => "AccessDeniedException",
            503 => "ServiceUnavailableException",
            500.. => "InternalServerException",
            _ => "ValidationException",
        };
        Some(("x-amzn-errortype", name))
    },
    keep_alive: Dialect::SSE_COMMENT,
};

#[rustfmt::skip]
static STRUCTURAL: &[&str] = &[
    "type", "p", "tool_use_id", "stop_reason", "status", "format", "usage", "tool_choice", "cache_point",
    "qualifiers", "guardrail_config", "performance_config", "service_tier", "schema_version",
    "additional_model_response_field_paths",
];

static REQUEST: &Members = &[
    ("system", |reader, system, _| blocks(reader, system, TextContext::system())),
    ("messages", |reader, messages, _| reader.conversation(messages, kind_of_role, message)),
    ("tool_config", |reader, config, at| reader.walk(config, at, &[("tools", Reader::definitions)])),
    ("prompt_variables", |reader, variables, _| reader.text(variables, TextContext::prompt())),
    ("additional_model_request_fields", Reader::data),
    ("input", |reader, input, at| {
        reader.walk(input, at, &[("converse", request), ("invoke_model", invoke_body)])
    }),
];

static BLOCK: &Members = &[
    ("text", Reader::text),
    ("json", Reader::data),
    ("tool_use", tool_use),
    ("tool_result", tool_result),
    ("reasoning_content", reasoning),
    ("guard_content", |reader, guarded, at| {
        reader.walk(guarded, at, &[("text", blocks), ("image", attachment)])
    }),
    ("citations_content", |reader, cited, at| reader.walk(cited, at, &[("content", blocks)])),
    ("citation", Reader::whole),
    ("document", attachment),
    ("image", attachment),
    ("video", attachment),
    ("audio", attachment),
];

static REPLY: &Members = &[
    ("output", |reader, output, at| reader.walk(output, at, &[("message", message)])),
    ("start", |reader, start, at| blocks(reader, start, at)),
    ("delta", |reader, delta, at| blocks(reader, delta, at.prose())),
    // Nova's InvokeModel stream wraps each event in its name.
    ("message_start", reply),
    ("content_block_start", reply),
    ("content_block_delta", wrapped_delta),
    ("content_block_stop", reply),
    ("message_stop", reply),
];

pub(super) fn is_invoke(path: &str) -> bool {
    path.contains("/model/") && (path.ends_with("/invoke") || path.ends_with("/invoke-with-response-stream"))
}

fn request(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    reader.walk(body, at, REQUEST);
}

fn invoke_body(reader: &mut Reader, invoke: Value<'_>, at: TextContext) {
    reader.walk(invoke, at, &[("body", |reader, body, at| reader.labelled_attachment(body, "json", at))]);
}

fn reply(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    let lane = body.number("content_block_index");
    if body.has("start") || body.has("delta") {
        return reader.walk(body, reader.lane(at, lane), REPLY);
    }
    if body.has("stop_reason") {
        reader.found.closes = Closes::All;
    } else if body.has("content_block_index") {
        reader.found.closes.add(lane);
    }
    reader.walk(body, at, REPLY);
}

/// Nova may give every token a block of its own, so its text is joined across blocks.
fn wrapped_delta(reader: &mut Reader, event: Value<'_>, at: TextContext) {
    match event.get("delta").filter(|delta| !delta.has("tool_use")) {
        Some(_) => reader.walk(event, reader.lane(at, u64::MAX), REPLY),
        None => reply(reader, event, at),
    }
}

fn message(reader: &mut Reader, message: Value<'_>, at: TextContext) {
    reader.walk(message, at, &[("content", |reader, content, at| blocks(reader, content, at.prose()))]);
}

fn blocks(reader: &mut Reader, content: Value<'_>, at: TextContext) {
    reader.walk(content, at, BLOCK);
}

fn tool_use(reader: &mut Reader, call: Value<'_>, at: TextContext) {
    let at = reader.call(at, &call.text("tool_use_id"), &call.text("name"));
    if call.has("name") {
        reader.open_call(call, at);
    }
    reader.walk(call, at, &[("name", Reader::structural), ("input", Reader::data)]);
    if !call.is_null() {
        reader.end_call(call, at);
    }
}

fn tool_result(reader: &mut Reader, result: Value<'_>, at: TextContext) {
    let at = reader.result(at, &result.text("tool_use_id"), "");
    // A stream's delta has the blocks with no `content` around them.
    reader.walk(result, at, if result.is_array() { BLOCK } else { &[("content", blocks)] });
}

fn reasoning(reader: &mut Reader, reasoning: Value<'_>, at: TextContext) {
    // In a stream the signature comes last, when it is too late to find out.
    let is_signed = at.channel.is_some()
        || may_be_signed(at) && reasoning.get("reasoning_text").is_some_and(has_signature);
    let known: &Members = &[
        ("reasoning_text", |reader, text, at| reader.walk(text, at, &[("signature", Reader::opaque)])),
        ("signature", Reader::opaque),
        ("redacted_content", Reader::opaque),
    ];
    reader.walk(reasoning, at.sealed(if is_signed { Seal::Signed } else { Seal::None }), known);
}

fn attachment(reader: &mut Reader, attachment: Value<'_>, at: TextContext) {
    let label = attachment.text("format");
    for source in attachment.get_all("source").flat_map(Value::items) {
        reader.found.has_media |= source.has("s3_location");
        source.get_all("bytes").for_each(|bytes| reader.labelled_attachment(bytes, &label, at));
    }
    if !attachment.is_object() {
        return reader.whole(attachment, at);
    }
    let known: &Members =
        &[("source", |reader, source, at| reader.walk(source, at, &[("bytes", Reader::read_elsewhere)]))];
    reader.walk(attachment, at.whole().aside(), known);
}

fn error(client_error: &ClientError) -> serde_json::Value {
    client_error.annotate(json!({"message": client_error.message}))
}
