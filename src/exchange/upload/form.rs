//! A multipart form as frames: each part's content, and what stands between them.

use percent_encoding::percent_decode_str;

use super::file::{Frames, Label};
use crate::framing::charset;
use crate::framing::multipart::{self, Part};
use crate::refusal::Refusal;

/// Fields that hold an id, an enum or a number, and are not scanned as long as they look the part.
const STRUCTURAL: [&str; 19] = [
    "background",
    "chunking_strategy",
    "expires_after[anchor]",
    "expires_after[seconds]",
    "include[]",
    "input_fidelity",
    "language",
    "model",
    "n",
    "output_compression",
    "output_format",
    "partial_images",
    "purpose",
    "quality",
    "response_format",
    "size",
    "stream",
    "temperature",
    "timestamp_granularities[]",
];
/// The user's own words, which semantic allow rules read.
const PROMPTS: [&str; 2] = ["prompt", "input"];
const LONGEST_IDENTIFIER: usize = 128;

/// Returns the model that the form names.
pub fn read(content_type: &str, body: &[u8], frames: &mut Frames) -> Result<String, Refusal> {
    let form = multipart::split(content_type, body)?;
    let value_of = |name: &str| {
        let part = form.parts.iter().find(|part| part.name == name && part.filename.is_none());
        part.map(|part| charset::decode_utf8(&body[part.content.clone()])).unwrap_or_default()
    };
    // Browsers name the character set of all other fields in this one.
    charset::check_declared(&format!("; charset={}", value_of("_charset_")))?;
    let is_batch = value_of("purpose") == "batch";
    // A rewritten body is labelled anew as UTF-8, and the new label would have no boundary.
    let can_be_rewritten = charset::relabel(content_type).is_none();

    let mut outer_text = vec![charset::decode_utf8(&body[form.preamble]).into_owned()];
    let mut position = 0;
    for part in &form.parts {
        let content = &body[part.content.clone()];
        outer_text.extend(header_text(part));
        if STRUCTURAL.contains(&part.name.as_str()) && is_identifier(content) {
            continue;
        }
        charset::check_declared(&part.content_type)?;
        frames.add_framing(&body[position..part.content.start], std::mem::take(&mut outer_text))?;
        let label = Label {
            is_prompt: PROMPTS.contains(&part.name.as_str()),
            is_batch: is_batch && part.filename.is_some(),
            is_fixed: part.has_length || !can_be_rewritten,
            ..Label::of_part(&part.content_type, part.filename.as_deref())
        };
        frames.add_file(content.to_vec(), label)?;
        position = part.content.end;
    }
    outer_text.push(charset::decode_utf8(&body[form.epilogue]).into_owned());
    frames.add_framing(&body[position..], outer_text)?;
    Ok(value_of("model").into_owned())
}

/// The text in a part's headers that could reach a model or a person.
fn header_text(part: &Part) -> Vec<String> {
    let mut texts = part.other_headers.clone();
    if let Some(filename) = &part.filename {
        // Browsers and Node.js escape some characters of a name in this way.
        texts.push(percent_decode_str(filename).decode_utf8_lossy().into_owned());
    }
    if !is_identifier(part.name.as_bytes()) {
        texts.push(part.name.clone());
    }
    let has_free_text = part.content_type.split(';').any(|piece| !is_identifier(piece.trim().as_bytes()));
    if has_free_text {
        texts.push(part.content_type.clone());
    }
    texts
}

fn is_identifier(text: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.:/+=[]".contains(byte);
    text.len() <= LONGEST_IDENTIFIER && text.iter().all(is_allowed)
}
