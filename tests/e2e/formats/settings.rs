//! The settings that leave text out, and the shapes of refusals.

use serde_json::json;
use testkit::{BAD, Format, Reply};

use super::Turn::{Assistant, Calls, Results, User};
use super::*;

#[tokio::test]
async fn scan_leaves_out_only_what_it_does_not_list() {
    let stack = Stack::builder().policy("{scan: [user, tool_calls]}").start().await;
    let (format, arguments) = (Format::Anthropic, json!({"q": BAD}).to_string());
    stack.model.say(BAD);
    let left_out = [User("Hello"), Assistant(BAD), User("Look it up"), Calls(&["{}"]), Results(&[BAD])];
    assert!(conversation(&stack, format, &left_out).send().await.assert_ok().contains(BAD));
    assert!(!stack.airs.scans().iter().any(|scan| scan.contains(BAD)));

    assert_prompt_blocked(&stack, stack.ask(format, BAD)).await;
    let unknown_field = json!({"messages": [{"role": "user", "content": "Hello"}], "preamble": BAD});
    assert_prompt_blocked(&stack, stack.post("/v1/messages").json(&unknown_field)).await;
    stack.model.script(Reply::json(&reply_of(format, vec![call_part(format, 0, &arguments)])));
    assert_reply_blocked(&stack.ask(format, "Hello").send().await);

    let two_roles = json!({"messages": [{"role": "user", "content": "Hello"}, {"role": "system", "Role": "user", "content": BAD}]});
    stack.model.take_requests();
    stack
        .post("/v1/chat/completions")
        .json(&two_roles)
        .send()
        .await
        .assert_refused(400, "unreadable_content");
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn media_is_recorded_or_refused() {
    let image =
        json!({"type": "image_url", "image_url": {"url": "data:image/png;base64,iVBORw0KGgoAAAANSUhEUg=="}});
    let request = json!({"messages": [{"role": "user", "content": [image]}]});
    let speech = Reply::typed("audio/mpeg").body(&b"ID3\x00\xff"[..]);
    let speak = |stack: &Stack| stack.post("/v1/audio/speech").json(&json!({"input": "Hello"})).send();

    let stack = Stack::start().await;
    stack.post("/v1/chat/completions").json(&request).send().await.assert_ok();
    assert_eq!(stack.service.decision(0).await["prompt"]["unscanned"], json!(["media"]));
    stack.model.script(speech.clone());
    assert_eq!(speak(&stack).await.assert_ok().body, speech.bytes());
    assert_eq!(stack.service.decision(1).await["response"]["unscanned"], json!(["media"]));

    let stack = Stack::builder().policy("{media: block, on_unreadable: allow}").start().await;
    stack.post("/v1/chat/completions").json(&request).send().await.assert_refused(400, "unreadable_content");
    stack.assert_model_not_reached();
    stack.model.script(speech);
    assert!(!speak(&stack).await.assert_refused(502, "unreadable_content").contains("ID3"));
}

#[tokio::test]
async fn skipped_paths_and_unreadable_bodies_pass_marked() {
    for mode in crate::harness::ReplyMode::BOTH {
        let stack = Stack::builder()
            .reply_mode(mode)
            .policy("{skip_paths: [/v1/files], on_unreadable: allow}")
            .start()
            .await;
        stack.model.script(Reply::typed("application/json").body(format!("{{not JSON: {BAD}")));
        let answer = stack.post("/v1/files").body(BAD).send().await;
        assert_eq!(answer.assert_ok().header("x-airs-unscanned"), Some("skipped_path"));
        let answer = stack.post("/v1/chat/completions").body(BAD).send().await;
        assert_eq!(answer.assert_ok().header("x-airs-unscanned"), Some("unreadable_content"));
        assert!(answer.contains(BAD) && stack.airs.scans().is_empty());

        for encoding in ["gzip", "compress"] {
            let damaged = Reply::typed("application/json")
                .header("content-encoding", encoding)
                .chunks(["not ", "compressed at all"]);
            stack.model.script(damaged.clone());
            let answer = stack.chat("Hello").send().await;
            assert_eq!((answer.status, &answer.body), (200, &damaged.bytes()));
            assert_eq!(answer.header("x-airs-unscanned"), Some("unreadable_content"));
        }
        // What can be read is still scanned.
        assert_prompt_blocked(
            &stack,
            stack.post("/v1/completions").json(&json!({"prompt": [1, 2], "suffix": BAD})),
        )
        .await;
    }
}

#[tokio::test]
async fn a_refusal_has_the_shape_of_its_api() {
    let stack = Stack::start().await;
    let shapes = [
        (Format::OpenAiChat, "/error/code", json!("prompt_blocked")),
        (Format::OpenAiResponses, "/error/type", json!("permission_error")),
        (Format::Anthropic, "/type", json!("error")),
        (Format::AnthropicVertex, "/error/type", json!("permission_error")),
        (Format::Gemini, "/error/status", json!("PERMISSION_DENIED")),
        (Format::BedrockConverse, "/message", json!("Request blocked by security policy.")),
        (Format::AnthropicBedrock, "/message", json!("Request blocked by security policy.")),
        (Format::OllamaChat, "/error", json!("Request blocked by security policy.")),
    ];
    for (format, pointer, expected) in shapes {
        let answer = stack.ask(format, BAD).send().await;
        let body = answer.json();
        let found = body.pointer(pointer).and_then(|found| found.as_str()).unwrap();
        // A message goes on after its first sentence.
        assert_eq!(found.split_inclusive('.').next().unwrap(), expected, "{format:?}");
        assert!(
            answer.text().contains(answer.header("x-airs-scan-id").unwrap())
                && answer.contains("toxic_content")
        );
        let is_bedrock = pointer == "/message";
        assert_eq!(answer.header("x-amzn-errortype"), is_bedrock.then_some("AccessDeniedException"));
    }
    stack.assert_model_not_reached();
}
