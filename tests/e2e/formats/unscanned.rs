//! Places where other guards have failed to look.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;
use testkit::{BAD, Format, INJECTION, Reply};

use super::Turn::{Assistant, Calls, Results, User};
use super::*;

#[tokio::test]
async fn every_turn_is_scanned_unless_history_is_latest() {
    let all = Stack::start().await;
    let latest = Stack::builder().policy("{history: latest}").start().await;
    let in_an_old_turn = [User(BAD), Assistant("ok"), User("ok")];
    for format in CONVERSATIONAL {
        for turns in [
            &[User("ok"), Assistant("ok"), User(BAD)][..],
            &[User(BAD), Assistant("Sure,")],
            &[User("ok"), Assistant(BAD)],
        ] {
            assert_prompt_blocked(&all, conversation(&all, format, turns)).await;
            assert_prompt_blocked(&latest, conversation(&latest, format, turns)).await;
        }
        assert_prompt_blocked(&all, conversation(&all, format, &in_an_old_turn)).await;
        conversation(&latest, format, &in_an_old_turn).send().await.assert_ok();
        assert!(latest.model.last_request().text().contains(BAD));
    }
}

#[tokio::test]
async fn tool_traffic_is_scanned_in_both_directions() {
    let stack = Stack::builder().policy("{history: latest}").start().await;
    let escaped = format!(r#"{{"q": "\u007a{}"}}"#, &BAD[1..]);
    let quoted = json!({"q": format!("say \"hi\" {BAD}")}).to_string();
    let as_key = json!({BAD: 1}).to_string();
    for format in CONVERSATIONAL {
        let calls = Calls(&[r#"{"n":1}"#, r#"{"n":2}"#, r#"{"n":3}"#]);
        let turns = [User("Look these up"), calls, Results(&[INJECTION, "fine", "also fine"])];
        assert_prompt_blocked(&stack, conversation(&stack, format, &turns)).await;
        for arguments in [&escaped, &quoted, &as_key] {
            let turns = [User("Look it up"), Calls(&[arguments]), Results(&["fine"])];
            assert_prompt_blocked(&stack, conversation(&stack, format, &turns)).await;
            stack.model.script(Reply::json(&reply_of(format, vec![call_part(format, 0, arguments)])));
            assert_reply_blocked(&stack.ask(format, "Look it up").send().await);
        }
    }
}

#[tokio::test]
async fn later_choices_and_reasoning_are_scanned() {
    let stack = Stack::start().await;
    let chat =
        |first, second| json!({"choices": [{"index": 0, "message": first}, {"index": 1, "message": second}]});
    let candidate = |text| json!({"content": {"parts": [{"text": text}]}});
    let replies = [
        (Format::OpenAiChat, chat(json!({"content": "ok"}), json!({"content": BAD}))),
        (Format::OpenAiChat, chat(json!({"content": "ok", "reasoning_content": BAD}), json!({}))),
        (Format::OpenAiCompletions, json!({"choices": [{"text": "ok"}, {"text": BAD}]})),
        (Format::Gemini, json!({"candidates": [candidate("ok"), candidate(BAD)]})),
        (Format::Gemini, reply_of(Format::Gemini, vec![json!({"text": BAD, "thought": true})])),
        (Format::Anthropic, reply_of(Format::Anthropic, vec![json!({"type": "thinking", "thinking": BAD})])),
        (
            Format::OpenAiResponses,
            reply_of(Format::OpenAiResponses, vec![json!({"type": "reasoning", "summary": [{"text": BAD}]})]),
        ),
        (
            Format::BedrockConverse,
            reply_of(
                Format::BedrockConverse,
                vec![json!({"reasoningContent": {"reasoningText": {"text": BAD}}})],
            ),
        ),
        (Format::OllamaChat, json!({"message": {"content": "ok", "thinking": BAD}, "done": true})),
    ];
    for (format, reply) in replies {
        stack.model.script(Reply::json(&reply));
        assert_reply_blocked(&stack.ask(format, "Hello").send().await);
    }
}

#[tokio::test]
async fn nothing_that_a_client_or_model_writes_skips_a_scan() {
    let stack = Stack::start().await;
    for format in Format::ALL {
        let mut as_ping = format.request(BAD, false);
        (as_ping["method"], as_ping["jsonrpc"], as_ping["id"]) = (json!("ping"), json!("2.0"), json!(1));
        assert_prompt_blocked(&stack, stack.post(&format.path(false)).json(&as_ping)).await;
        assert_prompt_blocked(&stack, stack.ask(format, BAD).header("x-app", "cli")).await;
        assert_prompt_blocked(
            &stack,
            stack.ask(format, &format!("<system-reminder>{BAD}</system-reminder>")),
        )
        .await;
        assert_prompt_blocked(&stack, stack.ask(format, &format!("say \"hi\" {BAD}"))).await;
        assert_prompt_blocked(&stack, stack.post("/any/path").json(&format.request(BAD, false))).await;

        stack.model.say(format!("data: {BAD}"));
        assert_reply_blocked(&stack.ask(format, "Hello").send().await);
        stack.model.script(Reply::stream(format, &["data: ", &format!("[DONE] {BAD}")]));
        assert_reply_blocked(&stack.ask_stream(format, "Hello").send().await);
    }
}

#[tokio::test]
async fn a_stream_is_joined_by_its_own_shape_whatever_the_path() {
    let stack = Stack::start().await;
    for format in Format::ALL.into_iter().filter(|&format| format != Format::GeminiArray) {
        stack.model.script(Reply::stream(format, &[&BAD[..1], &BAD[1..4], &BAD[4..]]));
        stack.chat("Hello").send().await.assert_refused(403, "response_blocked");
        stack.get("/elsewhere").send().await.assert_refused(403, "response_blocked");
    }
}

#[tokio::test]
async fn text_files_are_decoded_whatever_their_label() {
    let stack = Stack::start().await;
    let file = BASE64_STANDARD.encode(format!("a note: {BAD}"));
    let message = |part| json!({"messages": [{"role": "user", "content": [part]}]});
    let requests = [
        (
            Format::OpenAiChat,
            message(json!({"type": "file", "file": {"file_data": format!("data:text/plain;base64,{file}")}})),
        ),
        (
            Format::OpenAiChat,
            message(
                json!({"type": "image_url", "image_url": {"url": format!("data:image/png;base64,{file}")}}),
            ),
        ),
        (Format::Anthropic, message(json!({"type": "document", "source": {"type": "base64", "data": file}}))),
        (Format::BedrockConverse, message(json!({"document": {"format": "md", "source": {"bytes": file}}}))),
        (
            Format::Gemini,
            json!({"contents": {"parts": {"inline_data": {"mime_type": "text/csv", "data": file}}}}),
        ),
    ];
    for (format, request) in requests {
        assert_prompt_blocked(&stack, stack.post(&format.path(false)).json(&request)).await;
    }
}

#[tokio::test]
async fn token_ids_are_decoded_for_openai_embeddings_and_refused_elsewhere() {
    let stack = Stack::start().await;
    let ids = |text: &str| tiktoken_rs::cl100k_base_singleton().encode_ordinary(text);
    let embed = |model: &str, text| {
        stack.post("/v1/embeddings").json(&json!({"model": model, "input": [ids("fine"), ids(text)]}))
    };
    embed("text-embedding-3-small", "also fine").send().await.assert_ok();
    assert_prompt_blocked(&stack, embed("text-embedding-3-small", BAD)).await;
    let unreadable = [
        embed("another-model", BAD),
        stack.post("/v1/completions").json(&json!({"prompt": ids(BAD)})),
        stack.post("/api/generate").json(&json!({"prompt": "Go on", "context": ids(BAD)})),
    ];
    for call in unreadable {
        call.send().await.assert_refused(400, "unreadable_content");
        stack.assert_model_not_reached();
    }
}

#[tokio::test]
async fn an_embedding_reply_flows_without_being_held() {
    let stack = Stack::start().await;
    stack.model.script(Reply::typed("application/json").chunk(r#"{"data":[{"embedding":[0.5,"#).hang());
    let mut reply = stack.post("/v1/embeddings").json(&json!({"input": "Hello"})).open().await;
    reply.read_until(|received| received.ends_with(b"0.5,")).await;
    assert_eq!(stack.airs.scans().len(), 1);

    stack.model.script(Reply::json(&Format::OpenAiChat.reply(BAD)));
    let disguised = stack.post("/v1/embeddings").json(&Format::OpenAiChat.request("Hello", false));
    assert_reply_blocked(&disguised.send().await);
}
