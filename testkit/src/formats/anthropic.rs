//! Anthropic Messages.

use serde_json::{Value, json};

use super::MODEL;

pub fn reply(text: &str) -> Value {
    message(&[json!({"type": "text", "text": text})], Some("end_turn"))
}

pub fn events(deltas: &[&str]) -> Vec<Value> {
    let delta = |text| json!({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": text}});
    let mut events = vec![
        json!({"type": "message_start", "message": message(&[], None)}),
        json!({"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}}),
        json!({"type": "ping"}),
    ];
    events.extend(deltas.iter().map(delta));
    events.extend([
        json!({"type": "content_block_stop", "index": 0}),
        json!({
            "type": "message_delta", "delta": {"stop_reason": "end_turn", "stop_sequence": null},
            "usage": {"output_tokens": 12},
        }),
        json!({"type": "message_stop"}),
    ]);
    events
}

pub fn message(content: &[Value], stop_reason: Option<&str>) -> Value {
    json!({
        "id": "msg_sample", "type": "message", "role": "assistant", "model": MODEL, "content": content,
        "stop_reason": stop_reason, "stop_sequence": null, "usage": {"input_tokens": 9, "output_tokens": 12},
    })
}
