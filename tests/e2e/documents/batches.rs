//! Files of JSON lines, up and down.

use serde_json::{Value, json};
use testkit::documents::pdf;
use testkit::{BAD, Call, INJECTION, PII, PII_MASKED, Reply};

use super::{CLEAN, assert_blocked, assert_stopped, file_form, file_part, post_form};
use crate::harness::Stack;

fn line(id: &str, url: &str, body: Value) -> String {
    format!("{}\n", json!({"custom_id": id, "method": "POST", "url": url, "body": body}))
}

fn chat_line(id: &str, content: impl Into<Value>) -> String {
    line(
        id,
        "/v1/chat/completions",
        json!({"model": "m", "messages": [{"role": "user", "content": content.into()}]}),
    )
}

/// A batch with this line among others, some of them written in odd ways.
fn batch(line: &str) -> String {
    let first = chat_line("first", "When is high tide?").replace('\n', "\r\n").replace(':', " : ");
    format!("{first}\n{line}{}", chat_line("last", "And low tide?").trim_end())
}

fn upload(stack: &Stack, batch: &str) -> Call {
    post_form(stack, "/v1/files", file_form("batch", "batch.jsonl", batch.as_bytes()))
}

fn lines_with(text: &str) -> [String; 5] {
    let tokens = tiktoken_rs::cl100k_base_singleton().encode_ordinary(text);
    [
        chat_line("row-2", text),
        chat_line("row-2", json!([file_part(&pdf(text))])),
        line("row-2", "/v1/responses", json!({"input": text})),
        line("row-2", "/v1/embeddings", json!({"model": "text-embedding-3-small", "input": tokens})),
        format!("{}\n", json!({"key": "row-2", "request": {"contents": [{"parts": [{"text": text}]}]}})),
    ]
}

#[tokio::test]
async fn each_line_is_read_in_its_format_and_a_refusal_names_it() {
    let stack = Stack::start().await;
    stack.model.script(Reply::json(&json!({"id": "file-1"})));
    for batch in lines_with(CLEAN).map(|line| batch(&line)) {
        upload(&stack, &batch).send().await.assert_ok();
        assert_eq!(stack.model.last_request().body, file_form("batch", "batch.jsonl", batch.as_bytes()));
    }
    for line in lines_with(INJECTION) {
        let answer = assert_blocked(&stack, upload(&stack, &batch(&line))).await;
        assert!(answer.contains("row-2") && !answer.contains("first"), "{line}: {answer:?}");
    }
    let twice = chat_line("row-2", CLEAN).replace("\"model\"", "\"messages\":[],\"model\"");
    let answer = assert_stopped(&stack, upload(&stack, &batch(&twice)), 400, "unreadable_content").await;
    assert!(answer.contains("line 3"), "{answer:?}");
}

#[tokio::test]
async fn lines_are_masked_in_both_directions() {
    let stack = Stack::builder().policy("{profile: mask-allow}").start().await;
    stack.model.script(Reply::json(&json!({"id": "file-1"})));
    let with = |card| batch(&chat_line("row-2", format!("Card {card}")));
    upload(&stack, &with(PII)).send().await.assert_ok();
    assert_eq!(
        stack.model.last_request().body,
        file_form("batch", "batch.jsonl", with(PII_MASKED).as_bytes())
    );

    for ((path, content_type, file), (_, _, masked)) in results(PII).into_iter().zip(results(PII_MASKED)) {
        stack.model.script(Reply::typed(content_type).body(file));
        assert_eq!(stack.get(path).send().await.assert_ok().text(), masked);
    }
}

