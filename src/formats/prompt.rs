//! A prompt that is not a conversation, which some APIs also take as numbers.

use super::reader::Reader;
use super::text_context::TextContext;
use crate::json::Value;

const NOT_TEXT: &str = "token ids and tensors can't be read as text; send the text instead";

impl Reader {
    /// One or more strings. Token ids in their place are unreadable, since each model has its own vocabulary.
    pub(super) fn prompt(&mut self, prompt: Value<'_>, _: TextContext) {
        if prompt.items().flat_map(Value::items).any(Value::is_number) {
            self.found.unreadable = Some(NOT_TEXT);
        }
        self.text(prompt, TextContext::prompt());
    }

    /// A prompt as a tensor, as vLLM takes it.
    pub(super) fn tensor(&mut self, tensor: Value<'_>, _: TextContext) {
        if !tensor.is_null() {
            self.found.unreadable = Some(NOT_TEXT);
        }
    }
}
