//! Any other JSON endpoint: every string is scanned.

use super::api::Api;
use super::format::Format;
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
    request: |reader, body, _| reader.walk(body, TextContext::prompt(), REQUEST),
    reply,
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

/// Unlike `prompt`, these names are also used for a model's features, which are numbers but no token ids.
fn input(reader: &mut Reader, input: Value<'_>, at: TextContext) {
    reader.refuse_token_ids(input);
    reader.prose(input, TextContext { is_in_prompt: true, ..at });
}

fn reply(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    if reader.is_streaming() { unknown_stream::read(reader, body, at) } else { reader.text(body, at) }
}
