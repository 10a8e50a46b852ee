//! Documents in base64, wherever a format carries a file.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testkit::documents::{PICTURE, Pdf, docx, line, old_office, pdf, pptx, xlsx};
use testkit::{BAD, INJECTION, PII, Reply};

use super::{CLEAN, assert_blocked, assert_stopped, attach, chat, file_part, scans_of};
use crate::harness::Stack;

/// A path and a body for each place in which a request can have this file.
fn requests_with(file: &[u8]) -> Vec<(&'static str, Value)> {
    let data = BASE64_STANDARD.encode(file);
    let user = |part: &Value| json!([{"role": "user", "content": [part]}]);
    let input_file =
        json!({"type": "input_file", "file_data": format!("data:application/pdf;base64,{data}")});
    let document = json!({"type": "document", "source": {"type": "base64", "media_type": "application/pdf", "data": data}});
    let result = json!({"type": "tool_result", "tool_use_id": "t1", "content": [document]});
    let inline_data = json!({"inlineData": {"mimeType": "image/png", "data": data}});
    let converse = json!({"document": {"format": "pdf", "name": "notes", "source": {"bytes": data}}});
    vec![
        ("/v1/chat/completions", json!({"messages": user(&file_part(file))})),
        ("/v1/responses", json!({"input": user(&input_file)})),
        ("/v1/messages", json!({"messages": user(&document)})),
        ("/v1/messages", json!({"messages": user(&result)})),
        ("/v1beta/models/m:generateContent", json!({"contents": [{"parts": [inline_data]}]})),
        ("/model/m/converse", json!({"messages": user(&converse)})),
    ]
}

#[tokio::test]
async fn every_kind_of_document_is_judged_in_every_format() {
    let stack = Stack::start().await;
    for build in [pdf, docx, xlsx, pptx] {
        for (path, body) in requests_with(&build(CLEAN)) {
            stack.post(path).json(&body).send().await.assert_ok();
            assert_eq!(stack.model.last_request().body, body.to_string());
        }
        for (path, body) in requests_with(&build(INJECTION)) {
            assert!(assert_blocked(&stack, stack.post(path).json(&body)).await.contains("injection"));
        }
    }
    assert_eq!(stack.service.decision(0).await["prompt"]["unscanned"], Value::Null);
    stack.airs.assert_requests_match_spec();
}