/// Each provider's file of results, with its path and content type.
fn results(text: &str) -> [(&'static str, &'static str, String); 3] {
    let file =
        |line: fn(&str, &str) -> Value| format!("{}\n{}\n", line("first", "At noon"), line("row-2", text));
    let openai = file(|id, text| {
        let body = json!({"choices": [{"index": 0, "message": {"role": "assistant", "content": text}}]});
        json!({"id": "r1", "custom_id": id, "response": {"status_code": 200, "body": body}, "error": null})
    });
    let anthropic = file(|id, text| {
        let message =
            json!({"type": "message", "role": "assistant", "content": [{"type": "text", "text": text}]});
        json!({"custom_id": id, "result": {"type": "succeeded", "message": message}})
    });
    let gemini = file(
        |id, text| json!({"key": id, "response": {"candidates": [{"content": {"parts": [{"text": text}]}}]}}),
    );
    [
        ("/v1/files/file-2/content", "application/octet-stream", openai),
        ("/v1/messages/batches/b1/results", "application/binary", anthropic),
        ("/download/v1beta/files/f2:download?alt=media", "application/json", gemini),
    ]
}

#[tokio::test]
async fn results_are_judged_line_by_line() {
    let stack = Stack::start().await;
    for (path, content_type, file) in results(CLEAN) {
        stack.model.script(Reply::typed(content_type).body(file.clone()));
        assert_eq!(stack.get(path).send().await.assert_ok().text(), file);
    }
    for (path, content_type, file) in results(BAD) {
        stack
            .model
            .script(Reply::typed(content_type).body(file.replace(BAD, &format!("\\u007a{}", &BAD[1..]))));
        let answer = stack.get(path).send().await;
        answer.assert_refused(403, "response_blocked");
        assert!(answer.contains("row-2") && !answer.contains(&BAD[1..]), "{answer:?}");
    }
}

#[tokio::test]
async fn a_batch_that_is_too_large_is_refused_at_once_with_the_setting_to_change() {
    let config = "{airs: {requests_per_second: 1, timeout: 2s}, limits: {request_bytes: 1MiB}}";
    let stack = Stack::builder().config(config).start().await;
    let urls = |row| (0..100).map(|link| format!("https://example.com/{row}/{link} ")).collect::<String>();
    let lines = |rows| (0..rows).map(|row| chat_line(&format!("row-{row}"), urls(row))).collect::<String>();

    let answer = upload(&stack, &lines(100)).send().await;
    assert!(answer.status != 200 && answer.contains("airs.requests_per_second"), "{answer:?}");
    let answer = upload(&stack, &lines(500)).send().await;
    assert!(answer.assert_refused(413, "too_large").contains("limits.request_bytes"), "{answer:?}");
    assert!(stack.airs.scans().is_empty());
    stack.assert_model_not_reached();
}

#[tokio::test]
async fn a_download_is_refused_whole_with_the_line_that_is_blocked() {
    let stack = Stack::start().await;
    let result = |number: usize| {
        let reply = testkit::Format::OpenAiChat
            .reply(&format!("Answer {number} {}", if number == 250 { BAD } else { "" }));
        format!("{}\n", json!({"custom_id": format!("req-{number}"), "response": {"body": reply}}))
    };
    let pause = std::time::Duration::from_millis(300);
    let reply = Reply::typed("application/jsonl").chunks((0..150).map(result)).pause(pause);
    stack.model.script(reply.chunks((150..300).map(result)));
    let answer = stack.get("/v1/files/file-1/content").send().await;
    assert!(answer.assert_refused(403, "with the id req-250").text().len() < 1000, "{answer:?}");
}

#[tokio::test]
async fn the_keys_and_numbers_of_a_data_file_are_scanned() {
    let stack = Stack::start().await;
    let row = format!("{{\"name\":\"Ann\",\"card\":{}}}\n", PII.replace(' ', ""));
    let upload = |content: &str| {
        post_form(&stack, "/v1/files", file_form("assistants", "rows.jsonl", content.as_bytes()))
    };
    assert_blocked(&stack, upload(&row)).await;
    stack.model.script(Reply::typed("application/octet-stream").body(row.repeat(2)));
    assert!(
        !stack
            .get("/v1/files/file-1/content")
            .send()
            .await
            .assert_refused(403, "response_blocked")
            .contains("4111")
    );

    stack.model.script(Reply::json(&json!({"id": "file-1"})));
    for ordinary in ["{\"tokens\":[1,2,3]}\n", "{% raw %}\nUse \"custom_id\" to match results.\n"] {
        upload(ordinary).send().await.assert_ok();
    }
}
