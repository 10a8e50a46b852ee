//! Attachments: text files are decoded and scanned, and the rest is noted as media.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::origin::Form;
use super::reader::{Reader, TextContext, is_unbroken};
use crate::framing::{charset, media_type};
use crate::json::{self, Leniency, Value};

/// In base64 characters. Anything shorter costs little to scan.
const SHORTEST_MEDIA: usize = 1024;
/// As forgiving as the decoders on the other side.
const LENIENT: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

impl Reader {
    /// Base64 data, bare or as a data URL. Its bytes say whether it is text, since a client picks its label.
    pub(super) fn attachment(&mut self, value: Value<'_>, at: TextContext) {
        for item in value.items() {
            match item.as_str() {
                Some(string) if string.is_empty() => {}
                Some(string) => self.encoded(item, &string, TextContext { prose: false, ..at.whole() }),
                None => self.whole(item, at),
            }
        }
    }

    /// A data URL, or the address of something that only the provider will see.
    pub(super) fn link(&mut self, value: Value<'_>, at: TextContext) {
        match value.as_str() {
            Some(url) if data_url_prefix(&url).is_some() => self.attachment(value, at),
            Some(_) => {
                self.found.has_media = true;
                self.whole(value, at);
            }
            None if value.is_object() => self.walk(value, at.whole(), &[("url", Self::link)]),
            None => self.whole(value, at),
        }
    }

    /// The id of a file that was uploaded earlier.
    pub(super) fn upload(&mut self, value: Value<'_>, at: TextContext) {
        self.found.has_media |= !value.is_null();
        self.structural(value, at);
    }

    /// Sound or an image that a model made, which is never a text file.
    pub(super) fn generated_media(&mut self, value: Value<'_>, at: TextContext) {
        self.found.has_media |= !value.is_null();
        self.opaque(value, at);
    }

    fn encoded(&mut self, value: Value<'_>, string: &str, at: TextContext) {
        let (prefix, encoded) = string.split_at(data_url_prefix(string).unwrap_or(0));
        let Some(bytes) = decode_base64(encoded) else { return self.whole(value, at) };
        if !is_text(&bytes, prefix) {
            self.found.has_media = true;
            return;
        }
        let view = json::view(charset::decode(&bytes), Leniency::Strict);
        self.add(value, Form::Base64 { prefix: prefix.len() }, view, at);
    }

    /// Base64 whose media type stands beside it: text if either its label or its bytes say so.
    pub(super) fn labelled_attachment(&mut self, value: Value<'_>, label: &str, at: TextContext) {
        let bytes = value.as_str().filter(|_| is_text_type(label)).and_then(|string| decode_base64(&string));
        let Some(bytes) = bytes else { return self.attachment(value, at) };
        let view = json::view(charset::decode(&bytes), Leniency::Strict);
        self.add(value, Form::Base64 { prefix: 0 }, view, TextContext { prose: false, ..at.whole() });
    }
}

/// Whether a string in an unknown field is an image, a sound, a video or a PDF in base64.
pub(super) fn is_encoded_media(string: &str) -> bool {
    let encoded = &string[data_url_prefix(string).unwrap_or(0)..];
    let is_media = |start: Vec<u8>| {
        infer::is_image(&start)
            || infer::is_audio(&start)
            || infer::is_video(&start)
            || start.starts_with(b"%PDF")
    };
    encoded
        .get(..SHORTEST_MEDIA)
        .filter(|_| is_unbroken(encoded))
        .and_then(decode_base64)
        .is_some_and(is_media)
}

/// Takes both alphabets, and line breaks as MIME encoders add them.
pub(super) fn decode_base64(encoded: &str) -> Option<Vec<u8>> {
    LENIENT.decode(encoded).ok().or_else(|| {
        LENIENT.decode(encoded.replace(['\r', '\n'], "").replace('-', "+").replace('_', "/")).ok()
    })
}

/// The length of `data:<type>;base64,`.
fn data_url_prefix(url: &str) -> Option<usize> {
    let comma = url.bytes().take(128).position(|byte| byte == b',')?;
    let prefix = url.get(..comma)?.to_ascii_lowercase();
    let is_plain = prefix.split_whitespace().count() <= 2;
    (is_plain && prefix.starts_with("data:") && prefix.ends_with(";base64")).then_some(comma + 1)
}

fn is_text(bytes: &[u8], data_url_prefix: &str) -> bool {
    let is_printable =
        |text: &str| !text.contains(|c: char| c.is_ascii_control() && !c.is_ascii_whitespace());
    is_text_type(data_url_prefix.get("data:".len()..).unwrap_or_default())
        || !bytes.starts_with(b"%PDF") && std::str::from_utf8(bytes).is_ok_and(is_printable)
}

/// Takes a media type, or a file extension as Bedrock gives it.
fn is_text_type(label: &str) -> bool {
    let label = media_type(label);
    label.starts_with("text/")
        || ["json", "xml", "yaml", "javascript"].iter().any(|ending| label.ends_with(ending))
        || ["txt", "md", "csv", "html"].contains(&label.as_str())
}
