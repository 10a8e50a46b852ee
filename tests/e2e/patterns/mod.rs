//! Local patterns and tool rules.

mod accuracy;
mod personal_data;
mod secrets;
mod streams;
mod tools;

use serde_json::{Value, json};

use crate::harness::Stack;

const MASK_ALL: &str = "patterns: {secrets: mask, card: mask, iban: mask, us_ssn: mask, email: mask}";

/// Made-up keys are put together as the tests run, so that no scanner finds one in the source.
fn random_text(length: usize) -> String {
    let letters = b"q7Rk2mZp9Wd4Lh8Tn3Vb6Yc5Jf";
    (0..length).map(|at| char::from(letters[(at + at / letters.len()) % letters.len()])).collect()
}

fn token() -> String {
    format!("ghp_{}", random_text(36))
}

fn private_key() -> String {
    let label = "PRIVATE KEY";
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----", vec![random_text(64); 12].join("\n"))
}

fn overwritten(value: &str) -> String {
    "X".repeat(value.chars().count())
}

/// A chat in which the model has called `tool`, and gets this result.
fn chat_with_result(tool: &str, result: &str) -> Value {
    json!({"model": "m", "messages": [
        {"role": "user", "content": "Look at my settings."},
        {"role": "assistant", "tool_calls": [
            {"id": "c", "type": "function", "function": {"name": tool, "arguments": "{\"path\":\".env\"}"}},
        ]},
        {"role": "tool", "tool_call_id": "c", "content": result},
    ]})
}

#[track_caller]
fn assert_airs_never_saw(stack: &Stack, text: &str) {
    let scans = stack.airs.scans();
    assert!(!scans.is_empty(), "nothing was scanned");
    assert!(!scans.iter().any(|scan| scan.contains(text)), "AIRS saw {text}");
}
