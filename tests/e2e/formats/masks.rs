//! A mask changes the masked strings and their copies, and nothing else.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testkit::{Fault, Format, INJECTION, PII, PII_DIGITS, PII_MASKED, Reply};

use super::Turn::{Assistant, Calls, Results, User};
use super::*;
use crate::harness::ReplyMode;

async fn masking() -> Stack {
    Stack::builder().policy("{profile: mask-allow}").start().await
}

#[tokio::test]
async fn prompts_and_replies_are_masked_in_every_format() {
    for mode in ReplyMode::BOTH {
        let stack = Stack::builder()
            .reply_mode(mode)
            .policy("{profile: mask-block, mask_on_block: true}")
            .start()
            .await;
        let (text, masked) = (format!("Señor 😀 \"{PII}\"\nok"), format!("Señor 😀 \"{PII_MASKED}\"\nok"));
        stack.model.say(&text);
        for format in Format::ALL {
            let answer = stack.ask(format, &text).send().await;
            let mut expected = format.reply(&masked);
            expected.get_mut("context").into_iter().for_each(|token_ids| *token_ids = Value::Null);
            assert_eq!(answer.assert_ok().json(), expected);
            assert_eq!(stack.model.last_request().json(), format.request(&masked, false));
            assert_prompt_blocked(&stack, stack.ask(format, &format!("{PII} {INJECTION}"))).await;
        }
        assert_eq!(stack.service.decision(0).await["outcome"], "masked");
    }
}

#[tokio::test]
async fn all_other_bytes_survive() {
    let stack = masking().await;
    let request = |card: &str| {
        format!(
            r#"{{ "seed" :123456789012345678901234567890, "t":1.0E+2,
                "messages":[ {{"content":"caf\u00e9 \/","role":"system"}} ,{{"content" : "pay {card}","role":"user"}} ] }} "#
        )
    };
    let reply = |card: &str| {
        format!(
            "{{\n\t\"z\": 1e400, \"choices\": [{{\"message\": {{\"content\": \"{card}\"}}}}], \"a\": \"\\u0041\"\n}}\n"
        )
    };
    stack.model.script(Reply::typed("application/json").body(reply(PII)));
    let answer = stack.post("/v1/chat/completions").body(request(PII)).send().await;
    assert_eq!(stack.model.last_request().text(), request(PII_MASKED));
    assert_eq!(answer.text(), reply(PII_MASKED));
}

#[tokio::test]
async fn tool_traffic_is_masked_and_its_json_still_parses() {
    let stack = Stack::builder().config("{cache: {ttl: 0s}}").policy("{profile: mask-allow}").start().await;
    let data = |text: &str, number: Value| json!({"card": text, "number": number}).to_string();
    let (clear, masked) = (data(PII, PII_DIGITS.parse().unwrap()), data(PII_MASKED, "X".repeat(16).into()));
    for fault in [None, Some(Fault::MaskOverrun), Some(Fault::ToolOutputMaskWithoutData)] {
        fault.into_iter().for_each(|fault| stack.airs.fail(fault));
        for format in CONVERSATIONAL {
            let mut sent = Vec::new();
            for data in [&clear, &masked] {
                let (data, reply) = ([data.as_str()], reply_of(format, vec![call_part(format, 0, data)]));
                let turns = [
                    User("Pay"),
                    Calls(&data),
                    Results(&["done"]),
                    Assistant("Paid"),
                    User("Again"),
                    Calls(&["{}"]),
                    Results(&data),
                ];
                stack.model.script(Reply::json(&reply));
                let answer = conversation(&stack, format, &turns).send().await;
                sent.push((stack.model.last_request().json(), answer.assert_ok().json()));
            }
            assert_eq!(sent[0], sent[1], "{format:?}");
        }
    }
}

#[tokio::test]
async fn the_same_history_is_masked_the_same_way_on_each_turn() {
    let stack = masking().await;
    let opening = format!("My card is {PII}");
    let turns = [User(&opening), Assistant("Noted"), User("Thanks"), Assistant("Welcome"), User("Bye")];
    for length in [1, 3, 5] {
        conversation(&stack, Format::OpenAiChat, &turns[..length]).send().await.assert_ok();
        assert_eq!(
            stack.model.last_request().json()["messages"][0]["content"],
            format!("My card is {PII_MASKED}")
        );
    }
}

