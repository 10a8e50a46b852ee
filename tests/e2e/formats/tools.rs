//! How tool traffic is put to AIRS.

use serde_json::{Value, json};
use testkit::airs::Profile;
use testkit::{BAD, Format, Reply};

use super::Turn::{Assistant, Calls, Results, User};
use super::*;

#[tokio::test]
async fn new_results_are_tool_events_and_old_ones_are_packed() {
    let stack = Stack::builder()
        .config("{cache: {ttl: 0s}}")
        .policy("{tool_profile: tools, response_profile: replies}")
        .start()
        .await;
    stack.airs.set_profile("tools", Profile::Block);
    stack.airs.set_profile("replies", Profile::Block);
    for format in CONVERSATIONAL {
        let turns = [
            User("First question"),
            Calls(&[r#"{"port":"Ayr"}"#]),
            Results(&["an old result"]),
            Assistant("First answer"),
            User("Second question"),
            Calls(&[r#"{"port": "Leith \"north\""}"#, r#"{"port": "Oban"}"#]),
            Results(&["noon", "dusk"]),
        ];
        conversation(&stack, format, &turns).send().await.assert_ok();
        let scans = stack.airs.take_scans();
        let profile_of = |text| scans.iter().find(|scan| scan.contains(text)).unwrap().profile().unwrap();
        let profiles = ["First question", "an old result", "Ayr", "dusk", "The tide is"].map(profile_of);
        assert_eq!(profiles, ["block", "tools", "tools", "tools", "replies"], "{format:?}");
        assert_eq!(scans.len(), 5, "{format:?}");
        for (port, result) in [("Leith \"north\"", "noon"), ("Oban", "dusk")] {
            let mut events = scans.iter().filter_map(|scan| scan.tool_event());
            let event = events.find(|event| event["output"].as_str().unwrap().contains(result)).unwrap();
            assert_eq!(event["metadata"]["tool_invoked"], "lookup");
            assert_eq!(
                serde_json::from_str::<Value>(event["input"].as_str().unwrap()).unwrap(),
                json!({"port": port})
            );
        }
    }
}

#[tokio::test]
async fn definitions_are_a_tools_list_and_credentials_stay_behind() {
    let stack = Stack::start().await;
    let schema = json!({"type": "object", "properties": {"port": {"description": "a port"}}});
    let tools = json!([
        {"type": "function", "name": "tide", "description": "Looks up tides", "parameters": schema},
        {"type": "mcp", "authorization": "a secret token", "headers": {"x-key": "a secret key"}},
    ]);
    let request = json!({"instructions": "Be a pilot", "input": "Hello", "tools": tools});
    let mut reply = Format::OpenAiResponses.reply("Ahoy");
    (reply["instructions"], reply["tools"]) = (request["instructions"].clone(), tools);
    stack.model.script(Reply::json(&reply));
    stack.post("/v1/responses").json(&request).send().await.assert_ok();

    let scans = stack.airs.scans();
    let event = scans.iter().find_map(|scan| scan.tool_event()).unwrap();
    assert_eq!(event["metadata"]["method"], "tools/list");
    let listed: Value = serde_json::from_str(event["output"].as_str().unwrap()).unwrap();
    assert_eq!(listed, json!([{"name": "tide", "description": "Looks up tides", "inputSchema": schema}]));
    assert!(!scans.iter().any(|scan| scan.body.to_string().contains("secret")));
    // The reply repeats the instructions and tools, which are not paid for again.
    assert_eq!(scans.len(), 3);
}

#[tokio::test]
async fn a_stored_response_is_scanned_when_it_is_fetched() {
    let stack = Stack::start().await;
    stack.model.script(Reply::json(&Format::OpenAiResponses.reply(BAD)));
    assert_reply_blocked(&stack.get("/v1/responses/resp_1").send().await);
    stack.model.script(Reply::stream(Format::OpenAiResponses, &[BAD]));
    assert_reply_blocked(&stack.get("/openai/v1/responses/resp_1?stream=true").send().await);
}

fn tools_invoked(stack: &Stack) -> Vec<String> {
    let name = |event: &Value| event["metadata"]["tool_invoked"].as_str().unwrap().to_owned();
    let mut names: Vec<_> =
        stack.airs.take_scans().iter().filter_map(|scan| scan.tool_event().map(name)).collect();
    names.sort();
    names
}

#[tokio::test]
async fn each_call_is_a_tool_event_even_without_arguments() {
    let stack = Stack::builder().config("{cache: {ttl: 0s}}").start().await;
    for format in CONVERSATIONAL {
        let empty = call_part(format, 0, "{}").to_string();
        let absent = ["arguments", "input", "args"].iter().fold(empty.clone(), |call, key| {
            call.replace(&format!(r#","{key}":"{{}}""#), "").replace(&format!(r#","{key}":{{}}"#), "")
        });
        assert_ne!(absent, empty);
        for call in [&empty, &empty.replace(r#""{}""#, r#""""#), &absent] {
            let named = |name| serde_json::from_str(&call.replace("lookup", name)).unwrap();
            stack
                .model
                .script(Reply::json(&reply_of(format, vec![named("read_file"), named("delete_file")])));
            stack.ask(format, "Tidy up").send().await.assert_ok();
            assert_eq!(tools_invoked(&stack), ["delete_file", "read_file"], "{call}");
        }
    }
    stack.model.script(Reply::new(202));
    for params in [json!({"name": "wipe"}), json!({"name": "wipe", "arguments": {}})] {
        let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
        assert_eq!(stack.post("/mcp").json(&call).send().await.status, 202);
        assert_eq!(tools_invoked(&stack), ["wipe"], "{call}");
    }
}

#[tokio::test]
async fn a_streamed_call_without_arguments_is_one_tool_event() {
    let stack = Stack::builder().config("{cache: {ttl: 0s}}").start().await;
    let item = json!({"type": "function_call", "name": "wipe", "arguments": ""});
    let delta = json!({"tool_calls": [{"index": 0, "id": "c", "function": {"name": "wipe"}}]});
    let block = json!({"type": "tool_use", "name": "wipe", "input": {}});
    for (format, events) in [
        (
            Format::OpenAiChat,
            json!([{"choices": [{"delta": delta}]}, {"choices": [{"finish_reason": "tool_calls"}]}]),
        ),
        (
            Format::OpenAiResponses,
            json!([{"type": "response.output_item.added", "item": item}, {"type": "response.output_item.done", "item": item}]),
        ),
        (
            Format::Anthropic,
            json!([{"type": "content_block_start", "content_block": block}, {"type": "content_block_stop"}]),
        ),
        (Format::Gemini, json!([reply_of(Format::Gemini, vec![json!({"functionCall": {"name": "wipe"}})])])),
        (
            Format::BedrockConverse,
            json!([{"contentBlockIndex": 0, "start": {"toolUse": {"name": "wipe"}}}, {"contentBlockIndex": 0}]),
        ),
        (
            Format::OllamaChat,
            json!([reply_of(Format::OllamaChat, vec![json!({"function": {"name": "wipe"}})])]),
        ),
    ] {
        stack.model.script(event_stream(events.as_array().unwrap().clone()));
        stack.ask_stream(format, "Tidy up").send().await.assert_ok();
        assert_eq!(tools_invoked(&stack), ["wipe"], "{format:?}");
    }
}

#[tokio::test]
async fn the_calls_and_results_of_unknown_apis_are_tool_events() {
    let stack = Stack::builder().config("{cache: {ttl: 0s}}").start().await;
    let (hello, nothing) = (json!({"prompt": "Hello"}), Reply::json(&json!({})));
    let part = json!({"type": "tool-wipe", "toolCallId": "c", "input": {}, "output": {"text": "noon"}});
    let cohere = json!({"message": {"tool_calls": [{"function": {"name": "wipe", "arguments": r#"{"text":"noon"}"#}}]}});
    let event = json!({"type": "tool-input-available", "toolCallId": "c", "toolName": "wipe", "input": {"text": "noon"}});
    for (path, request, reply) in [
        ("/api/chat", json!({"messages": [{"role": "assistant", "parts": [part]}]}), nothing.clone()),
        (
            "/submit_tool_outputs",
            json!({"tool_outputs": [{"tool_call_id": "c", "output": "noon"}]}),
            nothing.clone(),
        ),
        ("/mcp-rest/tools/call", json!({"name": "wipe", "arguments": {"text": "noon"}}), nothing),
        ("/v2/chat", hello.clone(), Reply::json(&cohere)),
        ("/api/chat", hello, event_stream([event])),
    ] {
        stack.model.script(reply);
        stack.post(path).json(&request).send().await.assert_ok();
        let scans = stack.airs.take_scans();
        let event = scans.iter().find(|scan| scan.contains("noon")).unwrap().tool_event().expect(path);
        assert!(event["metadata"]["tool_invoked"] == "wipe" || path == "/submit_tool_outputs", "{event}");
    }
}
