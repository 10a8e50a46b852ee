//! Attachments: text files are decoded and scanned, and the rest is noted as media.

use super::encoded::{data_url_prefix, decode_base64, is_text, is_text_type};
use super::origin::Form;
use super::reader::Reader;
use super::text_context::TextContext;
use crate::framing::charset;
use crate::json::{self, Leniency, Value};

impl Reader {
    /// Base64 data, bare or as a data URL. Its bytes say whether it is text, since a client picks its label.
    pub(super) fn attachment(&mut self, value: Value<'_>, at: TextContext) {
        for item in value.items() {
            match item.as_str() {
                Some(string) if string.is_empty() => {}
                Some(string) => self.encoded(item, &string, at.whole().aside()),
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
        if !is_text_type(label) {
            return self.attachment(value, at);
        }
        let bytes = value.as_str().and_then(|string| decode_base64(&string));
        let Some(bytes) = bytes else { return self.attachment(value, at) };
        let view = json::view(charset::decode(&bytes), Leniency::Strict);
        self.add(value, Form::Base64 { prefix: 0 }, view, at.whole().aside());
    }
}
