//! The fields in which an API takes a file, inline or by reference.

use super::encoded::{File, data_url_prefix};
use super::reader::Reader;
use super::text_context::TextContext;
use crate::json::Value;

impl Reader {
    /// Base64 data, bare or as a data URL. Its bytes say whether it is text, since a client picks its label.
    pub(super) fn attachment(&mut self, value: Value<'_>, at: TextContext) {
        self.labelled_attachment(value, "", at);
    }

    /// Base64 whose media type stands beside it: text if either its label or its bytes say so.
    pub(super) fn labelled_attachment(&mut self, value: Value<'_>, label: &str, at: TextContext) {
        for item in value.items() {
            let string = item.as_str().unwrap_or_default();
            match File::decode(&string, label) {
                Some(file) if !string.is_empty() => self.file(item, &string, file, at),
                _ => self.whole(item, at),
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
}
