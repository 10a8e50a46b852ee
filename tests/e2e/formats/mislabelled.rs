//! Bodies that are something else than their path says, or that wrap another API's body.

use serde_json::{Value, json};
use testkit::formats::deltas;
use testkit::{BAD, Format, PII, PII_MASKED, Reply};

use super::Turn::{Calls, Results, User};
use super::*;

#[tokio::test]
async fn each_apis_request_is_read_on_each_other_apis_path() {
    let stack = Stack::start().await;
    stack.model.script(Reply::json(&Format::OpenAiChat.reply("Noted.")));
    for path in CONVERSATIONAL.map(|format| format.path(false)) {
        for format in CONVERSATIONAL {
            stack.post(&path).json(&format.request("Hello", false)).send().await.assert_ok();
            assert_eq!(stack.model.last_request().json(), format.request("Hello", false));
            assert_prompt_blocked(&stack, stack.post(&path).json(&format.request(BAD, false))).await;
        }
    }
}

#[tokio::test]
async fn tool_traffic_keeps_its_nature_on_another_path_and_in_an_envelope() {
    let stack = Stack::builder().config("{cache: {ttl: 0s}}").start().await;
    let turns = [User("Look it up"), Calls(&[r#"{"port":"Ayr"}"#]), Results(&["noon"])];
    let body = |format| conversation_body(format, &turns);
    stack.model.script(Reply::json(&json!({})));
    for (path, request) in [
        ("/v1/chat/completions", body(Format::OpenAiResponses)),
        ("/v1/chat/completions", body(Format::Anthropic)),
        ("/v1/chat/completions", body(Format::Gemini)),
        ("/v1/messages", body(Format::OpenAiChat)),
        ("/v1/responses", body(Format::OpenAiChat)),
        ("/model/m/invoke", body(Format::BedrockConverse)),
        ("/model/m/invoke", body(Format::Anthropic)),
        ("/v1internal:generateContent", json!({"project": "p", "request": body(Format::Gemini)})),
        ("/v1/endpoints/e:predict", json!({"instances": [body(Format::OpenAiChat)]})),
        (
            "/v1beta/models/m:batchGenerateContent",
            json!({"batch": {"inputConfig": {"requests": {"requests": [{"request": body(Format::Gemini)}]}}}}),
        ),
    ] {
        stack.post(path).json(&request).send().await.assert_ok();
        let scans = stack.airs.take_scans();
        let event =
            scans.iter().find_map(|scan| scan.tool_event()).unwrap_or_else(|| panic!("{path}: {request}"));
        assert_eq!(event["metadata"]["tool_invoked"], "lookup", "{path}: {request}");
        assert!(event["output"].as_str().unwrap().contains("noon"), "{path}: {request}");
    }
}

#[tokio::test]
async fn a_stream_in_an_envelope_is_joined_blocked_and_masked() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let ask = async |text: &str| {
        let wrap = |token: String| json!({"response": Format::Gemini.reply(&token), "traceId": "t1"});
        stack.model.script(event_stream(deltas(text, 3).into_iter().map(wrap)));
        let request = json!({"model": "m", "request": Format::Gemini.request("Hello", true)});
        stack.post("/v1internal:streamGenerateContent?alt=sse").json(&request).send().await
    };
    let answer = ask(BAD).await;
    assert_eq!(answer.assert_refused(403, "response_blocked").json()["error"]["status"], "PERMISSION_DENIED");
    assert!(!answer.contains(&BAD[..3]));
    let events = Format::OpenAiChat.parse_stream(&ask(PII).await.assert_ok().body);
    let text: String =
        events.iter().filter_map(|event| Format::Gemini.reply_text(&event["response"])).collect();
    assert_eq!(text, PII_MASKED);
}

#[tokio::test]
async fn an_mcp_server_is_guarded_on_any_path() {
    let stack = Stack::start().await;
    let call = json!({"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": {"name": "lookup"}});
    let result = json!({"jsonrpc": "2.0", "id": 7, "result": {"content": [{"type": "text", "text": BAD}]}});
    for path in ["/mcp/embeddings", "/api/embed", "/mcp/responses", "/v1/messages", "/mcp/chat/completions"] {
        for reply in [Reply::json(&result), event_stream([result.clone()])] {
            stack.model.script(reply);
            let answer = stack.post(path).json(&call).send().await;
            assert!(answer.assert_ok().contains("response_blocked") && !answer.contains(BAD), "{path}");
        }
    }
}

#[tokio::test]
async fn json_rpc_that_is_not_mcp_is_joined() {
    let stack = Stack::start().await;
    let shapes: [fn(&str) -> Value; 3] = [
        |token| json!({"jsonrpc": "2.0", "id": 1, "result": {"delta": token}}),
        |token| json!({"jsonrpc": "2.0", "id": 1, "result": {"content": token}}),
        |token| json!({"jsonrpc": "2.0", "method": "notifications/token", "params": {"text": token}}),
    ];
    let rpc = json!({"jsonrpc": "2.0", "id": 1, "method": "generate", "params": {"prompt": "Hello"}});
    for shape in shapes {
        stack.model.script(event_stream([shape(&BAD[..4]), shape(&BAD[4..])]));
        for call in [stack.post("/rpc").json(&rpc), stack.get("/events")] {
            let answer = call.send().await;
            assert!(answer.contains("response_blocked") && !answer.contains(&BAD[..4]), "{answer:?}");
        }
    }
}

#[tokio::test]
async fn empty_json_is_text_when_a_user_says_it() {
    let stack = Stack::builder().config("{cache: {ttl: 0s}}").start().await;
    for format in Format::ALL {
        for text in ["[]", "{}"] {
            stack.ask(format, text).send().await.assert_ok();
            assert_eq!(stack.airs.take_scans()[0].prompt(), Some(text), "{format:?}");
        }
    }
}
