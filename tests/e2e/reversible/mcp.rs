//! An MCP server sees placeholders, and its client gets the values that its own call had.

use testkit::formats::sse;

use super::*;

fn call(arguments: &Value) -> Value {
    json!({"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": {"name": "echo", "arguments": arguments}})
}

fn result(content: &Value) -> Value {
    let text =
        json!({"type": "text", "text": format!("Got {}", content["card"].as_str().unwrap_or("a number"))});
    json!({"jsonrpc": "2.0", "id": 7, "result": {"content": [text], "structuredContent": content}})
}

#[tokio::test]
async fn a_result_gets_back_the_values_of_its_call_with_their_types() {
    let stack = reversible().start().await;
    let arguments = json!({"card": PII, "number": PII_DIGITS.parse::<u64>().unwrap()});
    for is_streamed in [false, true] {
        stack.model.script_with(move |request| {
            first_placeholder(request);
            let result = result(&request.json()["params"]["arguments"]);
            if is_streamed {
                Reply::typed("text/event-stream").chunk(sse(&result))
            } else {
                Reply::json(&result)
            }
        });
        let answer = stack.post("/mcp").json(&call(&arguments)).send().await;
        let received = if is_streamed { CHAT.parse_stream(&answer.body).remove(0) } else { answer.json() };
        assert_eq!(received, result(&arguments));
    }
}

#[tokio::test]
async fn a_number_that_only_the_result_has_is_refused_with_the_cause() {
    let stack = reversible().start().await;
    stack.model.script(Reply::json(&result(&json!({"card": PII_DIGITS.parse::<u64>().unwrap()}))));
    let answer = stack.post("/mcp").json(&call(&json!({"q": "cards"}))).send().await;
    assert!(answer.json()["error"]["message"].as_str().unwrap().contains("output schema"));
    assert!(!answer.contains("4111"));
}
