//! OpenAI embeddings.

use std::ops::Range;

use tiktoken_rs::cl100k_base_singleton as tokenizer;

use super::origin::Form;
use super::reader::{Members, Reader, TextContext};
use super::{Format, Operation, by_ending, openai_chat, openai_completions};
use crate::json::{Value, View};
use crate::segment::overwrite;

pub static FORMAT: Format = Format {
    name: "openai_embeddings",
    dialect: &openai_chat::DIALECT,
    structural: &["id", "type", "model", "object", "user", "encoding_format", "input_type"],
    echoes_request: false,
    operation: |path| by_ending(path, &[("/embeddings", Operation::Embed)]),
    claims_request: |_| false,
    claims_reply: |_| false,
    request,
    reply: |reader, body, at| reader.walk(body, at, REPLY),
};

/// Far more than any embedding model takes, and a bound on the work of decoding.
const MAX_TOKENS: usize = 100_000;
/// Room for the 300,000 tokens that OpenAI takes in one request. An id can decode to twenty times its size.
const MAX_ID_BYTES: usize = 3 << 20;

static REPLY: &Members = &[
    ("data", |reader, data, at| reader.walk(data, at, &[("embedding", Reader::opaque)])),
    ("error", openai_chat::provider_error),
];

fn request(reader: &mut Reader, body: Value<'_>, at: TextContext) {
    // Other models have other vocabularies, in which the same ids spell other text.
    let model = body.text("model");
    let is_openai = ["text-embedding-3", "text-embedding-ada"].iter().any(|family| model.contains(family));
    let has_ids = |input: Value<'_>| input.items().flat_map(Value::items).any(|item| !item.is_string());
    if is_openai
        && body.get("input").is_some_and(|input| input.source().len() > MAX_ID_BYTES && has_ids(input))
    {
        reader.found.too_many_fields = true;
        return;
    }
    reader.walk(body, at, &[("input", if is_openai { input } else { openai_completions::prompt })]);
}

fn input(reader: &mut Reader, input: Value<'_>, at: TextContext) {
    if !input.items().any(Value::is_number) {
        return input.items().for_each(|one| match one.is_array() {
            true => self::input(reader, one, at),
            false => reader.text(one, TextContext::prompt()),
        });
    }
    match decode(input.source()) {
        Some(text) => reader.add(input, Form::TokenIds, View { text, literals: None }, TextContext::prompt()),
        None => openai_completions::prompt(reader, input, at),
    }
}

fn decode(ids: &str) -> Option<String> {
    let ids = serde_json::from_str::<Vec<u32>>(ids).ok().filter(|ids| ids.len() <= MAX_TOKENS)?;
    // LangChain cuts long texts between tokens, which may be inside a character.
    Some(String::from_utf8_lossy(&tokenizer().decode_bytes(&ids).ok()?).into_owned())
}

pub(super) fn mask_tokens(ids: &str, mask: &[Range<usize>]) -> Option<String> {
    let masked = overwrite(&decode(ids)?, mask);
    // Short pieces keep the tokenizer, which is quadratic in a word's length, quick on any text.
    let mut tokens = Vec::new();
    let mut rest = masked.as_str();
    while !rest.is_empty() {
        let end = rest.floor_char_boundary(4096);
        let space = rest[..end].rfind(' ').filter(|&space| space > 0 && end < rest.len());
        let (piece, after) = rest.split_at(space.unwrap_or(end));
        tokens.extend(tokenizer().encode_ordinary(piece));
        rest = after;
    }
    serde_json::to_string(&tokens).ok()
}
