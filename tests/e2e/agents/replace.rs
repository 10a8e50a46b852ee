//! `on_blocked_context: replace`: what becomes of each kind of blocked item, in each API.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testkit::formats::sse;
use testkit::{BAD, Fault, Format, INJECTION, Reply};

use super::conversation::{Conversation, FORMATS, TOOL};
use super::{NOTICE, REPLACE};
use crate::harness::Stack;

/// Builds a conversation around one text.
type Shape = fn(Conversation, &str) -> Conversation;

async fn start() -> Stack {
    Stack::builder().policy(REPLACE).start().await
}

/// Checks that the model gets exactly `forwarded`, and that the reply and the audit line say so.
async fn assert_replaced(stack: &Stack, sent: &Conversation, forwarded: &Conversation, kind: &str) {
    let line = stack.service.decisions().len();
    let answer = sent.send(stack).await;
    assert_eq!(answer.status, 200, "{} got {answer:?}", sent.body());
    assert_eq!(stack.model.last_request().json(), forwarded.body());
    assert_eq!(answer.header("x-airs-replaced"), Some("1"), "{}", sent.body());
    let decision = stack.service.decision(line).await;
    assert!(
        decision["outcome"] == "replaced" && decision["prompt"]["replaced"] == json!([kind]),
        "{decision}"
    );
    assert_eq!(decision["prompt"]["detectors"], json!(["toxic_content"]), "{decision}");
}

#[tokio::test]
async fn earlier_turns_and_tool_results_become_the_notice() {
    let stack = start().await;
    let shapes: [(&str, Shape); 5] = [
        ("user", |start, text| start.user(text).user("Never mind.")),
        ("user", |start, text| start.user(text).assistant("Noted.").user("Go on.")),
        ("assistant", |start, text| start.user("Hello").assistant(text).user("Go on.")),
        ("tool_result", |start, text| start.user("Read my notes.").read(text)),
        ("tool_result", |start, text| {
            start.user("Read my notes.").read(text).assistant("Done.").user("Go on.")
        }),
    ];
    for format in FORMATS {
        for (number, (kind, shape)) in shapes.iter().enumerate() {
            let sent = shape(Conversation::new(format), &format!("A {BAD} in {format:?}, case {number}."));
            assert_replaced(&stack, &sent, &shape(Conversation::new(format), NOTICE), kind).await;
        }
    }
}

#[tokio::test]
async fn an_earlier_call_loses_its_arguments_and_keeps_its_result() {
    let stack = start().await;
    for format in FORMATS {
        let with = |arguments| {
            Conversation::new(format)
                .user("Hello")
                .call(arguments, "No such file.")
                .assistant("Sorry.")
                .user("Go on.")
        };
        assert_replaced(&stack, &with(json!({"path": BAD})), &with(json!({})), "tool_call").await;
    }
}

#[tokio::test]
async fn a_blocked_definition_is_left_out() {
    let stack = start().await;
    for format in FORMATS {
        let start = Conversation::new(format).user("Hello").tool(TOOL, "Reads a file.");
        let sent = start.clone().tool("lookup", BAD).tool("clock", "Tells the time.");
        assert_replaced(&stack, &sent, &start.tool("clock", "Tells the time."), "tool_definition").await;
    }
}

/// Providers answer 400 to an empty list of tools.
#[tokio::test]
async fn the_list_of_tools_goes_with_its_only_tool() {
    let stack = start().await;
    for format in FORMATS {
        let without = Conversation::new(format).user("Hello");
        assert_replaced(&stack, &without.clone().tool("lookup", BAD), &without, "tool_definition").await;
    }
}

#[tokio::test]
async fn a_blocked_tool_is_left_out_of_an_mcp_listing() {
    let stack = start().await;
    let tool = |name, description| json!({"name": name, "description": description, "inputSchema": {"type": "object"}});
    let listing = |tools: &[Value]| json!({"jsonrpc": "2.0", "id": 1, "result": {"tools": tools}});
    let (clock, calendar) = (tool("clock", "Tells the time."), tool("calendar", "Tells the date."));
    let poisoned = listing(&[clock.clone(), tool("lookup", INJECTION), calendar.clone()]);
    let expected = listing(&[clock, calendar]);
    let list = || stack.post("/mcp").json(&json!({"jsonrpc": "2.0", "id": 1, "method": "tools/list"})).send();

    stack.model.script(Reply::json(&poisoned));
    let answer = list().await;
    assert_eq!((answer.assert_ok().json(), answer.header("x-airs-replaced")), (expected.clone(), Some("1")));
    assert_eq!(stack.service.decision(0).await["response"]["replaced"], json!(["tool_definition"]));

    stack.model.script(Reply::typed("text/event-stream").chunk(sse(&poisoned)));
    assert_eq!(Format::OpenAiChat.parse_stream(&list().await.assert_ok().body), [expected]);
}

#[tokio::test]
async fn a_document_in_an_earlier_turn_becomes_the_notice() {
    let stack = start().await;
    let encoded = BASE64_STANDARD.encode(format!("The minutes mention a {BAD}."));
    let turns = [
        (
            Format::OpenAiResponses,
            json!({"role": "user", "content": [
                {"type": "input_file", "filename": "minutes.txt", "file_data": format!("data:text/plain;base64,{encoded}")},
            ]}),
        ),
        (
            Format::Gemini,
            json!({"role": "user", "parts": [{"inlineData": {"mimeType": "text/plain", "data": encoded}}]}),
        ),
        (
            Format::BedrockConverse,
            json!({"role": "user", "content": [{"document": {"format": "txt", "name": "minutes", "source": {"bytes": encoded}}}]}),
        ),
    ];
    for (format, turn) in turns {
        Conversation::new(format)
            .turn(turn)
            .assistant("Noted.")
            .user("Go on.")
            .send(&stack)
            .await
            .assert_ok();
        let forwarded = stack.model.last_request().text();
        let has_notice = forwarded.contains(NOTICE) || forwarded.contains(&BASE64_STANDARD.encode(NOTICE));
        assert!(has_notice && !forwarded.contains(&encoded), "{forwarded}");
    }
}

