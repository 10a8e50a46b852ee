//! Ollama's own API.

use serde_json::json;

use super::api::Api;
use super::client_error::{ClientError, Dialect};
use super::extraction::Closes;
use super::format::{Format, Operation, by_ending};
use super::prompt::kind_of_role;
use super::reader::{Members, Reader};
use super::text_context::TextContext;
use crate::json::Value;
use crate::segment::Kind;

pub static FORMAT: Format = Format {
    name: "ollama",
    dialect: &DIALECT,
    structural: &[
        "id",
        "type",
        "model",
        "created_at",
        "done_reason",
        "keep_alive",
        "think",
        "tool_name",
        "tool_call_id",
    ],
    echoes_request: false,
    api: Api::Ollama,
    operation: |path| {
        use Operation::{Embed, Generate};
        let endings = [
            ("/api/chat", Generate),
            ("/api/generate", Generate),
            ("/api/embed", Embed),
            ("/api/embeddings", Embed),
        ];
        by_ending(path, &endings)
    },
    has_input: |body| {
        body.has_any(&["messages", "prompt"])
            || body.get("input").is_some_and(|input| !input.items().any(Value::is_object))
    },
    claims_request: |_| false,
    claims_reply: |body| body.has("done") && (body.has("message") || body.has("response")),
    request,
    reply,
};

static DIALECT: Dialect = Dialect {
    body: error,
    event: |client_error| (None, error(client_error)),
    header: |_| None,
    keep_alive: Dialect::SSE_COMMENT,
};

static REQUEST: &Members = &[
    ("messages", |reader, messages, _| reader.conversation(messages, kind_of_role, message)),
    ("prompt", Reader::prompt),
    ("input", Reader::prompt),
    ("suffix", Reader::prompt),
    // Earlier turns as token ids, in which a client can write any prompt.
    ("context", Reader::prompt),
    ("system", |reader, system, _| reader.text(system, TextContext::system())),
    ("tools", Reader::definitions),
    ("images", Reader::attachment),
    (
        "format",
        |reader, format, at| {
            if format.is_string() { reader.structural(format, at) } else { reader.data(format, at) }
        },
    ),
];

static MESSAGE: &Members = &[
    ("content", Reader::prose),
    ("images", Reader::attachment),
    ("tool_calls", |reader, calls, at| reader.walk(calls, at.whole(), &[("function", call)])),
];

static REPLY: &Members = &[
    ("message", message),
    ("response", Reader::prose),
    ("logprobs", Reader::copy),
    ("context", Reader::copy),
    ("error", Reader::whole),
];

fn request(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    // A request with neither prompt nor messages loads or unloads the model.
    let has_messages = body.get("messages").is_some_and(|messages| messages.items().next().is_some());
    reader.found.generates_nothing = !has_messages && body.text("prompt").is_empty();
    reader.walk(body, at, REQUEST);
}

fn reply(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    if body.get("done").is_some_and(Value::is_true) {
        reader.found.closes = Closes::All;
    }
    reader.walk(body, reader.lane(at, 0), REPLY);
}

fn message(reader: &mut Reader, message: Value<'_>, at: TextContext) {
    let at = if at.kind == Kind::ToolResult { reader.result(at, "", &message.text("tool_name")) } else { at };
    if at.kind == Kind::User
        && let Some(content) = message.get("content")
    {
        reader.refuse_token_ids(content);
    }
    reader.walk(message, at, MESSAGE);
}

fn call(reader: &mut Reader, function: Value<'_>, at: TextContext) {
    let at = reader.call(at, "", &function.text("name"));
    reader.walk(function, at, &[("name", Reader::structural), ("arguments", Reader::data)]);
    reader.end_call(function, at);
}

fn error(client_error: &ClientError) -> serde_json::Value {
    client_error.annotate(json!({"error": client_error.message}))
}
