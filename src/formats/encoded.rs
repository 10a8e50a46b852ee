//! Files in base64: decoding them, and telling text from media.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::strings::is_unbroken;
use crate::framing::media_type;

/// In base64 characters. Anything shorter costs little to scan.
const SHORTEST_MEDIA: usize = 1024;
/// As forgiving as the decoders on the other side.
const LENIENT: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// Whether a string in an unknown field is an image, a sound, a video or a PDF in base64.
pub(super) fn is_encoded_media(string: &str) -> bool {
    let encoded = &string[data_url_prefix(string).unwrap_or(0)..];
    let is_media = |start: Vec<u8>| {
        infer::is_image(&start)
            || infer::is_audio(&start)
            || infer::is_video(&start)
            || start.starts_with(b"%PDF")
    };
    is_unbroken(encoded) && encoded.get(..SHORTEST_MEDIA).and_then(decode_base64).is_some_and(is_media)
}

/// Takes both alphabets, and line breaks as MIME encoders add them.
pub(super) fn decode_base64(encoded: &str) -> Option<Vec<u8>> {
    LENIENT.decode(encoded).ok().or_else(|| {
        LENIENT.decode(encoded.replace(['\r', '\n'], "").replace('-', "+").replace('_', "/")).ok()
    })
}

/// The length of `data:<type>;base64,`.
pub(super) fn data_url_prefix(url: &str) -> Option<usize> {
    let comma = url.bytes().take(128).position(|byte| byte == b',')?;
    let prefix = url.get(..comma)?.to_ascii_lowercase();
    let is_plain = prefix.split_whitespace().count() <= 2;
    (is_plain && prefix.starts_with("data:") && prefix.ends_with(";base64")).then_some(comma + 1)
}

pub(super) fn is_text(bytes: &[u8], data_url_prefix: &str) -> bool {
    let is_printable =
        |text: &str| !text.contains(|c: char| c.is_ascii_control() && !c.is_ascii_whitespace());
    is_text_type(data_url_prefix.get("data:".len()..).unwrap_or_default())
        || !bytes.starts_with(b"%PDF") && std::str::from_utf8(bytes).is_ok_and(is_printable)
}

/// Takes a media type, or a file extension as Bedrock gives it.
pub(super) fn is_text_type(label: &str) -> bool {
    let label = media_type(label);
    label.starts_with("text/")
        || ["json", "xml", "yaml", "javascript"].iter().any(|ending| label.ends_with(ending))
        || ["txt", "md", "csv", "html"].contains(&label.as_str())
}
