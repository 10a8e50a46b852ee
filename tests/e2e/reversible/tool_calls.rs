//! Tool calls get the values, or are refused: a tool must never write a placeholder or an X into the user's data.

use testkit::formats::named_sse;

use super::*;

/// A turn in which the agent has read this file.
fn after_reading(file: &str) -> Value {
    let call = json!({"id": "c1", "type": "function", "function": {"name": "read", "arguments": "{}"}});
    json!({"messages": [
        {"role": "user", "content": "Copy the file."},
        {"role": "assistant", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "c1", "content": file},
    ]})
}

fn call(name: &str, arguments: &Value) -> Reply {
    let call = json!({"id": "c2", "type": "function", "function": {"name": name, "arguments": arguments.to_string()}});
    Reply::json(&json!({"choices": [{"message": {"role": "assistant", "tool_calls": [call]}}]}))
}

fn arguments(answer: &testkit::Answer) -> Value {
    let arguments =
        &answer.assert_ok().json()["choices"][0]["message"]["tool_calls"][0]["function"]["arguments"];
    serde_json::from_str(arguments.as_str().unwrap()).unwrap()
}

#[tokio::test]
async fn a_file_that_is_read_and_written_back_is_the_same_file() {
    let stack = reversible().start().await;
    stack.model.script_with(|request| {
        first_placeholder(request);
        call("write", &json!({"content": request.json()["messages"][2]["content"]}))
    });
    let files = [
        format!("name: Zoë\ncard: {PII}\n"),
        format!("{{\n  \"number\": {PII_DIGITS},\n  \"text\": \"{PII_DIGITS}\",\n  \"a\": \"\\u00e9\"\n}}\n"),
        format!("1\t\"card\",\"{PII}\"\n2\t[CARD_deadbeef] is how a placeholder looks\n"),
    ];
    for file in files {
        let answer = stack.post(&CHAT.path(false)).json(&after_reading(&file)).send().await;
        assert_eq!(arguments(&answer), json!({"content": file}));
    }
}

#[tokio::test]
async fn streamed_arguments_and_their_closing_events_are_restored_unless_the_tool_is_listed() {
    let stack = reversible().policy("{no_restore_tools: [web_*]}").start().await;
    for name in ["write", "web_search"] {
        stack.model.script_with(move |request| {
            let arguments = json!({"text": first_placeholder(request)}).to_string();
            let item = |arguments: &str| json!({"type": "function_call", "call_id": "c", "name": name, "arguments": arguments});
            let delta = |delta| json!({"type": "response.function_call_arguments.delta", "output_index": 0, "delta": delta});
            let mut events = vec![json!({"type": "response.output_item.added", "output_index": 0, "item": item("")})];
            events.extend(deltas(&arguments, 3).into_iter().map(delta));
            events.push(json!({"type": "response.function_call_arguments.done", "output_index": 0, "arguments": arguments}));
            events.push(json!({"type": "response.output_item.done", "output_index": 0, "item": item(&arguments)}));
            events.push(json!({"type": "response.completed", "response": {"output": [item(&arguments)]}}));
            Reply::typed("text/event-stream").chunks(events.iter().map(named_sse))
        });
        let answer = stack.ask_stream(Format::OpenAiResponses, PII).send().await;
        let events = Format::OpenAiResponses.parse_stream(&answer.assert_ok().body);
        let text =
            if name == "write" { PII.to_owned() } else { first_placeholder(&stack.model.last_request()) };
        let expected = json!({"text": text}).to_string();
        assert_eq!(events.iter().filter_map(|event| event["delta"].as_str()).collect::<String>(), expected);
        let [.., done, item, completed] = &events[..] else { panic!("{events:?}") };
        let copies = [
            &done["arguments"],
            &item["item"]["arguments"],
            &completed["response"]["output"][0]["arguments"],
        ];
        assert_eq!(copies, [&json!(expected); 3]);
    }
}

#[tokio::test]
async fn a_placeholder_that_cannot_be_restored_is_refused_in_a_call() {
    let stack = reversible().policy("{no_restore_tools: [note]}").start().await;
    type Mangle = fn(&str) -> String;
    let manglings: [(Mangle, &str); 3] = [
        (|placeholder| placeholder.to_lowercase(), "altered"),
        (|placeholder| placeholder.trim_matches(['[', ']']).to_owned(), "altered"),
        (|_| "[CARD_0123abcd]".to_owned(), "not in this request"),
    ];
    for (mangle, cause) in manglings {
        for name in ["write", "note"] {
            stack.model.script_with(move |request| {
                call(name, &json!({"text": mangle(&first_placeholder(request))}))
            });
            let answer = stack.chat(PII).send().await;
            if name == "note" {
                assert_eq!(
                    arguments(&answer)["text"],
                    mangle(&first_placeholder(&stack.model.last_request()))
                );
            } else {
                assert!(
                    answer.assert_refused(403, "response_blocked").contains(cause)
                        && !answer.contains("tool_calls")
                );
            }
        }
    }

    // The provider keeps the earlier turn, so this request has no value at all.
    let item = json!({"type": "function_call", "call_id": "c", "name": "write", "arguments": r#"{"text":"[CARD_0123abcd]"}"#});
    stack.model.script(Reply::json(&json!({"object": "response", "output": [item]})));
    let request = json!({"input": "Write it down.", "previous_response_id": "resp_1"});
    let answer = stack.post("/v1/responses").json(&request).send().await;
    assert!(
        answer.assert_refused(403, "response_blocked").contains("not in this request")
            && !answer.contains("0123abcd")
    );
    stack.post("/v1/responses").json(&json!({"input": "Make up an example."})).send().await.assert_ok();
}

#[tokio::test]
async fn a_value_that_only_a_call_has_passes_or_is_refused_but_is_never_changed() {
    let allows = reversible().start().await;
    allows.model.script(call("write", &json!({"text": PII})));
    assert_eq!(arguments(&allows.chat("Write a test.").send().await), json!({"text": PII}));
    assert_eq!(allows.service.decision(0).await["response"]["unscanned"], json!(["mask_not_applied"]));

    let blocks = reversible().policy("{profile: mask-block, mask_on_block: true}").start().await;
    blocks.model.script(call("write", &json!({"text": PII})));
    let answer = blocks.chat("Write a test.").send().await;
    assert!(!answer.assert_refused(403, "response_blocked").contains(PII) && !answer.contains("XXXX"));
}

#[tokio::test]
async fn a_key_from_a_json_file_keeps_its_escapes_in_an_edited_line() {
    let stack = reversible().policy("{patterns: {secrets: mask}}").start().await;
    let key = format!("-----BEGIN {0}-----\n{1}\n-----END {0}-----", "PRIVATE KEY", "Ab1C".repeat(16));
    stack.model.script_with(|request| {
        let file = request.json()["messages"][2]["content"].as_str().unwrap().to_owned();
        assert!(!file.contains("Ab1C"));
        let hidden = &serde_json::from_str::<Value>(&file).unwrap()["private_key"];
        call("edit", &json!({"line": format!("  \"key\": {hidden},")}))
    });
    let request = after_reading(&json!({"private_key": key}).to_string());
    let answer = stack.post(&CHAT.path(false)).json(&request).send().await;
    assert_eq!(arguments(&answer)["line"], format!("  \"key\": {},", json!(key)));
}
