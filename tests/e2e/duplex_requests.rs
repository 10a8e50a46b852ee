//! Requests that Envoy streams to the service in FULL_DUPLEX_STREAMED mode.

use bytes::Bytes;
use testkit::formats::prose;
use testkit::{BAD, Call, Encoding, Format, INJECTION, PII, PII_MASKED};

use crate::harness::{ReplyMode, Stack, StackBuilder};

fn builder() -> StackBuilder {
    let modes = "processing_mode: {request_body_mode: FULL_DUPLEX_STREAMED, request_trailer_mode: SEND}";
    Stack::builder().envoy_beside("processing_mode", modes)
}

fn body(prompt: &str) -> Bytes {
    Format::OpenAiChat.request(prompt, false).to_string().into()
}

/// The ways in which a client can send one chat request.
fn calls(stack: &Stack, prompt: &str) -> [Call; 4] {
    let pieces: Vec<_> = body(prompt).chunks(7).map(Bytes::copy_from_slice).collect();
    let chunked =
        stack.post("/v1/chat/completions").header("content-type", "application/json").chunks(pieces);
    [stack.chat(prompt), stack.chat(prompt).http2(), chunked.clone().trailer("x-sum", "1"), chunked]
}

#[tokio::test]
async fn they_are_judged_whole() {
    for mode in ReplyMode::BOTH {
        let builder = builder().policy("profile: mask-allow").envoy_flags(&["--upstream-http2"]);
        let stack = builder.reply_mode(mode).start().await;
        for call in calls(&stack, INJECTION) {
            call.send().await.assert_refused(403, "prompt_blocked");
        }
        stack.assert_model_not_reached();
        for call in calls(&stack, "Hi") {
            call.header("x-airs-blocked", "false").send().await.assert_ok();
            let request = stack.model.last_request();
            assert_eq!((&request.body, request.header("x-airs-blocked")), (&body("Hi"), None));
        }
        for call in calls(&stack, PII).into_iter().chain([stack.chat(PII).encoded(Encoding::Gzip)]) {
            call.send().await.assert_ok();
            let request = stack.model.last_request();
            assert_eq!((&request.body, request.header("content-encoding")), (&body(PII_MASKED), None));
        }
        stack.chat("Hi").trailer("x-sum", "1").send().await.assert_ok();
        assert_eq!(stack.model.last_request().trailers["x-sum"], "1");
        stack.model.say(BAD);
        assert!(!stack.chat("Hi").send().await.assert_refused(403, "response_blocked").contains(BAD));
    }
}

#[tokio::test]
async fn they_may_be_empty() {
    let stack = builder().start().await;
    let cancel = || stack.post("/v1/responses/resp_1/cancel");
    for call in
        [stack.get("/v1/models"), cancel().chunks([""]), cancel().chunks([""; 0]).trailer("x-sum", "1")]
    {
        call.send().await;
        assert!(matches!(&stack.model.take_requests()[..], [request] if request.body.is_empty()));
    }
}

#[tokio::test]
async fn they_keep_to_the_limit_unless_their_path_is_skipped() {
    let builder = builder().config("limits: {request_bytes: 3MiB}").policy("skip_paths: [/raw]");
    let stack = builder.start().await;
    let padded = |size| Bytes::from([&body("Hi")[..], &vec![b' '; size]].concat());
    let send =
        |path, size| stack.post(path).header("content-type", "application/json").body(padded(size)).send();

    send("/v1/chat/completions", 3 << 20).await.assert_refused(413, "too_large");
    stack.assert_model_not_reached();
    for (path, size) in [("/v1/chat/completions", 2 << 20), ("/raw", 4 << 20)] {
        send(path, size).await;
        assert!(stack.model.last_request().body == padded(size), "{path}");
    }
    stack.service.wait_for_metric("held_bytes", &[], 0.0).await;
}

#[tokio::test]
async fn monitor_mode_lets_them_pass_and_records_the_verdict() {
    let stack = builder().policy("mode: monitor").start().await;
    let prompt = format!("{} {INJECTION}", prose(100));
    stack.chat(&prompt).send().await.assert_ok();
    assert_eq!(stack.model.last_request().body, body(&prompt));
    assert_eq!(stack.service.decision(0).await["code"], "prompt_blocked");
}