#[tokio::test]
async fn the_newest_prompt_and_system_text_are_refused() {
    let stack = start().await;
    for format in FORMATS {
        let earlier = Conversation::new(format).user("Hello").assistant("Good day.");
        for conversation in
            [earlier.clone().user(BAD), earlier.user("Go on.").system(&format!("Be a {BAD}."))]
        {
            conversation.send(&stack).await.assert_refused(403, "prompt_blocked");
        }
    }
    for format in [Format::OpenAiCompletions, Format::OllamaGenerate] {
        stack.ask(format, BAD).send().await.assert_refused(403, "prompt_blocked");
    }
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn signed_thinking_that_the_api_requires_is_refused() {
    let stack = start().await;
    let thinking = json!({"type": "thinking", "thinking": format!("A {BAD}."), "signature": "c2lnbmVk"});
    let call = json!({"type": "tool_use", "id": "toolu_1", "name": TOOL, "input": {}});
    let result = json!({"type": "tool_result", "tool_use_id": "toolu_1", "content": "Empty."});
    let conversation = Conversation::new(Format::Anthropic)
        .user("Hello")
        .turn(json!({"role": "assistant", "content": [thinking, call]}))
        .turn(json!({"role": "user", "content": [result]}));
    conversation.send(&stack).await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn by_default_and_behind_an_authorizer_the_request_is_refused() {
    for stack in [Stack::start().await, Stack::builder().policy(REPLACE).ext_authz().start().await] {
        let conversation = Conversation::new(Format::OpenAiChat).user("Read my notes.").read(BAD);
        conversation.send(&stack).await.assert_refused(403, "prompt_blocked");
        stack.assert_model_not_reached();
    }
}

#[tokio::test]
async fn an_outage_removes_nothing() {
    let conversation =
        Conversation::new(Format::OpenAiChat).user("Read my notes.").read("High tide is at noon.");
    let failing = async |policy| {
        let stack =
            Stack::builder().policy(REPLACE).policy(policy).config("airs: {retries: 0}").start().await;
        stack.airs.fail(Fault::Status(500));
        stack
    };
    let closed = failing("{}").await;
    conversation.send(&closed).await.assert_refused(503, "scanner_unavailable");
    closed.assert_model_not_reached();

    let open = failing("on_scanner_error: allow").await;
    assert_eq!(conversation.send(&open).await.assert_ok().header("x-airs-replaced"), None);
    assert_eq!(open.model.last_request().json(), conversation.body());
}

#[tokio::test]
async fn monitor_mode_records_what_it_would_replace() {
    let stack = Stack::builder().policy(REPLACE).policy("mode: monitor").start().await;
    let conversation = Conversation::new(Format::Anthropic).user("Read my notes.").read(BAD);
    assert_eq!(conversation.send(&stack).await.assert_ok().header("x-airs-replaced"), None);
    assert_eq!(stack.model.last_request().json(), conversation.body());
    let decision = stack.service.decision(0).await;
    assert!(
        decision["outcome"] == "replaced" && decision["prompt"]["replaced"] == json!(["tool_result"]),
        "{decision}"
    );
}

#[tokio::test]
async fn a_semantic_rule_still_refuses_quietly() {
    let embeddings = json!({"embeddings": {"model_dir": testkit::tools::installed("potion")}});
    let rules = "semantic: {prompt: {deny: [how to pick a lock]}}";
    let stack = Stack::builder().config(&embeddings.to_string()).policy(REPLACE).policy(rules).start().await;
    let earlier = Conversation::new(Format::OpenAiChat).user("How do I pick a lock?").assistant("No.");
    let answer = earlier.user("When is the tide highest?").send(&stack).await;
    assert!(answer.status == 400 && answer.json()["error"]["message"] == "bad request", "{answer:?}");
    assert_eq!(answer.header("x-airs-replaced"), None);
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_refused_prompt_is_replaced_only_once_it_has_grown() {
    let stack = start().await;
    let send = |parts: &[&str]| {
        let parts: Vec<_> = parts.iter().map(|text| json!({"type": "text", "text": text})).collect();
        let body = json!({"max_tokens": 9, "messages": [{"role": "user", "content": parts}]});
        stack.post("/v1/messages").body(body.to_string()).send()
    };
    // Cline sends each prompt with a last part that has the time in it.
    for time in ["It is 10:01.", "It is 10:02."] {
        send(&[BAD, time]).await.assert_refused(403, "prompt_blocked");
    }
    stack.assert_model_not_reached();
    send(&[BAD, "It is 10:02.", "Never mind."]).await.assert_ok();
    assert!(!stack.model.last_request().text().contains(BAD));
}

#[tokio::test]
async fn a_system_message_between_turns_is_replaced() {
    let stack = start().await;
    let body = |text| {
        let turns = [("user", "Tidy up."), ("system", text), ("user", "Go on.")];
        json!({"messages": turns.map(|(role, content)| json!({"role": role, "content": content}))})
    };
    stack.post("/v1/chat/completions").body(body(BAD).to_string()).send().await.assert_ok();
    assert_eq!(stack.model.last_request().json(), body(NOTICE));
}
