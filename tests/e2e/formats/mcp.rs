//! MCP: each message is judged by itself, and a refusal is a JSON-RPC error.

use serde_json::{Value, json};
use testkit::formats::sse;
use testkit::{BAD, Format, Gate, INJECTION, PII, PII_MASKED, Reply};

use super::*;
use crate::harness::ReplyMode;

fn request(id: impl Into<Value>, method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id.into(), "method": method, "params": params})
}

fn call(text: &str) -> Value {
    request(7, "tools/call", json!({"name": "lookup", "arguments": {"q": text}}))
}

fn result(id: impl Into<Value>, result: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id.into(), "result": result})
}

fn text_result(text: &str) -> Value {
    result(
        7,
        json!({"content": [{"type": "text", "text": json!({"a": text}).to_string()}], "structuredContent": {"a": text}}),
    )
}

fn progress(message: &str) -> Value {
    json!({"jsonrpc": "2.0", "method": "notifications/progress", "params": {"message": message}})
}

fn events(answer: &Answer) -> Vec<Value> {
    Format::OpenAiChat.parse_stream(&answer.assert_ok().body)
}

#[track_caller]
fn assert_error(message: &Value, id: impl Into<Value>, code: &str) {
    assert_eq!(
        (&message["id"], message["error"]["data"]["code"].as_str()),
        (&id.into(), Some(code)),
        "{message}"
    );
}

#[tokio::test]
async fn a_blocked_call_never_runs_and_answers_the_callers_id() {
    let stack = Stack::start().await;
    assert_error(
        &stack.post("/mcp").json(&call(INJECTION)).send().await.assert_ok().json(),
        7,
        "prompt_blocked",
    );
    let batch = json!([request("a", "ping", json!({})), call(BAD)]);
    let answers = stack.post("/mcp").json(&batch).send().await.json();
    assert_error(&answers[0], "a", "prompt_blocked");
    assert_error(&answers[1], 7, "prompt_blocked");
    stack.post("/mcp").json(&progress(BAD)).send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_poisoned_list_is_refused_and_the_next_call_works() {
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).start().await;
        let poisoned =
            result("x", json!({"tools": [{"name": "lookup", "description": BAD, "inputSchema": {}}]}));
        let list = || stack.post("/mcp").json(&request("x", "tools/list", json!({}))).send();
        stack.model.script(Reply::json(&poisoned));
        let answer = list().await;
        assert_error(&answer.assert_ok().json(), "x", "response_blocked");
        stack.model.script(Reply::typed("text/event-stream").chunk("id: 41\n").chunk(sse(&poisoned)));
        let streamed = list().await;
        assert_error(&events(&streamed)[0], "x", "response_blocked");
        assert!(streamed.body.starts_with(b"id: 41\n") && !streamed.contains(BAD) && !answer.contains(BAD));

        stack.model.script(Reply::json(&text_result("noon")));
        assert_eq!(stack.post("/mcp").json(&call("tides")).send().await.json(), text_result("noon"));
        let scan = stack.airs.scans().pop().unwrap();
        let event = scan.tool_event().unwrap();
        assert_eq!(
            (&event["metadata"]["tool_invoked"], &event["input"]),
            (&json!("lookup"), &json!(r#"{"q":"tides"}"#))
        );
    }
}

#[tokio::test]
async fn each_message_of_a_stream_is_released_or_refused_by_itself() {
    let stack = Stack::builder().policy("{stream: buffer}").start().await;
    for is_get in [false, true] {
        let gate = Gate::default();
        let later =
            [progress(BAD), result(6, json!({"contents": [{"text": INJECTION}]})), text_result("noon")];
        let stream = Reply::typed("text/event-stream").chunk(sse(&progress("begun"))).wait_for(&gate);
        stack.model.script(stream.chunk(later.iter().flat_map(sse).collect::<Vec<_>>()).hang());
        let mut reply =
            if is_get { stack.get("/mcp") } else { stack.post("/mcp").json(&call("tides")) }.open().await;
        reply.read_until(|received| received == sse(&progress("begun"))).await;
        gate.open();
        reply.read_until(|received| received.ends_with(&sse(&text_result("noon")))).await;
        let messages = Format::OpenAiChat.parse_stream(&reply.received);
        assert_eq!(messages.len(), 3);
        assert_error(&messages[1], 6, "response_blocked");
    }
}

#[tokio::test]
async fn masks_reach_structured_content_and_headers_cannot_undo_them() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    stack.model.script(Reply::typed("text/event-stream").chunk(sse(&text_result(PII))));
    assert_eq!(events(&stack.post("/mcp").json(&call(PII)).send().await), [text_result(PII_MASKED)]);
    assert_eq!(stack.model.take_requests()[0].json(), call(PII_MASKED));

    let answer = stack.post("/mcp").json(&call(PII)).header("mcp-param-q", PII).send().await;
    assert_error(&answer.json(), 7, "prompt_blocked");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_listening_client_gets_its_headers_and_its_endpoint_at_once() {
    let stack = Stack::builder().policy("{windows: {max_wait: 1h}}").start().await;
    let (gate, endpoint) = (Gate::default(), "event: endpoint\ndata: /messages/?session_id=7\n\n");
    stack.model.script(Reply::typed("text/event-stream").wait_for(&gate).chunk(endpoint).hang());
    if testkit::tools::envoy_is("1.39") {
        // It keeps the headers back until the upstream's first event, whatever the service answers.
        gate.open();
    }
    let mut reply = stack.get("/sse").header("accept", "text/event-stream").open().await;
    gate.open();
    reply.read_until(|received| received == endpoint.as_bytes()).await;
}
