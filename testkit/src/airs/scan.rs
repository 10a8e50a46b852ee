//! The record of one call.

use std::time::Instant;

use http::HeaderMap;
use serde_json::Value;

#[derive(Clone, Debug)]
pub struct Scan {
    pub headers: HeaderMap,
    /// Null if the body was not JSON.
    pub body: Value,
    pub body_bytes: usize,
    pub received: Instant,
    /// The id in the verdict, if the call got one.
    pub scan_id: String,
}

impl Scan {
    /// The last element of `contents`, the only one that is judged.
    pub fn content(&self) -> &Value {
        self.body["contents"].as_array().and_then(|contents| contents.last()).unwrap_or(&Value::Null)
    }

    pub fn prompt(&self) -> Option<&str> {
        self.content()["prompt"].as_str()
    }

    pub fn response(&self) -> Option<&str> {
        self.content()["response"].as_str()
    }

    pub fn tool_event(&self) -> Option<&Value> {
        self.content().get("tool_event").filter(|event| !event.is_null())
    }

    pub fn is_response(&self) -> bool {
        self.response().is_some()
    }

    pub fn profile(&self) -> Option<&str> {
        self.body["ai_profile"]["profile_name"].as_str()
    }

    /// Whether any judged text contains `text`.
    pub fn contains(&self, text: &str) -> bool {
        judged_texts(self.content()).any(|judged| judged.contains(text))
    }

    /// Characters in all of `contents`.
    pub fn billed_characters(&self) -> usize {
        self.all_texts().map(|text| text.chars().count()).sum()
    }

    pub(super) fn all_texts(&self) -> impl Iterator<Item = &str> {
        let contents = self.body["contents"].as_array().into_iter().flatten();
        contents.flat_map(|content| judged_texts(content).chain(content["context"].as_str()))
    }
}

pub(super) const TEXT_FIELDS: [&str; 4] = ["prompt", "response", "code_prompt", "code_response"];

fn judged_texts(content: &Value) -> impl Iterator<Item = &str> {
    let tool = ["input", "output"].map(|side| &content["tool_event"][side]);
    TEXT_FIELDS.map(|field| &content[field]).into_iter().chain(tool).filter_map(Value::as_str)
}
