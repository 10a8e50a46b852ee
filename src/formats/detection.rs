//! Tells the format from a path or from the shape of a body.

use super::format::{Format, Operation};
use super::{
    a2a, anthropic, bedrock, gemini, generic, json_rpc, mcp, ollama, openai_chat, openai_completions,
    openai_embeddings, openai_responses,
};
use crate::json::Value;

/// In the order in which paths and shapes are tried.
pub static FORMATS: [&Format; 10] = [
    &ollama::FORMAT,
    &anthropic::FORMAT,
    &bedrock::FORMAT,
    &openai_chat::FORMAT,
    &gemini::FORMAT,
    &openai_responses::FORMAT,
    &openai_completions::FORMAT,
    &openai_embeddings::FORMAT,
    &mcp::FORMAT,
    &generic::FORMAT,
];

/// `FORMATS` is exported with its length, so later formats are listed here.
fn all() -> impl Iterator<Item = &'static Format> {
    // A2A comes before MCP, with which it shares the names of some methods.
    [&a2a::RPC, &a2a::REST].into_iter().chain(FORMATS).chain([&generic::DETOKENIZE, &json_rpc::FORMAT])
}

/// Takes a path in lower case.
pub(super) fn by_path(path: &str) -> Option<(&'static Format, Operation)> {
    all().find_map(|format| Some((format, (format.operation)(path)?)))
}

pub(super) fn by_request(body: Value<'_>) -> Option<&'static Format> {
    all().find(|format| (format.claims_request)(body))
}

/// A weaker sign than `by_request`, which is enough where the path says that a model is being asked.
pub(super) fn by_input_field(body: Value<'_>) -> Option<&'static Format> {
    let formats = [&openai_chat::FORMAT, &openai_responses::FORMAT, &openai_completions::FORMAT];
    formats.into_iter().find(|format| (format.has_input)(body))
}

pub(super) fn by_reply(body: Value<'_>) -> Option<&'static Format> {
    all().find(|format| (format.claims_reply)(body))
}
