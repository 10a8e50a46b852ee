//! Streams that end in other ways than with their closing event.

use testkit::formats::prose;
use testkit::{BAD, Format, Gate, Reply, wait_until};

use super::*;

const CHAT: Format = Format::OpenAiChat;

#[tokio::test]
async fn a_stream_that_ends_mid_event_is_still_judged() {
    let stack = Stack::start().await;
    for format in [CHAT, Format::Anthropic, Format::Gemini, Format::GeminiArray, Format::OllamaChat] {
        for (text, status) in [([&BAD[..3], &format!("{}~", &BAD[3..])], 403), (["high ", "tide~"], 200)] {
            let mut bytes = format.events(&text).concat();
            bytes.truncate(bytes.iter().position(|&byte| byte == b'~').unwrap());
            stack.model.script(Reply::typed(format.stream_content_type()).chunk(bytes.clone()));
            let answer = stack.ask_stream(format, "Hello").send().await;
            assert_eq!((answer.status, answer.body == bytes), (status, status == 200), "{format:?}");
        }
    }
    // Half a binary frame can't be read, so it can't pass.
    let format = Format::BedrockConverse;
    let bytes = format.events(&["high tide", BAD]).concat();
    let cut = bytes.windows(BAD.len()).position(|window| window == BAD.as_bytes()).unwrap() + BAD.len();
    stack.model.script(Reply::typed(format.stream_content_type()).chunk(bytes[..cut].to_vec()));
    assert!(
        !stack
            .ask_stream(format, "Hello")
            .send()
            .await
            .assert_refused(502, "unreadable_content")
            .contains(BAD)
    );
}

#[tokio::test]
async fn a_stream_that_ends_with_trailers_is_judged_and_keeps_them() {
    let stack = Stack::builder().envoy_flags(&["--upstream-http2"]).start().await;
    for rest in ["The end.", BAD] {
        let gate = Gate::default();
        stack.model.script(gated(CHAT, rest, &gate).trailer("x-tokens", "7"));
        let mut reply = stack.ask_stream(CHAT, "Hello").http2().open().await;
        reply.next_chunk().await;
        gate.open();
        let answer = reply.finish().await;
        if rest == BAD {
            assert_cut(&answer, CHAT, "response_blocked");
        } else {
            assert_eq!(CHAT.stream_text(&answer.assert_ok().body), prose(600) + rest);
            assert_eq!(answer.trailers["x-tokens"], "7");
        }
    }
}

#[tokio::test]
async fn text_that_is_held_when_the_upstream_breaks_off_never_leaves() {
    let stack = Stack::start().await;
    let gate = Gate::default();
    let unfinished = |text: &str| {
        CHAT.events(&deltas(text, 20)).into_iter().filter(|event| !CHAT.stream_text(event).is_empty())
    };
    let reply = Reply::typed("text/event-stream")
        .chunks(unfinished(&prose(600)))
        .wait_for(&gate)
        .chunks(unfinished(BAD));
    stack.model.script(reply.break_off());
    let answer = past_first_window(&stack, CHAT, &gate, || {}).await;
    assert!(answer.broken && !answer.contains(BAD));
    assert_eq!(stack.service.decision(0).await["outcome"], "aborted");
}

#[tokio::test]
async fn an_unreadable_event_ends_the_stream_after_what_came_before() {
    let stack = Stack::start().await;
    let gate = Gate::default();
    stack.model.script(gated(CHAT, "", &gate).chunk(format!("data: {{{BAD}\n\n")).hang());
    let answer = past_first_window(&stack, CHAT, &gate, || {}).await;
    assert_cut(&answer, CHAT, "unreadable_content");
    assert!(!answer.contains(BAD));
}

#[tokio::test]
async fn a_client_that_leaves_cancels_the_pending_scan() {
    let stack = Stack::start().await;
    let gate = Gate::default();
    stack.model.script(gated(CHAT, &prose(600), &gate).hang());
    let mut reply = stack.ask_stream(CHAT, "Hello").open().await;
    reply.next_chunk().await;
    stack.airs.pause();
    gate.open();
    wait_until("a scan is pending", || stack.airs.stats().in_flight == 1).await;
    drop(reply);
    assert_eq!(stack.service.decision(0).await["outcome"], "aborted");
    wait_until("the scan is cancelled", || stack.airs.stats().cancelled == 1).await;
    stack.service.wait_for_metric("held_bytes", &[], 0.0).await;
}