#[tokio::test]
async fn copies_of_masked_text_are_removed() {
    let stack = masking().await;
    let tokens = json!([{"token": "4111", "bytes": [52, 49, 49, 49]}]);
    let replies = [
        (
            Format::OpenAiChat,
            "/choices/0/logprobs",
            json!({"choices": [{"message": {"content": PII}, "logprobs": {"content": tokens}}]}),
        ),
        (
            Format::OpenAiChat,
            "/choices/0/token_ids",
            json!({"choices": [{"message": {"content": PII}, "token_ids": [4111]}]}),
        ),
        (
            Format::OpenAiCompletions,
            "/choices/0/logprobs",
            json!({"choices": [{"text": PII, "logprobs": {"top_logprobs": [{"4111": 0}]}}]}),
        ),
        (
            Format::OpenAiResponses,
            "/output/0/content/0/logprobs",
            json!({"output": [{"content": [{"text": PII, "logprobs": tokens}]}]}),
        ),
        (
            Format::Gemini,
            "/candidates/0/logprobsResult",
            json!({"candidates": [{"content": {"parts": [{"text": PII}]}, "logprobsResult": {"chosenCandidates": tokens}}]}),
        ),
        (Format::OllamaGenerate, "/context", json!({"response": PII, "context": [4111], "done": true})),
    ];
    for (format, copy, reply) in replies {
        stack.model.script(Reply::json(&reply));
        let answer = stack.ask(format, "Hello").send().await;
        assert_eq!(answer.assert_ok().json().pointer(copy), Some(&Value::Null), "{copy}");
        assert!(answer.text().contains(PII_MASKED) && !answer.text().contains("4111"), "{copy}");
    }
}

#[tokio::test]
async fn encoded_text_is_masked_in_its_encoding() {
    let stack = masking().await;
    let file = |text| json!({"contents": [{"parts": [{"inlineData": {"mimeType": "text/plain", "data": BASE64_STANDARD.encode(text)}}]}]});
    stack.post(&Format::Gemini.path(false)).json(&file(PII)).send().await.assert_ok();
    assert_eq!(stack.model.last_request().json(), file(PII_MASKED));

    let ids = |text| json!({"model": "text-embedding-3-small", "input": [tiktoken_rs::cl100k_base_singleton().encode_ordinary(text)]});
    stack.post("/v1/embeddings").json(&ids(PII)).send().await.assert_ok();
    assert_eq!(stack.model.last_request().json(), ids(PII_MASKED));
}

#[tokio::test]
async fn signed_thinking_is_never_altered() {
    let thinking = json!({"type": "thinking", "thinking": PII, "signature": "c2lnbmVk"});
    let history = |card| json!({"messages": [{"role": "user", "content": card}, {"role": "assistant", "content": [thinking]}, {"role": "user", "content": "Go on"}]});
    let reply =
        |card| reply_of(Format::Anthropic, vec![thinking.clone(), text_part(Format::Anthropic, card)]);

    let stack = masking().await;
    stack.model.script(Reply::json(&reply(PII)));
    let answer = stack.post("/v1/messages").json(&history(PII)).send().await;
    assert_eq!(stack.model.last_request().json(), history(PII_MASKED));
    assert!(!answer.assert_refused(403, "response_blocked").contains(PII));

    let stack = Stack::builder().policy("{profile: mask-allow, signed_thinking: allow}").start().await;
    stack.model.script(Reply::json(&reply(PII)));
    assert_eq!(stack.ask(Format::Anthropic, "Hello").send().await.assert_ok().json(), reply(PII_MASKED));
    assert_eq!(stack.service.decision(0).await["response"]["unscanned"], json!(["signed_thinking"]));
}

#[tokio::test]
async fn a_mask_that_cannot_be_applied_exactly_is_a_block() {
    let stack = masking().await;
    let spoken = json!({"choices": [{"message": {"audio": {"data": "UklGRg==", "transcript": PII}}}]});
    stack.model.script(Reply::json(&spoken));
    assert!(!stack.chat("Hello").send().await.assert_refused(403, "response_blocked").contains("UklGRg"));

    let signed =
        stack.ask(Format::BedrockConverse, PII).header("authorization", "AWS4-HMAC-SHA256 Credential=x");
    assert_prompt_blocked(&stack, signed).await;
    for fault in [Fault::MaskWrongLength, Fault::MaskWithoutData] {
        stack.airs.fail(fault);
        assert_prompt_blocked(&stack, stack.chat(PII)).await;
    }
}
