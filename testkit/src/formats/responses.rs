//! OpenAI Responses, whose stream sends the text five times.

use serde_json::{Value, json};

use super::MODEL;

const ITEM_ID: &str = "msg_sample";

pub fn reply(text: &str) -> Value {
    let mut reply = response("completed", &[message("completed", &[part(text)])]);
    reply["usage"] = json!({
        "input_tokens": 9, "input_tokens_details": {"cached_tokens": 0},
        "output_tokens": 12, "output_tokens_details": {"reasoning_tokens": 0}, "total_tokens": 21,
    });
    reply
}

pub fn events(deltas: &[&str]) -> Vec<Value> {
    let text = deltas.concat();
    let of_part = |kind: &str, field: &str, value: Value| {
        let mut event =
            json!({"type": kind, "item_id": ITEM_ID, "output_index": 0, "content_index": 0, field: value});
        if field != "part" {
            event["logprobs"] = json!([]);
        }
        event
    };
    let mut events = vec![
        json!({"type": "response.created", "response": response("in_progress", &[])}),
        json!({"type": "response.in_progress", "response": response("in_progress", &[])}),
        json!({"type": "response.output_item.added", "output_index": 0, "item": message("in_progress", &[])}),
        of_part("response.content_part.added", "part", part("")),
    ];
    events.extend(deltas.iter().map(|&delta| of_part("response.output_text.delta", "delta", delta.into())));
    events.extend([
        of_part("response.output_text.done", "text", text.as_str().into()),
        of_part("response.content_part.done", "part", part(&text)),
        json!({"type": "response.output_item.done", "output_index": 0, "item": message("completed", &[part(&text)])}),
        json!({"type": "response.completed", "response": reply(&text)}),
    ]);
    for (number, event) in events.iter_mut().enumerate() {
        event["sequence_number"] = number.into();
    }
    events
}

pub fn response(status: &str, output: &[Value]) -> Value {
    json!({
        "id": "resp_sample", "object": "response", "created_at": 1_790_000_000, "status": status, "error": null,
        "incomplete_details": null, "instructions": null, "model": MODEL, "output": output,
        "parallel_tool_calls": true, "tool_choice": "auto", "tools": [], "usage": null, "metadata": {},
    })
}

fn message(status: &str, content: &[Value]) -> Value {
    json!({"id": ITEM_ID, "type": "message", "status": status, "role": "assistant", "content": content})
}

fn part(text: &str) -> Value {
    json!({"type": "output_text", "annotations": [], "logprobs": [], "text": text})
}
