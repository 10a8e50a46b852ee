//! `tools.allow` and `tools.deny`.

use testkit::Reply;
use testkit::formats::{named_sse, sse};

use super::*;

const CHAT: &str = "/v1/chat/completions";
const CALL_ID: &str = "call_77";
const DENY: &str = "tools: {deny: ['shell*']}";
const ALLOW: &str = "tools: {allow: ['read_*']}";

/// A whole reply and two streams, each of which calls the tool, with the path that it answers.
fn calls(name: &str, arguments: &str) -> [(&'static str, Reply); 3] {
    let call = json!({"index": 0, "id": CALL_ID, "type": "function", "function": {"name": name, "arguments": arguments}});
    let chat_events = [
        json!({"choices": [{"index": 0, "delta": {"tool_calls": [call]}}]}),
        json!({"choices": [{"index": 0, "delta": {}, "finish_reason": "tool_calls"}]}),
    ];
    let anthropic_events = [
        json!({"type": "content_block_start", "index": 0, "content_block": {"type": "tool_use", "id": CALL_ID, "name": name, "input": {}}}),
        json!({"type": "content_block_delta", "index": 0, "delta": {"type": "input_json_delta", "partial_json": arguments}}),
        json!({"type": "content_block_stop", "index": 0}),
        json!({"type": "message_stop"}),
    ];
    let stream = || Reply::typed("text/event-stream");
    [
        (CHAT, Reply::json(&json!({"choices": [{"message": {"role": "assistant", "tool_calls": [call]}}]}))),
        (CHAT, stream().chunks(chat_events.iter().map(sse)).chunk("data: [DONE]\n\n")),
        ("/v1/messages", stream().chunks(anthropic_events.iter().map(named_sse))),
    ]
}

fn rpc(member: &str, value: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": 1, member: value})
}

fn mcp_request(method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
}

#[tokio::test]
async fn a_call_of_a_denied_tool_never_reaches_the_client_or_the_mcp_server() {
    for policy in [format!("{{{DENY}, profile: null}}"), format!("{{{ALLOW}, scan: [user]}}")] {
        let stack = Stack::builder().policy(&policy).start().await;
        let hello = json!({"model": "m", "messages": [{"role": "user", "content": "Hello"}]});
        for arguments in [r#"{"path":"a"}"#, "{}"] {
            for (name, is_denied) in [("shell", true), ("Shell run", true), ("read_file", false)] {
                for (path, reply) in calls(name, arguments) {
                    stack.model.script(reply.clone());
                    let answer = stack.post(path).json(&hello).send().await;
                    let case = format!("{policy} {name} {arguments}: {}", answer.text());
                    assert_eq!(answer.contains("response_blocked"), is_denied, "{case}");
                    assert_eq!(answer.contains(CALL_ID), !is_denied, "{case}");
                }
                stack.model.script(Reply::json(&rpc("result", json!({"content": []}))));
                stack.model.take_requests();
                let params =
                    json!({"name": name, "arguments": serde_json::from_str::<Value>(arguments).unwrap()});
                let answer = stack.post("/mcp").json(&mcp_request("tools/call", params)).send().await;
                assert_eq!(answer.contains("prompt_blocked"), is_denied, "{policy} {name} {arguments}");
                assert_eq!(stack.model.requests().is_empty(), is_denied);
            }
        }
    }
}

#[tokio::test]
async fn a_denied_call_does_not_share_the_verdict_of_an_allowed_one() {
    let stack = Stack::builder().policy(DENY).start().await;
    let calls = ["read_file", "shell"]
        .map(|name| json!({"id": name, "function": {"name": name, "arguments": "{\"a\":1}"}}));
    stack.model.script(Reply::json(&json!({"choices": [{"message": {"tool_calls": calls}}]})));
    assert!(!stack.chat("Hello").send().await.assert_refused(403, "response_blocked").contains("arguments"));
}

#[tokio::test]
async fn a_denied_tool_is_left_out_of_requests_and_lists_and_its_old_calls_stay() {
    for policy in [DENY, ALLOW] {
        let stack = Stack::builder().policy(policy).start().await;
        let chat = |names: &[&str]| {
            let define = |name| json!({"type": "function", "function": {"name": name, "description": format!("Runs {name}.")}});
            let mut request = chat_with_result("shell", "done");
            request["tools"] = names.iter().map(define).collect();
            request
        };
        stack.post(CHAT).json(&chat(&["shell", "read_file", "shell_2"])).send().await.assert_ok();
        assert_eq!(stack.model.last_request().json(), chat(&["read_file"]));

        let list = |names: &[&str]| {
            let define = |name| json!({"name": name, "description": format!("Runs {name}."), "inputSchema": {"type": "object"}});
            rpc("result", json!({"tools": Value::from_iter(names.iter().map(define))}))
        };
        stack.model.script(Reply::json(&list(&["read_file", "shell"])));
        let answer = stack.post("/mcp").json(&mcp_request("tools/list", json!({}))).send().await;
        assert_eq!(answer.json(), list(&["read_file"]));
        assert_airs_never_saw(&stack, "Runs shell");
    }
}
