//! Checks by its first bytes that a reply is the media or the embedding that its head announces.
//!
//! Such replies may be too large to hold, and audio has to keep streaming, so they can't be read whole first.

use super::exemption::Exemption;
use super::message::Headers;
use crate::framing::compression::Decoder;
use crate::framing::media_type;

const SNIFFED_BYTES: usize = 1024;
/// The most that so many compressed bytes are unpacked to.
const MOST_UNPACKED: usize = 1 << 20;
/// An embedding reply of this size costs little to read whole.
const SMALL_REPLY: usize = 256 * 1024;

pub fn is_labelled_media(content_type: &str) -> bool {
    let media_type = media_type(content_type);
    let is_text = media_type.ends_with("+xml");
    media_type == "application/pdf"
        || !is_text && ["audio/", "image/", "video/"].iter().any(|kind| media_type.starts_with(kind))
}

/// Whether the first chunk bears out the exemption that the head suggests.
pub fn bears_out(exemption: Exemption, headers: &Headers, chunk: &[u8], is_last: bool) -> bool {
    if exemption == Exemption::Embedding && is_last && chunk.len() <= SMALL_REPLY {
        return false;
    }
    let start = &chunk[..chunk.len().min(SNIFFED_BYTES)];
    let start = match Decoder::new(&headers.list("content-encoding")) {
        Ok(None) => start.to_vec(),
        Ok(Some(mut decoder)) => decoder.decode(start, false, MOST_UNPACKED).unwrap_or_default(),
        Err(_) => Vec::new(),
    };
    let start = &start[..start.len().min(SNIFFED_BYTES)];
    match exemption {
        // Some encodings give nothing until a whole block has come. The request was for an embedding all the same.
        Exemption::Embedding => start.is_empty() || opens_with_vector(start),
        _ => is_media(start),
    }
}

fn is_media(start: &[u8]) -> bool {
    let is_control = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    // The last character may be cut short.
    let is_utf8 = std::str::from_utf8(start).err().is_none_or(|error| error.error_len().is_none());
    start.starts_with(b"%PDF") || !is_utf8 || start.iter().any(is_control)
}

/// Numbers or base64 fill the end of these bytes, and no string before them has words in it.
fn opens_with_vector(start: &[u8]) -> bool {
    let mut strings = start.split(|&byte| byte == b'"').skip(1).step_by(2);
    memchr::memmem::find(start, b"\"embedding").is_some() && strings.all(|string| !string.contains(&b' '))
}
