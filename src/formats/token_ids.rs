//! Token ids in the vocabulary of OpenAI's embedding models.

use std::ops::Range;

use tiktoken_rs::cl100k_base_singleton as tokenizer;

use crate::segment::overwrite;

/// Far more than any embedding model takes, and a bound on the work of decoding.
const MAX_TOKENS: usize = 100_000;

pub(super) fn decode(ids: &str) -> Option<String> {
    let ids = serde_json::from_str::<Vec<u32>>(ids).ok().filter(|ids| ids.len() <= MAX_TOKENS)?;
    // LangChain cuts long texts between tokens, which may be inside a character.
    Some(String::from_utf8_lossy(&tokenizer().decode_bytes(&ids).ok()?).into_owned())
}

pub(super) fn mask(ids: &str, mask: &[Range<usize>]) -> Option<String> {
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
