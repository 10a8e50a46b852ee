//! OpenAI's legacy completions. Their replies are read like chat's.

use super::reader::{Members, Reader, TextContext};
use super::{Format, Operation, by_ending, openai_chat};
use crate::json::Value;

pub static FORMAT: Format = Format {
    name: "openai_completions",
    dialect: &openai_chat::DIALECT,
    structural: openai_chat::STRUCTURAL,
    echoes_request: false,
    operation: |path| by_ending(path, &[("/completions", Operation::Generate)]),
    claims_request: |_| false,
    claims_reply: |body| body.has("choices"),
    request: |reader, body, at| reader.walk(body, at, REQUEST),
    reply: openai_chat::reply,
};

static REQUEST: &Members = &[
    ("prompt", prompt),
    ("suffix", |reader, suffix, _| reader.text(suffix, TextContext::prompt())),
    // vLLM takes a prompt as a tensor.
    ("prompt_embeds", |reader, tensor, _| {
        reader.found.unreadable = reader.found.unreadable.or((!tensor.is_null()).then_some(NOT_TEXT));
    }),
];

pub(super) const NOT_TEXT: &str = "token ids and tensors can't be read as text; send the text instead";

pub(super) fn prompt(reader: &mut Reader, prompt: Value<'_>, _: TextContext) {
    if prompt.items().flat_map(Value::items).any(Value::is_number) {
        reader.found.unreadable = Some(NOT_TEXT);
    }
    reader.text(prompt, TextContext::prompt());
}
