//! OpenAI embeddings.

use super::format::{Api, Format, Operation, by_ending};
use super::origin::Form;
use super::reader::{Members, Reader};
use super::text_context::TextContext;
use super::{openai_errors, token_ids};
use crate::json::{Value, View};

pub static FORMAT: Format = Format {
    name: "openai_embeddings",
    dialect: &openai_errors::DIALECT,
    structural: &["id", "type", "model", "object", "user", "encoding_format", "input_type"],
    echoes_request: false,
    api: Api::OpenAiEmbeddings,
    operation: |path| by_ending(path, &[("/embeddings", Operation::Embed)]),
    claims_request: |_| false,
    claims_reply: |_| false,
    request,
    reply: |reader, body, at| reader.walk(body, at, REPLY),
};

/// Room for the 300,000 tokens that OpenAI takes in one request. An id can decode to twenty times its size.
const MAX_ID_BYTES: usize = 3 << 20;

static REPLY: &Members = &[
    ("data", |reader, data, at| reader.walk(data, at, &[("embedding", Reader::opaque)])),
    ("error", openai_errors::provider_error),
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
    reader.walk(body, at, &[("input", if is_openai { input } else { Reader::prompt })]);
}

fn input(reader: &mut Reader, input: Value<'_>, at: TextContext) {
    if !input.items().any(Value::is_number) {
        for one in input.items() {
            if one.is_array() {
                self::input(reader, one, at)
            } else {
                reader.text(one, TextContext::prompt())
            }
        }
        return;
    }
    match token_ids::decode(input.source()) {
        Some(text) => reader.add(input, Form::TokenIds, View { text, literals: None }, TextContext::prompt()),
        None => reader.prompt(input, at),
    }
}
