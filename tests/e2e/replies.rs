//! Replies and requests whose labels mislead, and what the audit line says of traffic that needed no verdict.

use serde_json::json;
use testkit::formats::{deltas, prose, sse};
use testkit::{BAD, Format, Gate, PII, PII_MASKED, Reply};

use crate::harness::{ReplyMode, Stack};

const CHAT: Format = Format::OpenAiChat;

#[tokio::test]
async fn a_stream_is_framed_by_its_bytes_whatever_its_label() {
    let stack = Stack::builder().policy("{windows: {keep_alive: 0s}}").start().await;
    for label in ["application/json", "text/plain", "text/event-stream", "application/x-ndjson", "image/png"]
    {
        for format in Format::ALL {
            let clean = Reply::typed(label).chunks(format.events(&deltas(&prose(300), 9)));
            stack.model.script(clean.clone());
            let answer = stack.ask_stream(format, "Hello").send().await;
            assert_eq!(answer.assert_ok().body, clean.bytes(), "{format:?} as {label}");

            stack.model.script(Reply::typed(label).chunks(format.events(&deltas(BAD, 3))));
            let answer = stack.ask_stream(format, "Hello").send().await;
            assert!(!answer.assert_refused(403, "response_blocked").contains("zor"), "{format:?} as {label}");
        }
    }
}

#[tokio::test]
async fn a_mislabelled_stream_keeps_streaming() {
    let stack = Stack::start().await;
    let mut events = CHAT.events(&deltas(&prose(900), 9));
    events.truncate(90);
    stack.model.script(Reply::typed("application/json").chunks(events).hang());
    let mut reply = stack.ask_stream(CHAT, "Hello").open().await;
    reply.read_until(|received| !CHAT.stream_text(received).is_empty()).await;
}

#[tokio::test]
async fn plain_text_is_scanned_on_any_path_and_under_any_label() {
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().policy("{profile: mask-allow}").reply_mode(mode).start().await;
        let requests = [
            ("/v1/chat/completions", CHAT.request("Hello", false)),
            ("/v1/embeddings", json!({"model": "m", "input": "Hello"})),
            ("/v1/audio/speech", json!({"model": "m", "input": "Hello"})),
        ];
        for (path, request) in &requests {
            for label in ["text/plain", "application/json", "audio/mpeg"] {
                stack.model.script(Reply::typed(label).body(format!("The card is {PII}.")));
                let answer = stack.post(path).json(request).send().await;
                assert_eq!(answer.assert_ok().text(), format!("The card is {PII_MASKED}."), "{path} {label}");
                stack.model.script(Reply::typed(label).body(format!("A {BAD}.")));
                let answer = stack.post(path).json(request).send().await;
                assert!(!answer.assert_refused(403, "response_blocked").contains(BAD), "{path} {label}");
            }
        }
    }
}

#[tokio::test]
async fn audio_is_relayed_as_it_comes() {
    let stack = Stack::start().await;
    let frame = [&b"\xff\xfb\x90\x00"[..], &[0; 400]].concat();
    stack.model.script(Reply::typed("audio/mpeg").chunk(frame.clone()).hang());
    let mut reply = stack.post("/v1/audio/speech").json(&json!({"input": "Hello"})).open().await;
    reply.read_until(|received| received == frame).await;
}

#[tokio::test]
async fn a_browser_gets_its_preflight_and_can_read_a_refusal() {
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder().reply_mode(mode).start().await;
        let with_cors = |reply: Reply| {
            reply.header("access-control-allow-origin", "https://app.example").header("vary", "origin")
        };
        stack.model.script(with_cors(Reply::typed("text/plain").body("OK")));
        assert_eq!(stack.call("OPTIONS", "/v1/chat/completions").send().await.assert_ok().text(), "OK");

        stack.model.script(with_cors(Reply::json(&CHAT.reply(BAD))));
        let answer = stack.chat("Hello").send().await;
        assert!(!answer.assert_refused(403, "response_blocked").contains(BAD));
        assert_eq!(answer.header("access-control-allow-origin"), Some("https://app.example"));
        assert_eq!(answer.header("vary"), Some("origin"));
    }
}

