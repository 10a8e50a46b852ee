//! MCP over streamable HTTP.

use serde_json::{Value as Json, json};

use super::api::Api;
use super::client_error::{ClientError, Dialect};
use super::format::Format;
use super::reader::{Members, Reader, Visit};
use super::strings::is_identifier;
use super::text_context::TextContext;
use crate::json::Value;
use crate::segment::{Age, Kind};

pub static FORMAT: Format = Format {
    name: "mcp",
    dialect: &DIALECT,
    structural: STRUCTURAL,
    echoes_request: false,
    api: Api::Mcp,
    operation: |_| None,
    has_input: |_| false,
    claims_request: |body| body.items().any(is_message),
    claims_reply: |body| body.items().any(is_message),
    request: messages,
    reply: messages,
};

pub(super) static DIALECT: Dialect = Dialect {
    body: error,
    event: |client_error| (Some("message"), error(client_error)),
    header: |_| None,
    keep_alive: Dialect::SSE_COMMENT,
};

#[rustfmt::skip]
static STRUCTURAL: &[&str] = &[
    "jsonrpc", "id", "method", "type", "protocol_version", "client_info", "server_info", "capabilities", "_meta",
    "mime_type", "level", "logger", "progress_token", "request_id", "task_id", "result_type", "stop_reason",
    "model", "audience",
];

#[rustfmt::skip]
const METHODS: &[&str] = &[
    "initialize", "ping", "server/discover", "completion/complete", "logging/setLevel", "sampling/createMessage",
    "tasks/get", "tasks/result", "tasks/list", "tasks/cancel", "tasks/update", "notifications/initialized",
    "notifications/cancelled", "notifications/progress", "notifications/message", "notifications/tasks/status",
];
/// Every method and notification under one of these is MCP's.
const METHOD_GROUPS: [&str; 6] =
    ["tools/", "resources/", "prompts/", "roots/", "elicitation/", "subscriptions/"];
/// A result has no method, so its members tell the protocol: these hold arrays, and the next ones anything.
const RESULT_LISTS: [&str; 9] = [
    "content",
    "contents",
    "tools",
    "resources",
    "resource_templates",
    "prompts",
    "messages",
    "roots",
    "tasks",
];
const RESULT_MEMBERS: [&str; 6] =
    ["structured_content", "protocol_version", "capabilities", "input_requests", "result_type", "_meta"];

/// In the range that JSON-RPC leaves to servers, and clear of the codes that MCP and A2A give a meaning.
const REFUSED: i32 = -32050;
const UNAVAILABLE: i32 = -32051;
const INVALID_REQUEST: i32 = -32600;
const LONGEST_ID: usize = 1024;
const LARGEST_BATCH: usize = 1000;

/// What a user has typed into a server's form, numbers included.
const INPUT_RESPONSES: (&str, Visit) = ("input_responses", Reader::data);

static MESSAGE: &Members = &[("params", payload), ("result", result), ("error", payload)];

static PAYLOAD: &Members = &[
    ("arguments", Reader::data),
    ("data", Reader::data),
    ("structured_content", Reader::data),
    ("requested_schema", Reader::data),
    INPUT_RESPONSES,
    ("tools", Reader::definitions),
    ("content", content),
    ("contents", content),
    ("messages", |reader, messages, at| reader.walk(messages, at, &[("content", content)])),
    ("cursor", Reader::opaque),
    ("next_cursor", Reader::opaque),
    ("request_state", Reader::opaque),
];

static CONTENT: &Members = &[
    ("text", Reader::text),
    ("resource", content),
    ("data", Reader::attachment),
    ("blob", Reader::read_elsewhere),
    ("annotations", |reader, annotations, at| reader.walk(annotations, at, &[])),
];

/// What a JSON-RPC message is to the side that must hear of its refusal.
#[derive(Clone, Debug, PartialEq)]
pub enum Role {
    /// Its sender waits for an answer with this id, or with these ids for a batch.
    Request(Json),
    /// Its receiver waits for it under this id.
    Response(Json),
    Notification,
}

pub fn role(body: Value<'_>) -> Role {
    if let Some(ids) = ids_where(body, |message| message.has("method")) {
        return Role::Request(ids);
    }
    match ids_where(body, |message| !message.has("method")) {
        Some(ids) => Role::Response(ids),
        None => Role::Notification,
    }
}

/// The id of a message, or the ids of a batch's messages, among those that `is_wanted`.
fn ids_where(body: Value<'_>, is_wanted: fn(Value<'_>) -> bool) -> Option<Json> {
    let mut ids = body.items().filter(|&message| is_wanted(message)).filter_map(id_of);
    if !body.is_array() {
        return ids.next();
    }
    let ids: Vec<Json> = ids.take(LARGEST_BATCH).collect();
    if ids.is_empty() { None } else { Some(ids.into()) }
}

