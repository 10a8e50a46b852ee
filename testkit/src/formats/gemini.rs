//! Gemini, with both of its stream forms.

use bytes::Bytes;
use serde_json::{Value, json};

use super::MODEL;

/// A reply, or one event of a stream.
pub fn reply(text: &str, last: bool) -> Value {
    let mut candidate = json!({"content": {"parts": [{"text": text}], "role": "model"}, "index": 0});
    if last {
        candidate["finishReason"] = "STOP".into();
    }
    json!({
        "candidates": [candidate],
        "usageMetadata": {"promptTokenCount": 9, "candidatesTokenCount": 12, "totalTokenCount": 21},
        "modelVersion": MODEL, "responseId": "sample",
    })
}

pub fn sse_events(deltas: &[&str]) -> Vec<Bytes> {
    replies(deltas).map(|reply| format!("data: {reply}\r\n\r\n").into()).collect()
}

pub fn array_events(deltas: &[&str]) -> Vec<Bytes> {
    let before = |index| if index == 0 { "[" } else { "\n,\r\n" };
    let elements =
        replies(deltas).enumerate().map(|(index, reply)| format!("{}{reply:#}", before(index)).into());
    elements.chain([Bytes::from_static(b"\n]")]).collect()
}

/// The complete elements of an array that may lack its end.
pub fn parse_array(mut rest: &[u8]) -> Vec<Value> {
    let mut elements = Vec::new();
    while let [b'[' | b',', element @ ..] = rest.trim_ascii_start() {
        let mut parser = serde_json::Deserializer::from_slice(element).into_iter();
        let Some(Ok(value)) = parser.next() else { break };
        elements.push(value);
        rest = &element[parser.byte_offset()..];
    }
    elements
}

fn replies(deltas: &[&str]) -> impl Iterator<Item = Value> {
    let (last, earlier) = deltas.split_last().unwrap_or((&"", &[]));
    earlier.iter().map(|text| reply(text, false)).chain([reply(last, true)])
}
