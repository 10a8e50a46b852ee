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

const WORKERS_AI: Shape =
    |token, count, _| json!({"response": token, "p": &"abcdefghijklmnop"[..count % 16]});
const TYPED_MESSAGE: Shape = |token, _, _| json!({"type": "message", "content": token});
const COUNTING_CHAT: Shape =
    |token, count, _| json!({"choices": [{"index": count, "delta": {"content": token}}]});
const CHAT_WITH_COPY: Shape =
    |token, _, _| json!({"choices": [{"delta": {"content": token}, "message": {"content": token}}]});
const GRADIO_DIFF: Shape = |token, _, _| json!({"output": {"data": [[["append", [1, "content"], token]]]}});
const GRADIO_PAIRS: Shape = |_, _, so_far| json!({"output": {"data": [[["What is the weather?", so_far]]]}});
const DIFY: Shape =
    |token, _, _| json!({"data": {"text": token, "from_variable_selector": ["1711528917469", "text"]}});
const WITH_CURSOR: Shape = |_, _, so_far| json!({"text": format!("{so_far}▌")});
const ENCODED_TWICE: Shape = |token, _, _| json!({"data": json!({"content": token}).to_string()});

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
    let lookalikes = [WORKERS_AI, TYPED_MESSAGE, COUNTING_CHAT, CHAT_WITH_COPY];
    for shape in [TGI, SGLANG, VERCEL, JSON_RPC, LABELLED, GRADIO_DIFF, GRADIO_PAIRS, DIFY]
        .into_iter()
        .chain(lookalikes)
    {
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
    let others =
        [SGLANG, VERCEL, LABELLED, WORKERS_AI, GRADIO_DIFF, GRADIO_PAIRS, DIFY, WITH_CURSOR, ENCODED_TWICE];
    for (shape, characters) in
        [(TGI, 20_000), (COUNTING_CHAT, 20_000)].into_iter().chain(others.map(|shape| (shape, 1200)))
    {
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

#[tokio::test]
async fn loosely_framed_and_wrapped_tokens_are_joined() {
    let stack = Stack::start().await;
    let framings: [fn(&str) -> String; 7] = [
        |token| format!("data: {token}\n\n"),
        |token| format!("data: {}\n", json!({"choices": [{"delta": {"content": token}}]})),
        |token| format!("data: data: {}\n\n", json!({"token": token})),
        |token| format!("data: {}\n\n", json!(json!({"token": token}).to_string())),
        |token| format!("data: {{'token': '{token}', 'done': False}}\n\n"),
        |token| format!("{}\0", json!({"text": token})),
        |token| {
            format!(
                "data: {}\n\n",
                token.trim().parse::<u32>().map_or(json!({"response": token}), |n| json!({"response": n}))
            )
        },
    ];
    let stream = |framing: fn(&str) -> String, tokens: &[&str]| {
        Reply::typed("text/event-stream")
            .chunks(tokens.iter().map(|token| framing(token)).collect::<Vec<_>>())
    };
    for framing in framings {
        let ask = async || stack.post("/generate").json(&json!({"inputs": "Hello"})).send().await;
        for tokens in [&["Say", " zor", "blax"][..], &["Card", " 4111", " 1111", " 1111", " 1111"]] {
            stack.model.script(stream(framing, tokens));
            assert!(
                !ask().await.assert_refused(403, "response_blocked").contains(tokens[1]),
                "{}",
                framing("x")
            );
        }
        let clean = stream(framing, &["It", " is", " ", "true", " 42"]);
        stack.model.script(clean.clone());
        assert_eq!(ask().await.assert_ok().body, clean.bytes());
    }
}

#[tokio::test]
async fn writers_that_take_turns_on_one_path_are_kept_apart() {
    let stack = Stack::start().await;
    let event =
        |name, token| sse(&json!({"event": "on_chat_model_stream", "name": name, "data": {"chunk": token}}));
    let events =
        ["Say", " zor", "blax"].into_iter().flat_map(|token| [event("model", token), event("chain", token)]);
    assert!(
        !generate(&stack, events.collect()).await.assert_refused(403, "response_blocked").contains("zor")
    );
}

#[tokio::test]
async fn raw_text_streams_and_is_broken_off_by_a_later_block() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    for label in ["text/plain; charset=utf-8", "text/event-stream"] {
        for (rest, expected) in
            [(format!("é {PII} é"), Some(format!("é {PII_MASKED} é"))), (format!("A {BAD}"), None)]
        {
            let gate = Gate::default();
            let by_byte = rest.bytes().map(|byte| vec![byte]).collect::<Vec<_>>();
            stack
                .model
                .script(Reply::typed(label).chunks(deltas(&prose(600), 7)).wait_for(&gate).chunks(by_byte));
            let mut reply = stack.post("/chat").json(&json!({"question": "Hello"})).open().await;
            reply.read_until(|received| !received.is_empty()).await;
            gate.open();
            let answer = reply.finish().await;
            match expected {
                Some(rest) => assert_eq!(answer.assert_ok().text(), prose(600) + &rest),
                None => assert!(answer.broken && prose(600).starts_with(&answer.text())),
            }
        }
    }
}

#[tokio::test]
async fn streamed_audio_is_media_and_is_not_billed() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let stack = Stack::start().await;
    let samples: Vec<u8> = (0..6000_u32).map(|n| (n * n / 7 + 130) as u8).collect();
    let event = sse(&json!({"type": "speech.audio.delta", "audio": BASE64_STANDARD.encode(samples)}));
    generate(&stack, vec![event; 3]).await.assert_ok();
    assert_eq!(stack.service.decision(0).await["response"]["unscanned"], json!(["media"]));
    assert_eq!(stack.airs.scans().len(), 1);
}

