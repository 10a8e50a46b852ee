//! Files in base64: decoding them, and telling text from media.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use memchr::memmem;

use super::strings::is_unbroken;
use crate::documents::is_media;
use crate::framing::media_type;

/// In base64 characters. Anything shorter costs little to scan.
pub(super) const SHORTEST_MEDIA: usize = 1024;
/// As forgiving as the decoders on the other side.
const LENIENT: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

const PDF: &[u8] = b"%PDF";
const ZIP: &[u8] = b"PK\x03\x04";
const OLD_OFFICE: &[u8] = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1";
/// PDF readers accept a header that begins within this many bytes.
const PDF_HEADER_WINDOW: usize = 1024;

/// A file that was decoded from base64, bare or in a data URL.
pub(super) struct File {
    pub bytes: Vec<u8>,
    pub contents: Contents,
    /// The length of `data:<type>;base64,`, or zero.
    pub prefix: usize,
    /// A provider gives a file with such a label to the model as text, whatever its bytes are.
    pub is_labelled_text: bool,
}

/// What a file's bytes say that it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Contents {
    Text,
    /// A PDF, a ZIP archive or an old binary Office file.
    Document,
    /// Text with a PDF in it, which one reader would take for the former and another for the latter.
    TextOrDocument,
    /// An image, a sound or a video.
    Media,
    Unknown,
}

impl File {
    /// `label` is the media type or file extension that stands beside the string, if any.
    pub fn decode(string: &str, label: &str) -> Option<Self> {
        let (prefix, encoded) = string.split_at(data_url_prefix(string).unwrap_or(0));
        let bytes = decode_base64(encoded)?;
        let is_labelled_text =
            is_text_type(label) || is_text_type(prefix.get("data:".len()..).unwrap_or_default());
        Some(Self { contents: Contents::of(&bytes), bytes, prefix: prefix.len(), is_labelled_text })
    }

    pub fn is_text(&self) -> bool {
        self.is_labelled_text || matches!(self.contents, Contents::Text | Contents::TextOrDocument)
    }

    pub fn is_document(&self) -> bool {
        matches!(self.contents, Contents::Document | Contents::TextOrDocument)
    }
}

impl Contents {
    fn of(bytes: &[u8]) -> Self {
        let after_space = bytes.trim_ascii_start();
        if after_space.starts_with(ZIP) || [PDF, OLD_OFFICE].iter().any(|magic| bytes.starts_with(magic)) {
            return Self::Document;
        }
        let is_control = |character: char| character.is_ascii_control() && !character.is_ascii_whitespace();
        let is_text = std::str::from_utf8(bytes).is_ok_and(|text| !text.contains(is_control));
        let start = &after_space[..after_space.len().min(PDF_HEADER_WINDOW + PDF.len())];
        let has_pdf = memmem::find(start, PDF).is_some() && memmem::find(bytes, b"endobj").is_some();
        match (is_text, has_pdf) {
            (true, true) => Self::TextOrDocument,
            (true, false) => Self::Text,
            (false, true) => Self::Document,
            _ if is_media(bytes) => Self::Media,
            _ => Self::Unknown,
        }
    }
}

/// The media or the document in a string that nothing but its own bytes marks as one.
pub(super) fn unlabelled_file(string: &str) -> Option<File> {
    let encoded = &string[data_url_prefix(string).unwrap_or(0)..];
    let start = decode_base64(encoded.get(..SHORTEST_MEDIA)?)?;
    if !matches!(Contents::of(&start), Contents::Media | Contents::Document) || !is_unbroken(encoded) {
        return None;
    }
    File::decode(string, "")
}

/// The bytes of a string that is a PDF or a ZIP archive in base64, and nothing else.
pub(super) fn encoded_document(string: &str) -> Option<Vec<u8>> {
    let prefix = if string.starts_with("data:") { data_url_prefix(string)? } else { 0 };
    let encoded = &string[prefix..];
    if encoded.starts_with("JVBERi") || encoded.starts_with("UEsDB") { decode_base64(encoded) } else { None }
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

/// Takes a media type, or a file extension as Bedrock gives it.
fn is_text_type(label: &str) -> bool {
    let label = media_type(label);
    label.starts_with("text/")
        || ["json", "xml", "yaml", "javascript"].iter().any(|ending| label.ends_with(ending))
        || ["txt", "md", "csv", "html"].contains(&label.as_str())
}