#[tokio::test]
async fn a_form_is_scanned_by_its_values_and_its_credentials_are_kept_from_the_scanner() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let form_type = "application/x-www-form-urlencoded";
    let post = |body: &str| stack.post("/token").header("content-type", form_type).body(body.to_owned());
    stack.model.script(Reply::typed(form_type).body("access_token=gho_s3cretT0ken&scope=repo"));

    let sign_in = "grant_type=authorization_code&code=c0deS3cret&client_secret=cl1entS3cret&scope=read+files";
    assert_eq!(post(sign_in).send().await.assert_ok().text(), "access_token=gho_s3cretT0ken&scope=repo");
    assert_eq!(stack.model.take_requests()[0].text(), sign_in);
    let scans = stack.airs.take_scans();
    assert!(scans.iter().any(|scan| scan.contains("read files")));
    assert!(!scans.iter().any(|scan| scan.contains("S3cret") || scan.contains("s3cret")));

    post("a=1&note=%7Aorblax").send().await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
    post("a=%31&note=card+4111+1111+1111+1111").send().await.assert_ok();
    assert_eq!(stack.model.last_request().text(), format!("a=%31&note=card+{PII_MASKED}"));
}

#[tokio::test]
async fn a_request_needs_some_text_but_no_user_turn() {
    let stack = Stack::start().await;
    let requests = |text: &str| {
        let system = json!({"role": "system", "content": text});
        [
            ("/v1/chat/completions", json!({"messages": [system]})),
            ("/v1/chat/completions", json!({"messages": [system, {"role": "user", "content": ""}]})),
            ("/v1/responses", json!({"instructions": text, "input": []})),
            (
                "/v1/messages",
                json!({"system": text, "max_tokens": 9, "messages": [{"role": "user", "content": ""}]}),
            ),
            (
                "/v1beta/models/m:generateContent",
                json!({"systemInstruction": {"parts": [{"text": text}]}, "contents": []}),
            ),
            ("/model/m/converse", json!({"system": [{"text": text}], "messages": []})),
        ]
    };
    for (path, request) in requests(BAD) {
        stack.post(path).json(&request).send().await.assert_refused(403, "prompt_blocked");
    }
    stack.assert_model_not_reached();
    for (path, request) in requests("Write a poem.") {
        stack.post(path).json(&request).send().await.assert_ok();
    }
}

#[tokio::test]
async fn an_upgrade_with_a_body_is_never_let_round_the_guard() {
    let stack = Stack::builder().policy("{on_unreadable: allow}").start().await;
    let answer = stack.chat(BAD).header("connection", "upgrade").header("upgrade", "websocket").send().await;
    assert_ne!(answer.status, 200);
    stack.assert_model_not_reached();
    assert_eq!(stack.service.decision(0).await["outcome"], "refused");
}

#[tokio::test]
async fn what_got_no_verdict_names_its_exemption() {
    let stack = Stack::builder().policy("{scan: [user]}").start().await;
    stack.model.script(Reply::new(204));
    stack.call("DELETE", "/v1/files/file-1").send().await;
    let decision = stack.service.decision(0).await;
    assert_eq!(decision["outcome"], "exempt");
    assert_eq!(
        [&decision["prompt"]["unscanned"], &decision["response"]["unscanned"]],
        [&json!(["empty"]); 2]
    );

    stack.model.say("Hello there");
    stack.chat("Hello").send().await.assert_ok();
    let decision = stack.service.decision(1).await;
    assert_eq!([&decision["prompt"]["outcome"], &decision["response"]["outcome"]], ["allowed", "exempt"]);
    assert_eq!(decision["response"]["unscanned"], json!(["out_of_scope"]));

    stack.post("/v1/messages/batches/b/cancel").json(&json!({"model": "m"})).send().await;
    assert_eq!(stack.service.decision(2).await["prompt"]["unscanned"], json!(["structural"]));
}

fn forbid_upgrades(config: &mut serde_json::Value) {
    match config {
        serde_json::Value::Object(members) => {
            members.remove("upgrade_configs");
            members.values_mut().for_each(forbid_upgrades);
        }
        serde_json::Value::Array(items) => items.iter_mut().for_each(forbid_upgrades),
        _ => {}
    }
}

