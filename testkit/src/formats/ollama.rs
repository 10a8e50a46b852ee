//! Ollama's chat and generate.

use bytes::Bytes;
use serde_json::{Value, json};

use super::MODEL;

/// A reply, or one line of a stream.
pub fn chat(text: &str, done: bool) -> Value {
    line("message", json!({"role": "assistant", "content": text}), done)
}

/// A reply, or one line of a stream.
pub fn generate(text: &str, done: bool) -> Value {
    let mut line = line("response", text.into(), done);
    if done {
        line["context"] = json!([128, 882, 271, 3923]);
    }
    line
}

pub fn events(deltas: &[&str], line: fn(&str, bool) -> Value) -> Vec<Bytes> {
    let lines = deltas.iter().map(|text| line(text, false)).chain([line("", true)]);
    lines.map(|line| format!("{line}\n").into()).collect()
}

fn line(field: &str, content: Value, done: bool) -> Value {
    let mut line =
        json!({"model": MODEL, "created_at": "2026-09-21T14:13:20Z", field: content, "done": done});
    if done {
        line["done_reason"] = "stop".into();
        line["prompt_eval_count"] = 9.into();
        line["eval_count"] = 12.into();
    }
    line
}
