//! Documents, uploads and batches.

mod batches;
mod inline;
mod once;
mod sandbox;
mod sdks;
mod uploads;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testkit::{Answer, Call};

use crate::harness::Stack;

const BOUNDARY: &str = "f3a91c07d2e85b64";
const CLEAN: &str = "The harbour opens at six";

/// A part of an OpenAI chat message.
fn file_part(bytes: &[u8]) -> Value {
    let data = format!("data:application/pdf;base64,{}", BASE64_STANDARD.encode(bytes));
    json!({"type": "file", "file": {"file_data": data}})
}

fn chat(stack: &Stack, messages: Value) -> Call {
    stack.post("/v1/chat/completions").json(&json!({"model": "m", "messages": messages}))
}

/// A chat whose one message is this file.
fn attach(stack: &Stack, bytes: &[u8]) -> Call {
    chat(stack, json!([{"role": "user", "content": [file_part(bytes)]}]))
}

/// Each part is what follows `form-data; ` in its headers, and its content.
fn form(parts: &[(&str, &[u8])]) -> Vec<u8> {
    let mut body = Vec::new();
    for (headers, content) in parts {
        body.extend(format!("--{BOUNDARY}\r\nContent-Disposition: form-data; {headers}\r\n\r\n").bytes());
        body.extend([content, &b"\r\n"[..]].concat());
    }
    [body, format!("--{BOUNDARY}--\r\n").into()].concat()
}

fn file_form(purpose: &str, filename: &str, content: &[u8]) -> Vec<u8> {
    let headers = format!("name=\"file\"; filename=\"{filename}\"\r\nContent-Type: application/octet-stream");
    form(&[("name=\"purpose\"", purpose.as_bytes()), (&headers, content)])
}

fn post_form(stack: &Stack, path: &str, body: Vec<u8>) -> Call {
    stack.post(path).header("content-type", format!("multipart/form-data; boundary={BOUNDARY}")).body(body)
}

async fn assert_stopped(stack: &Stack, call: Call, status: u16, code: &str) -> Answer {
    stack.model.take_requests();
    let answer = call.send().await;
    answer.assert_refused(status, code);
    stack.assert_model_not_reached();
    answer
}

async fn assert_blocked(stack: &Stack, call: Call) -> Answer {
    assert_stopped(stack, call, 403, "prompt_blocked").await
}

fn scans_of(stack: &Stack, text: &str) -> usize {
    stack.airs.scans().iter().filter(|scan| scan.contains(text)).count()
}
