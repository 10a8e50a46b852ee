//! Uploads with the official SDKs. tests/sdk/uploads.py makes the calls.

use std::process::Stdio;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testkit::documents::pdf;
use testkit::{INJECTION, PATIENCE, Received, Reply, tools};
use tokio::io::AsyncWriteExt;

use super::{CLEAN, scans_of};
use crate::harness::Stack;

/// A function of the script, and what it is given for a text.
type Case = (&'static str, fn(&str) -> Vec<u8>);

/// Answers as each provider's file and batch APIs do.
fn provider(request: &Received, own_url: &str) -> Reply {
    match request.header("x-goog-upload-command") {
        Some("start") => Reply::json(&json!({}))
            .header("x-goog-upload-url", &format!("{own_url}/upload/v1beta/files?upload_id=u1")),
        Some(_) => {
            Reply::json(&json!({"file": {"name": "files/f1"}})).header("x-goog-upload-status", "final")
        }
        None => Reply::json(&json!({"id": "f1"})),
    }
}

async fn check(raises: &str, cases: [Case; 2]) {
    let stack = Stack::start().await;
    let own_url = stack.model.url();
    stack.model.script_with(move |request| provider(request, &own_url));
    let url = format!("http://{}", stack.envoy.listeners[0]);
    let mut calls = Vec::new();
    for (function, content) in cases {
        for text in [CLEAN, INJECTION] {
            calls.push(
                json!({"function": function, "url": url, "content": BASE64_STANDARD.encode(content(text))}),
            );
        }
    }
    let mut command = tokio::process::Command::from(tools::python());
    command.arg(tools::root().join("tests/sdk/uploads.py")).env_clear().env("HOME", "/nonexistent");
    let mut python = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    python.stdin.take().unwrap().write_all(json!(calls).to_string().as_bytes()).await.unwrap();
    let output = tokio::time::timeout(2 * PATIENCE, python.wait_with_output()).await.unwrap().unwrap();
    let results: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();

    let requests = stack.model.requests();
    let arrived = |content: Vec<u8>| {
        requests.iter().any(|request| request.body.windows(content.len()).any(|bytes| bytes == content))
    };
    for (index, (function, content)) in cases.into_iter().enumerate() {
        let (clean, poisoned) = (&results[2 * index], &results[2 * index + 1]);
        assert!(clean["id"].as_str().is_some_and(|id| id.ends_with("f1")), "{function}: {clean}");
        assert_eq!(poisoned["class"], raises, "{function}: {poisoned}");
        assert!(poisoned["message"].as_str().unwrap().contains("blocked by security policy"), "{poisoned}");
        assert!(arrived(content(CLEAN)) && !arrived(content(INJECTION)), "{function}");
    }
    assert_eq!(scans_of(&stack, "endobj"), 0, "a PDF's own bytes were billed");
    // An SDK that repeats a refused upload would show here.
    stack.service.decision(requests.len() + 1).await;
    assert_eq!(stack.service.decisions().len(), requests.len() + 2);
}

#[tokio::test]
async fn openai() {
    let batch = |text: &str| {
        let body = json!({"model": "m", "messages": [{"role": "user", "content": text}]});
        json!({"custom_id": "a", "method": "POST", "url": "/v1/chat/completions", "body": body})
            .to_string()
            .into()
    };
    check("PermissionDeniedError", [("openai_file", pdf), ("openai_batch", batch)]).await;
}

#[tokio::test]
async fn anthropic() {
    check("PermissionDeniedError", [("anthropic_file", pdf), ("anthropic_batch", |text| text.into())]).await;
}

#[tokio::test]
async fn google_genai() {
    let batch = |text: &str| {
        json!({"key": "a", "request": {"contents": [{"parts": [{"text": text}]}]}}).to_string().into()
    };
    check("ClientError", [("gemini_file", pdf), ("gemini_batch", batch)]).await;
}
