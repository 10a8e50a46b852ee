//! Habits of real providers and clients that their APIs' documentation does not mention.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testkit::formats::{deltas, named_sse, prose, responses};
use testkit::{BAD, Format, PII, PII_DIGITS, PII_MASKED, Reply};

use super::*;

/// Gets a token, and all of the text up to and including it.
type Event = fn(&str, &str) -> Vec<Value>;

#[tokio::test]
async fn odd_streams_are_joined_masked_and_paid_for_once() {
    let shapes: [(&str, &str, Event); 5] = [
        ("Together AI", "/v1/chat/completions", |token, _| {
            vec![json!({"choices": [{"text": token, "delta": {"content": token}}]})]
        }),
        ("Perplexity", "/chat/completions", |token, all| {
            vec![json!({"choices": [{"message": {"content": all}, "delta": {"content": token}}]})]
        }),
        ("Cohere", "/v2/chat", |token, _| vec![json!({"delta": {"message": {"content": {"text": token}}}})]),
        ("Gemini", "/chat", |token, _| vec![Format::Gemini.reply(token)]),
        ("Nova", "/model/nova/invoke-with-response-stream", |token, all| {
            let index = all.len();
            let delta = json!({"contentBlockDelta": {"contentBlockIndex": index, "delta": {"text": token}}});
            vec![delta, json!({"contentBlockStop": {"contentBlockIndex": index}})]
        }),
    ];
    let stack = Stack::builder()
        .policy("{profile: mask-allow, windows: {first: 12, largest: 12, tail: 10}}")
        .start()
        .await;
    let whole = Stack::builder().policy("{profile: mask-allow, include_prompt: false}").start().await;
    for (provider, path, event) in shapes {
        let ask = async |stack: &Stack, text: &str| {
            let events = deltas(text, 3).into_iter().scan(String::new(), |all, token| {
                *all += &token;
                Some(event(&token, all))
            });
            stack.model.script(event_stream(events.flatten()).paced(std::time::Duration::from_millis(5)));
            stack.post(path).json(&Format::OpenAiChat.request("Hi", true)).send().await
        };
        let answer = ask(&stack, &format!("It is so {BAD}")).await;
        assert!(answer.contains("response_blocked") && !answer.contains(&BAD[..3]), "{provider}");
        whole.airs.take_scans();
        let text = format!("Card {PII}");
        let answer = ask(&whole, &text).await;
        assert!(answer.assert_ok().contains("XXX") && !answer.text().contains("111"), "{provider}");
        assert_eq!(whole.airs.stats().billed_characters, "Hi".len() + text.len(), "{provider}");
    }
}

#[tokio::test]
async fn a_stream_with_no_content_type_or_with_pings_passes() {
    let stack = Stack::start().await;
    let format = Format::OpenAiResponses;
    for (text, status) in [("At noon", 200), (BAD, 403)] {
        let reply = Reply::new(200)
            .chunk("event: ping\ndata: 2026-01-01 10:00:00.1\n\n")
            .chunks(format.events(&deltas(text, 3)));
        stack.model.script(reply.clone());
        let answer = stack.ask_stream(format, "Hello").send().await;
        assert_eq!((answer.status, answer.body == reply.bytes()), (status, status == 200));
    }
}

#[tokio::test]
async fn an_altered_echo_of_the_tools_does_not_use_up_the_first_window() {
    let stack = Stack::start().await;
    let mut events = responses::events(&[BAD]);
    events[0]["response"]["tools"] = json!([{"name": "tide", "description": prose(1000)}]);
    let (first, rest) = (named_sse(&events[0]), events[1..].iter().map(named_sse));
    stack.model.script(
        Reply::typed("text/event-stream")
            .chunk(first)
            .pause(std::time::Duration::from_millis(200))
            .chunks(rest),
    );
    assert_reply_blocked(&stack.ask_stream(Format::OpenAiResponses, "Hello").send().await);
}

