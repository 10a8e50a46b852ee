//! What is sent to AIRS, when, and how often.

mod cache;
mod parallel;
mod proxy;
mod quota;
mod replicas;
mod replies;
mod splitting;
mod tools;

use serde_json::{Value, json};
use testkit::Call;

use crate::harness::Stack;

fn message(role: &str, content: &str) -> Value {
    json!({"role": role, "content": content})
}

fn chat(stack: &Stack, messages: &[Value]) -> Call {
    stack.post("/v1/chat/completions").json(&json!({"model": "m", "messages": messages}))
}

fn tool_call(number: usize, name: &str, arguments: &Value) -> Value {
    let function = json!({"name": name, "arguments": arguments.to_string()});
    json!({"id": format!("call_{number}"), "type": "function", "function": function})
}

/// The assistant's call and the tool's result.
fn tool_step(number: usize, name: &str, arguments: &Value, result: &str) -> [Value; 2] {
    [
        json!({"role": "assistant", "content": null, "tool_calls": [tool_call(number, name, arguments)]}),
        json!({"role": "tool", "tool_call_id": format!("call_{number}"), "content": result}),
    ]
}

/// Alternating questions and answers, all different.
fn dialogue(length: usize) -> Vec<Value> {
    (0..length).map(|n| message(["user", "assistant"][n % 2], &format!("Message number {n}."))).collect()
}

/// How many of the scans so far had this text in them.
fn times_scanned(stack: &Stack, text: &str) -> usize {
    stack.airs.scans().iter().filter(|scan| scan.contains(text)).count()
}
