//! Streams in no known format, shaped like those of real servers.

use bytes::Bytes;
use serde_json::{Value, json};
use testkit::formats::sse;
use testkit::{PII, PII_MASKED};

use super::*;

const CHAT: Format = Format::OpenAiChat;

/// One event for a token, its number, and the text up to and with it.
type Shape = fn(&str, usize, &str) -> Value;

const TGI: Shape =
    |token, count, _| json!({"index": count + 1, "token": {"id": 42, "text": token, "special": false}});
const SGLANG: Shape =
    |_, _, so_far| json!({"text": so_far, "meta_info": {"id": "9f2c1e77b0", "finish_reason": null}});
const VERCEL: Shape =
    |token, _, _| json!({"type": "text-delta", "id": "msg_68679a454370819ca74c8eb3d04", "delta": token});
const JSON_RPC: Shape =
    |token, _, _| json!({"jsonrpc": "2.0", "method": "chat/token", "params": {"content": token}});
const LABELLED: Shape =
    |token, _, _| json!({"conversation": "3f0c6c1e-5d9b-4c3a", "channel": "final answer", "piece": token});

fn events(shape: Shape, text: &str) -> Vec<Bytes> {
    let mut so_far = String::new();
    let event = |(count, token): (usize, &String)| {
        so_far += token;
        sse(&shape(token, count, &so_far))
    };
    deltas(text, 4).iter().enumerate().map(event).collect()
}

async fn generate(stack: &Stack, events: Vec<Bytes>) -> Answer {
    stack.model.script(Reply::typed("text/event-stream").chunks(events));
    stack.post("/generate_stream").json(&json!({"inputs": "Hello"})).send().await
}

#[tokio::test]
async fn a_match_over_several_events_is_blocked_or_masked() {
    let stack = Stack::builder().policy("{profile: mask-allow, windows: {keep_alive: 0s}}").start().await;
    for shape in [TGI, SGLANG, VERCEL, JSON_RPC, LABELLED] {
        let answer = generate(&stack, events(shape, &format!("A {BAD} here"))).await;
        assert!(!answer.assert_refused(403, "response_blocked").contains("zo"), "{}", shape("", 0, ""));

        let answer = generate(&stack, events(shape, &format!("{PII} is the card, and {PII} again."))).await;
        let expected = events(shape, &format!("{PII_MASKED} is the card, and {PII_MASKED} again.")).concat();
        assert_eq!(answer.assert_ok().text(), String::from_utf8(expected).unwrap());
    }
}

#[tokio::test]
async fn a_long_stream_arrives_whole_and_is_billed_about_once() {
    let stack = Stack::builder().policy("{windows: {keep_alive: 0s}}").start().await;
    for (shape, characters) in [(TGI, 20_000), (SGLANG, 2400), (VERCEL, 2400), (LABELLED, 2400)] {
        stack.airs.take_scans();
        let stream = events(shape, &prose(characters));
        assert_eq!(generate(&stack, stream.clone()).await.assert_ok().body, stream.concat());
        let billed: usize = stack.airs.scans().iter().map(|scan| scan.billed_characters()).sum();
        assert!((characters..characters * 2).contains(&billed), "{billed} for {}", shape("", 0, ""));
    }
}

#[tokio::test]
async fn a_whole_event_leaves_although_its_stream_stays_open() {
    let stack = Stack::builder().policy("{windows: {max_wait: 100ms, keep_alive: 0s}}").start().await;
    let gate = Gate::default();
    let [first, second] =
        ["The job has started", "Half of it is done"].map(|text| sse(&json!({"message": text})));
    stack.model.script(
        Reply::typed("text/event-stream").chunk(first.clone()).wait_for(&gate).chunk(second.clone()).hang(),
    );
    let mut reply = stack.post("/jobs").json(&json!({"task": "Count"})).open().await;
    reply.read_until(|received| received == first).await;
    gate.open();
    reply.read_until(|received| received.ends_with(&second)).await;
}

#[tokio::test]
async fn a_string_of_the_first_event_alone_does_not_hold_the_stream() {
    // No timer is short enough to help.
    let stack = Stack::builder().policy("{windows: {max_wait: 1h, keep_alive: 0s}}").start().await;
    for path in ["/api/chat", "/assistant"] {
        let start = sse(&json!({"type": "start", "messageId": "msg-1", "title": "A walk by the sea"}));
        let reply = Reply::typed("text/event-stream").chunk(start).chunks(events(VERCEL, &prose(600)));
        stack.model.script(reply.hang());
        let request = json!({"messages": [{"role": "user", "parts": [{"type": "text", "text": "Hello"}]}]});
        let mut reply = stack.post(path).json(&request).open().await;
        reply.read_until(|received| CHAT.parse_stream(received).len() > 10).await;
    }
}

#[tokio::test]
async fn the_lines_of_vercels_data_stream_are_joined() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let stream = |text: &str| {
        let lines: String = deltas(text, 4).iter().map(|token| format!("0:{}\n", json!(token))).collect();
        format!("f:{{\"messageId\":\"msg-1\"}}\n{lines}d:{{\"finishReason\":\"stop\"}}\n")
    };
    let request = CHAT.request("Hello", false);
    stack.model.script(Reply::typed("text/plain; charset=utf-8").body(stream(&format!("A {BAD}."))));
    let answer = stack.post("/api/chat").json(&request).send().await;
    assert!(!answer.assert_refused(403, "response_blocked").contains("zo"));
    stack.model.script(Reply::typed("text/plain; charset=utf-8").body(stream(&format!("Pay {PII}."))));
    let answer = stack.post("/api/chat").json(&request).send().await;
    assert_eq!(answer.assert_ok().text(), stream(&format!("Pay {PII_MASKED}.")));
}

#[tokio::test]
async fn a_streamed_answer_that_looks_like_json_is_masked_as_it_is_in_one_piece() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    for text in [format!(r#"{{"a": 1}} The card is {PII}"#), format!("[{}, 2]", testkit::PII_DIGITS)] {
        stack.model.say(&text);
        for format in Format::ALL {
            let whole = stack.ask(format, "Hello").send().await.assert_ok().json();
            let streamed = stack.ask_stream(format, "Hello").send().await;
            assert_eq!(Some(&*format.stream_text(&streamed.assert_ok().body)), format.reply_text(&whole));
            assert!(!streamed.contains("4111"), "{format:?}");
        }
    }
}
