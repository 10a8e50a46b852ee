//! A2A 1.0 and 0.3, over JSON-RPC and REST.
//!
//! Another agent's words are untrusted input to a model, so text in both directions is judged as a tool's result.

use super::api::Api;
use super::extraction::{ChannelId, Closes};
use super::format::{Format, Operation};
use super::origin::Seal;
use super::reader::{Members, Reader};
use super::strings::is_identifier;
use super::text_context::{TextContext, number_for};
use super::{a2a_errors, mcp};
use crate::json::Value;
use crate::segment::{Age, Kind};

pub static RPC: Format = Format {
    name: "a2a",
    dialect: &a2a_errors::RPC,
    structural: STRUCTURAL,
    echoes_request: false,
    api: Api::A2aRpc,
    operation: |_| None,
    has_input: |_| false,
    claims_request: is_call,
    claims_reply: |body| mcp::is_json_rpc(body) && body.get("result").is_some_and(is_reply),
    request,
    reply,
};

pub static REST: Format = Format {
    name: "a2a",
    dialect: &a2a_errors::REST,
    structural: STRUCTURAL,
    echoes_request: false,
    api: Api::A2aRest,
    operation,
    has_input: |body| body.has("message"),
    claims_request: |body| body.get("message").is_some_and(is_message),
    claims_reply: is_reply,
    request,
    reply,
};

#[rustfmt::skip]
static STRUCTURAL: &[&str] = &[
    "jsonrpc", "id", "method", "kind", "tenant", "message_id", "context_id", "task_id", "artifact_id", "config_id",
    "reference_task_ids", "state", "timestamp", "extensions", "media_type", "mime_type", "accepted_output_modes",
    "page_token", "next_page_token",
];

#[rustfmt::skip]
const METHODS: &[&str] = &[
    "SendMessage", "SendStreamingMessage", "GetTask", "ListTasks", "SubscribeToTask", "CancelTask",
    "GetExtendedAgentCard", "message/send", "message/stream", "tasks/resubscribe",
    "agent/getAuthenticatedExtendedCard",
];
const STATUS_LANE: u64 = 0;
const ROLES: [&str; 4] = ["ROLE_USER", "ROLE_AGENT", "user", "agent"];

/// A key means the same wherever it stands, so one table serves for messages, tasks, events and their wrappers.
static OBJECT: &Members = &[
    ("params", objects),
    ("result", objects),
    ("message", objects),
    ("task", objects),
    ("tasks", objects),
    ("status", status),
    ("status_update", objects),
    ("artifact_update", objects),
    ("history", |reader, messages, at| objects(reader, messages, TextContext { age: Age::History, ..at })),
    ("role", role),
    ("parts", parts),
    // Over REST, 0.3 has a message's parts under this name.
    ("content", parts),
    ("artifact", artifact_chunk),
    ("artifacts", whole_artifacts),
    ("metadata", data),
    ("configuration", objects),
    ("task_push_notification_config", objects),
    ("push_notification_config", objects),
    ("push_notification", objects),
    ("config", objects),
    ("configs", objects),
    ("token", Reader::credential),
    ("authentication", Reader::credential),
];

static ARTIFACT: &Members =
    &[("parts", parts), ("name", Reader::whole), ("description", Reader::whole), ("metadata", data)];

/// In 0.3 a file is an object inside the part, which this table reads as well.
static PART: &Members = &[
    ("text", Reader::prose),
    ("data", data),
    ("metadata", data),
    ("filename", Reader::whole),
    ("file", |reader, file, at| parts(reader, file, at.whole())),
    ("url", Reader::link),
    ("uri", Reader::link),
    ("file_with_uri", Reader::link),
    ("raw", Reader::read_elsewhere),
    ("bytes", Reader::read_elsewhere),
    ("file_with_bytes", Reader::read_elsewhere),
];

/// Other applications have paths such as `/tasks/{id}` too, so those are left to the shape of their replies.
fn operation(path: &str) -> Option<Operation> {
    let endings = ["/message:send", "/message:stream", "/.well-known/agent-card.json", "/extendedagentcard"];
    let is_about_task = path.contains("/tasks/")
        && (path.ends_with(":subscribe")
            || path.ends_with(":cancel")
            || path.contains("/pushnotificationconfigs"));
    if is_about_task || endings.iter().any(|ending| path.ends_with(ending)) {
        Some(Operation::Other)
    } else {
        None
    }
}

fn is_call(body: Value<'_>) -> bool {
    mcp::is_json_rpc(body)
        && match &*body.text("method") {
            // MCP has these too, but calls the id `taskId`.
            "tasks/get" | "tasks/cancel" => body.get("params").is_some_and(|params| params.has("id")),
            method => {
                METHODS.contains(&method)
                    || method.contains("TaskPushNotificationConfig")
                    || method.starts_with("tasks/pushNotificationConfig/")
            }
        }
}