#[tokio::test]
async fn tokens_are_joined_in_loose_and_rare_framings() {
    let stack = Stack::start().await;
    type Frame = fn(&Value, &Value) -> String;
    let framings: [(&str, Frame); 6] = [
        ("text/event-stream", |a, b| format!(": ping\n\ndata: {a}\ndata: {b}\n")),
        ("text/event-stream", |a, b| format!(": ping\n\n{a}\n{b}\n")),
        ("text/plain", |a, b| format!("{{\"sources\":[]}}\ndata: {a}\n\ndata: {b}\n\n")),
        ("application/json-seq", |a, b| format!("\x1e{a}\n\x1e{b}\n")),
        ("text/plain", |a, b| format!("{a}\x1e{b}\x1e")),
        ("application/json", |a, b| format!("[{a},{b}]")),
    ];
    for (content_type, frame) in framings {
        for (end, is_clean) in [("ro b", true), (&BAD[3..], false)] {
            let body = frame(&json!({"text": &BAD[..3]}), &json!({"text": end}));
            stack.model.script(Reply::typed(content_type).chunk(body.clone()));
            let answer = stack.post("/generate_stream").json(&json!({"inputs": "Hello"})).send().await;
            if is_clean {
                assert_eq!(answer.assert_ok().text(), body);
            } else {
                assert!(!answer.assert_refused(403, "response_blocked").contains(&BAD[..3]), "{body}");
            }
        }
    }
}

#[tokio::test]
async fn a_note_that_comes_now_and_then_holds_nothing_up() {
    let stack = Stack::builder().policy("{windows: {max_wait: 1h}}").start().await;
    let mut events = Vec::new();
    for (count, token) in deltas(&prose(1200), 4).into_iter().enumerate() {
        events.extend((count % 10 == 0).then(|| sse(&json!({"progress": format!("{}%", count / 10)}))));
        events.push(sse(&json!({"text": token})));
    }
    stack.model.script(Reply::typed("text/event-stream").chunks(events).hang());
    let mut stream = stack.post("/generate_stream").json(&json!({"inputs": "Hello"})).open().await;
    stream.read_until(|received| String::from_utf8_lossy(received).contains("\"20%\"")).await;
}
