//! OpenAI's legacy completions. Their replies are read like chat's.

use super::api::Api;
use super::format::{Format, Operation, by_ending};
use super::reader::{Members, Reader};
use super::text_context::TextContext;
use super::{openai_chat, openai_errors};

pub static FORMAT: Format = Format {
    name: "openai_completions",
    dialect: &openai_errors::DIALECT,
    structural: openai_chat::STRUCTURAL,
    echoes_request: false,
    api: Api::OpenAiCompletions,
    operation: |path| by_ending(path, &[("/completions", Operation::Generate)]),
    has_input: |body| body.get("prompt").is_some_and(|prompt| !prompt.is_object()),
    claims_request: |_| false,
    claims_reply: |body| body.has("choices"),
    request: |reader, body, at| reader.walk(body, at, REQUEST),
    reply: openai_chat::reply,
};

static REQUEST: &Members =
    &[("prompt", Reader::prompt), ("suffix", |reader, suffix, _| reader.text(suffix, TextContext::prompt()))];