/// 1.0 wraps each kind of reply in a member of its own, where 0.3 gives it a `kind`.
fn is_reply(body: Value<'_>) -> bool {
    let is_payload = |value: Value<'_>| is_message(value) || is_task_or_update(value);
    let wrapped = ["message", "task", "tasks", "status_update", "artifact_update"];
    is_payload(body)
        || is_card(body)
        || wrapped.into_iter().filter_map(|key| body.get(key)?.items().next()).any(is_payload)
}

fn is_message(value: Value<'_>) -> bool {
    value.has("message_id") && (value.has("parts") || value.text("role").starts_with("ROLE_"))
}

fn is_task_or_update(value: Value<'_>) -> bool {
    value.get("artifact").is_some_and(|artifact| artifact.has("artifact_id"))
        || value.has("context_id") && value.get("status").is_some_and(|status| status.has("state"))
}

fn is_card(value: Value<'_>) -> bool {
    value.has("capabilities") && value.has_any(&["skills", "supported_interfaces", "default_input_modes"])
}

fn request(reader: &mut Reader, body: Value<'_>, _: TextContext) {
    if let Some(message) = body.get("params").unwrap_or(body).get("message") {
        let id = message.text("context_id");
        if !id.is_empty() && is_identifier(&id) {
            reader.found.conversation = Some(id.into_owned());
        }
    }
    objects(reader, body, TextContext::new(Kind::ToolResult, Age::Newest));
}

fn reply(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    objects(reader, body, TextContext::new(Kind::ToolResult, at.age));
}

fn objects(reader: &mut Reader, objects: Value<'_>, at: TextContext) {
    for object in objects.items() {
        if is_card(object) {
            // A card may be signed, and a mask would break its signature. It is the same each time it is fetched.
            let at = TextContext { age: Age::History, ..at }.sealed(Seal::Fixed);
            reader.walk(object, at, &[("signatures", Reader::opaque)]);
            continue;
        }
        if let Some(artifact) = object.get("artifact")
            && object.get("last_chunk").is_some_and(Value::is_true)
        {
            reader.found.closes.add(lane_of(artifact));
        }
        if object.get("status").is_some_and(has_stopped) {
            reader.found.closes = Closes::All;
        }
        reader.walk(object, at, OBJECT);
    }
}

/// Whether the task has ended or waits for its client, so that no artifact of it will grow now.
fn has_stopped(status: Value<'_>) -> bool {
    let state = status.text("state").to_ascii_lowercase();
    ["completed", "failed", "canceled", "cancelled", "rejected", "required"]
        .iter()
        .any(|ending| state.ends_with(ending))
}

fn lane_of(artifact: Value<'_>) -> u64 {
    number_for(artifact.text("artifact_id"))
}

/// Many agents stream their answer as the messages of a task that is still working.
fn status(reader: &mut Reader, status: Value<'_>, at: TextContext) {
    if !reader.is_streaming() || !status.is_object() || has_stopped(status) {
        return objects(reader, status, at);
    }
    let message: &Members = &[("message", |reader, message, at| {
        reader.walk(
            message,
            at,
            &[("parts", status_parts), ("content", status_parts), ("role", role), ("metadata", data)],
        );
    })];
    reader.walk(status, at, message);
}

fn status_parts(reader: &mut Reader, all: Value<'_>, at: TextContext) {
    parts(reader, all, reader.lane(at, STATUS_LANE));
}

fn role(reader: &mut Reader, role: Value<'_>, at: TextContext) {
    reader.scan_unless(role, at, |role| ROLES.contains(&role));
}

fn artifact_chunk(reader: &mut Reader, artifact: Value<'_>, at: TextContext) {
    // The status before it was only a note, whose tail must not hold the artifact up.
    reader.found.closes.add(STATUS_LANE);
    reader.walk(artifact, reader.lane(at, lane_of(artifact)), ARTIFACT);
}

/// A task keeps each chunk that was streamed as a part, so its parts are joined even outside a stream.
fn whole_artifacts(reader: &mut Reader, artifacts: Value<'_>, at: TextContext) {
    for artifact in artifacts.items() {
        let has_chunks = artifact.get("parts").is_some_and(|parts| parts.items().nth(1).is_some());
        let mut channel = None;
        if has_chunks && reader.part.is_some() {
            let lane = number_for((lane_of(artifact), artifact.span().start));
            reader.found.closes.add(lane);
            channel = Some(ChannelId { lane, ..ChannelId::default() });
        }
        reader.walk(artifact, TextContext { channel, ..at }, ARTIFACT);
    }
}

fn parts(reader: &mut Reader, parts: Value<'_>, at: TextContext) {
    for part in parts.items() {
        if part.is_array() {
            reader.whole(part, at);
            continue;
        }
        let label = part.text(if part.has("mime_type") { "mime_type" } else { "media_type" });
        for file in ["raw", "bytes", "file_with_bytes"].into_iter().flat_map(|key| part.get_all(key)) {
            reader.labelled_attachment(file, &label, at);
        }
        reader.walk(part, at, PART);
    }
}

fn data(reader: &mut Reader, data: Value<'_>, at: TextContext) {
    reader.data(data, at.whole());
}
