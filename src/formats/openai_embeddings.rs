//! OpenAI embeddings. The replies of other APIs that return vectors are read here too.

use super::api::Api;
use super::format::{Format, Operation, by_ending};
use super::origin::Form;
use super::reader::{Members, Reader};
use super::strings::is_opaque;
use super::text_context::TextContext;
use super::{openai_errors, token_ids};
use crate::json::{Value, View};

pub static FORMAT: Format = Format {
    name: "openai_embeddings",
    dialect: &openai_errors::DIALECT,
    structural: &[
        "id",
        "type",
        "model",
        "object",
        "user",
        "encoding_format",
        "input_type",
        "provider",
        "usage_metadata",
    ],
    echoes_request: false,
    api: Api::OpenAiEmbeddings,
    operation: |path| by_ending(path, &[("/embeddings", Operation::Embed)]),
    has_input: |body| {
        body.get("input").is_some_and(|input| !input.items().any(|item| item.has("role")))
            && !body.has("messages")
    },
    claims_request: |_| false,
    claims_reply: has_vectors,
    request,
    reply: |reader, body, at| reader.walk(body, at, REPLY),
};

/// Room for the 300,000 tokens that OpenAI takes in one request. An id can decode to twenty times its size.
const MAX_ID_BYTES: usize = 3 << 20;

/// In base64 characters, which hold three numbers of 32 bits.
const SHORTEST_PACKED_VECTOR: usize = 16;

static REPLY: &Members = &[
    ("data", |reader, data, at| reader.walk(data, at, &[("embedding", vectors)])),
    ("embedding", vectors),
    ("embeddings", vectors),
    ("error", openai_errors::provider_error),
];

fn has_vectors(body: Value<'_>) -> bool {
    let holder = body.get("data").and_then(|data| data.items().next()).unwrap_or(body);
    ["embedding", "embeddings"].into_iter().filter_map(|key| holder.get(key)).any(is_vectors)
}

/// Whether the value begins with a vector, in numbers or in base64, however its API nests that.
fn is_vectors(value: Value<'_>) -> bool {
    let Some(first) = value.items().next() else { return false };
    if let Some(string) = first.as_str() {
        return is_packed_vector(&string);
    }
    if first.is_object() {
        return first.members().any(|(_, member)| member.is_array() && is_vectors(member));
    }
    if first.is_array() { is_vectors(first) } else { value.is_array() && first.is_number() }
}

fn is_packed_vector(string: &str) -> bool {
    string.len() >= SHORTEST_PACKED_VECTOR && is_opaque(string)
}

fn vectors(reader: &mut Reader, vectors: Value<'_>, at: TextContext) {
    reader.found.has_embedding |= is_vectors(vectors);
    if vectors.source().contains('"') {
        reader.scan_unless(vectors, at, is_packed_vector);
    }
}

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