#[tokio::test]
async fn parallel_vertex_calls_are_masked_apart() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let calls = |card: &str| {
        let call = |to| {
            let piece =
                json!({"partialArgs": [{"jsonPath": "$.to", "stringValue": to}], "willContinue": true});
            [json!({"name": "pay", "willContinue": true}), piece, json!({})]
        };
        let parts = call("alice").into_iter().chain(call(card));
        event_stream(parts.map(|call| reply_of(Format::Gemini, vec![json!({"functionCall": call})])))
    };
    stack.model.script(calls(PII));
    assert_eq!(
        stack.ask_stream(Format::Gemini, "Pay").send().await.assert_ok().body,
        calls(PII_MASKED).bytes()
    );
}

#[tokio::test]
async fn media_in_unknown_places_and_repeated_lists_cost_no_quota() {
    let stack = Stack::start().await;
    let png = [&b"\x89PNG\r\n\x1a\n"[..], &[0; 30_000]].concat();
    let encoded = BASE64_STANDARD.encode(&png);
    let video =
        json!({"type": "video_url", "video_url": {"url": format!("data:video/mp4;base64,{encoded}")}});
    stack
        .post("/v1/chat/completions")
        .json(&json!({"messages": [{"role": "user", "content": [video]}]}))
        .send()
        .await
        .assert_ok();
    stack.model.script(Reply::json(&json!({"data": [{"b64_json": encoded}]})));
    stack
        .post("/v1/images/edits")
        .json(&json!({"prompt": "A harbour", "image": encoded}))
        .send()
        .await
        .assert_ok();
    stack.model.script(Reply::typed("application/octet-stream").body(png));
    stack.get("/v1/files/f/content").send().await.assert_ok();
    assert_eq!(stack.service.decision(2).await["response"]["unscanned"], json!(["media"]));
    assert!(stack.airs.stats().billed_characters < 100);
    stack.model.script(Reply::typed("text/plain").body([b"\0\x80 ", BAD.as_bytes()].concat()));
    let answer = stack.get("/v1/files/f/content").send().await;
    assert!(!answer.assert_refused(403, "response_blocked").contains(BAD));

    stack.model.script(Reply::json(&json!({"data": [{"id": "a-model"}]})));
    for scans in [1, 0] {
        stack.airs.take_scans();
        stack.get("/v1/models").send().await.assert_ok();
        assert_eq!(stack.airs.scans().len(), scans);
    }
    // Where a model may read it, the same string is text.
    assert_prompt_blocked(&stack, stack.chat(&format!("{encoded}{BAD}"))).await;
    assert_prompt_blocked(
        &stack,
        stack.post("/generate").json(&json!({"prompt": format!("{encoded}{BAD}")})),
    )
    .await;
}

#[tokio::test]
async fn a_customers_own_json_is_masked_in_ids_and_numbers_too() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let data = json!({"id": PII_DIGITS, "card": PII_DIGITS.parse::<u64>().unwrap()});
    let user = json!({"role": "user", "content": "Hello"});
    let answered = json!({"role": "assistant", "content": [{"text": PII, "logprobs": [{"token": "4111"}]}]});
    let requests = [
        ("/mcp", json!({"jsonrpc": "2.0", "id": 1, "result": {"action": "accept", "content": data}})),
        (
            "/mcp",
            json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"inputResponses": {"a": data}}}),
        ),
        ("/v1/chat/completions", json!({"messages": [{"role": "tool", "content": [data]}]})),
        ("/v1/chat/completions", json!({"messages": [user], "documents": [data]})),
        ("/v1/responses", json!({"input": [user, answered, user]})),
    ];
    stack.model.script(Reply::new(202));
    for (path, request) in requests {
        assert_eq!(stack.post(path).json(&request).send().await.status, 202);
        let sent = stack.model.last_request().text();
        assert!(sent.contains("XXXX") && !sent.contains("4111"), "{sent}");
    }
}

#[tokio::test]
async fn ollama_can_load_and_unload_a_model() {
    let stack = Stack::start().await;
    stack
        .post("/api/generate")
        .json(&json!({"model": "m", "prompt": "", "keep_alive": 0}))
        .send()
        .await
        .assert_ok();
    stack.post("/api/chat").json(&json!({"model": "m", "messages": []})).send().await.assert_ok();
    stack.model.take_requests();
    let instructed = stack.post("/api/generate").json(&json!({"model": "m", "system": "Be brief."}));
    instructed.send().await.assert_ok();
    assert!(stack.airs.scans().iter().any(|scan| scan.contains("Be brief.")));
}
