//! Gemini, direct and on Vertex. Its keys come in camelCase or snake_case; the walk takes both.

use serde_json::json;

use super::api::Api;
use super::client_error::{ClientError, Dialect};
use super::format::{Format, Operation, by_ending};
use super::origin::Seal;
use super::prompt::kind_of_role;
use super::reader::{Members, Reader};
use super::text_context::{TextContext, number_for};
use crate::json::Value;

pub static FORMAT: Format = Format {
    name: "gemini",
    dialect: &DIALECT,
    structural: STRUCTURAL,
    echoes_request: false,
    api: Api::Gemini,
    operation: |path| {
        use Operation::{Embed, Generate, Other};
        let endings = [
            (":generatecontent", Generate),
            (":streamgeneratecontent", Generate),
            (":counttokens", Other),
            ("/cachedcontents", Other),
            (":embedcontent", Embed),
            (":batchembedcontents", Embed),
        ];
        by_ending(path, &endings)
    },
    has_input: |body| body.has_any(&["contents", "content", "requests", "generate_content_request"]),
    claims_request: |body| {
        body.get("contents").is_some_and(|all| all.items().any(|content| content.has("parts")))
    },
    claims_reply: |body| body.has("candidates"),
    request,
    reply: |reader, body, at| reader.walk(body, at, REPLY),
};

/// An `event:` line or a comment breaks the SDK's parser, but blank lines do not.
pub(super) static DIALECT: Dialect = Dialect {
    body: error,
    event: |client_error| (None, error(client_error)),
    header: |_| None,
    keep_alive: b"\n",
};

#[rustfmt::skip]
pub(super) static STRUCTURAL: &[&str] = &[
    "id", "model", "model_version", "response_id", "create_time", "finish_reason", "usage_metadata", "mime_type",
    "safety_settings", "safety_ratings", "prompt_feedback", "tool_config", "response_modalities",
    "response_mime_type", "thinking_config", "speech_config", "image_config", "media_resolution", "task_type",
    "language", "outcome", "status", "url_retrieval_status", "ttl",
];

static REQUEST: &Members = &[
    ("contents", |reader, contents, _| reader.conversation(contents, kind_of_role, content)),
    ("content", |reader, one, _| content(reader, one, TextContext::prompt())),
    ("system_instruction", |reader, system, _| content(reader, system, TextContext::system())),
    ("tools", Reader::definitions),
    ("cached_content", Reader::stored),
    ("generation_config", |reader, config, at| {
        reader.walk(config, at, &[("response_schema", Reader::data), ("response_json_schema", Reader::data)]);
    }),
    ("requests", request),
    ("generate_content_request", request),
];

static PART: &Members = &[
    ("text", Reader::text),
    ("function_call", call),
    ("tool_call", call),
    ("function_response", result),
    ("tool_response", result),
    ("executable_code", |reader, code, at| {
        let at = reader.call(at.whole(), &code.text("id"), "code_execution");
        reader.walk(code, at, &[]);
        if !code.is_null() {
            reader.end_call(code, at);
        }
    }),
    ("code_execution_result", |reader, output, at| {
        let at = reader.result(at, &output.text("id"), "code_execution");
        reader.walk(output, at, &[]);
    }),
    ("inline_data", |reader, blob, at| {
        let label = blob.text("mime_type");
        blob.get_all("data").for_each(|data| reader.labelled_attachment(data, &label, at));
        if blob.is_object() {
            reader.walk(blob, at.whole(), &[("data", Reader::read_elsewhere)])
        } else {
            reader.whole(blob, at)
        }
    }),
    ("file_data", |reader, file, at| reader.walk(file, at, &[("file_uri", Reader::link)])),
    ("audio_transcription", |reader, transcription, at| reader.text(transcription, at.sealed(Seal::Fixed))),
    ("thought_signature", Reader::opaque),
];

static REPLY: &Members = &[
    ("candidates", |reader, candidates, at| candidates.items().for_each(|one| candidate(reader, one, at))),
    ("error", |reader, error, at| reader.walk(error, at, &[])),
];

static CANDIDATE: &Members = &[
    ("content", content),
    ("logprobs_result", Reader::copy),
    ("finish_message", Reader::whole),
    ("grounding_metadata", Reader::whole),
    ("citation_metadata", Reader::whole),
    ("url_context_metadata", |reader, metadata, at| {
        reader.walk(metadata, at.whole(), &[("url_metadata", |reader, urls, at| reader.walk(urls, at, &[]))]);
    }),
];

fn request(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    reader.walk(body, at, REQUEST);
}

fn candidate(reader: &mut Reader, candidate: Value<'_>, at: TextContext) {
    // Some models put a finish reason in every chunk, so only the stream's end closes the text.
    reader.walk(candidate, reader.lane(at, candidate.number("index")), CANDIDATE);
}

pub(super) fn content(reader: &mut Reader, content: Value<'_>, at: TextContext) {
    reader.walk(content, at.prose(), &[("parts", parts)]);
}

pub(super) fn parts(reader: &mut Reader, parts: Value<'_>, at: TextContext) {
    for part in parts.items() {
        let is_thought = part.get("thought").is_some_and(Value::is_true);
        reader.walk(part, TextContext { prose: at.prose && !is_thought, ..at }, PART);
    }
}

pub(super) fn call(reader: &mut Reader, call: Value<'_>, at: TextContext) {
    if call.is_null() {
        return;
    }
    let at = reader.call(at, &call.text("id"), &call.text("name"));
    let will_continue = call.get("will_continue").is_some_and(Value::is_true);
    match at.channel {
        Some(channel) if !will_continue => reader.found.closes.add(channel.lane),
        _ if call.has("name") => reader.open_call(call, at),
        _ => {}
    }
    let known: &Members = &[
        ("name", Reader::structural),
        ("args", |reader, args, at| reader.data(args, at.whole())),
        ("partial_args", |reader, pieces, at| {
            for piece in pieces.items() {
                let known: &Members = &[("string_value", Reader::text), ("number_value", Reader::data)];
                reader.walk(piece, at.slot(number_for(piece.text("json_path"))), known);
            }
        }),
    ];
    reader.walk(call, at, known);
    if call.has("name") && !will_continue {
        reader.end_call(call, at.whole());
    }
}

pub(super) fn result(reader: &mut Reader, result: Value<'_>, at: TextContext) {
    if !result.is_null() {
        let at = reader.result(at, &result.text("id"), &result.text("name"));
        reader.walk(
            result,
            at,
            &[("name", Reader::structural), ("response", Reader::data), ("parts", parts)],
        );
    }
}

fn error(client_error: &ClientError) -> serde_json::Value {
    let status = status_name(client_error);
    let mut error = client_error
        .annotate(json!({"code": client_error.status, "message": client_error.message, "status": status}));
    // Google's typed clients take `details` as a list, and fail on anything else.
    if let Some(details) = error.get_mut("details") {
        let info = "type.googleapis.com/google.rpc.ErrorInfo";
        *details = json!([{"@type": info, "reason": client_error.code, "metadata": details.take()}]);
    }
    json!({"error": error})
}

/// The name of the `google.rpc.Code` that stands for the HTTP status.
pub(super) fn status_name(client_error: &ClientError) -> &'static str {
    match client_error.status {
        403 => "PERMISSION_DENIED",
        503 => "UNAVAILABLE",
        500.. => "INTERNAL",
        _ => "INVALID_ARGUMENT",
    }
}
