//! The two forms of a model's input: a conversation, and a bare prompt.

use super::reader::{Reader, Visit};
use super::shapes::has_token_ids;
use super::text_context::TextContext;
use crate::json::Value;
use crate::segment::{Age, Kind};

impl Reader {
    /// Reads messages, telling the newest user or tool turn, and what follows it, from the history.
    pub(super) fn conversation(&mut self, messages: Value<'_>, kind_of: fn(Value<'_>) -> Kind, visit: Visit) {
        self.refuse_token_ids(messages);
        let kinds: Vec<Kind> = messages.items().map(kind_of).collect();
        let last_input = kinds.iter().rposition(|kind| matches!(kind, Kind::User | Kind::ToolResult));
        let answered = kinds[..last_input.unwrap_or(0)].iter().rposition(|&kind| kind == Kind::Assistant);
        for (index, (message, kind)) in messages.items().zip(kinds).enumerate() {
            let is_old = kind == Kind::System || answered.is_some_and(|answered| index <= answered);
            visit(self, message, TextContext::new(kind, if is_old { Age::History } else { Age::Newest }));
        }
    }

    /// One or more strings, in a field that takes no number but a token id.
    pub(super) fn prompt(&mut self, prompt: Value<'_>, _: TextContext) {
        if prompt.items().flat_map(Value::items).any(Value::is_number) {
            self.found.set_not_text();
        }
        self.text(prompt, TextContext { is_in_prompt: true, ..TextContext::prompt() });
    }

    pub(super) fn refuse_token_ids(&mut self, input: Value<'_>) {
        if self.part.is_none() && has_token_ids(input) {
            self.found.set_not_text();
        }
    }
}

pub(super) fn kind_of_role(message: Value<'_>) -> Kind {
    match message.text("role").to_ascii_lowercase().as_str() {
        "system" | "developer" => Kind::System,
        "assistant" | "model" => Kind::Assistant,
        "tool" | "function" => Kind::ToolResult,
        _ => Kind::User,
    }
}