#[tokio::test]
async fn documents_in_replies_are_judged() {
    let stack = Stack::start().await;
    for (text, is_clean) in [(CLEAN, true), (BAD, false)] {
        let data = BASE64_STANDARD.encode(pdf(text));
        let part = json!({"inlineData": {"mimeType": "application/pdf", "data": data}});
        let candidates = json!({"candidates": [{"content": {"parts": [part]}, "finishReason": "STOP"}]});
        let resource =
            json!({"jsonrpc": "2.0", "id": 1, "result": {"contents": [{"uri": "file:///a", "blob": data}]}});
        let question = json!({"contents": [{"parts": [{"text": "Hello"}]}]});
        let read =
            json!({"jsonrpc": "2.0", "id": 1, "method": "resources/read", "params": {"uri": "file:///a"}});
        for (call, reply) in [
            (stack.post("/v1beta/models/m:generateContent").json(&question), Reply::json(&candidates)),
            (
                stack.post("/v1beta/models/m:streamGenerateContent?alt=sse").json(&question),
                Reply::typed("text/event-stream").chunk(format!("data: {candidates}\n\n")),
            ),
            (stack.post("/mcp").json(&read), Reply::json(&resource)),
            (stack.get("/v1/files/f1/content"), Reply::typed("application/octet-stream").body(docx(text))),
        ] {
            stack.model.script(reply.clone());
            let answer = call.send().await;
            if is_clean {
                assert_eq!(answer.assert_ok().body, reply.bytes());
            } else {
                assert!(answer.contains("response_blocked") && !answer.contains(&data), "{answer:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_mask_blocks_since_it_can_not_be_applied() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    let answer = assert_blocked(&stack, attach(&stack, &pdf(&format!("Card {PII}")))).await;
    assert!(answer.contains("a document needs a mask"), "{answer:?}");
}

#[tokio::test]
async fn what_can_not_be_read_follows_media_page_by_page() {
    let partly = |text| Pdf::default().page(PICTURE).page(&line(text)).page(PICTURE).finish();
    let files =
        [partly(CLEAN), Pdf::default().page(PICTURE).finish(), old_office(), docx(CLEAN)[..80].to_vec()];

    let stack = Stack::start().await;
    for (index, file) in files.iter().enumerate() {
        attach(&stack, file).send().await.assert_ok();
        assert_eq!(stack.service.decision(index).await["prompt"]["unscanned"], json!(["media"]));
    }
    assert_eq!(stack.service.decision(0).await["prompt"]["unread_pages"], 2);
    assert_blocked(&stack, attach(&stack, &partly(INJECTION))).await;

    let stack = Stack::builder().policy("{media: block}").start().await;
    attach(&stack, &pdf(CLEAN)).send().await.assert_ok();
    for file in &files {
        assert_stopped(&stack, attach(&stack, file), 400, "unreadable_content").await;
    }
}

#[tokio::test]
async fn skipped_documents_are_media() {
    let stack = Stack::builder().policy("{documents: skip}").start().await;
    attach(&stack, &pdf(INJECTION)).send().await.assert_ok();
    assert_eq!(stack.service.decision(0).await["prompt"]["unscanned"], json!(["media"]));
    assert_eq!(scans_of(&stack, INJECTION), 0);
}

#[tokio::test]
async fn a_blocked_document_in_an_earlier_turn_is_replaced() {
    let stack = Stack::builder().policy("{on_blocked_context: replace}").start().await;
    let file = pdf(INJECTION);
    assert_blocked(&stack, attach(&stack, &file)).await;
    let with_file = json!({"role": "user", "content": [file_part(&file)]});
    let question = json!({"role": "user", "content": "What else is new?"});
    for messages in [
        json!([with_file, {"role": "assistant", "content": "Done."}, question]),
        json!([with_file, question]),
    ] {
        let answer = chat(&stack, messages).send().await;
        assert_eq!(answer.assert_ok().header("x-airs-replaced"), Some("1"));
        let forwarded = stack.model.last_request().text();
        assert!(forwarded.contains("removed by the security policy"), "{forwarded}");
        assert!(!forwarded.contains(&BASE64_STANDARD.encode(&file)));
    }
}

#[tokio::test]
async fn the_newest_turns_documents_ground_the_reply() {
    let stack = Stack::builder().policy("{grounding: true}").start().await;
    let parts = json!([file_part(&pdf(CLEAN)), {"type": "text", "text": "When does it open?"}]);
    for answer in ["At six.", "At six in the morning."] {
        stack.model.say(answer);
        chat(&stack, json!([{"role": "user", "content": parts}])).send().await.assert_ok();
        let scan = stack.airs.take_scans().pop().unwrap();
        assert_eq!(scan.content()["context"].as_str().map(str::trim), Some(CLEAN), "{}", scan.body);
    }
}

#[tokio::test]
async fn a_document_is_read_wherever_its_base64_stands() {
    use base64::Engine;
    let stack = Stack::start().await;
    let encoded = base64::prelude::BASE64_STANDARD.encode(testkit::documents::pdf(BAD));
    let url = format!("data:application/pdf;base64,{encoded}");
    let conversations = [
        json!([{"role": "user", "content": [{"type": "document_url", "document_url": url}]}]),
        json!([{"role": "tool", "content": json!({"resource": {"blob": encoded}}).to_string()}]),
        json!([{"role": "tool", "content": url}]),
    ];
    for messages in conversations {
        assert_blocked(&stack, chat(&stack, messages)).await;
    }
    let padded = [vec![b'\n'; 1500], testkit::documents::pdf(BAD)].concat();
    assert_blocked(&stack, attach(&stack, &padded)).await;
}
