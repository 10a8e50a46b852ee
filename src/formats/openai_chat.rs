//! OpenAI chat completions, and the many servers that copy them.

use super::api::Api;
use super::extraction::Closes;
use super::format::{Format, Operation, by_ending};
use super::origin::Seal;
use super::prompt::kind_of_role;
use super::reader::{Members, Reader};
use super::shapes::{has_signature, may_be_signed};
use super::text_context::{TextContext, number_for};
use super::{anthropic, openai_errors};
use crate::json::Value;
use crate::segment::Kind;

pub static FORMAT: Format = Format {
    name: "openai_chat",
    dialect: &openai_errors::DIALECT,
    structural: STRUCTURAL,
    echoes_request: false,
    api: Api::OpenAiChat,
    operation: |path| by_ending(path, &[("/chat/completions", Operation::Generate)]),
    has_input: |body| body.get("messages").is_some_and(|messages| messages.items().next().is_some()),
    claims_request: |body| {
        body.get("messages").is_some_and(|all| all.items().any(|message| message.has("role")))
    },
    claims_reply: |body| body.has("choices"),
    request: |reader, body, at| reader.walk(body, at, REQUEST),
    reply,
};

#[rustfmt::skip]
pub(super) static STRUCTURAL: &[&str] = &[
    "id", "type", "model", "object", "tool_call_id", "finish_reason", "native_finish_reason", "stop_reason",
    "service_tier", "system_fingerprint", "obfuscation", "provider", "channel", "x_groq", "usage", "user",
    "safety_identifier", "prompt_cache_key", "prompt_cache_retention", "tool_choice", "reasoning_effort",
    "verbosity", "modalities", "format", "voice", "detail", "cache_control", "web_search_options",
    "content_filter_results", "prompt_filter_results",
];

static REQUEST: &Members = &[
    ("messages", |reader, messages, _| reader.conversation(messages, kind_of_role, message)),
    ("max_tokens", |reader, limit, at| {
        reader.found.generates_nothing = limit.as_u64() == Some(0);
        reader.aside(limit, at);
    }),
    ("tools", Reader::definitions),
    ("functions", Reader::definitions),
    ("function_call", Reader::structural),
    ("audio", Reader::structural),
    ("reasoning", Reader::structural),
    ("prediction", |reader, value, at| reader.walk(value, at, &[("content", parts)])),
    ("response_format", |reader, value, at| reader.walk(value, at, &[("json_schema", Reader::data)])),
    ("metadata", Reader::data),
    ("documents", Reader::data),
    ("chat_template_kwargs", Reader::data),
];

static MESSAGE: &Members = &[
    ("content", |reader, content, at| parts(reader, content, at.prose())),
    ("refusal", Reader::prose),
    ("tool_calls", tool_calls),
    ("function_call", |reader, function, at| call(reader, function, function, at.slot(u64::MAX))),
    ("reasoning_details", reasoning_details),
    ("annotations", |reader, annotations, at| reader.walk(annotations, at.whole(), &[])),
    ("audio", |reader, audio, at| reader.walk(audio, at, AUDIO)),
    ("images", |reader, images, at| parts(reader, images, at.whole())),
    ("extra_content", extra_content),
    ("thought_signature", Reader::opaque),
    ("token_id", Reader::copy),
];

static PART: &Members = &[
    ("text", Reader::text),
    ("refusal", Reader::text),
    ("thinking", |reader, thinking, at| parts(reader, thinking, at.aside())),
    ("image_url", Reader::link),
    ("video_url", Reader::link),
    ("audio_url", Reader::link),
    ("input_audio", |reader, audio, at| reader.walk(audio, at, &[("data", Reader::attachment)])),
    ("file", |reader, file, at| {
        reader.walk(file, at, &[("file_data", Reader::attachment), ("file_id", Reader::upload)]);
    }),
];

static AUDIO: &Members = &[
    ("transcript", |reader, transcript, at| reader.prose(transcript, at.slot(1).sealed(Seal::Fixed))),
    ("data", Reader::generated_media),
];

