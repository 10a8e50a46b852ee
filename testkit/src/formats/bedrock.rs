//! Bedrock Converse, and the binary event stream that invoke shares with it.

use aws_smithy_eventstream::frame::{read_message_from, write_message_to};
use aws_smithy_types::event_stream::{Header, HeaderValue, Message};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde_json::{Value, json};

pub fn reply(text: &str) -> Value {
    let mut reply = metadata();
    reply["output"] = json!({"message": {"role": "assistant", "content": [{"text": text}]}});
    reply["stopReason"] = "end_turn".into();
    reply
}

pub fn converse_events(deltas: &[&str]) -> Vec<Bytes> {
    let delta = |text| {
        frame("contentBlockDelta", &json!({"contentBlockIndex": 0, "delta": {"text": text}, "p": "abcd"}))
    };
    let mut events = vec![frame("messageStart", &json!({"p": "abcdefgh", "role": "assistant"}))];
    events.extend(deltas.iter().map(delta));
    events.extend([
        frame("contentBlockStop", &json!({"contentBlockIndex": 0, "p": "abc"})),
        frame("messageStop", &json!({"p": "abcde", "stopReason": "end_turn"})),
        frame("metadata", &metadata()),
    ]);
    events
}

/// A model's own event, wrapped for an invoke stream.
pub fn invoke_frame(event: &Value) -> Bytes {
    frame("chunk", &json!({"bytes": BASE64_STANDARD.encode(event.to_string()), "p": "abcd"}))
}

pub fn frame(event_type: &str, payload: &Value) -> Bytes {
    let headers =
        [(":event-type", event_type), (":content-type", "application/json"), (":message-type", "event")];
    let headers =
        headers.map(|(name, value)| Header::new(name, HeaderValue::String(value.to_owned().into())));
    let mut frame = Vec::new();
    write_message_to(&Message::new_from_parts(headers.into(), payload.to_string()), &mut frame)
        .expect("a small frame");
    frame.into()
}

/// The payloads up to the first frame that is cut short or has a wrong checksum, with invoke events unwrapped.
pub fn parse_frames(mut stream: &[u8]) -> Vec<Value> {
    let messages = std::iter::from_fn(|| read_message_from(&mut stream).ok());
    let payloads = messages.filter_map(|message| serde_json::from_slice::<Value>(message.payload()).ok());
    let unwrap = |payload: &Value| {
        serde_json::from_slice(&BASE64_STANDARD.decode(payload["bytes"].as_str()?).ok()?).ok()
    };
    payloads.map(|payload| unwrap(&payload).unwrap_or(payload)).collect()
}

fn metadata() -> Value {
    json!({"metrics": {"latencyMs": 40}, "usage": {"inputTokens": 9, "outputTokens": 12, "totalTokens": 21}})
}
