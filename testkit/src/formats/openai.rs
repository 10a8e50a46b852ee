//! OpenAI chat, legacy completions and embeddings.

use bytes::Bytes;
use serde_json::{Value, json};

use super::{MODEL, sse};

pub const DONE: Bytes = Bytes::from_static(b"data: [DONE]\n\n");

pub fn chat_reply(text: &str) -> Value {
    let message = json!({"role": "assistant", "content": text, "refusal": null});
    let mut reply = envelope("chat.completion", "message", message, Some("stop"));
    reply["usage"] = json!({"prompt_tokens": 9, "completion_tokens": 12, "total_tokens": 21});
    reply
}

/// One chunk of a chat stream.
pub fn chat_chunk(delta: Value, finish_reason: Option<&str>) -> Value {
    envelope("chat.completion.chunk", "delta", delta, finish_reason)
}

pub fn chat_events(deltas: &[&str]) -> Vec<Bytes> {
    let mut events = vec![sse(&chat_chunk(json!({"role": "assistant", "content": ""}), None))];
    events.extend(deltas.iter().map(|text| sse(&chat_chunk(json!({"content": text}), None))));
    events.extend([sse(&chat_chunk(json!({}), Some("stop"))), DONE]);
    events
}

/// A legacy completion, or one chunk of its stream.
pub fn completion(text: &str, finish_reason: Option<&str>) -> Value {
    envelope("text_completion", "text", text.into(), finish_reason)
}

pub fn completion_events(deltas: &[&str]) -> Vec<Bytes> {
    let texts = deltas.iter().map(|text| sse(&completion(text, None)));
    texts.chain([sse(&completion("", Some("stop"))), DONE]).collect()
}

/// The vectors mean nothing.
pub fn embeddings(count: usize, dimensions: usize) -> Value {
    let vector = vec![0.125; dimensions];
    let data: Vec<_> =
        (0..count).map(|index| json!({"object": "embedding", "index": index, "embedding": vector})).collect();
    json!({"object": "list", "data": data, "model": MODEL, "usage": {"prompt_tokens": 9, "total_tokens": 9}})
}

fn envelope(object: &str, field: &str, content: Value, finish_reason: Option<&str>) -> Value {
    json!({
        "id": "cmpl-sample", "object": object, "created": 1_790_000_000, "model": MODEL,
        "choices": [{"index": 0, field: content, "logprobs": null, "finish_reason": finish_reason}],
    })
}