static CALL: &Members = &[("function", function), ("custom", function), ("extra_content", extra_content)];

static REPLY: &Members = &[
    ("choices", |reader, choices, at| choices.items().for_each(|one| choice(reader, one, at))),
    ("error", openai_errors::provider_error),
    ("prompt_logprobs", Reader::copy),
    ("prompt_token_ids", Reader::copy),
];

static CHOICE: &Members = &[
    ("message", |reader, whole, at| message(reader, whole, at.whole())),
    ("delta", message),
    // Together AI sends each token both here and in `delta`, so the two must not be joined.
    ("text", |reader, text, at| reader.prose(text, at.slot(2))),
    ("logprobs", Reader::copy),
    ("prompt_logprobs", Reader::copy),
    ("token_ids", Reader::copy),
];

pub(super) fn reply(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    if body.has("error") {
        reader.found.closes = Closes::All;
    }
    reader.walk(body, at, REPLY);
}

fn choice(reader: &mut Reader, choice: Value<'_>, at: TextContext) {
    let lane = choice.number("index");
    if !choice.text("finish_reason").is_empty() {
        reader.found.closes.add(lane);
    }
    reader.walk(choice, reader.lane(at, lane), CHOICE);
}

fn message(reader: &mut Reader, message: Value<'_>, at: TextContext) {
    let at = match at.kind {
        Kind::ToolResult => reader.result(at, &message.text("tool_call_id"), &message.text("name")),
        _ => at,
    };
    reader.walk(message, at, MESSAGE);
}

fn parts(reader: &mut Reader, content: Value<'_>, at: TextContext) {
    if at.kind == Kind::User {
        reader.refuse_token_ids(content);
    }
    for part in content.items() {
        let is_tools_own_json = at.kind == Kind::ToolResult && part.is_object() && !part.has("type");
        if is_tools_own_json {
            reader.data(part, at);
        } else if anthropic::is_block(part) {
            // Cursor and LiteLLM send these on the chat path.
            anthropic::FORMAT.read_with(reader, anthropic::block, part, at);
        } else {
            reader.walk(part, at, PART);
        }
    }
}

fn tool_calls(reader: &mut Reader, calls: Value<'_>, at: TextContext) {
    for one in calls.items().filter(|one| !one.is_null()) {
        let function = one.get("function").or_else(|| one.get("custom")).unwrap_or(one);
        call(reader, one, function, at.slot(one.number("index")));
    }
}

fn call(reader: &mut Reader, call: Value<'_>, body: Value<'_>, at: TextContext) {
    if call.is_null() {
        return;
    }
    let name = body.text("name");
    let at = reader.call(at, &call.text("id"), &name);
    if !name.is_empty() {
        reader.open_call(call, at);
    }
    if call.span() == body.span() {
        function(reader, body, at)
    } else {
        reader.walk(call, at, CALL)
    }
    reader.end_call(call, at);
}

fn function(reader: &mut Reader, function: Value<'_>, at: TextContext) {
    reader.walk(
        function,
        at,
        &[("name", Reader::structural), ("arguments", Reader::data), ("input", Reader::data)],
    );
}

fn reasoning_details(reader: &mut Reader, details: Value<'_>, at: TextContext) {
    for detail in details.items() {
        // In a stream the signature comes last, but the format tells that one will.
        let is_signed = may_be_signed(at)
            && (has_signature(detail)
                || at.channel.is_some() && detail.text("format").starts_with("anthropic"));
        let at = at.slot(number_for(detail.number("index"))).sealed(if is_signed {
            Seal::Signed
        } else {
            Seal::None
        });
        reader.walk(detail, at, &[("signature", Reader::opaque), ("data", Reader::opaque)]);
    }
}

fn extra_content(reader: &mut Reader, extra: Value<'_>, at: TextContext) {
    let google: &Members =
        &[("google", |reader, google, at| reader.walk(google, at, &[("thought_signature", Reader::opaque)]))];
    reader.walk(extra, at.whole(), google);
}