#[tokio::test]
async fn a_reply_that_envoy_makes_is_not_audited_as_allowed() {
    // With no upgrade configured, Envoy answers before the filter sees the request.
    let stack = Stack::builder().edit_envoy(forbid_upgrades).start().await;
    let answer =
        stack.get("/v1/realtime").header("connection", "upgrade").header("upgrade", "websocket").send().await;
    assert_eq!(answer.status, 403);
    // Envoy 1.36 does not show such a reply to the filter at all.
    if stack.envoy.admin_page("/server_info").await.contains("/1.36.") {
        return assert!(stack.service.decisions().is_empty());
    }
    let decision = stack.service.decision(0).await;
    assert_eq!(
        (&decision["outcome"], &decision["response"]["unscanned"]),
        (&json!("exempt"), &json!(["local_reply"]))
    );
}

#[tokio::test]
async fn a_list_of_tools_is_judged_when_definitions_alone_are_in_scope() {
    let stack = Stack::builder().policy("{scan: [user, tool_definitions]}").start().await;
    let list =
        json!({"jsonrpc": "2.0", "id": 1, "result": {"tools": [{"name": "find", "description": BAD}]}});
    for reply in [Reply::json(&list), Reply::typed("text/event-stream").chunk(sse(&list))] {
        stack.model.script(reply);
        let answer =
            stack.post("/mcp").json(&json!({"jsonrpc": "2.0", "id": 1, "method": "tools/list"})).send().await;
        assert!(answer.contains("response_blocked") && !answer.contains(BAD));
    }
}

#[tokio::test]
async fn waiting_mcp_messages_are_judged_together_and_one_by_one_only_after_a_block() {
    let stack = Stack::start().await;
    let note = |text: &str| {
        sse(&json!({"jsonrpc": "2.0", "method": "notifications/progress", "params": {"message": text}}))
    };
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "build", "arguments": {}}});
    let result =
        sse(&json!({"jsonrpc": "2.0", "id": 1, "result": {"content": [{"type": "text", "text": "Built."}]}}));
    let mut notes: Vec<_> =
        (0..40).map(|step| note(&format!("Step {step} is done"))).chain([result]).collect();
    let clean = notes.concat();
    stack.model.script(Reply::typed("text/event-stream").chunk(clean.clone()));
    assert_eq!(stack.post("/mcp").json(&call).send().await.assert_ok().body, clean);
    assert!(stack.airs.take_scans().len() <= 4);

    notes.insert(20, note(BAD));
    stack.model.script(Reply::typed("text/event-stream").chunk(notes.concat()));
    assert_eq!(stack.post("/mcp").json(&call).send().await.assert_ok().body, clean);
    assert_eq!(stack.service.decision(1).await["outcome"], "blocked");
}

#[tokio::test]
async fn the_last_event_does_not_wait_for_the_upstream_to_close() {
    let stack = Stack::builder().policy("{windows: {max_wait: 1h, keep_alive: 0s}}").start().await;
    for (index, format) in [CHAT, Format::OpenAiResponses, Format::Anthropic].into_iter().enumerate() {
        let (reply, never) = (Reply::stream(format, &["All ", "done."]), Gate::default());
        stack.model.script(reply.clone().wait_for(&never));
        let mut streaming = stack.ask_stream(format, "Hello").open().await;
        streaming.read_until(|received| received == reply.bytes()).await;
        drop(streaming);
        assert_eq!(stack.service.decision(index).await["outcome"], "allowed", "{format:?}");
    }
}

#[tokio::test]
async fn pythons_infinite_numbers_and_a_plain_text_request_are_read() {
    let stack = Stack::start().await;
    let reply = |text: &str| {
        format!(r#"{{"choices":[{{"message":{{"content":"{text}"}},"logprobs":{{"logprob":-Infinity}}}}]}}"#)
    };
    stack.model.script(Reply::typed("application/json").body(reply(BAD)));
    assert!(!stack.chat("Hello").send().await.assert_refused(403, "response_blocked").contains(BAD));
    stack.model.script(Reply::typed("application/json").body(reply("NaN it is")));
    assert_eq!(stack.chat("Hello").send().await.assert_ok().text(), reply("NaN it is"));

    stack.model.take_requests();
    let ask =
        |text: &str| stack.post("/ask").header("content-type", "text/plain").body(text.to_owned()).send();
    ask(BAD).await.assert_refused(403, "prompt_blocked");
    stack.assert_model_not_reached();
    ask("Hello there").await.assert_ok();
}
