//! What is sent to AIRS, when, and how often.

mod cache;
mod parallel;
mod proxy;
mod quota;
mod replicas;
mod splitting;

use serde_json::{Value, json};
use testkit::Call;

use crate::harness::Stack;

fn message(role: &str, content: &str) -> Value {
    json!({"role": role, "content": content})
}

fn chat(stack: &Stack, messages: &[Value]) -> Call {
    stack.post("/v1/chat/completions").json(&json!({"model": "m", "messages": messages}))
}

/// Alternating questions and answers, all different.
fn dialogue(length: usize) -> Vec<Value> {
    (0..length).map(|n| message(["user", "assistant"][n % 2], &format!("Message number {n}."))).collect()
}

/// How many of the scans so far had this text in them.
fn times_scanned(stack: &Stack, text: &str) -> usize {
    stack.airs.scans().iter().filter(|scan| scan.contains(text)).count()
}