fn id_of(message: Value<'_>) -> Option<Json> {
    let id = message.get("id")?;
    if id.source().len() > LONGEST_ID || !(id.is_string() || id.is_number()) {
        return None;
    }
    serde_json::from_str(id.source()).ok()
}

/// Whether an id, or a batch's ids, can pass without a scan.
pub fn is_plain_id(id: &Json) -> bool {
    match id {
        Json::Array(ids) => ids.iter().all(is_plain_id),
        id => id.as_str().is_none_or(is_identifier),
    }
}

pub(super) fn is_json_rpc(message: Value<'_>) -> bool {
    message.text("jsonrpc") == "2.0"
}

/// Other protocols use JSON-RPC too, and their messages may continue each other, as MCP's never do.
fn is_message(message: Value<'_>) -> bool {
    if !is_json_rpc(message) {
        return false;
    }
    if let Some(method) = message.get("method").and_then(Value::as_str) {
        let subject = method.strip_prefix("notifications/").unwrap_or(&method);
        return METHODS.contains(&&*method) || METHOD_GROUPS.iter().any(|group| subject.starts_with(group));
    }
    message.get("result").map_or(message.has("error"), is_result)
}

fn is_result(result: Value<'_>) -> bool {
    let is_empty = result.is_object() && result.members().next().is_none();
    let is_task = |task: Value<'_>| task.has("task_id") && task.has("created_at");
    is_empty
        || RESULT_LISTS.iter().any(|key| result.get(key).is_some_and(Value::is_array))
        || result.has_any(&RESULT_MEMBERS)
        || result.has("role") && result.get("content").is_some_and(Value::is_object)
        || matches!(&*result.text("action"), "accept" | "decline" | "cancel")
        || result.get("completion").is_some_and(|completion| completion.has("values"))
        || is_task(result.get("task").unwrap_or(result))
}

/// Whichever way it travels, all of it is on its way to a model, so none of it is judged as a response.
fn messages(reader: &mut Reader, body: Value<'_>, _: TextContext) {
    for message in body.items() {
        let at = TextContext::new(Kind::Other, Age::Newest);
        if message.text("method") != "tools/call" {
            reader.walk(message, at, MESSAGE);
            continue;
        }
        let name = message.get("params").map(|params| params.text("name")).unwrap_or_default();
        let at = reader.call(at, "", &name);
        reader.found.called_tool = at.tool.map(|group| reader.tools.describe(group).name);
        let known: &Members = &[("params", |reader, params, at| {
            let known: &Members = &[
                ("name", Reader::structural),
                ("arguments", Reader::data),
                ("request_state", Reader::opaque),
                INPUT_RESPONSES,
            ];
            reader.walk(params, at, known);
        })];
        reader.walk(message, at, known);
        reader.end_call(message, at);
    }
}

fn result(reader: &mut Reader, result: Value<'_>, at: TextContext) {
    if result.has("action") {
        // The answer to an elicitation, whose content is a form and not a block.
        return reader.walk(result, at, &[("content", Reader::data), ("action", Reader::structural)]);
    }
    let is_from_tool = result.get("content").is_some_and(Value::is_array) || result.has("structured_content");
    // Lists and handshakes are the same each time, so they are worth caching.
    let at = if is_from_tool { reader.result(at, "", "") } else { TextContext { age: Age::History, ..at } };
    payload(reader, result, at);
}

fn payload(reader: &mut Reader, payload: Value<'_>, at: TextContext) {
    reader.walk(payload, at, PAYLOAD);
}

fn content(reader: &mut Reader, content: Value<'_>, at: TextContext) {
    for one in content.items() {
        if one.is_array() {
            reader.text(one, at);
            continue;
        }
        if one.text("type") == "tool_use" {
            // A model's call, in a sampling result or in the history of a sampling request.
            let at = reader.call(at, &one.text("id"), &one.text("name"));
            reader.walk(one, at, &[("name", Reader::structural), ("input", Reader::data)]);
            reader.end_call(one, at);
            continue;
        }
        let label = one.text("mime_type");
        one.get_all("blob").for_each(|blob| reader.labelled_attachment(blob, &label, at));
        reader.walk(one, at, CONTENT);
    }
}

pub(super) fn error_code(client_error: &ClientError) -> i32 {
    match (client_error.code, client_error.status) {
        (None, _) => INVALID_REQUEST,
        (_, 500..) => UNAVAILABLE,
        _ => REFUSED,
    }
}

fn error(client_error: &ClientError) -> Json {
    let mut error = json!({"code": error_code(client_error), "message": client_error.message});
    if client_error.code.is_some() {
        error["data"] = client_error.annotate(json!({}));
    }
    let answer = |id: &Json| json!({"jsonrpc": "2.0", "id": id, "error": error});
    client_error
        .rpc_id
        .as_array()
        .map_or_else(|| answer(&client_error.rpc_id), |ids| ids.iter().map(answer).collect())
}
