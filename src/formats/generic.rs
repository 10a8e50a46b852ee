//! Any other JSON endpoint: every string is scanned.

use super::api::Api;
use super::format::{Format, Operation, by_ending};
use super::reader::{Members, Reader};
use super::text_context::TextContext;
use super::{openai_errors, unknown_stream};
use crate::json::Value;

pub static FORMAT: Format = Format {
    name: "generic",
    dialect: &openai_errors::DIALECT,
    structural: &["model"],
    echoes_request: false,
    api: Api::Generic,
    operation: |_| None,
    has_input: |_| false,
    claims_request: |_| false,
    claims_reply: |_| false,
    request,
    reply,
};

/// The one endpoint that takes token ids and gives them to no model.
pub static DETOKENIZE: Format = Format {
    operation: |path| by_ending(path, &[("/detokenize", Operation::Other)]),
    has_input: |body| body.has("tokens"),
    request: |reader, body, at| reader.walk(body, at, &[("tokens", Reader::aside)]),
    ..FORMAT
};

/// The usual names of a prompt, so that semantic allow rules find it and token ids do not slip by.
static REQUEST: &Members = &[
    ("prompt", Reader::prompt),
    ("input", input),
    ("inputs", input),
    ("input_text", input),
    ("text", |reader, text, at| {
        reader.refuse_token_ids(text);
        reader.aside(text, at);
    }),
];

fn request(reader: &mut Reader, body: Value<'_>, _: TextContext) {
    // A form's field can hold a picture or a sound in this way.
    if body.source().starts_with("\"data:") {
        return reader.aside(body, TextContext::prompt());
    }
    // Gateways such as LiteLLM offer MCP's calls as plain REST.
    let is_call =
        body.get("arguments").is_some_and(Value::is_object) && !REQUEST.iter().any(|(key, _)| body.has(key));
    if !is_call || !reader.unknown_tool_traffic(body, TextContext::prompt()) {
        reader.walk(body, TextContext::prompt(), REQUEST);
    }
}

/// Unlike `prompt`, these names are also used for a model's features, which are numbers but no token ids.
fn input(reader: &mut Reader, input: Value<'_>, at: TextContext) {
    reader.refuse_token_ids(input);
    reader.prose(input, TextContext { is_in_prompt: true, ..at });
}

fn reply(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    // Vercel's AI SDK sends a call, and later its result, whole in one event.
    if matches!(&*body.text("type"), "tool-input-available" | "tool-output-available")
        && reader.unknown_tool_traffic(body, at)
    {
        return;
    }
    if reader.is_streaming() { unknown_stream::read(reader, body, at) } else { reader.text(body, at) }
}
